"""A good choice of the integers without a tree: round a few, let the rest make up for it, and repeat."""

import numpy as np

from ..feeder.arrays import IntArray, RealArray
from .convex import solve_convex
from .options import Budget
from .periods import Periods
from .program import Answer, Program, row_sizes
from .rounding import rounded

_THRESHOLDS = (0.5, 0.25, 0.75, 0.02, 0.98)  # a fraction above this is rounded up
_MOST_PASSES = 40
_PASSES_IN_ALLOWANCE = 4


def dive(program: Program, start: Answer, periods: Periods, allowance: float, budget: Budget) -> RealArray | None:
    """A point with whole integers, or None at a dead end. A pass that costs little of the `allowance` is taken as is.

    A chain over time, such as one unit's commitment, is rounded at one threshold, which tends to keep its timers and
    adds few operations. Each pass takes one integer in every period, the one that moves the most.
    """
    chains = periods.chains()
    answer = start
    weights = (1 / row_sizes(program.rows, program.scale)) @ abs(program.rows)
    for _ in range(_MOST_PASSES):
        guess, unsettled = rounded(program, answer.x)
        unsettled &= program.upper > program.lower
        if not unsettled.any() or not budget.seconds_left:
            return guess
        chosen = _next(np.flatnonzero(unsettled), chains, periods.of_columns, weights, program)
        trials: dict[bytes, tuple[Answer | None, Program]] = {}
        for threshold in _THRESHOLDS:
            values = np.floor(answer.x[chosen] + 1 - threshold).clip(program.lower[chosen], program.upper[chosen]) + 0.0
            if values.tobytes() not in trials:
                narrowed = program.fixed(chosen, values)
                trials[values.tobytes()] = (trial := solve_convex(narrowed)), narrowed
                if trial is not None and trial.objective - answer.objective <= allowance / _PASSES_IN_ALLOWANCE:
                    break
        feasible = [(trial, narrowed) for trial, narrowed in trials.values() if trial is not None]
        if not feasible:
            return None
        answer, program = min(feasible, key=lambda pair: pair[0].objective)
    return rounded(program, answer.x)[0]


def _next(unsettled: IntArray, chains: IntArray, period: IntArray, weights: RealArray, program: Program) -> IntArray:
    """The integers of the weightiest chains whose unsettled ones share no period."""
    taken = []
    busy = set[int]()
    for chain in dict.fromkeys(chains[unsettled[np.argsort(-weights[unsettled], kind="stable")]].tolist()):
        periods = set(period[unsettled[chains[unsettled] == chain]].tolist()) - {-1}
        if not periods & busy:
            taken.append(chain)
            busy |= periods
    return np.flatnonzero(np.isin(chains, taken) & program.integer)
