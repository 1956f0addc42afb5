"""Scheduling while the network's own regulators and capacitor controls act.

A guide, at first the smooth optimum, is simulated control step by control step. The dispatch is then optimised within
the room that leaves every one of the controls' decisions as it was. Where that breaks a limit, other guides are tried.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...errors import SolveError
from ...feeder.arrays import BoolArray, RealArray
from ...feeder.limits import Limit
from ...feeder.quantities import Magnitude, Power, Quantity
from ...feeder.settling import Controls, ControlState, History, settle
from ...solvers.nearest import following, keeps_constraints
from ...solvers.rounding import rounded
from ..base import Problem
from .holding import smooth_optimum
from .local_model import TOLERANCE_PU
from .plant import Point
from .search import HOLD_FAMILY, Iterate, Search
from .starting import idle_iterate

_MARGIN = 1e-4  # of a sensor's nominal value, between it and a threshold
_BACK_OFFS = (0.5, 1.0)  # in half bands
_REPEATS = 3
_BISECTIONS = 7
_FAR = 0.02  # of the typical cost
_HANDICAP = 2e-3  # of the typical cost: by so much a mere dispatch must beat an optimum
_HOPELESS_PU = 0.03  # more than another tap within a regulator's band could mend

SearchFactory = Callable[[Sequence[Limit], RealArray], Search]
Optimiser = Callable[[Search, Iterate], tuple[Iterate, float]]


@dataclass(frozen=True)
class Settled:
    """A dispatch, with the power flow at which the controls come to rest under it."""

    search: Search
    iterate: Iterate
    mip_gap: float
    history: History
    excess: RealArray  # (limits, periods)
    as_assumed: bool  # the controls decided as the optimum assumed; otherwise it is merely a dispatch

    @property
    def worst(self) -> RealArray:
        return self.excess.max(axis=0, initial=0)

    @property
    def failed(self) -> BoolArray:
        failed = self.worst > 2 * TOLERANCE_PU
        failed[self.search.links.period[self.search.loose_links(self.iterate)]] = True
        return failed

    @cached_property
    def is_trusted(self) -> bool:
        """Whether the model's constraints on network quantities hold."""
        return self.as_assumed or keeps_constraints(self.search.program, self.iterate.point.x)

    @property
    def sound(self) -> bool:
        return self.is_trusted and not self.failed.any()

    @property
    def rank(self) -> tuple[float, bool, float]:
        program = self.search.program
        columns = self.search.links.column
        broken = self.worst.sum() + np.abs(self.iterate.link_slack / program.scale[columns]).sum()
        handicap = 0.0 if self.as_assumed else _HANDICAP * program.cost_scale * len(self.worst)
        return (
            float(broken * self.failed.any()),
            not self.is_trusted,
            program.objective(self.iterate.point.x) + handicap,
        )


class LocalControls:
    def __init__(self, problem: Problem, first_sensor: int, make_search: SearchFactory, optimise: Optimiser) -> None:
        self._problem = problem
        self._first_sensor = first_sensor
        self._make_search = make_search
        self._optimise = optimise
        self._searches: list[Search] = []

    @property
    def rounds(self) -> int:
        return sum(search.rounds for search in self._searches)

    def solve(self, start: Point) -> Settled:
        found = []
        failure = None
        smooth = start
        try:
            history = self._settle(start)
            smooth = self._smooth(start, history, np.zeros(len(self._problem.periods)))
            found.append(self._from(smooth, start, history))
        except SolveError as error:
            failure = error
        if not found or not found[0].sound or _is_far_from(found[0], smooth):
            with suppress(SolveError):
                found += self._from_idle(smooth, insists=not found)
        if failure is not None and not found:
            raise failure
        best = min(found, key=_rank)
        return self._hedge(best) if best.sound else best

    def _from(self, smooth: Point, start: Point, history: History) -> Settled:
        """`history` is that of the `start`."""
        best = self._refine(smooth)
        # A tap that happens to rest lower can save more than small devices do.
        at_start = best.search.with_true_links(best.search.plant.point_at(start.x, history.points))
        if not best.sound or best.search.program.objective(at_start.x) < best.rank[2]:
            best = self._better(best, start)
        return best if best.sound else self._mend(best)

    def _from_idle(self, smooth: Point, insists: bool) -> list[Settled]:
        """If idle devices keep the limits, so do some dispatches on the way from there to the smooth optimum."""
        idle = idle_iterate(self._make_search(self._problem.limits, self._problem.settings))
        if idle is None:
            return []
        found = [self._as_it_settles(idle.point)]
        if not found[0].sound:
            return found if insists else []
        with suppress(SolveError):
            if (target := found[0].search.nearest_whole(smooth.x)) is None:
                return found
            for _ in range(_REPEATS):
                found.append(self._farthest_towards(min(found, key=_rank), target))
                found.append(self._refine(found[-1].iterate.point))
                if found[-1].sound:
                    break
                target = found[-1].iterate.point.x
        return found

    def _farthest_towards(self, sound: Settled, target: RealArray) -> Settled:
        """By bisection on the straight way there."""
        search = sound.search
        origin = sound.iterate.point
        share = 0.0
        for halvings in range(1, _BISECTIONS + 1):
            trial = share + 0.5**halvings
            x = rounded(search.program, origin.x + trial * (target - origin.x))[0]
            with suppress(SolveError):
                settled = self._as_it_settles(search.plant.evaluate(x, origin)) if search.budget.seconds_left else None
                if settled is not None and settled.sound:
                    sound = settled
                    share = trial
        return sound

    def _as_it_settles(self, point: Point) -> Settled:
        """A dispatch that nothing has optimised."""
        history = self._settle(point)
        search = self._search(self._problem.limits, history)
        iterate = _as_it_is(search, search.start(search.plant.point_at(point.x, history.points)))
        return Settled(search, iterate, np.inf, history, search.limits.excess(iterate.point.values), False)

    def _mend(self, best: Settled) -> Settled:
        for kind in (*_BACK_OFFS, "free", "raise", "lower", "free"):
            if best.sound or not best.search.budget.seconds_left or best.excess.max(initial=0) > _HOPELESS_PU:
                break
            best = self._better(best, self._guide(best, kind))
        return best

    def _guide(self, best: Settled, kind: float | str) -> Point:
        """A dispatch that differs from the best in its failed periods, so that the controls may decide otherwise."""
        search = best.search
        point = best.iterate.point
        failed = best.failed | ~best.failed.any()
        if isinstance(kind, float):
            return self._smooth(point, best.history, kind * failed)
        if kind == "free":
            free = self._search(self._problem.limits, best.history)
            return free.converge(free.start(free.plant.evaluate(point.x, point)), looseness=100).point
        x = point.x.copy()
        columns = search.plant.reactive_columns[:, failed]
        x[columns] = search.program.scale[columns] * (0.7 if kind == "raise" else -0.7)
        return search.move(best.iterate, np.clip(x, search.program.lower, search.program.upper))[0]

    def _hedge(self, best: Settled) -> Settled:
        """Keep the limits also if the user's script solves the circuit once, at its nominal load, before the study."""
        if not best.search.budget.seconds_left or (start := self._start_after_one_solve()) is None:
            return best
        trial = best
        margins = np.zeros_like(best.excess)
        try:
            for _ in range(_REPEATS + 1):
                point = trial.iterate.point
                other = self._settle(trial.iterate.point, start)
                values = trial.search.plant.point_at(point.x, other.points).values
                excess = trial.search.limits.excess(values)[: len(margins)] - margins
                if not (excess > 2 * TOLERANCE_PU).any():
                    return trial
                margins = np.maximum(margins, 1.05 * (excess - trial.excess) * (excess > -_MARGIN))
                if not (trial := self._refine(point, margins)).sound:
                    break
        except SolveError:
            pass
        return best

    def _start_after_one_solve(self) -> ControlState | None:
        """If the controls are as the network has them, and would move: the state that they would leave."""
        problem = self._problem
        feeder = self._problem.flow.feeder
        untouched = np.array_equal(problem.control_state.settings, feeder.initial_settings)
        if not untouched or problem.controls.restarts or not problem.limits:
            return None
        idle = np.zeros((len(problem.p_kw), 1), dtype=complex)
        try:
            history = settle(
                problem.flow, problem.controls, problem.control_state, feeder.loads.power_pu[:, None], idle, np.zeros(1)
            )
        except SolveError:
            return None
        if not len(history.points.diverged) and history.states[0] != problem.control_state:
            return history.states[0]
        return None

    def _better(self, best: Settled, guide: Point) -> Settled:
        found = [best]
        try:
            found.append(self._refine(guide))
            best, other = sorted(found, key=_rank)
            # The controls remember little, so each period mostly keeps its outcome in a mixture of the two.
            mended = best.failed & (other.worst < 0.9 * best.worst)
            if mended.any():
                x = best.iterate.point.x.copy()
                columns = best.search.plant.columns[mended]
                x[columns] = other.iterate.point.x[columns]
                found.append(self._refine(best.search.move(best.iterate, x)[0]))
        except SolveError:  # a poor guide may make the controls hunt, or the power flow diverge
            pass
        return min(found, key=_rank)

    def _refine(self, guide: Point, margins: RealArray | float = 0.0) -> Settled:
        """The optimum among the dispatches under which the controls decide as they do under the guide.

        It stays inside the limits by the (limits, periods) `margins`.
        """
        limits = self._problem.limits
        found = []
        point = guide
        history = self._settle(guide)
        for _ in range(_REPEATS):
            search = self._search([*limits, *holds(self._problem.controls, history)], history)
            search.limits.upper = search.limits.upper + np.zeros(len(history.states))
            search.limits.upper[: len(limits)] -= margins
            iterate, gap = self._optimise(search, search.start(search.plant.point_at(point.x, history.points)))
            point = iterate.point
            assumed = history
            history = self._settle(iterate.point)
            actual = search.plant.point_at(point.x, history.points)
            excess = search.limits.excess(actual.values)[: len(limits)] - margins
            same = np.array_equal(assumed.points.settings, history.points.settings)
            iterate = replace(iterate, point=search.with_true_links(actual))
            found.append(Settled(search, iterate if same else _as_it_is(search, iterate), gap, history, excess, same))
            if same or not search.budget.seconds_left:
                break
        return min(found, key=_rank)

    def _smooth(self, point: Point, history: History, back_off: RealArray) -> Point:
        search = self._search(self._problem.limits, history)
        return smooth_optimum(search, self._first_sensor, point, history, back_off)

    def _search(self, limits: Sequence[Limit], history: History) -> Search:
        self._searches.append(self._make_search(limits, history.points.settings))
        return self._searches[-1]

    def _settle(self, point: Point, start: ControlState | None = None) -> History:
        problem = self._problem
        flows = point.flows
        given = flows.settings, [choice.setting for choice in problem.chosen], flows.voltages
        start = start or problem.control_state
        hours = problem.clock_hours
        history = settle(problem.flow, problem.controls, start, flows.demand, flows.injections, hours, *given)
        if len(history.points.diverged):
            raise SolveError("The power flow diverges while the local controls act.")
        return history


def _as_it_is(search: Search, iterate: Iterate) -> Iterate:
    """A dispatch under other taps than it was made for. Variables that follow the network's quantities, such as a peak,
    follow them again, and what the model's constraints still miss counts as a broken limit does.
    """
    point = iterate.point
    if keeps_constraints(search.program, point.x):
        return replace(iterate, link_slack=np.zeros_like(iterate.link_slack))
    with suppress(SolveError):
        found = following(search.program, point.x, search.plant.columns, search.links.column, search.link_penalties())
        if found is not None:
            return replace(iterate, point=replace(point, x=found[0]), link_slack=found[1])
    return iterate


def _is_far_from(settled: Settled, smooth: Point) -> bool:
    """Whether it costs more above the smooth optimum than the taps' steps can explain."""
    program = settled.search.program
    lost = program.objective(settled.iterate.point.x) - program.objective(smooth.x)
    return lost > _FAR * program.cost_scale * len(settled.worst)


def _rank(settled: Settled) -> tuple[float, bool, float]:
    return settled.rank


def holds(controls: Controls, history: History) -> list[Limit]:
    """Limits on the sensors within which every decision of the controls stays as it was."""
    limits = []
    for k, (sensor, nominal) in enumerate(zip(controls.sensors, controls.nominal, strict=True)):
        values, down, up = np.array([(p.values[k], p.room_down[k], p.room_up[k]) for p in history.panels]).T / nominal
        scaled = _scaled(sensor, 1 / nominal)
        margin = np.minimum(_MARGIN, (down + up) / 4)
        for sign, room in ((-1, down), (1, up)):
            if np.isfinite(room).any():
                bound = values + sign * (np.minimum(room, 1e3) - margin)
                limits.append(Limit(HOLD_FAMILY, f"sensor {k}", scaled, sign, bound))
    return limits


def _scaled(quantity: Quantity, factor: float) -> Quantity:
    if isinstance(quantity, Power):
        return Power(quantity.conductors, quantity.weight * factor)
    return Magnitude(quantity.at, [weight * factor for weight in quantity.weights])
