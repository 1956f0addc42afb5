"""A feeder's linear part as equations that a solver can keep: well scaled, whatever its branches."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..feeder.arrays import ComplexArray, IntArray, RealArray
from ..feeder.network import Feeder
from ..feeder.powerflow import PowerFlow

_STIFF_PU = 1e3
_NOISE = 1e-14


class Circuit:
    """The *unknowns* z are the node voltages, then a current for each nearly ideal path through a branch.

    With further currents d into the conductors, such as a source's, and currents i drawn by the ports:

        matrix @ z + by_conductor @ d + by_port @ i = 0,    state = to_state @ z + passed @ d.
    """

    def __init__(self, flow: PowerFlow, settings: RealArray) -> None:
        feeder = flow.feeder
        nodes = len(flow.feeder.nodes)
        soft, paths, drops, admittances = _split(feeder, feeder.expansion(settings))
        self.size = nodes + len(admittances)
        self.driven: ComplexArray = -feeder.norton_at(settings)  # the sources' d
        self._paths = paths
        self.to_state = sp.hstack([soft, paths], format="csr")
        self.passed = _cleaned(sp.eye_array(feeder.state_size) - paths @ paths.conj().T)

        impedances = sp.diags_array(1 / admittances)
        live = sp.diags_array(1.0 * feeder.live)
        dead = sp.diags_array(1.0 * ~feeder.live, shape=(nodes, self.size))
        matrix = sp.vstack([live @ feeder.gather @ self.to_state + dead, sp.hstack([drops, -impedances])], format="csr")
        by_conductor = sp.vstack([live @ feeder.gather @ self.passed, impedances @ paths.conj().T])
        by_port = sp.vstack([live @ flow.into_nodes, sp.csr_array((len(admittances), len(flow.pairs)))], format="csr")
        mixing = _floating_sums(feeder, sp.hstack([matrix, by_port], format="csr"))
        self.matrix, self.by_conductor, self.by_port = (
            _cleaned(mixing @ part) for part in (matrix, by_conductor, by_port)
        )

    def unknowns(self, state: ComplexArray) -> ComplexArray:
        return np.append(state[: self.size - self._paths.shape[1]], self._paths.conj().T @ state)


class Circuits(dict[bytes, Circuit]):
    """One for each choice of settings."""

    def __init__(self, flow: PowerFlow) -> None:
        self._flow = flow

    def at(self, settings: RealArray) -> Circuit:
        if (key := settings.tobytes()) not in self:
            self[key] = Circuit(self._flow, settings)
        return self[key]


def _split(feeder: Feeder, expansion: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array, RealArray]:
    """expansion = soft + paths · admittances · drops, where the admittances are the singular values that are stiff."""
    nodes = len(feeder.nodes)
    largest = abs(expansion[nodes:]).max(axis=1).toarray().ravel()
    stiff = np.unique(feeder.conductor_branch[largest > _STIFF_PU])
    kept = np.append(np.ones(nodes), ~np.isin(feeder.conductor_branch, stiff))
    soft = [sp.coo_array(sp.diags_array(kept) @ expansion)]
    admittances = [np.zeros(0)]
    paths = [sp.coo_array((feeder.state_size, 0))]
    drops = [sp.coo_array((0, nodes))]
    for branch in stiff.tolist():
        rows = feeder.currents_of(branch)
        ends = feeder.branches[branch].nodes
        columns = np.unique(ends[ends >= 0])
        left, sizes, right = np.linalg.svd(expansion[rows][:, columns].toarray(), full_matrices=False)
        count = int((sizes > _STIFF_PU).sum())
        weak = (sizes <= _STIFF_PU) & (sizes > _NOISE * sizes[0])
        soft.append(_placed((left[:, weak] * sizes[weak]) @ right[weak], rows, columns, expansion.shape))
        paths.append(_placed(left[:, :count], rows, np.arange(count), (feeder.state_size, count)))
        drops.append(_placed(right[:count], np.arange(count), columns, (count, nodes)))
        admittances.append(sizes[:count])
    places = np.hstack([part.coords for part in soft])
    joined = sp.csr_array((np.concatenate([part.data for part in soft]), tuple(places)), shape=expansion.shape)
    return _cleaned(joined), _cleaned(sp.hstack(paths)), _cleaned(sp.vstack(drops)), np.concatenate(admittances)


def _floating_sums(feeder: Feeder, equations: sp.csr_array) -> sp.csr_array:
    """Replaces one node's current balance in each ungrounded section by the section's sum, scaled up.

    Only traces of admittance survive in that sum, and they alone fix the section's common voltage.
    """
    mixing = sp.lil_array(sp.eye_array(equations.shape[0]))
    floating = np.flatnonzero(feeder.ungrounded)
    if len(floating):
        pairs = [(node, min(feeder.nodes.by_bus[feeder.nodes.bus[node]].values())) for node in floating.tolist()]
        for branch in feeder.branches:
            if branch.kind == "line" and branch.terminals == 2 and feeder.ungrounded[branch.nodes].all():
                pairs += [(a, b) for a, b in branch.nodes.reshape(2, -1).T.tolist() if min(a, b) >= 0]
        graph = sp.coo_array((np.ones(len(pairs)), tuple(np.array(pairs).T)), shape=(len(feeder.nodes),) * 2)
        sections = connected_components(graph, directed=False)[1][floating]
        for section in np.unique(sections):
            members = floating[sections == section]
            mixing[members[0], members] = 1 / max(np.abs(equations[members].sum(axis=0)).max(), 1e-9)
    return mixing.tocsr()


def _placed(dense: ComplexArray, rows: IntArray, columns: IntArray, shape: tuple[int, int]) -> sp.coo_array:
    return sp.coo_array((dense.ravel(), (np.repeat(rows, len(columns)), np.tile(columns, len(rows)))), shape=shape)


def _cleaned(matrix: sp.sparray) -> sp.csr_array:
    matrix = sp.csr_array(matrix, dtype=complex)
    for part in (matrix.data.real, matrix.data.imag):
        part[np.abs(part) < _NOISE] = 0
    matrix.eliminate_zeros()
    return matrix
