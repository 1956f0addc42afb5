"""A regulator without steps, which moves its tap until the voltage is on target."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from .controls import Panel, Regulator

ON_TARGET_PU = 1e-7  # a moving tap stops once its voltage is this near
AT_REST_PU = 1e-5  # a planned tap stays while its voltage is this near
SAME_TAP_PU = 2e-4  # a tap that stops this near to the planned one may be that one


@dataclass(frozen=True)
class ContinuousRegulator(Regulator):
    """Each action changes the ratio by the voltage's error over `volts_per_pu`. It has one sensor, in per unit."""

    tolerance_pu: float = ON_TARGET_PU

    def decide(self, panel: Panel, tap_pu: float, backwards: bool) -> tuple[float, float]:
        reading = panel.read(self.band.compensated)
        error_pu = self.band.volts - reading.value
        if abs(error_pu) < self.tolerance_pu:
            # As much room either way, so that an optimiser's margin from its ends leaves this point inside.
            room_pu = AT_REST_PU - abs(error_pu)
            panel.above(reading, reading.value - room_pu)
            panel.above(reading, reading.value + room_pu)
            return tap_pu, self.delay_s
        change_pu = (error_pu if self.raises_voltage else -error_pu) / self.volts_per_pu
        moved_pu = min(max(tap_pu + change_pu, self.tap.min_pu), self.tap.max_pu)
        if moved_pu == tap_pu:  # at its stop, which it leaves once the voltage has passed the target
            panel.above(reading, self.band.volts)
        return moved_pu, self.delay_s


def keep_planned_taps(
    regulators: Sequence[Regulator], settings: list[float], planned: Sequence[float]
) -> Sequence[Regulator] | None:
    """Put the continuous taps that have stopped beside their `planned` values onto those. None if there are none.

    Such a tap follows every change of the dispatch, so no optimum would otherwise find it exactly where it assumed it.
    The regulators that are returned move it again if its voltage is not on target there.
    """
    near = {
        regulator.setting
        for regulator in regulators
        if isinstance(regulator, ContinuousRegulator)
        and regulator.tolerance_pu < AT_REST_PU
        and 0 < abs(settings[regulator.setting] - planned[regulator.setting]) < SAME_TAP_PU
    }
    if not near:
        return None
    for setting in near:
        settings[setting] = planned[setting]
    return [
        replace(regulator, tolerance_pu=AT_REST_PU) if isinstance(regulator, ContinuousRegulator) else regulator
        for regulator in regulators
    ]
