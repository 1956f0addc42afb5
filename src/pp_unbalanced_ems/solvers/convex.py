"""Solves a program with its integers relaxed."""

import numpy as np

from .conic import solve_conic
from .delegation import delegate_for
from .presolve import reduce
from .program import Answer, Program


def solve_convex(program: Program) -> Answer | None:
    """None if it is infeasible."""
    if (delegate := delegate_for(program, integers=False)) is not None:
        return delegate.solve(program)
    reduced = reduce(program)
    if reduced is None:
        return None
    if not len(reduced.free):
        return reduced.answer(np.zeros(0), np.zeros(0))
    solved = solve_conic(reduced.program)
    return None if solved is None else reduced.answer(*solved)
