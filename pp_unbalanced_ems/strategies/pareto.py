"""The ε-constraint front of two objectives, and its knee."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from ..errors import EmsWarning, SolveError, suggest
from ..feeder.arrays import RealArray
from ..model.objective import TERMS
from ..model.system import CarriedState
from ..parameters import Count, Many, Name, Parameters
from ..runtime.clock import window_clock
from ..solvers.options import portion, seconds_to_cutoff
from .loop import Outcome
from .planning import Means
from .stochastic import Goal, Outlook, decide
from .windows import Span

_TIE_BREAK = 1e-3  # the weight of the other objective, range for range, so that neither is left higher than it need be
_SAME_SIZE = 1e-6  # values closer than this share of their size are one
_SAME_RANGE = 1e-4  # and so are those closer than this share of the front's range


class Pareto(Parameters):
    """The first objective is minimised under evenly spaced caps on the second."""

    kind: ClassVar[str] = "pareto"

    objectives: Many[Name] = Field(
        default=("cost", "emissions"),
        description="Two terms of the objective: the one to minimise, and the one to cap.",
    )
    points: Annotated[Count, Field(ge=2, le=10_000)] = Field(
        default=11, description="The number of points on the front, with its two ends."
    )

    def check(self) -> None:
        for name in self.objectives:
            if name not in TERMS:
                advice = ' Did you mean "emissions"?' if name.lower().startswith("co2") else suggest(name, TERMS)
                raise self.refuse(f'there is no objective "{name}".{advice}')
        if len(self.objectives) != 2 or self.objectives[0] == self.objectives[1]:
            raise self.refuse(f"objectives must be two different ones, not {', '.join(self.objectives) or 'none'}.")


class Knee(Pareto):
    """Has a study carry out the knee of each window's front."""

    kind: ClassVar[str] = "knee"


@dataclass(frozen=True)
class Tracer:
    """Finds points of one window's front."""

    outlook: Outlook
    pareto: Pareto
    span: Span
    states: Sequence[CarriedState]
    means: Means
    on_solve: Callable[[], object] | None = None

    def trace(self, positions: Sequence[float]) -> list[Outcome]:
        """The points at these shares of the way from the first objective's best to the second's.

        They may repeat or dominate each other. One that cannot be solved is left out with a warning.
        """
        first, second = self.pareto.objectives
        inner = [share for share in positions if 0 < share < 1]
        with portion(2 / (4 + len(inner))):
            alone = self._solve("alone", [Goal({first: 1.0}), Goal({second: 1.0})], must=True)
        values = self.values(alone)
        ranges = np.array([values[1, 0] - values[0, 0], values[0, 1] - values[1, 1]])
        settled = ranges <= _SAME_SIZE * np.abs(values).max(axis=0) + 1e-9
        if settled.any():  # one schedule is best in both
            return [alone[0 if settled[1] else 1]]
        rate = float(ranges[0] / ranges[1])
        weights = {first: 1.0, second: _TIE_BREAK * rate}
        try:
            with portion(2 / (2 + len(inner))):
                ends = self._solve("end", [Goal(weights), Goal({first: _TIE_BREAK, second: rate})], must=True)
        except SolveError:
            if seconds_to_cutoff():
                raise
            return alone  # the only schedules that there was time for
        highest, lowest = self.values(ends)[:, 1].tolist()
        if inner and highest - lowest <= _SAME_RANGE * ranges[1]:
            return ends[:1]
        goals = [Goal(weights, (second, highest + share * (lowest - highest))) for share in inner]
        return [*ends[: 0 in positions], *self._solve("point", goals), *ends[1 : 1 + (1 in positions)]]

    def knee(self) -> Outcome:
        with window_clock(self.outlook.cases, self.span.kept):
            points = self.trace(positions_of(self.pareto))
            hurried = not seconds_to_cutoff()
        kept = undominated(self.values(points))
        knee = points[kept[knee_of(self.values(points)[kept])]]
        # A point that there was no time for might have been the knee.
        return replace(knee, plans=[replace(plan, converged=False) for plan in knee.plans]) if hurried else knee

    def values(self, points: Sequence[Outcome]) -> RealArray:
        return np.array([[point.values[name] for name in self.pareto.objectives] for point in points])

    def _solve(self, name: str, goals: Sequence[Goal], must: bool = False) -> list[Outcome]:
        items = {f"{name}-{k}": (self.span, self.states, goal, must) for k, goal in enumerate(goals)}
        return list(filter(None, self.means.store.map(self.means.workers, _point, self.outlook, items, self.on_solve)))


def _point(outlook: Outlook, item: tuple[Span, Sequence[CarriedState], Goal, bool]) -> Outcome | None:
    span, states, goal, must = item
    try:
        return decide(outlook, span, states, goal)
    except SolveError as error:
        if must or goal.cap is None:
            raise
        message = f"The front has no point with {goal.cap[0]} at most {goal.cap[1]:.6g}. {error}"
        warnings.warn(message, EmsWarning, stacklevel=2)
        return None


def positions_of(pareto: Pareto) -> list[float]:
    return np.linspace(0, 1, pareto.points).tolist()


def undominated(values: RealArray) -> list[int]:
    """Of (points, 2) values, those that no other matches in both: the first rises along them, and the second falls."""
    same = np.maximum(_SAME_SIZE * np.abs(values).max(axis=0), _SAME_RANGE * np.ptp(values, axis=0))
    kept: list[int] = []
    for k in np.lexsort(values.T[::-1]).tolist():
        if not kept or values[k, 1] < values[kept[-1], 1] - same[1]:
            # A point that differs from the last only by rounding in the first objective takes its place.
            level = bool(kept) and values[k, 0] <= values[kept[-1], 0] + 1e-9 * abs(values[k, 0])
            kept[len(kept) - level :] = [k]
    return kept


def knee_of(values: RealArray) -> int:
    """The point furthest below the line between the front's ends, with both objectives scaled to their ranges.

    A front that never dips below that line has no bend to find: there it is the point nearest the ideal.
    """
    scaled = (values - values.min(axis=0)) / np.maximum(np.ptp(values, axis=0), 1e-300)
    dip = 1 - scaled.sum(axis=1)
    return int(dip.argmax() if dip.max() > _SAME_RANGE else np.hypot(*scaled.T).argmin())
