"""Runs that take many solves for each window: scenarios, a front, or the knee of each window's front."""

import itertools
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..errors import EmsWarning
from ..model.case import Case
from ..model.objective import term_values
from ..model.plan import Plan
from ..model.system import CarriedState
from ..results.front import Front
from ..results.result import Result
from ..results.scenarios import ScenarioResult
from ..runtime.workers import Workers
from ..simulators.base import Simulator
from ..validation.findings import Validation
from .concluding import conclude, validated
from .loop import Outcome, Progress, WindowLoop, remembered
from .pareto import Pareto, Tracer, knee_of, positions_of, undominated
from .planning import Means
from .stochastic import Outlook, decide, expected
from .windows import Span, Windows


class OutlookRun:
    def __init__(self, simulator: Simulator, outlook: Outlook, windows: Windows, means: Means) -> None:
        self._started = time.perf_counter()
        self._simulator = simulator
        self._outlook = outlook
        self._windows = windows
        self._means = means
        self._spans = windows.since(0)

    def solve(self, knee: Pareto | None) -> Result | ScenarioResult:
        outlook = self._outlook
        means = self._means
        loop = _loop(outlook, self._windows)
        if knee is None:
            tick = _counter(means.progress, len(self._spans) * len(outlook.cases), self._windows.periods)
            return loop.run(partial(decide, outlook, means=means, on_dispatch=tick), self._result)

        def to_knee(span: Span, states: Sequence[CarriedState]) -> Outcome:
            points = means if len(self._spans) == 1 else Means(means.workers)  # their names would repeat
            return Tracer(outlook, knee, span, states, points).knee()

        return loop.run(
            remembered(to_knee, means.store, lambda span: f"knee-{span.start}"), self._result, means.progress
        )

    def front(self, pareto: Pareto) -> Front:
        outlook = self._outlook
        means = self._means
        if len(self._spans) == 1:
            tick = _counter(means.progress, pareto.points + 2, pareto.points)
            tracer = Tracer(outlook, pareto, self._spans[0], outlook.initial_states, means, tick)
            points = [outcome.plans for outcome in tracer.trace(positions_of(pareto))]
        else:
            tick = _counter(means.progress, pareto.points, pareto.points)
            named = {f"run-{k}": position for k, position in enumerate(positions_of(pareto))}
            points = means.store.map(means.workers, _roll_at, (outlook, pareto, self._windows), named, tick)
        terms = [expected(outlook, list(map(term_values, outlook.cases, plans))) for plans in points]
        values = np.array([[of_point[name] for name in pareto.objectives] for of_point in terms])
        kept = undominated(values)
        if len(kept) == 1:
            message = f"{' and '.join(pareto.objectives)} do not conflict in this study, so the front is one point."
            if "emissions" in pareto.objectives and not terms[0]["emissions"]:
                message += " Nothing in it emits: give co2_kg_per_kwh."
            warnings.warn(message, EmsWarning, stacklevel=3)
        results = self._results([points[k] for k in kept])
        seconds = time.perf_counter() - self._started
        return Front(pareto.objectives, values[kept], results, knee_of(values[kept]), seconds)

    def _result(self, plans: Sequence[Plan]) -> Result | ScenarioResult:
        return self._results([plans])[0]

    def _results(self, points: Sequence[Sequence[Plan]]) -> list[Result | ScenarioResult]:
        """For each point, from its plan in each scenario."""
        outlook = self._outlook
        workers = self._means.workers
        items = [item for plans in points for item in enumerate(plans)]
        validations: Sequence[Validation | None] = [None]  # a single one spreads its own periods over the workers
        if len(items) > 1:
            validations = list(workers.map(_validate, (self._simulator, outlook.cases), items))
        results = (
            conclude(self._simulator, outlook.cases[k], plan, self._started, workers, validation, Result)
            for (k, plan), validation in zip(items, validations, strict=True)
        )
        if not outlook.names[0]:
            return list(results)
        risk = outlook.stochastic.risk
        by_point = [dict(zip(outlook.names, results, strict=False)) for _ in points]
        return [
            ScenarioResult(by_name, outlook.probabilities, risk, outlook.stochastic.confidence) for by_name in by_point
        ]


def _loop(outlook: Outlook, windows: Windows) -> WindowLoop:
    return WindowLoop(windows, outlook.cases[0].profiles, outlook.initial_states)


def _roll_at(shared: tuple[Outlook, Pareto, Windows], position: float) -> list[Plan]:
    """A whole run that takes the same position on the front of every window."""
    outlook, pareto, windows = shared

    def step(span: Span, states: Sequence[CarriedState]) -> Outcome:
        # Where the point cannot be solved, the end that keeps its cap stands in.
        return Tracer(outlook, pareto, span, states, Means()).trace([position, 1.0])[0]

    return _loop(outlook, windows).finish(step)


def _validate(shared: tuple[Simulator, Sequence[Case]], item: tuple[int, Plan]) -> Validation:
    simulator, cases = shared
    k, plan = item
    return validated(simulator, cases[k], plan, cases[k].schedule(plan), Workers(1))


def _counter(progress: Progress | None, steps: int, total: int) -> Callable[[], object] | None:
    """To be called after each of so many steps."""
    done = itertools.count(1)
    return None if progress is None else lambda: progress(next(done) * total // steps, total)
