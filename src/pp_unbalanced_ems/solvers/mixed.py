"""Solves a program with integers: HiGHS chooses them on tangents, and the convex solver prices each choice."""

from dataclasses import replace

import numpy as np

from ..errors import SolveError
from ..feeder.arrays import RealArray
from .convex import solve_convex
from .highs import solve_linear
from .options import Budget
from .outer import OuterApproximation
from .program import Answer, Program
from .rounding import rounded

_MOST_ROUNDS = 30


def relative_gap(objective: float, bound: float, program: Program) -> float:
    """Against the objective, or against a period's typical cost where the objective is near zero."""
    return max(objective - bound, 0.0) / max(abs(objective), program.cost_scale / 10)


def solve_mixed(program: Program, budget: Budget, known: RealArray | None = None) -> Answer | None:
    """None if it is infeasible. `known` is a point whose integers are worth trying."""
    relaxed = solve_convex(program)
    if relaxed is None:
        return None
    guess, unsettled = rounded(program, relaxed.x)
    if not unsettled.any():
        return replace(relaxed, x=guess, bound=relaxed.objective)
    whole, bound = np.flatnonzero(program.integer), relaxed.objective
    tried: dict[bytes, Answer | None] = {}

    def attempt(x: RealArray) -> Answer | None:
        return tried.setdefault((x[whole] + 0.0).tobytes(), solve_convex(program.fixed(whole, x[whole])))

    def best() -> Answer | None:
        return min(filter(None, tried.values()), key=lambda answer: answer.objective, default=None)

    def good_enough() -> bool:
        found = best()
        return found is not None and (
            relative_gap(found.objective, bound, program) <= max(budget.mip_gap, 1e-7) or not budget.seconds_left
        )

    first = [attempt(x) for x in (guess, known) if x is not None]
    if not good_enough():
        outer = OuterApproximation(program)
        for answer in filter(None, [relaxed, *first]):
            outer.touch(answer.x)
        for _ in range(_MOST_ROUNDS):
            found = best()
            # Half of the gap is left for what the tangents miss.
            start = None if found is None else outer.lifted(found.x)
            master = solve_linear(outer.program, replace(budget, mip_gap=budget.mip_gap / 2), start)
            if master is None:
                break
            x, bound = master.x[: len(program.cost)], max(bound, master.bound)
            if tried.get((x[whole] + 0.0).tobytes()):
                break
            answer = attempt(x)
            if good_enough():
                break
            outer.touch(x)
            if answer is not None:
                outer.touch(answer.x)
        else:
            if best() is None:
                raise SolveError("No choice of the integer variables was found that keeps the quadratic constraints.")
    found = best()
    return None if found is None else replace(found, bound=min(bound, found.objective))
