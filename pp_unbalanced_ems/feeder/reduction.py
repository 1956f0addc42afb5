"""Kron's reduction: the voltages of buses where nothing is connected follow exactly from those of the others."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .arrays import GROUND, BoolArray, ComplexArray, IntArray
from .jacobian import factorise
from .network import Feeder


def kept_nodes(feeder: Feeder, needed: IntArray) -> IntArray:
    """Those of every bus that has a `needed` node, or at which the ways to such buses fork."""
    numbers: dict[str, int] = {}
    bus = np.array([numbers.setdefault(name, len(numbers)) for name in feeder.nodes.bus])
    wired = feeder.conductor_nodes != GROUND
    places = feeder.conductor_branch[wired], bus[feeder.conductor_nodes[wired]]
    ends = sp.csr_array((np.ones(wired.sum()), places), shape=(len(feeder.branches), len(numbers)))
    joined = sp.csr_array(ends.T @ ends > 0, dtype=float)  # each bus also to itself
    is_needed = np.zeros(len(numbers), dtype=bool)
    remains = np.ones(len(numbers), dtype=bool)
    is_needed[bus[needed]] = True
    while True:
        neighbours = joined @ remains - 1
        dead_ends = remains & ~is_needed & (neighbours <= 1)
        if not dead_ends.any():
            return np.flatnonzero((is_needed | (remains & (neighbours > 2)))[bus])
        remains &= ~dead_ends


def interpolation(admittance: sp.csc_array, kept: IntArray) -> sp.csr_array:
    """The (nodes, kept) matrix that gives every voltage, if no current enters at the nodes that are not kept."""
    count = admittance.shape[0]
    is_gone: BoolArray = np.ones(count, dtype=bool)
    is_gone[kept] = False
    gone = np.flatnonzero(is_gone)
    themselves = sp.eye_array(count, dtype=complex, format="csc")[:, kept].tocsr()
    rows = admittance.tocsr()[gone]
    within = rows[:, gone].tocsc()
    outwards = rows[:, kept].tocoo()
    if not outwards.nnz:
        return themselves
    # Stretches of such nodes do not touch each other, so one solve serves the first end of all, one the second, ...
    stretch = connected_components(abs(within), directed=False)[1].astype(int)
    keys, end_of_entry = np.unique(stretch[outwards.row] * len(kept) + outwards.col, return_inverse=True)
    end_stretch, end_node = np.divmod(keys, len(kept))
    turn = np.arange(len(keys)) - np.searchsorted(end_stretch, end_stretch)
    currents: ComplexArray = np.zeros((len(gone), turn.max() + 1), dtype=complex)
    currents[outwards.row, turn[end_of_entry]] = -outwards.data
    voltages = factorise(within).solve(currents)
    node_at_turn = np.full((stretch.max() + 1, voltages.shape[1]), -1)
    node_at_turn[end_stretch, turn] = end_node
    at, turns = np.nonzero((node_at_turn[stretch] >= 0) & (voltages != 0))
    places = gone[at], node_at_turn[stretch[at], turns]
    return themselves + sp.csr_array((voltages[at, turns], places), shape=themselves.shape)
