"""The `pp-ems` command. Its modules import the rest of the package only inside a command."""

from . import compare, pareto, solving
from .app import app, main

__all__ = ["app", "compare", "main", "pareto", "solving"]
