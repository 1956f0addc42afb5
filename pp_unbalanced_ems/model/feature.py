"""The one interface through which taps, islands, shedding and their like meet the rest of the package."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self

import pandas as pd

from ..devices.base import Device, State
from ..devices.nameplate import Nameplate
from ..devices.window import Window
from ..feeder.arrays import IntArray
from ..feeder.network import Feeder
from ..formulations.base import ChosenSetting, Physics, Problem, ServedLoads
from ..parameters import Parameters
from ..simulators.base import NativeState, Simulator
from ..simulators.schedule import Schedule
from .checks import Check, Observed
from .plan import AssetPlan, Plan
from .system import CarriedState, System


@dataclass(frozen=True)
class Account:
    """Something with a block in `model.device` and a plan, as tables and the report see it."""

    name: str
    kind: str
    # A "supply" gives power as a device does, a "charge" only costs, and one that is "hidden" is in no table.
    role: Literal["device", "grid", "supply", "charge", "hidden"]
    bus: str | None = None
    nameplate: Nameplate = field(default_factory=Nameplate)
    has_soft_caps: bool = False
    decisions: int = 1  # in each period, for the size limits

    @classmethod
    def of(cls, device: Device) -> Self:
        return cls(device.name, device.kind, "device", str(device.bus), device.nameplate, device.has_soft_caps)


@dataclass(frozen=True)
class Draft:
    """A window's Pyomo model, and what it is built from."""

    model: Any
    system: System
    window: Window
    state: CarriedState


@dataclass(frozen=True)
class Decisions:
    """Variables that act on the network, besides the devices' powers."""

    chosen: Sequence[ChosenSetting] = ()
    served: Sequence[ServedLoads] = ()


@dataclass(frozen=True)
class Output:
    """A feature's part of a result. Tables and charts are made when they are first asked for."""

    tables: Mapping[str, Callable[[], pd.DataFrame]] = field(default_factory=dict)  # also files, if they have rows
    charts: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)  # from the report's view to a chart
    figures: Mapping[str, Any] = field(default_factory=dict)  # for the summary
    remarks: Sequence[str] = ()  # for the report
    failures: Sequence[str] = ()  # why its own search did not converge


class Keys(Parameters):
    """Some of a study's keys."""

    kind: ClassVar[str] = "study"


class Feature:
    """Only `read` is required. The methods stand in the order in which a run calls them."""

    keys: ClassVar[type[Keys]] = Keys  # those that it adds to a study
    added: ClassVar[tuple[type[Parameters], ...]] = ()  # what `Study.add` appends to the key named by its `kind`

    @classmethod
    def prepare(cls, keys: Any, simulator: Simulator) -> tuple[Any, Simulator]:
        """Amend the study's keys or its network, before any feature is read."""
        return keys, simulator

    @classmethod
    def read(cls, keys: Any, simulator: Simulator) -> Self | None:
        """Check its keys against the network. None if the study does not use it."""
        raise NotImplementedError

    def place(self, system: System, simulator: Simulator, varies: bool) -> tuple[Self | None, System]:
        """Meet the devices and profiles, which it may change. `varies` if other systems must share the feeder."""
        return self, system

    @property
    def accounts(self) -> Sequence[Account]:
        return ()

    def planner(self, refused: str | None) -> Any:
        """Its own way to plan a window, if any. `refused` names a use of the study that needs one model."""
        return None

    def decide(self, draft: Draft, earlier: Draft | None) -> Decisions:
        """Fill the blocks of its accounts, before the network is there. `earlier` is a solved window to start from."""
        return Decisions()

    def constrain(self, draft: Draft, problem: Problem, physics: Physics) -> None:
        """Add rules on the devices' blocks and the network's quantities."""

    def read_back(self, draft: Draft, periods: int) -> dict[str, tuple[AssetPlan, State]]:
        """Each account's plan for the first `periods`, and its state after them.

        A closed loop asks again, with the actual system and window in the draft.
        """
        return {}

    def write(self, schedule: Schedule, plan: Plan, start: int) -> Schedule:
        """Put its decisions into what the simulator gets. `start` is the study's number for the first period."""
        return schedule

    def complete(self, system: System, schedule: Schedule, native: NativeState, period: int) -> NativeState:
        """Add to the simulator's power flow what `place` has added to the feeder."""
        return native

    def meters(self, feeder: Feeder) -> Mapping[str, Sequence[IntArray]]:
        """Groups of conductors, the power into which it wants from the simulator."""
        return {}

    def checks(self, observed: Observed) -> Iterable[Check]:
        """Its limits, for the judge."""
        return ()

    def output(self, observed: Observed) -> Output:
        return Output()
