"""Chooses which way each period's flows run, on the exact power flow.

The two ways of a power factor lie far apart, so a local model at one says little about the other. Here each way
converges by itself, for all periods at once.
"""

import copy
import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...errors import SolveError
from ...feeder.arrays import IntArray, RealArray
from ...solvers.convex import solve_convex
from ...solvers.mixed import relative_gap
from ...solvers.options import Budget
from ...solvers.program import Program
from ...solvers.rounding import rounded
from ...solvers.switches import Planes, Switches
from .local_model import TOLERANCE_PU
from .search import DevicesInfeasibleError, Iterate, Search

_log = logging.getLogger(__name__)

_LOOSENESS = 2.0  # for a plane, which is no schedule
# If the user has set neither a gap nor a time, it gives up after few choices with a good gap, or else after the most.
_FEW_CHOICES = 6
_MOST_CHOICES = 20
_GOOD_GAP = 1e-3
_SHARE = 0.75  # of the time left; the other integers have the rest
_WHOLE = 1e-7


@dataclass(frozen=True)
class Choice:
    ways: IntArray  # (periods,)
    iterate: Iterate  # its other integers are relaxed
    merit: float


class WaySearch:
    """`best` keeps the limits, and no choice of the integers does better than `bound`."""

    def __init__(self, search: Search) -> None:
        self._search = search
        links = search.links
        by_period = [links.column[links.period == t] for t in search.plant.problem.periods]
        self.switches = Switches(search.program, list(search.plant.columns), by_period)
        self.best: Choice | None = None
        self.bound = -np.inf

    def run(self, relaxed: Iterate) -> None:
        self.planes = Planes(self.switches)
        self.bound = self._search.merit(relaxed)
        self._latest = [relaxed] * self.planes.open_ways.shape[1]  # by way, with the periods apart
        with suppress(SolveError, DevicesInfeasibleError):  # what was found by then still holds
            self._alternate(relaxed)

    def _alternate(self, about: Iterate) -> None:
        """The prices at one choice give planes, which give the next choice."""
        search = self._search
        switches = self.switches
        tried = set[bytes]()
        budget = search.budget.portion(_SHARE)
        allowance = budget.mip_gap * abs(self.bound) / 4
        ways = switches.ways_at(rounded(search.program, about.point.x)[0])
        while ways.tobytes() not in tried and not self._is_done(budget, len(tried)):
            tried.add(ways.tobytes())
            program = switches.inclined(search.program, ways)
            about = self._converge(program, about)
            self._keep_if_best(ways, about)
            if self._is_done(budget, len(tried)):
                return
            self._add_planes(about, program)
            if (chosen := self.planes.choose(budget, allowance)) is None:
                return
            ways = chosen[0]
            self.bound = max(self.bound, chosen[1])
            _log.debug(
                "ways, after %d choices: gap %.1e, %d open", len(tried), self._gap(), self.planes.open_ways.sum()
            )

    def _is_done(self, budget: Budget, choices: int) -> bool:
        if self.best is None:
            return choices >= _MOST_CHOICES
        patience = _FEW_CHOICES if self._gap() <= _GOOD_GAP else _MOST_CHOICES
        return self._gap() <= budget.mip_gap or not budget.seconds_left or (choices >= patience and not budget.insists)

    def _add_planes(self, about: Iterate, program: Program) -> None:
        search = self._search
        switches = self.switches
        answer = solve_convex(search.subproblem(about, program, search.local_models(about, program)).program)
        if answer is None:
            raise DevicesInfeasibleError
        prices = switches.prices(answer.duals[: len(program.row_lower)])
        apart = switches.apart(prices, about.point.x)
        open_ways = self.planes.open_ways
        least = np.zeros(open_ways.shape)
        for way in np.flatnonzero(open_ways.any(axis=0)).tolist():
            ways = np.where(open_ways[:, way], way, open_ways.argmax(axis=1))
            found = self._converge(switches.inclined(apart, ways), self._latest[way], _LOOSENESS)
            self._latest[way] = found
            excess_pu = np.maximum(search.violation(found) - 2 * TOLERANCE_PU, 0)
            least[:, way] = switches.costs(apart, ways, found.point.x) + search.penalties.limits @ excess_pu
        self.planes.add(prices, least)
        if self.best is not None:
            self.planes.rule_out(self.best.merit, self.best.ways)

    def _converge(self, program: Program, start: Iterate, looseness: float = 1.0) -> Iterate:
        search = on_program(self._search, program)
        found = search.converge(replace(start, converged=False), looseness=looseness)
        self._search.rounds = search.rounds
        if not found.converged or search.penalties.links is not None:
            raise SolveError("A way's cost is not known, so it bounds nothing.")
        return found

    def _keep_if_best(self, ways: IntArray, found: Iterate) -> None:
        astray: RealArray = np.abs(found.point.x[self.switches.columns] - self.switches.values(ways))
        merit = self._search.merit(found)
        if astray.max() <= _WHOLE and self._search.is_feasible(found) and (not self.best or merit < self.best.merit):
            self.best = Choice(ways, found, merit)
            self.planes.rule_out(merit, ways)

    def _gap(self) -> float:
        return np.inf if self.best is None else relative_gap(self.best.merit, self.bound, self._search.program)


def on_program(search: Search, program: Program) -> Search:
    """The same search of the same variables, with other costs, bounds or rows."""
    changed = copy.copy(search)
    changed.program = program
    return changed
