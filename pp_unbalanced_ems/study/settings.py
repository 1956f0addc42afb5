"""A study's keys, other than its network, profiles and devices."""

from typing import Any, ClassVar, Literal

from ..devices.grid import Grid
from ..model.case import Regulators
from ..model.frequency import Frequency
from ..model.limits import Limits
from ..model.microgrids import Microgrid
from ..model.objective import Objective
from ..model.reserve import Reserve
from ..model.stepped import Capacitors, Taps
from ..parameters import Parameters, Positive, Series
from ..solvers.options import Solver
from ..strategies.admm.options import Admm
from ..strategies.pareto import Knee
from ..strategies.rolling import Horizon
from ..strategies.stochastic import Stochastic
from .islands import Island
from .scenarios import Actual, Scenario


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
    reserve: Reserve | None = None
    frequency: Frequency | None = None
    objective: Objective = Objective()
    island: tuple[Island, ...] = ()
    actual: Actual | None = None
    microgrid: tuple[Microgrid, ...] = ()
    coordination: Literal["central", "admm"] = "central"
    admm: Admm = Admm()
    horizon: Horizon | None = None
    scenario: tuple[Scenario, ...] = ()
    stochastic: Stochastic | None = None
    knee: Knee | None = None
    solver: Solver = Solver()
