"""The default formulation: exact power flows, and a convex model of the network about each."""

from .physics import Sequential

__all__ = ["Sequential"]
