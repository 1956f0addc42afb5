"""Array types, the per-unit base, and sparse assembly on a fixed pattern."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

# The names are for readers: NumPy's stubs lose the element type in mixed arithmetic.
RealArray: TypeAlias = NDArray[Any]
ComplexArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[Any]

BASE_KVA = 1000.0  # of one conductor, on its node's line-to-neutral base voltage
GROUND = -1  # in place of a node index


class Pattern:
    """Sums entries at fixed positions into a CSC matrix, far faster than converting from COO each time.

    Entries in the row or column of `GROUND` are dropped.
    """

    def __init__(self, rows: IntArray, columns: IntArray, shape: tuple[int, int]) -> None:
        self._kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        keys = columns[self._kept].astype(np.int64) * shape[0] + rows[self._kept]
        unique, self._slots = np.unique(keys, return_inverse=True)
        self.columns, self.rows = (part.astype(np.int32) for part in np.divmod(unique, shape[0]))
        self._starts = np.searchsorted(self.columns, np.arange(shape[1] + 1)).astype(np.int32)
        self._shape = shape

    def matrix(self, entries: RealArray | ComplexArray) -> sp.csc_array:
        kept = entries[self._kept]
        data: Any = np.bincount(self._slots, kept.real, len(self.rows))
        if np.iscomplexobj(kept):
            data = data + 1j * np.bincount(self._slots, kept.imag, len(self.rows))
        return sp.csc_array((data, self.rows, self._starts), shape=self._shape)


def incidence(pairs: IntArray, nodes: int) -> sp.csr_array:
    """The (pairs, nodes) matrix that gives the voltage across each node pair."""
    rows = np.repeat(np.arange(len(pairs)), 2)
    columns = pairs.ravel()
    return Pattern(rows, columns, (len(pairs), nodes)).matrix(np.tile([1.0, -1.0], len(pairs))).tocsr()
