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


def following(
    program: Program, x: RealArray, held: IntArray, given: IntArray, penalties: RealArray
) -> tuple[RealArray, RealArray] | None:
    """The cheapest point with x's `held` and `given` variables and its integers, and how far the given ones are from
    values that the constraints allow. That distance costs the `penalties`. None if no such values exist.
    """
    is_free = ~program.integer
    is_free[held] = False
    is_given = np.isin(np.arange(len(x)), given)
    by_free = sp.diags_array(is_free.astype(float))
    loose = replace(
        program,
        rows=program.rows @ by_free,
        cone_squares=program.cone_squares @ by_free,
        cone_rows=program.cone_rows @ by_free,
    )
    moving = _joined_to(loose, is_given)
    # What no given variable reaches stays as it is, and is not checked again.
    rows = abs(program.rows) @ moving > 0
    cones = (abs(program.cone_squares) + abs(program.cone_rows)) @ moving > 0
    part = replace(
        program.fixed(np.flatnonzero(~moving), x[~moving]),
        centre=x,
        rows=program.rows[rows],
        row_lower=program.row_lower[rows],
        row_upper=program.row_upper[rows],
        cone_squares=program.cone_squares[cones],
        cone_rows=program.cone_rows[cones],
        cone_upper=program.cone_upper[cones],
    )
    part = part.with_variables(np.tile(penalties, 2), np.tile(program.scale[given] / 100, 2))
    each = sp.eye_array(len(given), format="csr")
    distances = sp.hstack([sp.eye_array(len(x), format="csr")[given], each, -each], format="csr")
    answer = solve_convex(part.with_rows(distances, x[given], x[given]))
    if answer is None:
        return None
    found = answer.x[: len(x)]
    return np.where(is_given, x, found), x[given] - found[given]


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
