"""Optimal, AC-exact scheduling of unbalanced distribution feeders and microgrids."""

from importlib import import_module
from typing import Any

# Each name is imported when it is first used, so that the command line starts at once.
_MODULES = {
    "Curve": "devices.curves",
    "Device": "devices.base",
    "EmsError": "errors",
    "EmsWarning": "errors",
    "Generator": "devices.generator",
    "Grid": "devices.grid",
    "Horizon": "strategies.rolling",
    "InfeasibleError": "errors",
    "InputError": "errors",
    "Limits": "model.limits",
    "Loads": "study.settings",
    "Objective": "model.objective",
    "PV": "devices.renewables",
    "ProfileFile": "profiles.options",
    "Result": "results.result",
    "SolveError": "errors",
    "Solver": "solvers.options",
    "Storage": "devices.storage",
    "Study": "study.study",
    "Wind": "devices.renewables",
    "powerflow": "study.powerflow",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
