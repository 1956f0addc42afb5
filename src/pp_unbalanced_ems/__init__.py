"""Optimal, AC-exact scheduling of unbalanced distribution feeders and microgrids."""
