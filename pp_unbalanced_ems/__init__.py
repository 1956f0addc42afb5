"""Optimal, AC-exact scheduling of unbalanced distribution feeders and microgrids."""

import gc
from importlib import import_module
from types import ModuleType
from typing import Any

# Each name is imported when it is first used, so that the command line starts at once.
_MODULES = {
    "Admm": "strategies.admm.options",
    "Appliance": "devices.appliance",
    "Actual": "study.scenarios",
    "Capacitors": "model.stepped",
    "ClosedLoop": "study.closed_loop",
    "ClosedLoopResult": "results.realised",
    "Curve": "devices.curves",
    "Device": "devices.base",
    "EmsControl": "pandapower_api.control",
    "EmsError": "errors",
    "EmsWarning": "errors",
    "Frequency": "model.frequency",
    "Front": "results.front",
    "Generator": "devices.generator",
    "Grid": "devices.grid",
    "Horizon": "strategies.rolling",
    "InfeasibleError": "errors",
    "InputError": "errors",
    "Island": "study.islands",
    "Knee": "strategies.pareto",
    "Limits": "model.limits",
    "Loads": "study.settings",
    "Machine": "devices.machine",
    "Microgrid": "model.microgrids",
    "Objective": "model.objective",
    "PV": "devices.renewables",
    "ProfileFile": "profiles.options",
    "Reserve": "model.reserve",
    "Result": "results.result",
    "Scenario": "study.scenarios",
    "ScenarioResult": "results.scenarios",
    "Shedding": "devices.shedding",
    "Shiftable": "devices.flexible",
    "SolveError": "errors",
    "Solver": "solvers.options",
    "Statcom": "devices.statcom",
    "Stochastic": "strategies.stochastic",
    "Storage": "devices.storage",
    "Study": "study.study",
    "Taps": "model.stepped",
    "Wind": "devices.renewables",
    "fill_zero_sequence": "simulators.pandapower.zero_sequence",
    "powerflow": "study.powerflow",
    "runems": "pandapower_api.run",
}
__all__ = sorted(_MODULES)
_MANY_OBJECTS = 50_000


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_imported(f"{__name__}.{_MODULES[name]}"), name)


def _imported(module: str) -> ModuleType:
    """With one garbage collection at the end: the libraries' objects would set off hundreds, and all of them stay."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        _keep_pyomo_from_importing_scipy()
        return import_module(module)
    finally:
        if was_collecting:
            if gc.get_count()[0] > _MANY_OBJECTS:
                gc.collect()
            gc.enable()


def _keep_pyomo_from_importing_scipy() -> None:
    """Once anyone imports SciPy, a hook of Pyomo's imports scipy.stats and all that it needs, which takes a second.

    Without the hook, Pyomo still does so when it first uses SciPy itself.
    """
    from pyomo.common import dependencies

    finder = getattr(dependencies, "DeferredImportCallbackFinder", None)
    getattr(finder, "_callbacks", {}).pop("scipy", None)


def __dir__() -> list[str]:
    return __all__
