"""A study's keys, other than its network, profiles and devices."""

from typing import Any, ClassVar

from ..devices.grid import Grid
from ..model.case import Regulators
from ..model.limits import Limits
from ..model.objective import Objective
from ..model.stepped import Capacitors, Taps
from ..parameters import Parameters, Positive, Series
from ..solvers.options import Solver
from ..strategies.rolling import Horizon
from .islands import Island


class Loads(Parameters):
    scale: Series | None = None  # multiplies every load, as OpenDSS's loadmult does


class Settings(Parameters):
    kind: ClassVar[str] = "study"

    step_minutes: Positive | None = None
    start: Any = None
    end: Any = None
    regulators: Regulators = "local"
    taps: Taps | None = None
    capacitors: Capacitors | None = None
    formulation: Any = "sequential"
    grid: tuple[Grid, ...] = ()
    loads: Loads = Loads()
    limits: Limits = Limits()
    objective: Objective = Objective()
    island: tuple[Island, ...] = ()
    horizon: Horizon | None = None
    solver: Solver = Solver()
