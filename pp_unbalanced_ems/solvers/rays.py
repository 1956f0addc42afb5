"""Tells whether a program's objective can fall without end."""

from dataclasses import replace

import numpy as np

from .highs import solve_by_highs
from .options import Budget, untimed
from .program import Program, UnboundedError


def raise_if_unbounded(program: Program) -> None:
    """For a program that is known to be feasible."""
    is_open = np.isinf(program.upper - program.lower)
    if not program.cost[is_open].any():
        return
    # A ray of ever lower cost keeps the constraints with all their bounds moved to zero.
    ray = replace(
        program,
        lower=np.where(np.isfinite(program.lower), 0.0, -program.scale),
        upper=np.where(np.isfinite(program.upper), 0.0, program.scale),
        integer=np.zeros_like(is_open),
        row_lower=np.where(np.isfinite(program.row_lower), 0.0, -np.inf),
        row_upper=np.where(np.isfinite(program.row_upper), 0.0, np.inf),
        offset=0.0,
    )
    cones = program.cone_rows
    ray = ray.with_rows(cones, np.full(cones.shape[0], -np.inf), np.zeros(cones.shape[0]))
    ray = ray.fixed(np.union1d(np.flatnonzero(program.curvature), program.cone_squares.indices), np.zeros(1))
    with untimed():
        answer = solve_by_highs(ray, Budget(0.0))
    if answer is not None and answer.objective < -1e-7 * program.cost_scale:
        raise UnboundedError
