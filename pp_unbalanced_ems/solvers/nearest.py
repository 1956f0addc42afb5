"""The nearest point that keeps a program's constraints with whole integers."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..feeder.arrays import BoolArray, IntArray, RealArray
from .convex import solve_convex
from .mixed import solve_mixed
from .options import Budget
from .program import Program, row_sizes
from .rounding import rounded

_TOLERANCE = 2e-6  # of a row's or a variable's typical size
_HELD_TOLERANCE = 5e-7  # for the parts that stay as they are, which the presolve checks again
_ROUGH_GAP = 0.05  # the distance is only a guide


def keeps_constraints(program: Program, x: RealArray) -> bool:
    return not _offending(program, x, _TOLERANCE).any()


def nearest_whole(program: Program, target: RealArray, measured: IntArray, budget: Budget) -> RealArray | None:
    """The distance counts the `measured` variables and the integers. None if there is no such point.

    Only the parts of the program that need it are solved, such as three batteries among thousands.
    """
    guess = rounded(program, np.clip(target, program.lower, program.upper))[0]
    moving = _joined_to(program, _offending(program, guess, _HELD_TOLERANCE))
    if not moving.any():
        return guess
    held = np.flatnonzero(~moving)
    curvature = np.zeros(len(target))
    curvature[measured] = 1 / program.scale[measured] ** 2
    distance = replace(program, cost=-curvature * target, curvature=curvature, offset=0.0, cost_scale=1.0, centre=guess)
    distance = distance.fixed(held, guess[held])
    whole = np.flatnonzero(program.integer)
    answer = solve_convex(distance.fixed(whole, guess[whole]))
    if answer is None:  # the rounded integers contradict each other, as a unit's timers may
        is_binary = program.integer & (program.upper - program.lower == 1)
        # For a binary, the square of its distance is linear.
        distance = replace(distance, cost=distance.cost + np.where(is_binary, 1 - 2 * (target - program.lower), 0.0))
        answer = solve_mixed(distance, replace(budget, mip_gap=_ROUGH_GAP, insists=False))
    return None if answer is None else answer.x


def _offending(program: Program, x: RealArray, tolerance: float) -> BoolArray:
    """The variables that are fractional integers or outside their bounds, or in a constraint that x breaks."""
    activity = program.rows @ x
    missed = np.maximum(activity - program.row_upper, program.row_lower - activity)
    broken_rows = missed > tolerance * row_sizes(program.rows, program.scale)
    beyond = program.cone_squares @ x**2 + program.cone_rows @ x - program.cone_upper
    broken_cones = beyond > tolerance * row_sizes(program.cone_squares, program.scale**2)
    offending = np.maximum(x - program.upper, program.lower - x) > tolerance * program.scale
    offending |= program.integer & (x != np.round(x))
    offending[program.rows[broken_rows].indices] = True
    offending[program.cone_squares[broken_cones].indices] = True
    return offending


def _joined_to(program: Program, chosen: BoolArray) -> BoolArray:
    """The variables that a chain of constraints ties to the chosen ones."""
    if not chosen.any():
        return chosen
    cones = abs(program.cone_squares) + abs(program.cone_rows)
    rows = sp.vstack([program.rows, cones], format="csr")
    graph = sp.block_array([[None, rows.T], [rows, None]], format="csr")
    part = connected_components(graph, directed=False)[1][: len(chosen)]
    return np.isin(part, part[chosen])
