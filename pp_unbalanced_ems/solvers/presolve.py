"""A program as an interior-point method wants it: scaled, about its centre, and without fixed variables."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..feeder.arrays import IntArray, RealArray
from .program import Answer, Bowl, Program, row_of_entries, row_sizes

_TOLERANCE = 1e-7  # of a variable's or a row's typical size


@dataclass(frozen=True)
class Reduced:
    """x = origin + scale·z on the free columns; `program` is in z, with rows and costs near one."""

    program: Program
    original: Program
    origin: RealArray
    free: IntArray
    kept_rows: IntArray
    row_scale: RealArray

    def answer(self, z: RealArray, duals: RealArray) -> Answer:
        x = self.origin.copy()
        all_duals = np.zeros(len(self.original.row_lower))
        x[self.free] += self.original.scale[self.free] * np.clip(z, self.program.lower, self.program.upper)
        all_duals[self.kept_rows] = duals * self.original.cost_scale / self.row_scale
        return Answer(x, all_duals, self.original.objective(x))


def reduce(program: Program) -> Reduced | None:
    """None if the bounds alone show that it is infeasible."""
    bounds = tight_bounds(program)
    if bounds is None:
        return None
    lower, upper, absorbed = bounds
    is_free = upper > lower
    free = np.flatnonzero(is_free)
    origin = np.where(is_free, program.centre, lower)
    scale = program.scale[free]
    position = np.cumsum(is_free) - 1

    def restricted(matrix: sp.csr_array, factors: RealArray) -> sp.csr_array:
        part = matrix[:, free]
        part.data = part.data * factors[part.indices]
        part.eliminate_zeros()
        return part

    rows = restricted(program.rows, scale)
    activity = program.rows @ origin
    row_lower = program.row_lower - activity
    row_upper = program.row_upper - activity
    empty = np.diff(rows.indptr) == 0
    if (np.maximum(row_lower, -row_upper) > 10 * _TOLERANCE * row_sizes(program.rows, program.scale))[empty].any():
        return None
    kept = np.flatnonzero(~empty & ~absorbed)
    rows = rows[kept]
    row_scale = row_sizes(rows, np.ones(len(free)))
    rows.data /= row_scale[row_of_entries(rows)]

    # The cones stay about zero, where their squares are centred: `centre` says where that is in z.
    fixed = np.where(is_free, 0.0, origin)
    squares = restricted(program.cone_squares, scale**2)
    cone_rows = restricted(program.cone_rows, scale)
    cone_upper = program.cone_upper - program.cone_squares @ fixed**2 - program.cone_rows @ fixed
    cone_scale = np.maximum(row_sizes(program.cone_squares, program.scale**2), np.abs(program.cone_upper))
    used = np.diff(squares.indptr) + np.diff(cone_rows.indptr) > 0
    if (cone_upper < -10 * _TOLERANCE * cone_scale)[np.diff(cone_rows.indptr) == 0].any():
        return None
    shrink = sp.diags_array(1 / cone_scale, format="csr")[used]

    gradient = program.cost + program.curvature * origin
    bowls = []
    for bowl in program.bowls:
        gradient[bowl.columns] += bowl.matrix @ (origin - program.centre)[bowl.columns]
        inside = np.flatnonzero(is_free[bowl.columns])
        sizes = program.scale[bowl.columns[inside]]
        matrix = bowl.matrix[inside][:, inside] * (sizes[:, None] * (sizes / program.cost_scale))
        bowls.append(Bowl(position[bowl.columns[inside]], matrix))
    cone_upper = (cone_upper / cone_scale)[used]
    squares = shrink @ squares
    cone_rows = shrink @ cone_rows
    # A bound that a disc implies only adds work, and touches the disc in a point where neither has a unique dual.
    radius = np.full(len(free), np.inf)
    owner = row_of_entries(squares)
    plain = (np.diff(cone_rows.indptr) == 0)[owner]
    np.minimum.at(radius, squares.indices[plain], np.sqrt(np.maximum(cone_upper[owner] / squares.data, 0))[plain])
    floor = lower[free] / scale
    cap = upper[free] / scale
    floor[floor <= -radius * (1 - 1e-9)] = -np.inf
    cap[cap >= radius * (1 - 1e-9)] = np.inf
    scaled = Program(
        cost=gradient[free] * scale / program.cost_scale,
        curvature=program.curvature[free] * scale**2 / program.cost_scale,
        offset=0.0,
        lower=floor - origin[free] / scale,
        upper=cap - origin[free] / scale,
        integer=program.integer[free],
        scale=np.ones(len(free)),
        centre=-origin[free] / scale,
        rows=rows,
        row_lower=row_lower[kept] / row_scale,
        row_upper=row_upper[kept] / row_scale,
        cone_squares=squares,
        cone_rows=cone_rows,
        cone_upper=cone_upper,
        cost_scale=1.0,
        bowls=bowls,
    )
    return Reduced(scaled, program, origin, free, kept, row_scale)


def tight_bounds(program: Program) -> tuple[RealArray, RealArray, np.ndarray] | None:
    """Turn inequalities on one free variable into bounds, so that a unit that is off has no variables left."""
    lower = program.lower.copy()
    upper = program.upper.copy()
    rows = program.rows
    absorbed = np.isinf(program.row_lower) & np.isinf(program.row_upper)
    owner = row_of_entries(rows)
    inequality = program.row_lower < program.row_upper
    while True:
        if (lower - upper > 10 * _TOLERANCE * program.scale).any():
            return None
        closed = upper - lower < _TOLERANCE * program.scale
        lower[closed] = upper[closed] = np.clip((lower[closed] + upper[closed]) / 2, program.lower[closed], None)
        open_entries = ~closed[rows.indices] & (rows.data != 0)
        single = inequality & ~absorbed & (np.bincount(owner, open_entries, rows.shape[0]) == 1)
        if not single.any():
            return lower, upper, absorbed
        entries = np.flatnonzero(open_entries & single[owner])
        at = owner[entries]
        rest = rows @ np.where(closed, lower, 0.0)
        ends = np.array([program.row_lower[at] - rest[at], program.row_upper[at] - rest[at]]) / rows.data[entries]
        np.maximum.at(lower, rows.indices[entries], ends.min(axis=0))
        np.minimum.at(upper, rows.indices[entries], ends.max(axis=0))
        absorbed |= single
