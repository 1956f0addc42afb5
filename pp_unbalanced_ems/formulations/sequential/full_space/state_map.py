"""A feeder's state as a linear map of few voltages, in every period of a window.

Buses where nothing is connected are eliminated. A setting that the model chooses gets a node of its own, a *lever*,
after the feeder's. A change in that node's voltage stands for the change in the setting, so all that is written for
voltages holds for taps and capacitors too.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ....feeder.arrays import GROUND, ComplexArray, IntArray, RealArray
from ....feeder.network import Feeder
from ....feeder.powerflow import PowerFlow
from ....feeder.reduction import interpolation, kept_nodes

_NONE = np.zeros(0, dtype=int)


class StateMap:
    """state = (`fixed` + the varying entries)·v - `norton`, with the levers at the end of both the state and v.

    The entries that vary are the admittances of branches whose settings are chosen or differ between the periods, and
    then the slope of each chosen branch's currents by its lever.
    """

    def __init__(self, flow: PowerFlow, settings: RealArray, chosen: Sequence[int]) -> None:
        feeder = self._feeder = flow.feeder
        self._chosen = chosen
        periods = settings.shape[1]
        self.size = feeder.state_size + len(chosen)
        branches = _branches_of(feeder, {*np.flatnonzero(np.ptp(settings, axis=1)).tolist(), *chosen})
        rows, nodes = _entries_of(feeder, branches)
        is_wired = nodes != GROUND
        self._admittance_entries = np.concatenate([_NONE, *map(feeder.entries_of, branches)])[is_wired]

        matrices = flow.matrices(settings[:, 0])
        needed = np.concatenate([flow.pairs.ravel(), nodes, _fed_nodes(feeder)])
        self.kept: IntArray = kept_nodes(feeder, needed[needed != GROUND])
        self.to_feeder = interpolation(matrices.admittance, self.kept)  # (feeder's nodes, kept)
        self.nodes = len(self.kept) + len(chosen)
        self.voltage_rows: IntArray = np.append(self.kept, np.arange(feeder.state_size, self.size))  # by node

        lever_rows, levers = self._lay_out_levers()
        self.varying_rows: IntArray = np.append(rows[is_wired], lever_rows)
        self.varying_nodes: IntArray = np.append(self.among_kept(nodes[is_wired]), levers)
        self.varying: ComplexArray = np.zeros((periods, len(self.varying_rows)), dtype=complex)
        is_fixed = np.ones(feeder.state_size)
        is_fixed[self.varying_rows] = 0
        fixed = sp.diags_array(is_fixed) @ matrices.expansion @ self.to_feeder
        self.fixed = sp.block_diag([fixed, sp.eye_array(len(chosen))], format="csr") if chosen else fixed.tocsr()

        distinct = settings.T if feeder.switches else settings.T[:1]
        self.norton: ComplexArray = np.zeros((len(distinct), self.size), dtype=complex)  # (periods or 1, state)
        self.norton[:, : feeder.state_size] = [feeder.norton_at(column) for column in distinct]
        self._settings = np.full(settings.shape, np.nan)
        self._slopes = np.zeros((periods, len(self.pulled_rows)), dtype=complex)
        self._bends = np.zeros_like(self._slopes)

    def _lay_out_levers(self) -> tuple[IntArray, IntArray]:
        """Lists the entries of each chosen branch's admittance. Returns each of its currents, with its lever."""
        branches = [self._feeder.branch_of_setting(k) for k in self._chosen]
        self.pulled_rows, nodes = _entries_of(self._feeder, branches)
        self._pulled_nodes = self.among_kept(nodes)
        self._is_pulled = nodes != GROUND
        currents = [self._feeder.currents_of(branch) for branch in branches]
        sizes = np.array([len(rows) for rows in currents], dtype=int)
        levers = len(self.kept) + np.arange(len(branches))
        self._first_entries = np.cumsum(sizes.repeat(sizes)) - sizes.repeat(sizes)  # of each current
        by_entry = levers.repeat(sizes**2)
        partners = np.append(np.where(self._is_pulled, self._pulled_nodes, by_entry), by_entry)
        self.bent_pairs = np.tile(by_entry, 2), partners  # the nodes between which `bends` acts
        return np.concatenate([_NONE, *currents]), levers.repeat(sizes)

    def among_kept(self, nodes: IntArray) -> IntArray:
        return np.where(nodes == GROUND, GROUND, np.searchsorted(self.kept, nodes))

    def move_to(self, settings: RealArray, voltages: ComplexArray) -> None:
        """Refresh `varying`. The voltages are (periods, kept nodes)."""
        feeder = self._feeder
        admittances = len(self._admittance_entries)
        for t in np.flatnonzero((settings != self._settings).any(axis=0)):
            self.varying[t, :admittances] = feeder.entries_at(settings[:, t])[self._admittance_entries]
            if self._chosen:
                derivatives = [feeder.branch_derivatives(settings[:, t], k) for k in self._chosen]
                self._slopes[t] = np.concatenate([first.ravel() for _, first, _ in derivatives])
                self._bends[t] = np.concatenate([second.ravel() for _, _, second in derivatives])
        self._settings = settings
        if self._chosen:
            self._at_entries = voltages[:, self._pulled_nodes] * self._is_pulled
            currents = np.add.reduceat(self._slopes * self._at_entries, self._first_entries, axis=1)
            self.varying[:, admittances:] = currents

    def bends(self, pull: ComplexArray) -> ComplexArray:
        """The second-order terms of Σ Re(conj(pull)·state[pulled_rows]) that come of the levers' admittances."""
        with_voltages = pull.conj() * self._slopes * self._is_pulled
        with_itself = (pull.conj() * self._bends * self._at_entries).real / 2
        return np.hstack([with_voltages, with_itself])


def _branches_of(feeder: Feeder, settings: set[int]) -> list[int]:
    first = feeder.first_switch
    return sorted({feeder.branch_of_setting(k) if k < first else feeder.switches[k - first].branch for k in settings})


def _entries_of(feeder: Feeder, branches: Sequence[int]) -> tuple[IntArray, IntArray]:
    """The row in the state and the node of each entry of these branches' admittance matrices."""
    rows = [_NONE]
    nodes = [_NONE]
    for branch in branches:
        ends = feeder.branches[branch].nodes
        rows.append(feeder.currents_of(branch).repeat(len(ends)))
        nodes.append(np.tile(ends, len(ends)))
    return np.concatenate(rows), np.concatenate(nodes)


def _fed_nodes(feeder: Feeder) -> IntArray:
    """Those of the sources, and any other at which a Norton current can enter."""
    all_closed = np.ones(len(feeder.initial_settings))
    driven = np.flatnonzero(feeder.norton_at(all_closed)[len(feeder.nodes) :])
    return feeder.conductor_nodes[np.append(driven, feeder.conductors_of_kind("grid"))]
