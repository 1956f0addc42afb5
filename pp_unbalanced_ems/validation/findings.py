"""How a schedule fares in the simulator's own power flow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..feeder.arrays import ComplexArray, RealArray
from ..model.checks import NativePowers


@dataclass(frozen=True)
class NativeSeries:
    """The simulator's figures in each period."""

    lowest_pu: RealArray  # (periods,), of all phase voltages
    highest_pu: RealArray
    voltage_error_pu: RealArray
    grid_kva: ComplexArray
    phase_kva: Mapping[str, ComplexArray]  # the same by phase
    losses_kw: RealArray
    rated_branches: Sequence[str]
    loading_percent: RealArray  # (rated branches, periods), of each one's most loaded conductor


@dataclass(frozen=True)
class Validation:
    """`ok` if the simulator agrees with the model and keeps every limit; else `faults` says what it found."""

    simulator: str
    native_cost: float
    max_voltage_error_pu: float  # between the model and the simulator
    max_current_error_a: float
    max_current_error_percent: float  # of the true current, where that is a tenth or more of the period's largest
    max_power_error_kva: float  # between a device's setpoint and the power read back from it
    max_violation_pu: float  # of the voltage limits, in the simulator
    max_loading_percent: float
    overloads: Sequence[str]  # the branches above their rating, worst first, whether or not that is a limit
    faults: Sequence[str]
    series: NativeSeries = field(repr=False)
    powers: NativePowers = field(repr=False)

    @property
    def ok(self) -> bool:
        return not self.faults
