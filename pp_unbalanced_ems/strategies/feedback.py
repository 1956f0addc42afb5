"""The step of a closed loop: plan on the forecast, and go on from what happens in the plant."""

import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..errors import EmsWarning, NoScheduleError
from ..feeder.arrays import BASE_KVA
from ..feeder.powerflow import PowerFlow
from ..model.case import Case
from ..model.plan import Plan
from ..model.system import CarriedState
from ..model.window_model import WindowModel
from ..results.realised import ClosedLoopResult
from ..results.steps import Tally
from ..runtime.clock import window_clock
from ..runtime.workers import Workers
from .concluding import FAILED_VALIDATION, conclude
from .loop import Outcome
from .planning import Means, Planned, Planner
from .realising import Plant
from .windows import Span


@dataclass
class Feedback:
    case: Case  # with the forecast
    plant: Plant
    planner: Planner
    means: Means
    earlier: WindowModel | None = None  # the last solved window

    def step(self, span: Span, state: CarriedState, before: Plan | None) -> Outcome:
        """`before` is what has happened last. The outcome's plan has a `Tally` among its records."""
        started = time.perf_counter()
        planned = self._plan(span, state)
        outcome = self.plant.carry_out(planned, before)
        (plan,) = outcome.plans
        tally = Tally(span.start, plan.periods, planned.plan.cost, plan.cost, time.perf_counter() - started)
        self.earlier = planned.model
        return replace(outcome, plans=[replace(plan, records=[*plan.records, tally])])

    def _plan(self, span: Span, state: CarriedState) -> Planned:
        """Once events may have put a target for the study's end out of reach, that alone does not stop the loop."""
        with window_clock([self.case], span.kept):
            if span.start or state.devices:
                with suppress(NoScheduleError):
                    planned = self.planner(self.case, span, state, self.earlier, self.means)
                    if not planned.plan.faults:
                        return planned
                span = replace(span, lenient=True)
            return self.planner(self.case, span, state, self.earlier, self.means)


def without_voltages(outcome: Outcome) -> Outcome:
    """They follow from the powers and the settings, and a long loop would fill the memory with them."""
    plans = [replace(plan, voltages=np.zeros((0, plan.periods), dtype=complex)) for plan in outcome.plans]
    return replace(outcome, plans=plans)


def realised_result(plant: Plant, plan: Plan) -> ClosedLoopResult:
    """What has happened, replayed once more in the simulator from the first period on."""
    case = plant.case
    started = time.perf_counter() - sum(tally.seconds for tally in plan.records_of(Tally))
    schedule = case.schedule(plan)
    flow = PowerFlow(case.feeder, [pair[None] for placed in case.placed for pair in placed.pairs])
    injections = np.vstack([np.zeros((0, plan.periods)), *(device.power_kva for device in schedule.devices)]) / BASE_KVA
    points = flow.solve(schedule.demand.during(slice(plan.periods)), injections.astype(complex), plan.settings)
    plan = replace(plan, voltages=points.voltages)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", FAILED_VALIDATION, EmsWarning)  # they are its findings
        return conclude(plant.simulator, case, plan, started, Workers(1), kind=ClosedLoopResult)
