"""Linear forms on the node voltages of every period, and matrices that are products of such forms."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from ....feeder.arrays import ComplexArray, IntArray, RealArray
from ....solvers.program import row_of_entries
from ....solvers.sparse.blocks import Blocks, Forms, add_product
from ....solvers.sparse.kernels import kernel
from .state_map import StateMap

# where each begins in a node's block
VOLTAGE_ROWS = 0
ADJOINT_ROWS = 2


class StateForms:
    """Some rows on the state. All arrays are (periods, forms) or (periods, nodes)."""

    def __init__(self, state_map: StateMap, on_state: sp.csr_array) -> None:
        self._state_map = state_map
        periods = len(state_map.varying)
        on_state = sp.csr_array(on_state, dtype=complex, copy=True)
        on_state.resize(on_state.shape[0], state_map.size)
        self.on_state = on_state
        self.count = on_state.shape[0]
        matrix = on_state @ state_map.fixed
        if len(state_map.varying_rows):
            matrix = sp.hstack([matrix, on_state[:, state_map.varying_rows]], format="csr")
        self._varies = np.flatnonzero(matrix.indices >= state_map.nodes)
        self._source = matrix.indices[self._varies] - state_map.nodes
        self._factors = matrix.data[self._varies]
        nodes = matrix.indices.astype(np.int64)
        nodes[self._varies] = state_map.varying_nodes[self._source]
        weights = np.tile(matrix.data, (periods if len(self._varies) else 1, 1))
        self.forms = Forms(matrix.indptr.astype(np.int64), nodes, weights)
        self.owners: IntArray = row_of_entries(matrix)  # the form of each entry
        self.offsets: ComplexArray = (on_state @ state_map.norton.T).T

    @classmethod
    def picking(cls, state_map: StateMap, rows: IntArray) -> Self:
        """Each form is one row of the state."""
        entries = np.ones(len(rows)), rows, np.arange(len(rows) + 1)
        return cls(state_map, sp.csr_array(entries, shape=(len(rows), state_map.size)))

    def renumber(self, numbers: IntArray) -> None:
        self.forms.nodes[:] = numbers[self.forms.nodes]

    def refresh(self) -> None:
        if len(self._varies):
            self.forms.weights[:, self._varies] = self._factors * self._state_map.varying[:, self._source]

    def values(self, voltages: ComplexArray) -> ComplexArray:
        values = self.changes(voltages)
        values -= self.offsets
        return values

    def changes(self, steps: ComplexArray) -> ComplexArray:
        changes = np.empty((len(steps), self.count), dtype=complex)
        _multiply(self.forms, np.ascontiguousarray(steps), changes)
        return changes

    def changes_at(self, steps: ComplexArray, places: IntArray) -> ComplexArray:
        """Only those at these places in the flattened result."""
        changes = np.empty(len(places), dtype=complex)
        _multiply_at(self.forms, np.ascontiguousarray(steps), places, changes)
        return changes

    def add_gradient(self, pull: ComplexArray, gradient: ComplexArray) -> None:
        """Of Σ Re(conj(pull)·form). A gradient has ∂/∂Re(v) as its real part and ∂/∂Im(v) as its imaginary part."""
        _add_adjoint(self.forms, np.ascontiguousarray(pull, dtype=complex), gradient)

    def pattern(self) -> sp.csr_array:
        """The (forms, nodes) matrix that is positive wherever a form has an entry."""
        starts, nodes, _ = self.forms
        return sp.csr_array((np.ones(len(nodes)), nodes.copy(), starts), shape=(self.count, self._state_map.nodes))


@dataclass(frozen=True)
class Term:
    """leftᴴ·(a·φ + b·conj(φ)) with φ = right·dv, in the rows of one `side`; and its transpose."""

    left: StateForms
    right: StateForms
    a: ComplexArray  # (periods or 1, forms)
    b: ComplexArray
    side: int

    @classmethod
    def symmetric(cls, forms: StateForms, a: ComplexArray, b: ComplexArray) -> Self:
        """A Hessian that is its own transpose, and so would count twice."""
        return cls(forms, forms, a / 2, b / 2, VOLTAGE_ROWS)


@dataclass(frozen=True)
class NodeMatrix:
    """The part of the Newton system that joins nodes to nodes."""

    terms: list[Term]

    def add(self, blocks: Blocks, first_node: int, t: int) -> None:
        for term in self.terms:
            if term.left.count:
                a, b = (np.ascontiguousarray(part[t % len(part)]) for part in (term.a, term.b))
                add_product(blocks, first_node, t, term.left.forms, term.right.forms, a, b, term.side)

    def times(self, x: RealArray) -> RealArray:
        """Both are (periods, nodes, 4)."""
        steps = np.ascontiguousarray(np.moveaxis(x.view(complex), -1, 0))
        products = np.zeros(steps.shape, dtype=complex)
        for term in self.terms:
            right = term.right.changes(steps[0])
            left = term.left.changes(steps[term.side // 2])
            term.left.add_gradient(term.a * right + term.b * right.conj(), products[term.side // 2])
            term.right.add_gradient(term.a.conj() * left + term.b * left.conj(), products[0])
        return np.stack(list(products), axis=-1).view(float)


@kernel
def _multiply(forms: Forms, voltages: ComplexArray, values: ComplexArray) -> None:
    starts, nodes, weights = forms
    for t in range(len(values)):
        now = weights[t % len(weights)]
        for form in range(len(starts) - 1):
            total = 0j
            for entry in range(starts[form], starts[form + 1]):
                total += now[entry] * voltages[t, nodes[entry]]
            values[t, form] = total


@kernel
def _multiply_at(forms: Forms, voltages: ComplexArray, places: IntArray, values: ComplexArray) -> None:
    starts, nodes, weights = forms
    for k in range(len(places)):
        t, form = divmod(places[k], len(starts) - 1)
        now = t % len(weights)
        total = 0j
        for entry in range(starts[form], starts[form + 1]):
            total += weights[now, entry] * voltages[t, nodes[entry]]
        values[k] = total


@kernel
def _add_adjoint(forms: Forms, pull: ComplexArray, gradient: ComplexArray) -> None:
    starts, nodes, weights = forms
    for t in range(len(pull)):
        now = weights[t % len(weights)]
        for form in range(len(starts) - 1):
            if pull[t, form] != 0:
                for entry in range(starts[form], starts[form + 1]):
                    gradient[t, nodes[entry]] += np.conj(now[entry]) * pull[t, form]
