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
    return Bordered(rows, inequalities, curved, bowls, border)


class Bordered(NewtonSystem):
    """[[K, Bᵀ], [B, -D⁻¹]], where K is the system without the rows B, by its Schur complement D⁻¹ + B·K⁻¹·Bᵀ."""

    def __init__(
        self, rows: sp.csr_array, inequalities: int, curved: slice, bowls: Sequence[Bowl], border: BoolArray
    ) -> None:
        super().__init__(rows[np.flatnonzero(~border)], inequalities - int(border.sum()), curved, bowls)
        self._changing = rows.data[: rows.indptr[curved.stop]]  # a view: the caller updates these entries in place
        self.is_border = border[:inequalities]
        self._border = rows[np.flatnonzero(border)]
        self._border.resize(self._border.shape[0], self._size)

    def factorise(self, diagonal: RealArray, weights: RealArray) -> None:
        self._rows.data[: len(self._changing)] = self._changing
        self._softness = 1 / weights[self.is_border]
        super().factorise(diagonal, weights[~self.is_border])
        self._solved_border = self.solve_many(self._border.T.toarray())
        schur = np.diag(self._softness) + self._border @ self._solved_border
        if not np.isfinite(schur).all():
            raise UnsuitableError
        self._schur = lu_factor(schur, check_finite=False)

    def step(self, side: RealArray, pushed: RealArray) -> tuple[RealArray, RealArray]:
        """The solution, and the change in the border's duals.

        What the border's rows push stays out of `side`: where one binds it is huge, and would cancel every digit.
        """
        plain = self.solve(side)
        duals = lu_solve(self._schur, self._border @ plain + pushed * self._softness, check_finite=False)
        return plain - self._solved_border @ duals, duals
