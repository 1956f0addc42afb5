"""Which nodes a source reaches, and which of them lack a path to ground."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from .arrays import BoolArray, IntArray, Pattern
from .elements import Branch, Nodes

_OPEN_PU = 1e-9  # simulators leave a trace of admittance in an open conductor
_NO_ZERO_SEQUENCE_PU = 1e-6  # a huge X0 is the usual way to describe an ungrounded source
_TRACE = 1e-4  # of a transformer's admittance: less than this is magnetising or an anti-float shunt


def reached(admittance: sp.csc_array, starts: IntArray, bridges: IntArray) -> BoolArray:
    """The nodes that `admittance`, or the node pairs in `bridges`, join to any node in `starts`."""
    entries = admittance.tocoo()
    closed = np.abs(entries.data) > _OPEN_PU
    pairs = np.vstack([np.column_stack([entries.row, entries.col])[closed], bridges[(bridges >= 0).all(axis=1)]])
    labels = _components(pairs, admittance.shape[0])
    return np.isin(labels, labels[starts])


def wired(nodes: Nodes, branches: Sequence[Branch]) -> BoolArray:
    """The nodes that conductors and windings lead to from a source. An open phase is only coupled to its neighbours."""
    links, starts = [], []
    for branch in branches:
        if branch.kind in ("grid", "former"):
            starts.append(branch.nodes)
        elif branch.kind == "line" and branch.terminals == 2:
            links.append(_closed_pairs(branch))
        elif branch.kind != "capacitor":
            own = branch.nodes[(branch.nodes >= 0) & (np.abs(branch.admittance.diagonal()) > _OPEN_PU)]
            links.append(np.column_stack([own[:-1], own[1:]]))
    pairs, sources = np.vstack([np.zeros((0, 2), dtype=int), *links]), np.concatenate(starts)
    labels = _components(pairs[(pairs >= 0).all(axis=1)], len(nodes))
    return np.isin(labels, labels[sources[sources >= 0]])


def _closed_pairs(branch: Branch) -> IntArray:
    half = len(branch.nodes) // 2
    return branch.nodes.reshape(2, half).T[np.abs(branch.admittance.diagonal(half)) > _OPEN_PU]


def ungrounded(nodes: Nodes, branches: Sequence[Branch]) -> BoolArray:
    """The nodes whose common voltage no source, conductor or winding holds. Capacitance does not count."""
    ground = len(nodes)
    first_of_bus = [next(iter(nodes.by_bus[bus].values())) for bus in nodes.bus]
    links = [np.column_stack([np.arange(ground), first_of_bus])]
    for branch in branches:
        if branch.kind in ("line", "grid", "former") and branch.terminals == 2:
            half = len(branch.nodes) // 2
            if branch.kind != "grid" or abs(branch.admittance[:half, :half].sum()) > _NO_ZERO_SEQUENCE_PU:
                links.append(_closed_pairs(branch))
    sections = _components(np.vstack(links) % (ground + 1), ground + 1)
    count = int(sections.max()) + 1
    sections[sections == sections[ground]] = -1

    rows, columns, entries = [np.arange(count)], [np.arange(count)], [np.zeros(count)]
    for branch in branches:
        own = np.unique(sections[branch.nodes]) if branch.kind == "transformer" else np.array([-1])
        if own[-1] >= 0:
            member = (sections[branch.nodes][:, None] == own).astype(float)
            size = max(branch.admittance.diagonal(), key=abs)  # the other entries may carry a phase shift
            common = (member.T @ branch.admittance @ member / size).real if size else np.zeros((len(own),) * 2)
            rows.append(np.repeat(own, len(own)))
            columns.append(np.tile(own, len(own)))
            entries.append(np.where(np.abs(common) > _TRACE, common, 0.0).ravel())
    stiffness = Pattern(np.concatenate(rows), np.concatenate(columns), (count, count)).matrix(np.concatenate(entries))
    # Pull every section away from ground by a weak spring: only those that nothing holds follow.
    spring = 10 * _TRACE
    shift = np.atleast_1d(spsolve(stiffness + spring * sp.eye_array(count, format="csc"), np.full(count, spring)))
    return np.append(np.abs(shift) > 0.2, False)[sections[:ground]]


def _components(pairs: IntArray, count: int) -> IntArray:
    graph = sp.coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    return connected_components(graph, directed=False)[1]
