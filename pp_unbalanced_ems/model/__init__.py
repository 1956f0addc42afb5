"""Assembles devices, limits and objectives into one Pyomo model."""
