"""OpenDSS circuits, from a script or a live engine."""

from .simulator import OpenDSS

__all__ = ["OpenDSS"]
