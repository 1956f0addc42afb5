"""What a study's periods would have cost without control."""

from dataclasses import dataclass

from ..errors import SolveError
from ..feeder.quantities import power_into_kva
from ..model.plan import Plan
from ..model.system import System
from ..model.uncontrolled import uncontrolled_flows
from ..validation.judge import voltage_violation_pu

_PERIODS_AT_ONCE = 96


@dataclass(frozen=True)
class Uncontrolled:
    """The same periods with storage idle, generators off and renewables uncurtailed, by the feeder's power flow."""

    cost: float
    losses_kwh: float
    max_violation_pu: float


def without_control(system: System, plan: Plan) -> Uncontrolled | None:
    """None if the network has no power flow then, as it has none while a device holds its voltage."""
    if any(placed.is_source(system.window(0, plan.periods)).any() for placed in system.placed if placed.source):
        return None
    start = system.initial_state.controls
    wires = system.feeder.conductors_of_kind("line", "transformer")
    cost = 0.0
    losses_kw = 0.0
    violation_pu = 0.0
    for first in range(0, plan.periods, _PERIODS_AT_ONCE):
        window = system.window(first, min(_PERIODS_AT_ONCE, plan.periods - first))
        try:
            points, start = uncontrolled_flows(system, window, start)
        except SolveError:
            return None
        if len(points.diverged):
            return None
        states = system.flow.states(points.voltages, points.settings)
        powers = [placed.device.uncontrolled_kva(window) for placed in system.placed]
        powers += [system.exchange_kva(grid, states) for grid in system.grids]
        for asset, power_kva in zip(system.assets, powers, strict=True):
            committed = "on" in plan.assets[asset.name].series
            cost += float(asset.priced(power_kva, window, 1.0 * (power_kva != 0) if committed else 1.0).sum())
        losses_kw += float(power_into_kva(system.feeder, wires, states).real.sum())
        violation_pu = max(violation_pu, voltage_violation_pu(system.limits, system.limit_set.excess_of(states)))
    return Uncontrolled(cost, losses_kw * system.profiles.step_hours, violation_pu)
