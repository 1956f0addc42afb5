"""OpenDSS circuits, from a script or a live engine."""

from .starting import start_library

start_library()

from .simulator import OpenDSS  # noqa: E402

__all__ = ["OpenDSS"]
