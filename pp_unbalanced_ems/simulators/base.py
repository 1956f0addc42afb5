"""What the rest of the package asks of a simulator."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..devices.grid import Grid
from ..devices.placement import Placed
from ..feeder.arrays import ComplexArray, RealArray
from ..feeder.islands import Islanding
from ..feeder.loads import Demand
from ..feeder.network import Feeder
from ..feeder.settling import Controls
from ..profiles.table import Profiles
from .schedule import Schedule


@dataclass(frozen=True)
class NativeState:
    """One power flow by the simulator itself, in the feeder's order and per unit."""

    voltages: ComplexArray  # (nodes,)
    currents: RealArray  # (conductors,), magnitudes; NaN where the simulator reports none
    settings: RealArray  # (settings,)
    device_kva: ComplexArray  # (devices,), read back from each device's object, into the network
    source_kva: ComplexArray  # (sources,), into the network from each branch of kind "grid"
    pair_kva: Mapping[str, ComplexArray] = field(default_factory=dict)  # (pairs,), of the devices without a setpoint


@dataclass(frozen=True)
class Defaults:
    """What the network itself says about a study. The study's own keys take precedence."""

    grids: Sequence[Grid] = ()
    v_min_pu: Mapping[str, float] = field(default_factory=dict)  # by bus
    v_max_pu: Mapping[str, float] = field(default_factory=dict)
    max_loading_percent: Mapping[str, float] = field(default_factory=dict)  # by branch


class Simulator(ABC):
    """A snapshot of a user's network: later changes to either leave the other alone.

    It can be pickled, and then needs none of the files that it was read from.
    """

    name: str  # as messages and tables show it
    feeder: Feeder
    controls: Controls
    units: Sequence[Placed]  # the devices that the network holds, with their own ratings
    defaults: Defaults = Defaults()
    control_notes: Sequence[str] = ()  # worth a warning if the study lets the controls act
    frequency_hz: float
    balanced: bool = False  # every bus has three phases that cannot differ
    coordinates: Mapping[str, tuple[float, float]]  # of the buses that have any

    def find_bus(self, name: str) -> str:
        """The feeder's name for a bus that the user may know by another."""
        return name

    def shown_bus(self, name: str) -> str | None:
        """What tables call that bus, if it may differ from `find_bus`: switches fuse several buses into one."""
        return None

    def check_devices(self, devices: Sequence[Placed]) -> None:  # noqa: B027
        """Refuse a study's devices if the simulator could not take their setpoints."""

    def with_banks(self, names: Collection[str]) -> "Simulator":
        """A copy whose feeder may also switch these capacitors, given by the names of their branches."""
        raise NotImplementedError

    def clock(self) -> Any:
        """Profiles with the times of the network's own series, for a study to pick a range of; None without dates."""
        return None

    def branch_opened_by(self, name: str) -> str:
        """The feeder's name for the branch that goes out of service when the user opens this."""
        return name

    def check_islands(self, islanding: Islanding) -> None:  # noqa: B027
        """Refuse islands that the simulator could not solve."""

    @abstractmethod
    def profiles(self, given: Profiles | None, step_minutes: float | None) -> Profiles:
        """`given` with the network's own time series as further columns; without it, those alone, or one period."""

    @abstractmethod
    def demand(self, profiles: Profiles, scale: RealArray | None, profiles_given: bool) -> Demand:
        """The loads over time. `scale` is the study's `loads.scale` in each period."""

    @abstractmethod
    def power_flows(self) -> tuple[ComplexArray, ComplexArray]:
        """The node voltages of the network as it stands: by the feeder's power flow, and by the simulator's."""

    @abstractmethod
    def replay(self, schedule: Schedule, periods: range) -> Iterator[NativeState]:
        """Put each period onto a copy of the network, as `apply` does, and solve it tightly.

        Local controls go on from the settings of the period before. Raises `SolveError` if a period diverges.
        """

    @abstractmethod
    def apply(self, target: Any, schedule: Schedule, period: int) -> Any:
        """Write one period onto the user's network, whole or not at all, and return that network."""

    def files(self, schedule: Schedule) -> dict[str, str]:
        """The simulator's own files for the run folder, by name."""
        return {}
