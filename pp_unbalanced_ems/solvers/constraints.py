"""A reduced program's cones, bounds and rows as one list, for an interior-point method."""

import numpy as np
import scipy.sparse as sp

from ..feeder.arrays import IntArray, RealArray
from .program import Program, row_of_entries


class Constraints:
    """value(x) ≤ 0 for the first `inequalities`, and = 0 for the rest."""

    def __init__(self, program: Program) -> None:
        equal = program.row_lower == program.row_upper
        above, below = (np.flatnonzero(np.isfinite(side) & ~equal) for side in (program.row_upper, program.row_lower))
        capped = np.flatnonzero(np.isfinite(program.upper))
        floored = np.flatnonzero(np.isfinite(program.lower))
        self.source = np.concatenate([above, below, np.flatnonzero(equal)])  # the program's rows, which come last
        self.signs = np.repeat([1.0, -1.0, 1.0], [len(above), len(below), equal.sum()])
        linear = program.rows[self.source]
        linear.data *= np.repeat(self.signs, np.diff(linear.indptr))

        squares = program.cone_squares
        centre = program.centre
        cones = (squares + 1j * program.cone_rows).tocsr()  # one pattern for both
        self.curved = slice(0, cones.shape[0])
        self._squares = cones.data.real.copy()
        self._columns = cones.indices
        self._cone = row_of_entries(cones)
        self._slopes = cones.data.imag - 2 * self._squares * centre[self._columns]
        bounds = len(capped) + len(floored)
        self.rows = sp.csr_array(
            (
                np.concatenate([self._slopes, np.repeat([1.0, -1.0], [len(capped), len(floored)]), linear.data]),
                np.concatenate([cones.indices, capped, floored, linear.indices]),
                np.concatenate(
                    [cones.indptr, cones.nnz + 1 + np.arange(bounds), cones.nnz + bounds + linear.indptr[1:]]
                ),
            ),
            shape=(cones.shape[0] + bounds + len(self.source), len(centre)),
        )
        self.transposed = self.rows.T  # shares its entries
        self._sides = np.concatenate(
            [
                program.cone_upper - squares @ centre**2 + program.cone_rows @ centre,
                program.upper[capped],
                -program.lower[floored],
                np.where(self.signs > 0, program.row_upper[self.source], -program.row_lower[self.source]),
            ]
        )
        self.inequalities = self.rows.shape[0] - int(equal.sum())
        self.bounds = slice(cones.shape[0], cones.shape[0] + bounds)
        self._floored = floored

    def bend(self, step: RealArray) -> RealArray:
        """By how much more than its linearisation each cone's value rises over this step."""
        return np.bincount(self._cone, self._squares * step[self._columns] ** 2, self.curved.stop)

    def widen(self, amount: float) -> None:
        self._sides[: self.inequalities] += amount

    def floors_of(self, columns: IntArray) -> IntArray:
        """The rows of these variables' lower bounds."""
        return self.bounds.stop - len(self._floored) + np.searchsorted(self._floored, columns)

    def linearise(self, x: RealArray) -> RealArray:
        """Make `rows` the Jacobian at x, and return the values there."""
        self.rows.data[: len(self._slopes)] = self._slopes + 2 * self._squares * x[self._columns]
        values = self.rows @ x - self._sides
        values[self.curved] -= np.bincount(self._cone, self._squares * x[self._columns] ** 2, self.curved.stop)
        return values

    def curvature(self, duals: RealArray) -> RealArray:
        return np.bincount(self._columns, 2 * self._squares * duals[self._cone], self.rows.shape[1])
