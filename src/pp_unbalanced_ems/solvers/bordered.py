"""The Newton system of a program with many rows that each sum over the periods, such as daily caps on loads.

Left in, those rows would join all periods' blocks into one dense matrix. They are solved for apart, as a border.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve

from ..feeder.arrays import BoolArray, RealArray
from .newton_system import NewtonSystem, UnsuitableError
from .program import Bowl

_MANY_PERIODS = 4  # that a row spans
_MANY_ROWS = 8


def newton_system(rows: sp.csr_array, inequalities: int, curved: slice, bowls: Sequence[Bowl]) -> NewtonSystem:
    """With a border if that pays."""
    spanned = np.zeros(rows.shape[0], dtype=int)
    if len(bowls) >= _MANY_PERIODS:
        columns = np.concatenate([bowl.columns for bowl in bowls])
        owners = np.repeat(np.arange(len(bowls)), [len(bowl.columns) for bowl in bowls])
        member = sp.csr_array((np.ones(len(columns)), (columns, owners)), shape=(rows.shape[1], len(bowls)))
        spanned[curved.stop : inequalities] = np.diff((abs(rows[curved.stop : inequalities]) @ member).indptr)
    border = spanned >= _MANY_PERIODS
    if border.sum() < _MANY_ROWS:
        return NewtonSystem(rows, inequalities, curved, bowls)
    return _Bordered(rows, inequalities, curved, bowls, border)


class _Bordered(NewtonSystem):
    """(K + Bᵀ·D·B)⁻¹ = K⁻¹ - K⁻¹·Bᵀ·(D⁻¹ + B·K⁻¹·Bᵀ)⁻¹·B·K⁻¹, where K is the system without the rows B."""

    def __init__(
        self, rows: sp.csr_array, inequalities: int, curved: slice, bowls: Sequence[Bowl], border: BoolArray
    ) -> None:
        super().__init__(rows[np.flatnonzero(~border)], inequalities - int(border.sum()), curved, bowls)
        self._changing = rows.data[: rows.indptr[curved.stop]]  # a view: the caller updates these entries in place
        self._is_border, self._border = border[:inequalities], rows[np.flatnonzero(border)]
        self._border.resize(self._border.shape[0], self._size)

    def factorise(self, diagonal: RealArray, weights: RealArray) -> None:
        self._rows.data[: len(self._changing)] = self._changing
        super().factorise(diagonal, weights[~self._is_border])
        self._solved_border = self.solve_many(self._border.T.toarray())
        schur = np.diag(1 / weights[self._is_border]) + self._border @ self._solved_border
        if not np.isfinite(schur).all():
            raise UnsuitableError
        self._schur = lu_factor(schur, check_finite=False)

    def solve(self, side: RealArray) -> RealArray:
        plain = super().solve(side)
        return plain - self._solved_border @ lu_solve(self._schur, self._border @ plain, check_finite=False)
