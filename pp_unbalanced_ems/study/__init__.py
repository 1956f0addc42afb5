"""What the user asks for, in Python or in a study file."""
