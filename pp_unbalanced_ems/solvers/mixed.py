"""Solves a program with integers, by the cheapest means that reach the gap asked for.

In turn: rounding, each period by itself, a dive, and HiGHS's tree on tangents. The convex solver prices every choice.
"""

import logging
from dataclasses import replace

import numpy as np

from ..errors import SolveError
from ..feeder.arrays import BoolArray, RealArray
from .convex import solve_convex
from .diving import dive
from .highs import solve_linear
from .options import Budget, OutOfTimeError
from .outer import OuterApproximation
from .periods import Periods
from .program import Answer, Program
from .rounding import rounded

_log = logging.getLogger(__name__)

_MOST_ROUNDS = 30
_ROUNDS_IN_A_PERIOD = 3
_FEW_INTEGERS = 12  # unsettled ones: the tree is then the quickest way
_SMALL_ENTRIES = 20_000
_LEAST_GAP = 1e-7
_PATIENCE = 1.5e7  # nodes times matrix entries: where the tree stops if the user has set neither a gap nor a time


def relative_gap(objective: float, bound: float, program: Program) -> float:
    """Against the objective, or against a period's typical cost where the objective is near zero."""
    return max(objective - bound, 0.0) / _size(objective, program)


def solve_mixed(program: Program, budget: Budget, known: RealArray | None = None) -> Answer | None:
    """None if it is infeasible. `known` is a point whose integers are worth trying."""
    relaxed = solve_convex(program)
    if relaxed is None:
        return None
    guess, unsettled = rounded(program, relaxed.x)
    if not unsettled.any():
        return replace(relaxed, x=guess, bound=relaxed.objective)
    allowance = max(budget.mip_gap, _LEAST_GAP) * _size(relaxed.objective, program)
    choices = _Choices(program, relaxed, budget, allowance)
    try:
        for x in (known, guess):
            if x is not None and not choices.done:
                choices.attempt(x)
        if not choices.done and unsettled.sum() > _FEW_INTEGERS:
            _search_without_tree(choices, unsettled)
        if not choices.done:
            choices.branch(_MOST_ROUNDS, lean=choices.best is not None and program.rows.nnz < _SMALL_ENTRIES)
            _log.debug("integers, after the tree: %s", choices)
    except OutOfTimeError:
        if choices.best is None:
            raise
    if choices.best is None and not choices.impossible:
        raise SolveError("No choice of the integer variables was found that keeps the constraints.")
    return choices.best and replace(choices.best, bound=min(choices.bound, choices.best.objective))


def _size(objective: float, program: Program) -> float:
    return max(abs(objective), program.cost_scale / 10)


class _Choices:
    """The choices of a program's integers that have been priced, and a bound on all others."""

    def __init__(self, program: Program, relaxed: Answer, budget: Budget, allowance: float) -> None:
        self.program = program
        self.relaxed = relaxed
        self.budget = budget
        self.allowance = allowance
        self.bound = relaxed.objective
        self.impossible = False
        self.best: Answer | None = None
        self._whole = np.flatnonzero(program.integer)
        self._tried: dict[bytes, Answer | None] = {}

    def __str__(self) -> str:
        return f"best {self.best and self.best.objective}, bound {self.bound}, {len(self._tried)} choices priced"

    @property
    def done(self) -> bool:
        return self.best is not None and (
            self.best.objective - self.bound <= self.allowance or not self.budget.seconds_left
        )

    def attempt(self, x: RealArray) -> Answer | None:
        values = np.round(x[self._whole]) + 0.0
        if values.tobytes() not in self._tried:
            answer = self._tried[values.tobytes()] = solve_convex(self.program.fixed(self._whole, values))
            if answer is not None and (self.best is None or answer.objective < self.best.objective):
                self.best = answer
        return self._tried[values.tobytes()]

    def branch(self, rounds: int, lean: bool = False) -> None:
        """Outer approximation: the tree's bound holds for the convex program, since tangents lie below it."""
        outer = OuterApproximation(self.program)
        for known in filter(None, [self.relaxed, self.best]):
            outer.touch(known.x)
        for done in range(rounds):
            start = None if self.best is None else outer.lifted(self.best.x)
            limited = start is not None and not self.budget.insists
            nodes = max(int(_PATIENCE / max(outer.program.rows.nnz, 1) / (1 + done)), 50) if limited else None
            # Half of the gap is left for what the tangents miss.
            gap = self.allowance / 2
            halved = replace(self.budget, mip_gap=self.budget.mip_gap / 2)
            master = solve_linear(outer.program, halved, start, gap, nodes, lean)
            if master is None:
                self.impossible = True
                return
            x = master.x[: len(self.program.cost)]
            self.bound = max(self.bound, master.bound)
            before = len(self._tried)
            answer = self.attempt(x)
            gave_up = answer is not None and master.objective - master.bound > 2 * gap
            if self.done or gave_up:
                return
            if len(self._tried) == before and answer is not None and answer.objective - master.objective < gap / 10:
                return  # the tangents have nothing left to learn
            outer.touch(x)
            if answer is not None:
                outer.touch(answer.x)


def _search_without_tree(choices: _Choices, unsettled: BoolArray) -> None:
    program = choices.program
    periods = Periods(choices.program)
    chains = periods.chains()
    controls = np.zeros(len(chains), dtype=bool)
    for bowl in program.bowls:
        controls[bowl.columns] = True
    # What no row ties to another period is best chosen within its own.
    apart = controls & program.integer & (np.bincount(chains)[chains] == 1)
    start: Answer | None = choices.relaxed
    if (apart & unsettled).any():
        x = _solve_periods(choices, periods, unsettled)
        chosen = np.flatnonzero(apart & ~np.isnan(x))
        program = program.fixed(chosen, x[chosen])
        start = solve_convex(program)
    if start is not None and not choices.done:
        found = dive(program, start, periods, choices.allowance, choices.budget)
        if found is not None:
            choices.attempt(found)
    _log.debug("integers, after the dive: %s", choices)
    if not choices.done and (controls & unsettled).any() and not (apart & unsettled).any():
        _solve_periods(choices, periods, unsettled)


def _solve_periods(choices: _Choices, periods: Periods, unsettled: BoolArray) -> RealArray:
    """Raises the bound, and returns each period's own best point; NaN where there is none."""
    x = np.full(len(unsettled), np.nan)
    gain = 0.0
    parts = periods.split(choices.relaxed, unsettled)
    for part in parts:
        if not choices.budget.seconds_left:
            break
        relaxed = Answer(choices.relaxed.x[part.columns], np.zeros(0), 0.0)
        in_period = _Choices(part.program, relaxed, choices.budget, 0.7 * choices.allowance / len(parts))
        try:
            in_period.branch(_ROUNDS_IN_A_PERIOD, lean=True)
        except SolveError:
            continue  # the period keeps the relaxation's bound
        if in_period.best is not None:
            x[part.columns] = in_period.best.x
            gain = gain + min(in_period.bound, in_period.best.objective)
    choices.bound = max(choices.bound, choices.relaxed.objective + gain)
    _log.debug("integers, after %d periods apart: %s", len(parts), choices)
    return x
