"""Solves a program with its integers relaxed."""

import numpy as np

from .conic import solve_conic
from .delegation import delegate_for
from .interior import solve_interior
from .options import check_time
from .presolve import reduce
from .program import Answer, Program
from .warm import WarmStart

_WIDE_BOWL = 24  # controls in a period, from which dense algebra beats a general solver


def solve_convex(program: Program, warm: WarmStart | None = None) -> Answer | None:
    """None if it is infeasible. Raises `OutOfTimeError` at the window's cutoff."""
    check_time()
    if (delegate := delegate_for(program, integers=False)) is not None:
        return delegate.solve(program)
    reduced = reduce(program)
    if reduced is None:
        return None
    if not len(reduced.free):
        return reduced.answer(np.zeros(0), np.zeros(0))
    wide = max((len(bowl.columns) for bowl in reduced.program.bowls), default=0) >= _WIDE_BOWL
    warm = None if warm is None else warm.restricted(reduced.free, reduced.kept_rows)
    solved = (solve_interior(reduced.program, warm) if wide else None) or solve_conic(reduced.program)
    return None if solved is None else reduced.answer(*solved)
