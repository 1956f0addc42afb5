"""Linear stand-ins for squares, from the safe side: chords of a parabola, and polygons within circles."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..feeder.arrays import IntArray, RealArray
from .program import Program

_SIDES = 24  # a corner lies on each axis, and a side loses at most 0.9 % of the radius
_CHORDS = 24


def with_chords(program: Program, columns: IntArray, centre: RealArray, weight: RealArray, knots: RealArray) -> Program:
    """Adds ½·weight·(x[columns] - centre)² to the objective, exact at ±`knots` from the centre and straight between.

    `knots` is (knots,) or (columns, knots), and rises from 0. The last chord goes on without end.
    """
    knots = np.broadcast_to(knots, (len(columns), knots.shape[-1]))
    widths = np.diff(knots)
    slopes = weight[:, None] * (knots[:, 1:] + knots[:, :-1]) / 2
    first = len(program.cost)
    count = widths.size
    longer = program.with_variables(np.tile(slopes.ravel(), 2), np.tile(widths.ravel(), 2))
    widths[:, -1] = np.inf
    longer = replace(longer, upper=np.concatenate([program.upper, widths.ravel(), widths.ravel()]))
    row = np.arange(len(columns))
    places = np.concatenate([row, *[row.repeat(widths.shape[1])] * 2]), np.append(columns, first + np.arange(2 * count))
    entries = np.concatenate([np.ones(len(columns)), -np.ones(count), np.ones(count)])
    return longer.with_rows(sp.csr_array((entries, places), shape=(len(columns), first + 2 * count)), centre, centre)


def linearised(program: Program) -> Program:
    """Without its discs, and without the curvature of bounded variables. Further variables follow its own."""
    program = _with_polygons(program)
    columns = np.flatnonzero((program.curvature > 0) & np.isfinite(program.lower) & np.isfinite(program.upper))
    if not len(columns):
        return program
    weight = program.curvature[columns]
    curvature = program.curvature.copy()
    curvature[columns] = 0
    knots = np.outer(program.scale[columns], np.linspace(0, 1, _CHORDS + 1))
    return with_chords(replace(program, curvature=curvature), columns, np.zeros(len(columns)), weight, knots)


def is_linear(program: Program) -> bool:
    return not (program.curvature.any() or len(program.cone_upper) or program.bowls)


def _with_polygons(program: Program) -> Program:
    squares = program.cone_squares
    is_disc = (np.diff(squares.indptr) == 2) & (np.diff(program.cone_rows.indptr) == 0) & (program.cone_upper >= 0)
    discs = np.flatnonzero(is_disc)
    others = np.flatnonzero(~is_disc)
    entries = squares.indptr[discs][:, None] + np.arange(2)  # (discs, 2)
    angles = (np.arange(_SIDES) + 0.5) * 2 * np.pi / _SIDES
    normals = np.sqrt(squares.data[entries])[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    columns = np.broadcast_to(squares.indices[entries][:, None], normals.shape)  # (discs, sides, 2)
    distance = np.outer(np.sqrt(program.cone_upper[discs]), np.full(_SIDES, np.cos(np.pi / _SIDES)))
    farthest = (normals * np.where(normals > 0, program.upper[columns], program.lower[columns])).sum(axis=2)
    needed = farthest > distance
    count = int(needed.sum())
    parts = normals[needed].ravel(), columns[needed].ravel(), 2 * np.arange(count + 1)
    rows = sp.csr_array(parts, shape=(count, len(program.cost)))
    rest = replace(
        program,
        cone_squares=squares[others],
        cone_rows=program.cone_rows[others],
        cone_upper=program.cone_upper[others],
    )
    return rest.with_rows(rows, np.full(count, -np.inf), distance[needed])
