"""Which nodes a source reaches, and which of them lack a path to ground."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from .arrays import BoolArray, ComplexArray, IntArray, Pattern, RealArray
from .elements import Branch, Nodes

_OPEN_PU = 1e-9  # simulators leave a trace of admittance in an open conductor
_NO_ZERO_SEQUENCE_PU = 1e-6  # a huge X0 is the usual way to describe an ungrounded source
_TRACE = 1e-4  # of a transformer's admittance: less than this is magnetising or an anti-float shunt
_STIFF = 0.1  # likewise: more than this is a winding's own


def reached(admittance: sp.csc_array, starts: IntArray, bridges: IntArray) -> BoolArray:
    """The nodes that `admittance`, or the node pairs in `bridges`, join to any node in `starts`."""
    entries = admittance.tocoo()
    closed = np.abs(entries.data) > _OPEN_PU
    pairs = np.vstack([np.column_stack([entries.row, entries.col])[closed], bridges[(bridges >= 0).all(axis=1)]])
    labels = _components(pairs, admittance.shape[0])
    return np.isin(labels, labels[starts])


def wired(nodes: Nodes, branches: Sequence[Branch]) -> BoolArray:
    """The nodes that conductors and windings lead to from a source. An open phase is only coupled to its neighbours."""
    lines = [branch for branch in branches if branch.kind == "line" and branch.terminals == 2]
    links = [_closed_pairs(lines)]
    windings = [
        branch
        for branch in branches
        if branch.kind not in ("grid", "former", "capacitor") and (branch.kind, branch.terminals) != ("line", 2)
    ]
    for ends, admittances in _stacked(windings):
        closed = (ends >= 0) & (np.abs(admittances.diagonal(axis1=1, axis2=2)) > _OPEN_PU)
        first_closed = np.take_along_axis(ends, closed.argmax(axis=1, keepdims=True), axis=1)
        links.append(np.stack(np.broadcast_arrays(first_closed, ends), axis=-1)[closed])
    pairs = np.vstack(links)
    sources = np.concatenate([branch.nodes for branch in branches if branch.kind in ("grid", "former")])
    labels = _components(pairs[(pairs >= 0).all(axis=1)], len(nodes))
    return np.isin(labels, labels[sources[sources >= 0]])


def _stacked(branches: Iterable[Branch]) -> Iterator[tuple[IntArray, ComplexArray]]:
    """For each size of branch: the (branches, conductors) nodes and the (branches, conductors, conductors) matrices."""
    by_size: dict[int, list[Branch]] = {}
    for branch in branches:
        by_size.setdefault(len(branch.nodes), []).append(branch)
    for alike in by_size.values():
        yield np.array([branch.nodes for branch in alike]), np.array([branch.admittance for branch in alike])


def _closed_pairs(branches: Iterable[Branch]) -> IntArray:
    """The (pairs, 2) nodes that the closed conductors of two-terminal branches join."""
    pairs = [np.zeros((0, 2), dtype=int)]
    for ends, admittances in _stacked(branches):
        half = ends.shape[1] // 2
        closed = np.abs(admittances.diagonal(half, axis1=1, axis2=2)) > _OPEN_PU
        pairs.append(np.stack([ends[:, :half], ends[:, half:]], axis=-1)[closed])
    return np.vstack(pairs)


def _carries_zero_sequence(branch: Branch) -> bool:
    if branch.terminals != 2 or branch.kind != "grid":
        return branch.terminals == 2 and branch.kind in ("line", "former")
    half = len(branch.nodes) // 2
    return bool(abs(branch.admittance[:half, :half].sum()) > _NO_ZERO_SEQUENCE_PU)


def ungrounded(nodes: Nodes, branches: Sequence[Branch]) -> BoolArray:
    """The nodes whose common voltage no source, conductor or winding holds. Capacitance does not count."""
    ground = len(nodes)
    first_of_bus = [next(iter(nodes.by_bus[bus].values())) for bus in nodes.bus]
    links = [np.column_stack([np.arange(ground), first_of_bus])]
    links.append(_closed_pairs(filter(_carries_zero_sequence, branches)))
    sections = _components(np.vstack(links) % (ground + 1), ground + 1)
    count = int(sections.max()) + 1
    sections[sections == sections[ground]] = -1

    couplings = []
    for ends, admittances in _stacked(branch for branch in branches if branch.kind == "transformer"):
        section = sections[ends]  # (transformers, conductors)
        same = section[:, :, None] == section[:, None, :]
        # The first conductor in each section stands for all of them.
        member = same * ~np.tril(same, -1).any(axis=2, keepdims=True)
        diagonals = admittances.diagonal(axis1=1, axis2=2)  # the other entries may carry a phase shift
        sizes = np.take_along_axis(diagonals, np.abs(diagonals).argmax(axis=1, keepdims=True), axis=1)
        common = (member @ admittances @ member.mT / np.where(sizes == 0, np.inf, sizes)[:, :, None]).real
        couplings.append((ends, np.where(np.abs(common) > _TRACE, common, 0.0)))
    sections = _without_held(sections, couplings)

    rows = [np.arange(count)]
    columns = [np.arange(count)]
    entries = [np.zeros(count)]
    for ends, common in couplings:
        section = sections[ends]
        transformer, row, column = np.nonzero(common)
        rows.append(section[transformer, row])
        columns.append(section[transformer, column])
        entries.append(common[transformer, row, column])
    stiffness = Pattern(np.concatenate(rows), np.concatenate(columns), (count, count)).matrix(np.concatenate(entries))
    # Pull every section away from ground by a weak spring: only those that nothing holds follow.
    spring = 10 * _TRACE
    shift = np.atleast_1d(spsolve(stiffness + spring * sp.eye_array(count, format="csc"), np.full(count, spring)))
    return np.append(np.abs(shift) > 0.2, False)[sections[:ground]]


def _without_held(sections: IntArray, couplings: list[tuple[IntArray, RealArray]]) -> IntArray:
    """Count as ground, -1, each section that a transformer ties to ground or to such sections alone.

    Otherwise the springs of a thousand service transformers would together pull their grounded feeder away.
    """
    while True:
        held = [np.zeros(0, dtype=int)]
        for ends, common in couplings:
            loose = sections[ends] >= 0
            partners = ((common != 0) & loose[:, None, :]).sum(axis=2)
            stiff = common.diagonal(axis1=1, axis2=2) > _STIFF
            held.append(sections[ends][loose & stiff & (partners == 1)])
        newly_held = np.isin(sections, np.concatenate(held))
        if not newly_held.any():
            return sections
        sections = np.where(newly_held, -1, sections)


def _components(pairs: IntArray, count: int) -> IntArray:
    graph = sp.coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    return connected_components(graph, directed=False)[1]
