"""Plans one window as one model. If it is infeasible as it stands, it gets wider caps on demand response."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from pyomo.common.gc_manager import PauseGC

from ..errors import NoScheduleError, SolveError
from ..model.case import Case
from ..model.plan import Plan
from ..model.system import CarriedState
from ..model.window_model import WindowModel
from ..runtime.checkpoint import Checkpoint
from ..runtime.clock import window_clock
from ..runtime.workers import Workers
from ..validation.diagnosis import refuse_faults, solve_for_faults
from .loop import Outcome, Progress
from .windows import Span


@dataclass(frozen=True)
class Planned:
    model: WindowModel  # solved
    plan: Plan  # of the periods that are to be carried out
    state: CarriedState  # if they are

    @classmethod
    def of(cls, model: WindowModel, faults: Sequence[str], span: Span) -> Self:
        return cls(model, model.plan(span.kept, faults), model.state_after(span.kept))

    @property
    def outcome(self) -> Outcome:
        return Outcome([self.plan], [self.state])


@dataclass(frozen=True)
class Means:
    """What a run may use."""

    workers: Workers = field(default_factory=lambda: Workers(1))
    store: Checkpoint = field(default_factory=Checkpoint)
    progress: Progress | None = None


# The last argument but one is a solved earlier window to start from.
Planner = Callable[[Case, Span, CarriedState, WindowModel | None, Means], Planned]


def plan_centrally(
    case: Case, span: Span, state: CarriedState, earlier: WindowModel | None = None, means: Means | None = None
) -> Planned:
    def attempt(relaxation: float) -> tuple[WindowModel, list[str]]:
        model = WindowModel(case, replace(span.window(case), relaxation=relaxation), state, earlier)
        return model, solve_for_faults(model)

    # A model is thousands of small objects, each of which would count towards a full collection.
    with window_clock([case], span.length), PauseGC():
        if case.method.relax_steps and any(account.has_soft_caps for account in case.accounts):
            model, faults = _least_relaxed(case, attempt)
        else:
            model, faults = attempt(0.0)
            refuse_faults(case, faults)
    return Planned.of(model, faults, span)


def _least_relaxed(
    case: Case, attempt: Callable[[float], tuple[WindowModel, list[str]]]
) -> tuple[WindowModel, list[str]]:
    """The first of the equal steps from the caps to none that is feasible.

    Wider caps never take a dispatch away, so bisection finds the step that trying each in turn would.
    """
    steps = case.method.relax_steps

    def feasible(step: int) -> WindowModel | None:
        try:
            model, faults = attempt(step / steps)
        except NoScheduleError:
            return None
        return None if faults else model

    best = feasible(0)
    if best is not None:
        return best, []
    try:
        best, faults = attempt(1.0)
        refuse_faults(case, faults)
    except NoScheduleError as error:
        raise type(error)(f"{error} That is with the caps on demand response lifted.") from None
    failing = 0
    working = steps
    while working - failing > 1 and not faults:
        step = (failing + working) // 2
        try:
            model = feasible(step)
        except SolveError:  # such as for lack of time: the schedule under wider caps still holds
            break
        if model is None:
            failing = step
        else:
            best = model
            working = step
    return best, faults
