"""What a formulation is given, and what it returns. It knows terminals and quantities, and no type of device."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pyomo.core as pyo

from ..feeder.arrays import BASE_KVA, ComplexArray, IntArray, RealArray
from ..feeder.limits import Limit
from ..feeder.network import Feeder
from ..feeder.powerflow import OperatingPoints, PowerFlow
from ..feeder.quantities import Quantity
from ..feeder.settling import Controls, ControlState
from ..parameters import Parameters
from ..solvers.conflicts import Conflict
from ..solvers.duals import Duals
from ..solvers.options import Solver
from ..solvers.stamps import Stamped

OverTime = Sequence[Any]  # a Pyomo variable for each period
_MANY_SETTINGS = 50  # decisions on taps and capacitors, beyond which proving the last digits takes minutes
_MANY_IN_A_PERIOD = 12


@dataclass(frozen=True)
class ServedLoads:
    """Some loads that draw `share[t]` of their demand."""

    loads: IntArray
    share: OverTime


@dataclass(frozen=True)
class ChosenSetting:
    """One of the feeder's settings as a decision: zero + step·position[t]. Ganged taps share their positions."""

    setting: int
    position: OverTime
    zero: float
    step: float


@dataclass(frozen=True)
class Problem:
    """The network in one window. The variables' values are the point to start from."""

    flow: PowerFlow
    demand: ComplexArray  # (loads, periods)
    settings: RealArray  # (settings, periods), where neither a control nor a decision moves them
    limits: Sequence[Limit]
    p_kw: Sequence[OverTime]  # for each of the flow's injections
    q_kvar: Sequence[OverTime]
    controls: Controls  # those that act locally
    control_state: ControlState
    clock_hours: RealArray  # (periods,)
    reach_kw: float  # no power in the network comes near it
    served: Sequence[ServedLoads] = ()
    chosen: Sequence[ChosenSetting] = ()
    explore: bool = field(default=True, kw_only=True)  # False keeps a local method at the optimum nearest to its start
    stamped: Stamped | None = field(default=None, kw_only=True)  # the part of the model that has no blocks so far

    @property
    def periods(self) -> range:
        return range(self.demand.shape[1])

    @property
    def default_gap(self) -> float:
        return 1e-3 if self.many_chosen else 2e-5

    @property
    def many_chosen(self) -> bool:
        return len(self.chosen) > _MANY_IN_A_PERIOD or len(self.chosen) * len(self.periods) > _MANY_SETTINGS


@dataclass(frozen=True)
class Multipliers:
    """The objective moves with Σ weights·quantities: the source of nodal prices."""

    quantities: Sequence[Quantity]
    weights: RealArray  # (quantities, periods)
    linked: int  # so many come first that the model's own constraints and objective use; limits' follow
    flow: PowerFlow | None = None  # that the quantities belong to, if not the problem's
    points: OperatingPoints | None = None  # to differentiate at, if not the solution's


@dataclass(frozen=True)
class OwnFlows:
    """The flows as a formulation sees them. Those that follow from its voltages would hide or inflate its error."""

    currents: RealArray  # (conductors, periods), magnitudes in per unit
    power_kva: ComplexArray  # (conductors, periods), into each
    losses_kw: RealArray  # (periods,)

    @classmethod
    def of(cls, feeder: Feeder, states: ComplexArray) -> "OwnFlows":
        currents = states[len(feeder.nodes) :]
        nodes = feeder.conductor_nodes
        power_kva = BASE_KVA * states[nodes] * currents.conj() * (nodes >= 0)[:, None]
        return cls(abs(currents), power_kva, power_kva[feeder.conductors_of_kind("line", "transformer")].real.sum(0))


@dataclass(frozen=True)
class Solution:
    """The model's variables hold the rest."""

    points: OperatingPoints  # with the voltages as the formulation sees them
    control_states: Sequence[ControlState]  # at the end of each period
    excess: RealArray  # (limits, periods); positive where even the best dispatch breaks a limit
    conflicts: Sequence[Conflict] = ()  # the model's constraints that the network cannot meet
    converged: bool = True  # False if it stopped at a limit on time or rounds
    mip_gap: float = 0.0
    rounds: int = 1
    multipliers: Multipliers | None = None
    own_flows: OwnFlows | None = None  # None if they follow from the voltages
    hints: Any = field(default=None, repr=False)  # the formulation's own notes for a warm start
    duals: Duals = field(default=(), repr=False)  # on their way to the model's `dual` suffix, if it has one


class ConflictError(Exception):
    """The devices' and the user's constraints contradict each other, whatever the network does."""

    def __init__(self, conflicts: Sequence[Conflict]) -> None:
        super().__init__(conflicts)
        self.conflicts = conflicts


class Physics(ABC):
    """A formulation applied to one window."""

    @abstractmethod
    def express(self, quantity: Quantity, period: int) -> Any:
        """A Pyomo expression for the quantity. One quantity is the same object in every period."""

    @abstractmethod
    def solve(self, model: pyo.Block, solver: Solver, before: Solution | None, shift: int) -> Solution:
        """Solve the whole model and load its variables. `before` solved the window `shift` periods earlier."""

    def complete(self, model: pyo.Block) -> None:  # noqa: B027
        """Put the network's equations on the model, if it has any, so that any solver or file gets all of it."""


class Formulation(Parameters):
    """A choice of physics, with its options."""

    kind: ClassVar[str]
    writable: ClassVar[bool] = False  # `Physics.complete` gives one whole model
    lossless: ClassVar[bool] = False
    stamps: ClassVar[bool] = False  # it works on matrices, so that alike devices need no Pyomo blocks

    @property
    def exact(self) -> bool:
        """Its solutions are AC power flows."""
        return True

    def attach(self, block: pyo.Block, problem: Problem) -> Physics:
        """Put the network's own variables and constraints on `block`."""
        raise NotImplementedError
