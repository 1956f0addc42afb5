"""Holds a schedule against its limits, by the model's figures and by the simulator's."""
