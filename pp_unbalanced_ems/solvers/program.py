"""A convex program with integers, as matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..errors import SolveError
from ..feeder.arrays import BoolArray, IntArray, RealArray


class UnboundedError(SolveError):
    def __init__(
        self, message: str = "The objective has no lower bound: give every variable that lowers it a limit."
    ) -> None:
        super().__init__(message)


@dataclass(frozen=True)
class Bowl:
    """Adds ½·dᵀ·matrix·d to the objective, where d = (x - centre)[columns]."""

    columns: IntArray
    matrix: RealArray  # positive semidefinite


@dataclass(frozen=True)
class Program:
    """Minimise offset + cost·x + ½·curvature·x² + bowls.

    Subject to row_lower ≤ rows·x ≤ row_upper, cone_squares·x² + cone_rows·x ≤ cone_upper, and bounds.
    """

    cost: RealArray  # (variables,)
    curvature: RealArray
    offset: float
    lower: RealArray
    upper: RealArray
    integer: BoolArray
    scale: RealArray  # a typical size of each variable
    centre: RealArray  # a point near the solution
    rows: sp.csr_array
    row_lower: RealArray
    row_upper: RealArray
    cone_squares: sp.csr_array
    cone_rows: sp.csr_array
    cone_upper: RealArray
    cost_scale: float  # a typical size of the objective in one period
    bowls: Sequence[Bowl] = ()

    def objective(self, x: RealArray) -> float:
        value = self.offset + self.cost @ x + self.curvature @ x**2 / 2
        step = x - self.centre
        return float(value + sum(step[bowl.columns] @ bowl.matrix @ step[bowl.columns] for bowl in self.bowls) / 2)

    def fixed(self, columns: IntArray, values: RealArray) -> "Program":
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[columns] = upper[columns] = values
        return replace(self, lower=lower, upper=upper)

    def with_variables(self, cost: RealArray, scale: RealArray, lower: float = 0.0) -> "Program":
        """A copy with further continuous variables, which have no upper bound."""
        count = len(self.cost) + len(cost)
        zeros = np.zeros(len(cost))
        return replace(
            self,
            cost=np.append(self.cost, cost),
            curvature=np.append(self.curvature, zeros),
            lower=np.append(self.lower, zeros + lower),
            upper=np.append(self.upper, zeros + np.inf),
            integer=np.append(self.integer, zeros > 0),
            scale=np.append(self.scale, scale),
            centre=np.append(self.centre, zeros),
            rows=widened(self.rows, count),
            cone_squares=widened(self.cone_squares, count),
            cone_rows=widened(self.cone_rows, count),
        )

    def with_rows(self, rows: sp.csr_array, lower: RealArray, upper: RealArray) -> "Program":
        return replace(
            self,
            rows=sp.vstack([self.rows, rows], format="csr"),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, upper),
        )


@dataclass(frozen=True)
class Answer:
    x: RealArray
    duals: RealArray  # (rows,): the objective falls by this much as a row's bounds rise by one
    objective: float
    bound: float = -np.inf  # no choice of the integers does better


def widened(matrix: sp.csr_array, columns: int) -> sp.csr_array:
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], columns))


def row_of_entries(matrix: sp.csr_array) -> IntArray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_sizes(matrix: sp.csr_array, scale: RealArray) -> RealArray:
    """The largest typical term in each row; 1 if it has none."""
    sizes = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        sizes[filled] = np.maximum.reduceat(np.abs(matrix.data) * scale[matrix.indices], matrix.indptr[:-1][filled])
    return np.where(sizes > 0, sizes, 1.0)


def tolerated_sizes(program: Program, scale: RealArray) -> RealArray:
    """As `row_sizes`, but a big M on an integer does not make the rest of its row count for nothing."""
    sizes = row_sizes(program.rows, scale)
    continuous = abs(program.rows) @ (scale * ~program.integer)
    return np.where(continuous > 0, np.minimum(sizes, 100 * continuous), sizes)


def entries_of(starts: IntArray, rows: IntArray) -> tuple[IntArray, IntArray]:
    """Every entry of these rows of a sparse matrix: its row's place in `rows`, and its own place in the matrix."""
    lengths = starts[rows + 1] - starts[rows]
    owners = np.repeat(np.arange(len(rows)), lengths)
    return owners, (starts[rows] - np.cumsum(lengths) + lengths)[owners] + np.arange(len(owners))


def pairs_within(starts: IntArray, rows: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Every ordered pair of entries that share one of these rows: the row, the first entry and the second."""
    owners, entries = entries_of(starts, rows)
    firsts, seconds = entries_of(starts, rows[owners])
    return rows[owners[firsts]], entries[firsts], seconds
