"""The `pp-ems` command. Its modules import the rest of the package only inside a command."""

from . import compare, init, pareto, profiles, solving
from .app import app, main

__all__ = ["app", "compare", "init", "main", "pareto", "profiles", "solving"]
