"""One step of a rolling horizon, for a caller that keeps the clock and the state itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..devices.base import State
from ..model.case import Case
from ..model.window_model import WindowModel
from ..simulators.schedule import Schedule
from ..strategies.rolling import solve_window
from .study import Study


@dataclass(frozen=True)
class Step:
    schedule: Schedule  # of the one period that is carried out; its `profiles` are the whole study's
    states: Mapping[str, State]  # of the devices, at that period's end
    faults: Sequence[str]  # the limits that the window breaks
    model: WindowModel


def solve_step(
    study: Study, period: int, states: Mapping[str, State], before: Step | None = None, allow_violations: bool = False
) -> Step:
    """Plan the study's window from `period` on. `before` is an earlier step to start from, even of another study."""
    case = study._case(None, None)
    horizon = study._settings.horizon
    window = case.window(period, None if horizon is None else horizon.periods(case.profiles.step_hours)[0])
    earlier = None
    if before is not None and before.model.window.start < period and _shape(before.model.case) == _shape(case):
        earlier = before.model
    model, faults = solve_window(case, window, replace(case.first_carry, devices=states), allow_violations, earlier)
    plan = model.plan(1, faults)
    return Step(study._schedule(case, plan, period), model.carry_after(1).devices, plan.faults, model)


def _shape(case: Case) -> tuple[object, ...]:
    """What two cases must share for the solution of one to be a start for the other."""
    devices = [(placed.device.name, placed.pairs.tobytes()) for placed in case.placed]
    branches = [branch.name for branch in case.feeder.branches]
    return devices, branches, case.feeder.loads.names, len(case.limits), case.feeder.live.tobytes()
