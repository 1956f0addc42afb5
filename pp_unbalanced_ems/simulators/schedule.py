"""A solved study as arrays: all that a simulator needs to put any period onto a network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..devices.placement import Placed
from ..feeder.arrays import ComplexArray, RealArray
from ..feeder.islands import Islanding
from ..feeder.loads import Demand
from ..profiles.table import Profiles


@dataclass(frozen=True)
class DeviceSchedule:
    placed: Placed
    power_kva: ComplexArray  # (pairs, periods), into the network
    series: Mapping[str, RealArray]  # its block's other variables over time, such as energy_kwh at each period's end
    formed_kva: ComplexArray | None = None  # what it gives while it forms an island, when `power_kva` is zero


@dataclass(frozen=True)
class Schedule:
    profiles: Profiles
    demand: Demand  # the nominal power of every load branch, after any scaling or shedding
    load_scale: RealArray | None  # (periods,), the study's loads.scale; already part of `demand`
    devices: Sequence[DeviceSchedule]
    settings: RealArray  # (settings, periods), the feeder's taps and capacitor steps
    local_controls: bool  # the network's own controls arrive at `settings`; otherwise they are off
    voltages: ComplexArray  # (nodes, periods), as the optimisation model sees them
    islanding: Islanding = field(default_factory=Islanding)  # its switches are the last of the `settings`

    @property
    def periods(self) -> int:
        """How many are scheduled: all of the profiles', unless the run stopped early."""
        return self.voltages.shape[1]
