"""The Jacobian of the current balance, factorised on one pattern and one ordering for all periods."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from .arrays import ComplexArray, IntArray, Pattern

_CACHED_VALUES = 150_000  # SuperLU strides across all right-hand sides at once, so they must fit the cache


def factorise(matrix: sp.csc_array, ordering: str = "MMD_AT_PLUS_A") -> SuperLU:
    # A feeder is nearly a tree: supernodes only add zeros.
    return splu(matrix, permc_spec=ordering, diag_pivot_thresh=0.01, relax=1, panel_size=1)


def elimination_order(rows: IntArray, columns: IntArray, nodes: int) -> IntArray:
    """Each node's place in an order of little fill, for a matrix with entries there and at their mirror images."""
    diagonal = np.arange(nodes)
    pattern = Pattern(
        np.concatenate([rows, columns, diagonal]), np.concatenate([columns, rows, diagonal]), (nodes, nodes)
    )
    dominant = pattern.matrix(np.repeat([1.0, 2.0 * len(rows) + 1], [2 * len(rows), nodes]))
    return factorise(dominant).perm_c.astype(int)


def port_slopes(across: ComplexArray, s: ComplexArray, s1: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """A port's current conj(s/w) changes by a·dw + b·conj(dw). `s1` is |w| times the slope of s by |w|."""
    return s1.conj() / (2 * (across.real**2 + across.imag**2)), ((s1 / 2 - s) / (across * across)).conj()


class Jacobian:
    def __init__(self, factors: SuperLU, order: IntArray) -> None:
        self._factors = factors
        self._order = order

    def solve(self, currents: ComplexArray, transposed: bool = False) -> ComplexArray:
        """The (nodes, cases) change of the voltages that makes the network draw these currents."""
        voltages = np.empty(currents.shape, dtype=complex)
        width = max(_CACHED_VALUES // len(currents), 8)
        for first in range(0, currents.shape[1], width):
            cases = currents.T[first : first + width].take(self._order, axis=1).astype(complex, copy=False)
            solved = self._factors.solve(cases.view(float).T, trans="T" if transposed else "N")
            voltages[self._order, first : first + width] = np.ascontiguousarray(solved.T).view(complex).T
        return voltages


class Jacobians:
    """The matrix is real, with each node's real and imaginary parts side by side."""

    def __init__(self, admittance: Pattern, ports: IntArray, nodes: int) -> None:
        rows = np.append(admittance.rows, ports.T[[0, 0, 1, 1]])
        columns = np.append(admittance.columns, ports.T[[0, 1, 0, 1]])
        position = elimination_order(rows, columns, nodes)
        self._order = np.argsort(position)
        rows, columns = (np.where(index >= 0, 2 * position[index], -2) for index in (rows, columns))
        self._pattern = Pattern(
            np.concatenate([rows, rows, rows + 1, rows + 1]),
            np.concatenate([columns, columns + 1, columns, columns + 1]),
            (2 * nodes, 2 * nodes),
        )

    def at(self, admittance: sp.csc_array, across: ComplexArray, s: ComplexArray, s1: ComplexArray) -> Jacobian:
        """In one period."""
        a, b = port_slopes(across, s, s1)
        signs = np.array([[1], [-1], [-1], [1]])
        total, difference = (np.append(admittance.data, signs * part) for part in (a + b, a - b))
        matrix = self._pattern.matrix(np.concatenate([total.real, -difference.imag, total.imag, difference.real]))
        return Jacobian(factorise(matrix, "NATURAL"), self._order)
