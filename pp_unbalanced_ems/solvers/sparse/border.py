"""What is left once every period's own unknowns are eliminated: stored energy, ramps, peaks and the like.

Each period leaves a dense matrix on the few of these that it touches. They are eliminated from the first period to the
last, in a front that holds only what a later period still needs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotri

from ...errors import InputError
from ...feeder.arrays import BoolArray, IntArray, RealArray
from ..newton_system import UnsuitableError
from .kernels import kernel

_LEAST_STAGE = 48  # unknowns; periods with fewer are taken together, since a call then costs more than its arithmetic
_SPARSE_FROM = 20_000  # entries of a coupling, from which it pays to look for its zeros
_MOST_ENTRIES = 1_000_000_000  # of all inverses together, at 8 bytes each
_FIRST_REPAIR = 1e-14


@dataclass(frozen=True)
class _Stage:
    """Its front is the multipliers that end here, the variables that end here, and then the rest."""

    front: IntArray
    cuts: tuple[int, int]
    periods: list[IntArray]  # where each of its periods' members stand in the front
    inherited: IntArray  # where the rest of the stage before stands
    entries: IntArray  # of the sparse matrix
    slots: IntArray  # of those, in the flattened front


@dataclass(frozen=True)
class _Pivot:
    eliminated: IntArray
    later: IntArray
    inverse: RealArray
    coupling: Any  # (eliminated, later), dense or sparse


class Border:
    """The matrix is a sparse one on fixed `rows` and `columns`, less a dense one on each period's `members`.

    It must be positive definite on the variables and negative definite on the multipliers. Where it is not, its
    diagonal is raised until it is, which is what a Newton step needs of negative curvature.
    """

    def __init__(
        self, is_multiplier: BoolArray, period: IntArray, members: Sequence[IntArray], rows: IntArray, columns: IntArray
    ) -> None:
        """`period` places an unknown that is no member of any. `rows` and `columns` hold both triangles."""
        count = len(period)
        last = np.where(period < 0, len(members) - 1, period)
        for t, touched in enumerate(members):
            last[touched] = t
        at_once = max(_LEAST_STAGE * len(members) // max(count, 1), 1)
        stage_of = last // at_once
        entry_stage = np.minimum(stage_of[rows], stage_of[columns])
        stage_count = -(-len(members) // at_once)
        self._stages: list[_Stage] = []
        self._pivots: list[_Pivot] = []
        position = np.zeros(count, dtype=int)
        rest = np.zeros(0, dtype=int)
        grouped = zip(group_by(stage_of, stage_count), group_by(entry_stage, stage_count), strict=True)
        for number, (ending, entries) in enumerate(grouped):
            touched_now = members[number * at_once : (number + 1) * at_once]
            alive = np.unique(np.concatenate([rest, rows[entries], *touched_now]))
            inherited = rest
            rest = alive[stage_of[alive] > number]
            multipliers = ending[is_multiplier[ending]]
            front = np.concatenate([multipliers, ending[~is_multiplier[ending]], rest])
            position[front] = np.arange(len(front))
            slots = position[rows[entries]] * len(front) + position[columns[entries]]
            periods = [position[touched] for touched in touched_now]
            cuts = len(multipliers), len(ending)
            self._stages.append(_Stage(front, cuts, periods, position[inherited], entries, slots))
        sizes = [stage.cuts[1] for stage in self._stages]
        if sum(size**2 for size in sizes) > _MOST_ENTRIES:
            raise InputError(
                f"The model of a window is too large: {max(sizes):,} batteries or other rules join each of its periods "
                f"to the next, and periods × their square may be at most {_MOST_ENTRIES:,}. Use a shorter window_hours."
            )

    def factorise(self, entries: RealArray, complements: Iterator[RealArray]) -> None:
        """`complements` yields each period's dense matrix in turn."""
        self._pivots = []
        left = np.zeros((0, 0))
        for stage in self._stages:
            size = len(stage.front)
            multipliers, ending = stage.cuts
            front = np.bincount(stage.slots, entries[stage.entries], size * size).astype(float, copy=False)
            front = front.reshape(size, size)
            _add_at(front, stage.inherited, left, 1.0)
            for positions in stage.periods:
                _add_at(front, positions, next(complements), -1.0)
            for first, end, sign in ((0, multipliers, -1.0), (multipliers, ending, 1.0)):
                if first < end:
                    inverse = _definite_inverse(front[first:end, first:end], sign)
                    coupling = _compact(front[first:end, end:])
                    front[end:, end:] -= coupling.T @ (coupling.T @ inverse).T
                    self._pivots.append(_Pivot(stage.front[first:end], stage.front[end:], inverse, coupling))
            left = np.ascontiguousarray(front[ending:, ending:])

    def solve(self, side: RealArray) -> RealArray:
        x = side.copy()
        for pivot in self._pivots:
            x[pivot.eliminated] = pivot.inverse @ x[pivot.eliminated]
            x[pivot.later] -= pivot.coupling.T @ x[pivot.eliminated]
        for pivot in reversed(self._pivots):
            x[pivot.eliminated] -= pivot.inverse @ (pivot.coupling @ x[pivot.later])
        return x


def group_by(labels: IntArray, count: int) -> list[IntArray]:
    """The indices that have each label from 0 to `count` - 1."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels, minlength=count))[:-1])


def _compact(matrix: RealArray) -> Any:
    """A battery meets only itself in the next period, so a large coupling is nearly empty."""
    if matrix.size >= _SPARSE_FROM:
        filled = matrix != 0
        if np.count_nonzero(filled) < matrix.size / 20:
            rows, columns = np.divmod(np.flatnonzero(filled), matrix.shape[1])
            starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
            return sp.csr_array((matrix[rows, columns], columns, starts), shape=matrix.shape)
    return matrix.copy()


def _definite_inverse(matrix: RealArray, sign: float) -> RealArray:
    repair = 0.0
    while repair < 1e6:
        positive = sign * matrix
        if repair:
            sizes = np.abs(positive.diagonal())
            positive[np.diag_indices(len(sizes))] += repair * (sizes + 1e-6 * np.median(sizes))
        factor, failed = dpotrf(positive.T, lower=True, clean=False, overwrite_a=True)
        if not failed:
            inverse = dpotri(factor, lower=True, overwrite_c=True)[0].T
            _mirror(inverse, sign)
            return inverse
        repair = max(100 * repair, _FIRST_REPAIR)
    raise UnsuitableError


@kernel
def _add_at(front: RealArray, positions: IntArray, matrix: RealArray, sign: float) -> None:
    for i in range(len(positions)):
        for j in range(len(positions)):
            front[positions[i], positions[j]] += sign * matrix[i, j]


@kernel
def _mirror(matrix: RealArray, sign: float) -> None:
    """The upper triangle, times the sign, into both."""
    for i in range(len(matrix)):
        for j in range(i, len(matrix)):
            matrix[i, j] = matrix[j, i] = sign * matrix[i, j]
