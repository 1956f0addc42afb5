"""Splits a program into its periods, by pricing the rows that join them at the relaxed optimum's duals.

Branching has to close the gaps of all periods at once, which takes the product of their trees. Apart they take the
sum, and what each period's integers cost adds to the bound of the whole: a Lagrangian relaxation.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..feeder.arrays import BoolArray, IntArray
from .presolve import tight_bounds
from .program import Answer, Bowl, Program, row_of_entries

_NO_PERIOD = -1
_JOINS = -2
_EMPTY = -3


@dataclass(frozen=True)
class Part:
    columns: IntArray  # in the whole
    program: Program  # its objective is zero at the relaxed optimum


class Periods:
    """A period is a bowl, with the variables that are nearest to it along the rows."""

    def __init__(self, program: Program) -> None:
        self._program = program
        untouched = program.lower, program.upper, np.zeros(len(program.row_lower), dtype=bool)
        self.lower, self.upper, self.absorbed = tight_bounds(program) or untouched
        self.free: BoolArray = self.upper > self.lower
        cones = sp.csr_array(abs(program.cone_squares) + abs(program.cone_rows))
        seeds = np.full(len(program.cost), _NO_PERIOD)
        for t, bowl in enumerate(program.bowls):
            seeds[bowl.columns] = t
        # Any assignment gives a true bound.
        self.of_columns = spread_periods(seeds, sp.vstack([program.rows, cones], format="csr"))
        self._of_rows, self._of_cones = self._period_of(program.rows), self._period_of(cones)

    @property
    def shared_rows(self) -> BoolArray:
        """Those on free variables that are not all of one period."""
        return np.isin(self._of_rows, (_JOINS, _NO_PERIOD))

    @property
    def shares_cones(self) -> bool:
        return bool((self._of_cones == _JOINS).any())

    def chains(self) -> IntArray:
        """A label for each variable, which those share that rows across periods tie together."""
        joining = abs(self._program.rows[self._of_rows == _JOINS]) @ sp.diags_array(1.0 * self.free)
        joining.eliminate_zeros()
        graph = sp.block_array([[None, joining.T], [joining, None]]) if joining.nnz else sp.eye_array(len(self.free))
        return connected_components(graph, directed=False)[1][: len(self.free)]

    def split(self, relaxed: Answer, wanted: BoolArray) -> list[Part]:
        """The periods that hold any of the `wanted` variables. None if the program does not fall apart."""
        program = self._program
        if len(program.bowls) < 2 or self.shares_cones:
            return []
        priced = replace(program, cost=program.cost + (relaxed.duals * (self._of_rows == _JOINS)) @ program.rows)
        periods = np.unique(self.of_columns[wanted & self.free])
        return [self._part(priced, relaxed, t) for t in periods[periods >= 0].tolist()]

    def _part(self, program: Program, relaxed: Answer, t: int) -> Part:
        columns = np.flatnonzero(self.of_columns == t)
        bowl = program.bowls[t]
        rows = np.flatnonzero((self._of_rows == t) & ~self.absorbed)
        cones = np.flatnonzero(self._of_cones == t)
        others = np.where(self.of_columns == t, 0.0, relaxed.x)  # those that its rows hold are fixed
        matrix = program.rows[rows]
        squares = program.cone_squares[cones]
        linear = program.cone_rows[cones]
        alone = Program(
            cost=program.cost[columns],
            curvature=program.curvature[columns],
            offset=0.0,
            lower=self.lower[columns],
            upper=self.upper[columns],
            integer=program.integer[columns],
            scale=program.scale[columns],
            centre=program.centre[columns],
            rows=matrix[:, columns],
            row_lower=program.row_lower[rows] - matrix @ others,
            row_upper=program.row_upper[rows] - matrix @ others,
            cone_squares=squares[:, columns],
            cone_rows=linear[:, columns],
            cone_upper=program.cone_upper[cones] - squares @ others**2 - linear @ others,
            cost_scale=program.cost_scale,
            bowls=[Bowl(np.searchsorted(columns, bowl.columns), bowl.matrix)],
        )
        return Part(columns, replace(alone, offset=-alone.objective(relaxed.x[columns])))

    def _period_of(self, rows: sp.csr_array) -> IntArray:
        counted = self.free[rows.indices] & (rows.data != 0)
        first, last = period_range_by_row(rows, counted, self.of_columns)
        return np.where((first == last) | (last == _EMPTY), last, _JOINS)


def period_range_by_row(rows: sp.csr_array, counted: BoolArray, period: IntArray) -> tuple[IntArray, IntArray]:
    """The first and the last period among each row's `counted` entries."""
    owner = row_of_entries(rows)[counted]
    periods = period[rows.indices[counted]]
    first = np.full(rows.shape[0], len(period))
    last = np.full(rows.shape[0], _EMPTY)
    np.minimum.at(first, owner, periods)
    np.maximum.at(last, owner, periods)
    return first, last


def spread_periods(seeds: IntArray, rows: sp.csr_array) -> IntArray:
    """A row within one period passes that on to its other variables. Negative stands for a period that is not known."""
    period = seeds.copy()
    owner = row_of_entries(rows)
    while True:
        known = period[rows.indices] >= 0
        first, last = period_range_by_row(rows, known, period)
        reached = ~known & (first == last)[owner]
        if not reached.any():  # what only rows across periods hold, such as a count of operations, takes their last
            reached = ~known & (last >= 0)[owner]
        if not reached.any():
            return period
        period[rows.indices[reached][::-1]] = last[owner[reached]][::-1]
