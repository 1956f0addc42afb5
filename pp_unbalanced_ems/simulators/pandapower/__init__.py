"""pandapower: read a net through its public tables, write a schedule back, and replay it."""

from .simulator import Pandapower

__all__ = ["Pandapower"]
