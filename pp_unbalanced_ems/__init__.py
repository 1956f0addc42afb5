"""Optimal, AC-exact scheduling of unbalanced distribution feeders and microgrids."""

import gc
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .devices.appliance import Appliance as Appliance
    from .devices.base import Device as Device
    from .devices.curves import Curve as Curve
    from .devices.flexible import Shiftable as Shiftable
    from .devices.generator import Generator as Generator
    from .devices.grid import Grid as Grid
    from .devices.machine import Machine as Machine
    from .devices.renewables import PV as PV
    from .devices.renewables import Wind as Wind
    from .devices.statcom import Statcom as Statcom
    from .devices.storage import Storage as Storage
    from .errors import EmsError as EmsError
    from .errors import EmsWarning as EmsWarning
    from .errors import InfeasibleError as InfeasibleError
    from .errors import InputError as InputError
    from .errors import SolveError as SolveError
    from .features.islanding.options import Island as Island
    from .features.microgrids.admm.options import Admm as Admm
    from .features.microgrids.options import Microgrid as Microgrid
    from .features.security.frequency import Frequency as Frequency
    from .features.security.reserve import Reserve as Reserve
    from .features.shedding.options import Shedding as Shedding
    from .features.taps.options import Capacitors as Capacitors
    from .features.taps.options import Taps as Taps
    from .model.limits import Limits as Limits
    from .model.objective import Objective as Objective
    from .pandapower_api.control import EmsControl as EmsControl
    from .pandapower_api.run import runems as runems
    from .profiles.options import ProfileFile as ProfileFile
    from .results.front import Front as Front
    from .results.realised import ClosedLoopResult as ClosedLoopResult
    from .results.result import Result as Result
    from .results.scenarios import ScenarioResult as ScenarioResult
    from .simulators.pandapower.zero_sequence import fill_zero_sequence as fill_zero_sequence
    from .solvers.options import Solver as Solver
    from .strategies.pareto import Knee as Knee
    from .strategies.stochastic import Stochastic as Stochastic
    from .strategies.windows import Horizon as Horizon
    from .study.closed_loop import ClosedLoop as ClosedLoop
    from .study.powerflow import powerflow as powerflow
    from .study.scenarios import Actual as Actual
    from .study.scenarios import Scenario as Scenario
    from .study.settings import Loads as Loads
    from .study.study import Study as Study

__version__ = "0.1.0"

# Each name is imported when it is first used, so that the command line starts at once.
_MODULES = {
    "Admm": "features.microgrids.admm.options",
    "Appliance": "devices.appliance",
    "Actual": "study.scenarios",
    "Capacitors": "features.taps.options",
    "ClosedLoop": "study.closed_loop",
    "ClosedLoopResult": "results.realised",
    "Curve": "devices.curves",
    "Device": "devices.base",
    "EmsControl": "pandapower_api.control",
    "EmsError": "errors",
    "EmsWarning": "errors",
    "Frequency": "features.security.frequency",
    "Front": "results.front",
    "Generator": "devices.generator",
    "Grid": "devices.grid",
    "Horizon": "strategies.windows",
    "InfeasibleError": "errors",
    "InputError": "errors",
    "Island": "features.islanding.options",
    "Knee": "strategies.pareto",
    "Limits": "model.limits",
    "Loads": "study.settings",
    "Machine": "devices.machine",
    "Microgrid": "features.microgrids.options",
    "Objective": "model.objective",
    "PV": "devices.renewables",
    "ProfileFile": "profiles.options",
    "Reserve": "features.security.reserve",
    "Result": "results.result",
    "Scenario": "study.scenarios",
    "ScenarioResult": "results.scenarios",
    "Shedding": "features.shedding.options",
    "Shiftable": "devices.flexible",
    "SolveError": "errors",
    "Solver": "solvers.options",
    "Statcom": "devices.statcom",
    "Stochastic": "strategies.stochastic",
    "Storage": "devices.storage",
    "Study": "study.study",
    "Taps": "features.taps.options",
    "Wind": "devices.renewables",
    "fill_zero_sequence": "simulators.pandapower.zero_sequence",
    "powerflow": "study.powerflow",
    "runems": "pandapower_api.run",
}
_MANY_OBJECTS = 50_000


def _public(name: str) -> Any:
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


if not TYPE_CHECKING:  # or a checker would take any name for one of the package's
    __all__ = sorted(_MODULES)
    __getattr__ = _public

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
