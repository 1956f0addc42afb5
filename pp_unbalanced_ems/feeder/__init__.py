"""Nodes, branches, loads, the power flow and its derivatives: NumPy and SciPy alone."""
