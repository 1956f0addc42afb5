"""Factorises many matrices of one symmetric pattern. What joins a window's periods mostly fits a narrow band."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..feeder.arrays import IntArray, Pattern, RealArray

_WIDEST_BAND = 40  # diagonals on each side, up to which LAPACK's band beats a general sparse factorisation

Solve = Callable[[RealArray], RealArray]  # of the (size, cases) right-hand sides


class Factoriser:
    """Entries at the same place are summed, and those in a row or column of -1 are dropped."""

    def __init__(self, rows: IntArray, columns: IntArray, size: int) -> None:
        self._size = size
        self._pattern = Pattern(rows, columns, (size, size))
        self._order = reverse_cuthill_mckee(self._pattern.matrix(np.ones(len(rows))), symmetric_mode=True)
        self._place = np.argsort(self._order)
        self._kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        column_places = self._place[columns[self._kept]]
        below_diagonal = self._place[rows[self._kept]] - column_places
        self._band = int(np.abs(below_diagonal).max(initial=0))
        self._height = 3 * self._band + 1  # with room for what the pivoting fills
        self._slots = column_places * self._height + 2 * self._band + below_diagonal

    def factorise(self, entries: RealArray) -> Solve | None:
        """None if the matrix is singular."""
        band = self._band
        if band > _WIDEST_BAND:
            matrix = self._pattern.matrix(entries)
            try:
                return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1).solve
            except RuntimeError:
                return None
        diagonals = np.bincount(self._slots, entries[self._kept], self._size * self._height)
        factors, pivots, failed = dgbtrf(diagonals.reshape(self._size, -1).T, band, band, overwrite_ab=True)
        if failed:
            return None
        return lambda sides: dgbtrs(factors, band, band, sides[self._order], pivots)[0][self._place]
