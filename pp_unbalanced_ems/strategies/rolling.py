"""The step of a plain run: what is planned is what happens."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from ..errors import InfeasibleError, SolveError
from ..model.case import Case
from ..model.system import CarriedState
from ..model.window_model import WindowModel
from ..results.result import Result
from ..runtime.clock import window_clock
from ..runtime.fingerprint import fingerprint
from ..simulators.base import Simulator
from .concluding import conclude
from .loop import Outcome, Step, WindowLoop, remembered
from .planning import Means, Planner, plan_centrally
from .windows import Span, Windows

_MOST_PERIODS = 192  # that are planned together to get out of a dead end, unless two windows are longer


class Rolling:
    """Windows that do not overlap are independent for as long as each hands on just what it was given.

    They do so without storage, timers or moving taps, and are then solved side by side.
    """

    def __init__(self, case: Case, windows: Windows, planner: Planner, means: Means) -> None:
        self._case = case
        self._windows = windows
        self._planner = planner
        self._means = means
        self._earlier: WindowModel | None = None
        self._steady: tuple[int, str] | None = None  # the next period, and the digest of a state that it may repeat
        self._ahead: Iterator[Outcome] | None = None

    def __call__(self, span: Span, states: Sequence[CarriedState]) -> Outcome:
        (state,) = states
        may_part = span.kept == span.length and self._planner is plan_centrally
        digest = fingerprint(state) if may_part else ""
        if self._steady == (span.start, digest):
            self._earlier = None
            if self._ahead is None:
                self._ahead = self._means.workers.map(_apart, (self._case, state), self._windows.since(span.start))
            outcome = next(self._ahead)
        else:
            self._ahead = None
            if self._earlier is not None and self._earlier.window.start > span.start:
                self._earlier = None
            planned = self._planner(self._case, span, state, self._earlier, self._means)
            self._earlier = planned.model
            outcome = planned.outcome
        self._steady = (span.start + span.kept, digest) if may_part else None
        return outcome


class Retreating:
    """A window may be infeasible only because earlier ones did not see it coming. It is then planned with them."""

    def __init__(self, step: Step, case: Case, windows: Windows) -> None:
        self._step = step
        self._case = case
        day = round(24 / case.profiles.step_hours)
        self._longest = max(2 * windows.length, min(windows.length + day, _MOST_PERIODS))
        self._recent: list[tuple[int, Sequence[CarriedState]]] = []  # where each earlier window began

    def __call__(self, span: Span, states: Sequence[CarriedState]) -> Outcome:
        self._recent = [began for began in self._recent if span.start + span.length - began[0] <= self._longest]
        try:
            outcome = self._step(span, states)
        except InfeasibleError:
            together = self._together(span, states)
            if together is None:
                raise
            return together
        together = self._together(span, states) if outcome.plans[0].faults else None
        if together is not None:
            return together
        # A window with faults of its own would spoil every later attempt.
        self._recent = [] if outcome.plans[0].faults else [*self._recent, (span.start, states)]
        return outcome

    def _together(self, span: Span, states: Sequence[CarriedState]) -> Outcome | None:
        """With the window before it, and then with all that are near enough. None if that does not help."""
        if not states[0].devices:  # nothing that came before has a bearing on it
            return None
        if self._case.extensions:  # a user's rule for each window would mean something else in a longer one
            return None
        with window_clock([self._case], span.kept):
            for revised in sorted({min(1, len(self._recent)), len(self._recent)} - {0}):
                start, states_then = self._recent[-revised]
                earlier = span.start - start
                with suppress(SolveError):
                    outcome = self._step(Span(start, earlier + span.length, earlier + span.kept), states_then)
                    if not outcome.plans[0].faults:
                        del self._recent[len(self._recent) - revised + 1 :]
                        return replace(outcome, revised=revised)
        return None


def roll(simulator: Simulator, case: Case, windows: Windows, planner: Planner, means: Means) -> Result:
    started = time.perf_counter()

    def piece(span: Span) -> str:
        name = f"window-{span.start // windows.control}"
        return name if span == windows.at(span.start) else f"{name}-for-{span.length}"

    step = Retreating(remembered(Rolling(case, windows, planner, means), means.store, piece), case, windows)
    loop = WindowLoop(windows, case.profiles, [case.initial_state])
    return loop.run(step, lambda plans: conclude(simulator, case, plans[0], started, means.workers), means.progress)


def _apart(shared: tuple[Case, CarriedState], span: Span) -> Outcome:
    case, state = shared
    return plan_centrally(case, span, state).outcome
