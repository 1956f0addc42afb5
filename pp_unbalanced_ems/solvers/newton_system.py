"""The Newton system of an interior-point method, for programs with one dense block in each period.

Most of a period's variables meet only each other. They are eliminated by a dense Cholesky factorisation, which leaves
a small sparse system of what joins the periods: storage, ramps, and the equations.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from ..feeder.arrays import IntArray, RealArray
from .banded import Factoriser
from .program import Bowl, row_of_entries

_LONG_ROW = 8  # entries in one bowl, from which a row is multiplied out densely
_MOST_PAIRS = 3_000_000
_REGULARISATION = 1e-10


class UnsuitableError(Exception):
    """The program lacks this structure, or its system is numerically singular."""


class NewtonSystem:
    """[[H + Jᵀ·D·J, Eᵀ], [E, 0]], where `rows` holds J and then E. The entries of `curved` rows may change."""

    def __init__(self, rows: sp.csr_array, inequalities: int, curved: slice, bowls: Sequence[Bowl]) -> None:
        self._rows = rows
        self._inequalities = inequalities
        count = rows.shape[1]
        self._count = count
        self._size = count + rows.shape[0] - inequalities
        self._owner = row_of_entries(rows)
        block = np.full(self._size, -1)  # of each unknown: the variables, then the equations' duals
        for k, bowl in enumerate(bowls):
            block[bowl.columns] = k
        inner = block >= 0
        long = self._claim_long_rows(block, curved)
        # A variable stays inside its block only if every short row that it is in does.
        lowest, highest = self._span(block[rows.indices])
        leaves = ~long & ((lowest != highest) | (np.arange(len(long)) >= inequalities))
        inner[rows.indices[leaves[self._owner]]] = False

        self._blocks = len(bowls)
        self._block = block
        self._slot = np.zeros(self._size, dtype=int)
        self._inner = self._number(inner, 0)
        self._width = self._inner.shape[1]
        self._edges = self._number((block >= 0) & ~inner, self._width)
        self._side = self._width + self._edges.shape[1]
        self._outer = np.flatnonzero(~inner)
        self._position = np.full(self._size + 1, -1)
        self._position[self._outer] = np.arange(len(self._outer))
        self._lay_out_dense(bowls, long)
        self._lay_out_sparse(long, inner)

    def curvature_times(self, x: RealArray) -> RealArray:
        """The bowls' matrices times x."""
        padded = np.append(x, np.zeros(self._size + 1 - len(x)))
        members = np.hstack([self._inner, self._edges])
        padded[members] = np.matmul(self._hessians, padded[members][:, :, None])[:, :, 0]
        padded[: self._count][self._block[: self._count] < 0] = 0
        return padded[: self._count]

    def factorise(self, diagonal: RealArray, weights: RealArray) -> None:
        """`diagonal` is added to H, and `weights` is D."""
        data = self._rows.data
        width = self._width
        entries = np.append(
            weights[self._pair_row] * data[self._first] * data[self._second], diagonal + _REGULARISATION
        )
        scaled = self._long * np.sqrt(np.append(weights, 0.0)[self._long_rows])[:, :, None]
        np.copyto(self._work, self._constant)
        self._work[self._dense_slots] += np.bincount(self._dense_slot, entries[self._to_dense])
        inner, edge_rows = self._parts(self._work)
        edge_rows += np.matmul(scaled[:, :, width:].transpose(0, 2, 1), scaled)
        self._factors = []
        self._solved_edges = np.empty((self._blocks, self._side - width, width))
        for k in range(self._blocks if width else 0):
            # In place, and one block at a time, so that it stays in the cache. Only one triangle is made.
            matrix = inner[k].T
            if scaled.shape[1]:
                matrix = dsyrk(1.0, scaled[k, :, :width].T, 1.0, matrix, lower=True, overwrite_c=True)
            factor, failed = dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
            if failed:
                raise UnsuitableError
            self._factors.append(factor)
            if self._side > width:
                self._solved_edges[k] = dpotrs(factor, edge_rows[k, :, :width].T, lower=True)[0].T
        schur = edge_rows[:, :, width:] - np.matmul(self._solved_edges, edge_rows[:, :, :width].transpose(0, 2, 1))
        if len(self._outer):
            outer = np.concatenate([entries[self._to_sparse], schur.ravel(), self._equations])
            solve_outer = self._factoriser.factorise(outer)
            if solve_outer is None:
                raise UnsuitableError
            self._solve_outer = solve_outer

    def solve(self, side: RealArray) -> RealArray:
        return self.solve_many(side[:, None])[:, 0]

    def solve_many(self, sides: RealArray) -> RealArray:
        """For each column."""
        solution = np.zeros((self._size + 1, sides.shape[1]))
        side = np.vstack([sides, solution[-1]])
        inner = side[self._inner]
        side[self._edges] -= np.matmul(self._solved_edges, inner)
        if len(self._outer):
            solution[self._outer] = self._solve_outer(side[self._outer])
        for k, factor in enumerate(self._factors):
            inner[k] = dpotrs(factor, inner[k], lower=True)[0]
        solution[self._inner] = inner - np.matmul(self._solved_edges.transpose(0, 2, 1), solution[self._edges])
        return solution[:-1]

    def _parts(self, flat: RealArray) -> tuple[RealArray, RealArray]:
        """Views of the blocks: the (blocks, width, width) inner parts, and the (blocks, edges, side) rows below."""
        end = self._blocks * self._width**2
        inner = flat[:end].reshape(self._blocks, self._width, self._width)
        return inner, flat[end:].reshape(self._blocks, self._side - self._width, self._side)

    def _flat_index(self, block: IntArray, row: IntArray, column: IntArray) -> IntArray:
        """Where an entry of a block stands in the array that `_parts` views. Inner rows have no edge columns."""
        width = self._width
        in_edge_rows = self._blocks * width**2 + (block * (self._side - width) + row - width) * self._side
        return np.where(row < width, (block * width + row) * width, in_edge_rows) + column

    def _span(self, by_entry: IntArray) -> tuple[IntArray, IntArray]:
        starts = self._rows.indptr[:-1]
        return np.minimum.reduceat(by_entry, starts), np.maximum.reduceat(by_entry, starts)

    def _claim_long_rows(self, block: IntArray, curved: slice) -> np.ndarray:
        """Give each long row, with its other variables and its dual, to the one block that it is in."""
        rows = self._rows
        owner = self._owner
        of_entry = block[rows.indices]
        self._row_block = self._span(of_entry)[1]
        long = np.bincount(owner, of_entry >= 0, rows.shape[0]) >= _LONG_ROW
        long[curved] = False
        long &= self._span(np.where(of_entry < 0, self._row_block[owner], of_entry))[0] == self._row_block
        block[rows.indices[long[owner]]] = self._row_block[owner[long[owner]]]
        lowest, highest = self._span(block[rows.indices])  # a variable that two blocks claimed went to one
        long &= lowest == highest
        equations = np.flatnonzero(long[self._inequalities :])
        block[self._count + equations] = self._row_block[self._inequalities + equations]
        return long

    def _number(self, chosen: np.ndarray, first_slot: int) -> IntArray:
        """The (blocks, most) chosen unknowns, padded with one past the last. Gives each its slot in its block."""
        members = np.flatnonzero(chosen)
        table, places = _by_group(members, self._block[members], self._blocks, self._size)
        self._slot[members] = first_slot + places
        return table

    def _lay_out_dense(self, bowls: Sequence[Bowl], long: np.ndarray) -> None:
        rows = self._rows
        owner = self._owner
        slot = self._slot
        self._hessians = np.zeros((self._blocks, self._side, self._side))
        for k, bowl in enumerate(bowls):
            self._hessians[k][slot[bowl.columns][:, None], slot[bowl.columns]] = bowl.matrix
        width = self._width
        self._constant = np.empty(self._blocks * (width**2 + (self._side - width) * self._side))
        self._work = np.empty_like(self._constant)
        inner, edge_rows = self._parts(self._constant)
        inner[:] = self._hessians[:, :width, :width]
        edge_rows[:] = self._hessians[:, width:]
        blocks, padding = np.nonzero(self._inner == self._size)
        inner[blocks, padding, padding] = 1.0
        at = np.flatnonzero(long[owner] & (owner >= self._inequalities))
        blocks = self._row_block[owner[at]]
        duals = slot[owner[at] - self._inequalities + self._count]
        columns = slot[rows.indices[at]]
        edge_rows[blocks, duals - width, columns] = rows.data[at]
        on_edge = columns >= width
        edge_rows[blocks[on_edge], columns[on_edge] - width, duals[on_edge]] = rows.data[at[on_edge]]

        members = np.flatnonzero(long[: self._inequalities])
        place = np.zeros(len(long), dtype=int)
        self._long_rows, place[members] = _by_group(members, self._row_block[members], self._blocks, self._inequalities)
        self._long = np.zeros((*self._long_rows.shape, self._side))
        at = np.flatnonzero(long[owner] & (owner < self._inequalities))
        self._long[self._row_block[owner[at]], place[owner[at]], slot[rows.indices[at]]] = rows.data[at]

    def _lay_out_sparse(self, long: np.ndarray, inner: np.ndarray) -> None:
        rows = self._rows
        owner = self._owner
        lengths = np.diff(self._rows.indptr)
        at = np.flatnonzero(~long[owner] & (owner < self._inequalities))
        partners = lengths[owner[at]]
        if partners.sum() > _MOST_PAIRS:
            raise UnsuitableError
        self._first = np.repeat(at, partners)
        self._pair_row = owner[self._first]
        within = np.arange(len(self._first)) - np.repeat(np.cumsum(partners) - partners, partners)
        self._second = rows.indptr[self._pair_row] + within
        i, j = (np.append(rows.indices[entries], np.arange(self._count)) for entries in (self._first, self._second))
        self._to_dense = np.flatnonzero(inner[j])
        self._to_sparse = np.flatnonzero(~inner[i] & ~inner[j])
        flat = self._flat_index(self._block[i], self._slot[i], self._slot[j])[self._to_dense]
        self._dense_slots, self._dense_slot = np.unique(flat, return_inverse=True)

        at = np.flatnonzero(~long[owner] & (owner >= self._inequalities))
        duals = owner[at] - self._inequalities + self._count
        all_duals = np.arange(self._count, self._size)
        edges = self._edges.shape[1]
        down = [i[self._to_sparse], np.repeat(self._edges, edges, axis=1).ravel(), duals, rows.indices[at], all_duals]
        along = [j[self._to_sparse], np.tile(self._edges, edges).ravel(), rows.indices[at], duals, all_duals]
        self._equations = np.concatenate([rows.data[at], rows.data[at], np.full(len(all_duals), -_REGULARISATION)])
        places = (self._position[np.concatenate(down)], self._position[np.concatenate(along)])
        if len(self._outer):
            self._factoriser = Factoriser(*places, len(self._outer))


def _by_group(members: IntArray, groups: IntArray, count: int, padding: int) -> tuple[IntArray, IntArray]:
    """A (count, most) table of the members by group, and each member's place in its row."""
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups, minlength=count)
    places = np.empty(len(members), dtype=int)
    places[order] = np.arange(len(members)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    table = np.full((count, sizes.max(initial=0)), padding)
    table[groups, places] = members
    return table, places
