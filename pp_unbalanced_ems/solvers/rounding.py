"""Whole values for the integers of a relaxed solution."""

import numpy as np

from ..feeder.arrays import BoolArray, RealArray
from .program import Program, row_of_entries, tolerated_sizes

_TOLERANCE = 2e-6  # of a row's typical size


def rounded(program: Program, x: RealArray) -> tuple[RealArray, BoolArray]:
    """`x` with each integer on the side that breaks its rows least, and which integers that leaves unsettled.

    An integer is settled if it breaks no row and costs nothing, as a battery's direction usually does.
    """
    whole = np.flatnonzero(program.integer)
    if not len(whole):
        return x, program.integer
    sizes = tolerated_sizes(program, program.scale)
    activity = program.rows @ x
    by_integer = program.rows[:, whole].T.tocsr()
    owner = row_of_entries(by_integer)
    rows = by_integer.indices

    def excess(value: RealArray, at: np.ndarray | slice) -> RealArray:
        return np.maximum(np.maximum(value - program.row_upper[at], program.row_lower[at] - value), 0) / sizes[at]

    sides = np.clip([np.floor(x[whole]), np.ceil(x[whole])], program.lower[whole], program.upper[whole])
    breaks = [
        np.bincount(owner, excess(activity[rows] + by_integer.data * (side - x[whole])[owner], rows), len(whole))
        + 1e-9 * np.abs(side - x[whole])
        for side in sides
    ]
    result = x.copy()
    result[whole] = np.where(breaks[1] < breaks[0], sides[1], sides[0])

    broken = excess(program.rows @ result, slice(None)) > _TOLERANCE
    in_cones = np.isin(whole, np.append(program.cone_rows.indices, program.cone_squares.indices))
    in_bowls = np.isin(whole, np.concatenate([whole[:0], *(bowl.columns for bowl in program.bowls)]))
    priced = (program.cost[whole] != 0) | (program.curvature[whole] != 0) | in_cones | in_bowls
    unsettled = np.zeros(len(x), dtype=bool)
    unsettled[whole] = np.bincount(owner, broken[rows], len(whole)) > 0
    unsettled[whole] |= priced & (np.abs(result - x)[whole] > _TOLERANCE)
    return result, unsettled
