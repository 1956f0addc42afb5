"""Answers a study that takes many solves for each window: scenarios, a front, or the knee of each window's front."""

import copy
import itertools
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import EmsWarning, InputError, SolveError
from ..model.case import Carry, Case
from ..model.objective import term_values
from ..model.plan import Plan, join
from ..results.front import Front
from ..results.result import Result
from ..results.scenarios import ScenarioResult
from ..runtime.checkpoint import Checkpoint, Folder
from ..runtime.workers import Workers
from ..strategies.pareto import Pareto, Tracer, knee_of, positions_of, undominated
from ..strategies.rolling import Span, note_stop, spans_of
from ..strategies.stochastic import Decision, Outlook, Stochastic, decide, expected
from ..validation.findings import Validation
from .scenarios import Future

if TYPE_CHECKING:
    from .study import Study

Progress = Callable[[int, int], object] | None


class Run:
    """Holds a plain study for each scenario."""

    def __init__(self, study: "Study", formulation: Any, solver: Any, allow_violations: bool, workers: Workers) -> None:
        self._started = time.perf_counter()
        self._workers = workers
        self._settings = study._settings
        study._check_size(formulation)
        self._studies = [as_it_turns_out(study, future) for future in study._futures] or [as_it_turns_out(study, None)]
        self._outlook = Outlook(
            cases=[own._case(formulation, solver) for own in self._studies],
            names=[future.name for future in study._futures] or [""],
            probabilities=[future.probability for future in study._futures] or [1.0],
            stochastic=study._settings.stochastic or Stochastic(),
            allow_violations=allow_violations,
        )
        self._spans = spans_of(study._profiles, study._settings.horizon)

    def solve(self, checkpoint: Folder | None, progress: Progress) -> Result | ScenarioResult:
        outlook = self._outlook
        workers = self._workers
        knee = self._settings.knee
        spans = self._spans
        store = Checkpoint(checkpoint, outlook, spans, knee)
        periods = outlook.cases[0].profiles.periods
        tick = _counter(progress, len(spans) * (len(outlook.cases) if knee is None else 1), periods)
        if knee is not None:
            self._check_front(knee)

        def step(span: Span, carries: Sequence[Carry]) -> Decision:
            if knee is None:
                return decide(outlook, span, carries, None, workers, store, tick)
            tracer = Tracer(outlook, knee, span, carries, workers, store if len(spans) == 1 else Checkpoint())
            return store.map(Workers(1), lambda own, _: own.knee(), tracer, {f"knee-{span.start}": None}, tick)[0]

        windows: list[Sequence[Plan]] = []
        try:
            windows.extend(_roll(outlook, spans, step))
        except SolveError as error:
            if windows:
                reason = note_stop(error, outlook.cases[0].profiles, spans[len(windows)].start)
                error.partial = self._results([[replace(plan, stopped=reason) for plan in _joined(windows)]])[0]
            raise
        return self._results([_joined(windows)])[0]

    def front(self, pareto: Pareto, checkpoint: Folder | None, progress: Progress) -> Front:
        outlook = self._outlook
        workers = self._workers
        spans = self._spans
        positions = positions_of(pareto)
        self._check_front(pareto)
        store = Checkpoint(checkpoint, outlook, spans, pareto)
        if len(spans) == 1:
            tick = _counter(progress, pareto.points + 2, pareto.points)
            tracer = Tracer(outlook, pareto, spans[0], outlook.first_carries, workers, store, tick)
            points = [decision.plans for decision in tracer.trace(positions)]
        else:
            tick = _counter(progress, pareto.points, pareto.points)
            named = {f"run-{k}": position for k, position in enumerate(positions)}
            points = store.map(workers, _roll_at, (outlook, pareto, spans), named, tick)
        terms = [expected(outlook, list(map(term_values, outlook.cases, plans))) for plans in points]
        values = np.array([[own[name] for name in pareto.objectives] for own in terms])
        kept = undominated(values)
        if len(kept) == 1:
            message = f"{' and '.join(pareto.objectives)} do not conflict in this study, so the front is one point."
            hint = " Nothing in it emits: give co2_kg_per_kwh." * (not terms[0]["emissions"] and "emissions" in message)
            warnings.warn(message + hint, EmsWarning, stacklevel=3)
        results = self._results([points[k] for k in kept])
        seconds = time.perf_counter() - self._started
        return Front(pareto.objectives, values[kept], results, knee_of(values[kept]), seconds)

    def _check_front(self, pareto: Pareto) -> None:
        if self._outlook.stochastic.risk != "expected":
            raise pareto.refuse('a front is one of expected values. Leave out risk = "cvar".')
        if "objective" in self._settings.given():
            message = f"The front is of {' and '.join(pareto.objectives)} alone: the weights in objective do not count."
            warnings.warn(message, EmsWarning, stacklevel=4)

    def _results(self, points: Sequence[Sequence[Plan]]) -> list[Any]:
        """For each point, from its plan in each scenario."""
        outlook = self._outlook
        shared = (self._studies, self._outlook.cases)
        items = [item for plans in points for item in enumerate(plans)]
        validations: list[Any] = list(self._workers.map(_validate, shared, items)) if len(items) > 1 else [None]
        each = (
            self._studies[k]._result(outlook.cases[k], plan, self._started, self._workers, validation)
            for (k, plan), validation in zip(items, validations, strict=True)
        )
        if not self._settings.scenario:
            return list(each)
        stochastic = outlook.stochastic
        by_name = [dict(zip(outlook.names, each, strict=False)) for _ in points]
        return [ScenarioResult(own, outlook.probabilities, stochastic.risk, stochastic.confidence) for own in by_name]


def as_it_turns_out(study: "Study", future: Future | None) -> "Study":
    """The study as it turns out in one scenario."""
    own = copy.copy(study)
    own._futures = []
    own._settings = study._settings.model_copy(update={"knee": None})
    if future is None:
        return own
    own._profiles, placed = future.weather(study._fleet.placed)
    own._fleet = study._fleet.holding(placed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EmsWarning)  # the study has given the same ones
            own._read_demand()
    except InputError as error:
        raise future.scenario.refuse(str(error)) from None
    own._demand = future.demand(own._demand, study._simulator.feeder.loads.names)
    return own


def _roll(
    outlook: Outlook, spans: Sequence[Span], step: Callable[[Span, Sequence[Carry]], Decision]
) -> Iterator[Sequence[Plan]]:
    """Each window's plans. Each scenario goes on from its own state."""
    carries: Sequence[Carry] = outlook.first_carries
    for span in spans:
        decision = step(span, carries)
        yield decision.plans
        carries = decision.carries


def _joined(windows: Iterable[Sequence[Plan]]) -> list[Plan]:
    return [join(plans) for plans in zip(*windows, strict=True)]


def _roll_at(shared: tuple[Outlook, Pareto, Sequence[Span]], position: float) -> list[Plan]:
    """A whole run that takes the same position on the front of every window."""
    outlook, pareto, spans = shared

    def step(span: Span, carries: Sequence[Carry]) -> Decision:
        # Where the point cannot be solved, the end that keeps its cap stands in.
        return Tracer(outlook, pareto, span, carries, Workers(1), Checkpoint()).trace([position, 1.0])[0]

    return _joined(_roll(outlook, spans, step))


def _validate(shared: tuple[Sequence["Study"], Sequence[Case]], item: tuple[int, Plan]) -> Validation:
    studies, cases = shared
    k, plan = item
    return studies[k]._validation(cases[k], plan, studies[k]._schedule(cases[k], plan), Workers(1))


def _counter(progress: Progress, steps: int, total: int) -> Callable[[], object] | None:
    """To be called after each of so many steps."""
    done = itertools.count(1)
    return None if progress is None else lambda: progress(next(done) * total // steps, total)
