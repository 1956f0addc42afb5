"""The duals that one convex step leaves for the next, whose program differs in a few rows and a little in the rest."""

from dataclasses import dataclass

import numpy as np

from ..feeder.arrays import IntArray, RealArray
from .constraints import Constraints

_CONE, _CAP, _FLOOR, _ROW_ABOVE, _ROW_BELOW = _KINDS = range(5)


class DualMemory:
    """Scaled duals, by a number that means the same constraint in every program of a search."""

    def __init__(self) -> None:
        self._keys: IntArray = np.zeros(0, dtype=int)  # sorted
        self._duals: RealArray = np.zeros(0)

    def store(self, keys: IntArray, duals: RealArray) -> None:
        order = np.argsort(keys)
        self._keys = keys[order]
        self._duals = duals[order]

    def recall(self, keys: IntArray) -> RealArray | None:
        """Zero for a constraint that is new; None if nothing is stored."""
        if not len(self._keys):
            return None
        at = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[at] == keys, self._duals[at], 0.0)


@dataclass(frozen=True)
class WarmStart:
    """A memory, with the numbers by which it knows a program's variables and rows."""

    memory: DualMemory
    column_keys: IntArray
    row_keys: IntArray

    def restricted(self, columns: IntArray, rows: IntArray) -> "WarmStart":
        return WarmStart(self.memory, self.column_keys[columns], self.row_keys[rows])

    def keys_of(self, constraints: Constraints) -> IntArray:
        rows = constraints.rows
        bounds = rows.indptr[constraints.bounds]
        cones = np.arange(constraints.curved.stop)
        numbers = [cones, self.column_keys[rows.indices[bounds]], self.row_keys[constraints.source]]
        kinds = [
            np.full(len(cones), _CONE),
            np.where(rows.data[bounds] > 0, _CAP, _FLOOR),
            np.where(constraints.signs > 0, _ROW_ABOVE, _ROW_BELOW),
        ]
        return np.concatenate(numbers) * len(_KINDS) + np.concatenate(kinds)
