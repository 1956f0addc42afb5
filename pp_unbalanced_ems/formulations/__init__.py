"""The network's physics, in several degrees of exactness."""
