"""The step of a plain run: what is planned is what happens."""

import time
from collections.abc import Iterator, Sequence

from ..model.case import Case
from ..model.system import CarriedState
from ..model.window_model import WindowModel
from ..results.result import Result
from ..runtime.fingerprint import fingerprint
from ..simulators.base import Simulator
from .concluding import conclude
from .loop import Outcome, WindowLoop, remembered
from .planning import Means, Planner, plan_centrally
from .windows import Span, Windows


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
            planned = self._planner(self._case, span, state, self._earlier, self._means)
            self._earlier = planned.model
            outcome = planned.outcome
        self._steady = (span.start + span.kept, digest) if may_part else None
        return outcome


def roll(simulator: Simulator, case: Case, windows: Windows, planner: Planner, means: Means) -> Result:
    started = time.perf_counter()
    loop = WindowLoop(windows, case.profiles, [case.initial_state])
    rolling = Rolling(case, windows, planner, means)
    step = remembered(rolling, means.store, lambda span: f"window-{span.start // windows.control}")
    return loop.run(step, lambda plans: conclude(simulator, case, plans[0], started, means.workers), means.progress)


def _apart(shared: tuple[Case, CarriedState], span: Span) -> Outcome:
    case, state = shared
    return plan_centrally(case, span, state).outcome
