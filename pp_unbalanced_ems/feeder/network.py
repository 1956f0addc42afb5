"""The feeder: nodes, branches and loads, and their matrices at any tap and capacitor settings."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from . import topology
from .arrays import GROUND, BoolArray, ComplexArray, IntArray, Pattern, RealArray
from .elements import Branch, CapacitorBank, Held, Nodes, Switch, Tap
from .loads import LoadSet


class Feeder:
    """A multi-phase network in per unit.

    Its *state* is the voltage of every node followed by the current into every conductor of every branch.
    Its *settings* are the ratio of every tap and the steps in service of every capacitor bank, followed by
    the state of every switch. No state of the switches may leave a live node without a source.
    """

    held: Held | None = None

    def __init__(
        self,
        nodes: Nodes,
        branches: Sequence[Branch],
        loads: LoadSet,
        taps: Sequence[Tap] = (),
        capacitors: Sequence[CapacitorBank] = (),
        switches: Sequence[Switch] = (),
    ) -> None:
        self.nodes = nodes
        self.branches = branches
        self.loads = loads
        self.taps = taps
        self.capacitors = capacitors
        self.switches = switches
        self.first_switch = len(taps) + len(capacitors)
        initial = [tap.initial_pu for tap in taps] + [bank.initial_steps for bank in capacitors]
        self.initial_settings: RealArray = np.array([*initial, *(s.initially_closed for s in switches)], dtype=float)
        n = len(nodes)
        sizes = np.array([len(branch.nodes) for branch in branches])
        self.first_conductor: IntArray = np.append(0, np.cumsum(sizes))  # (branches + 1,)
        self.conductor_nodes: IntArray = np.concatenate([branch.nodes for branch in branches])
        self.conductor_branch: IntArray = np.repeat(np.arange(len(branches)), sizes)
        self.base_amps: RealArray = np.concatenate([branch.base_amps for branch in branches])
        self.rated_pu: RealArray = np.concatenate([branch.rated_amps for branch in branches]) / self.base_amps
        self.state_size = n + len(self.conductor_nodes)
        self._norton: ComplexArray = np.zeros(self.state_size, dtype=complex)  # with every switch closed
        for k, branch in enumerate(branches):
            if branch.norton is not None:
                self._norton[self.currents_of(k)] = branch.norton
        self.norton = self.norton_at(self.initial_settings)

        self._entries = np.concatenate([branch.admittance.ravel() for branch in branches])
        self._first_entry = np.append(0, np.cumsum(sizes**2))
        owner = np.repeat(np.arange(len(branches)), sizes**2)
        row, column = np.divmod(np.arange(len(owner)) - self._first_entry[owner], sizes[owner])
        row = row + self.first_conductor[owner]
        column = self.conductor_nodes[column + self.first_conductor[owner]]
        diagonal = np.arange(n)
        self.pattern = Pattern(np.append(self.conductor_nodes[row], diagonal), np.append(column, diagonal), (n, n))
        self._expansion = Pattern(np.append(n + row, diagonal), np.append(column, diagonal), (self.state_size, n))
        conductors = np.arange(n, self.state_size)
        # (nodes, state): sums the conductors' currents at each node
        self.gather = Pattern(self.conductor_nodes, conductors, (n, self.state_size)).matrix(np.ones(len(conductors)))

        bare = self.pattern.matrix(np.append(self._entries, np.zeros(n)))
        sources = self.conductor_nodes[self.conductors_of_kind("grid")]
        self.live: BoolArray = topology.reached(bare, sources, loads.pairs)
        self.ungrounded: BoolArray = topology.ungrounded(nodes, branches) & self.live
        # A star point that only loads touch
        self.dangling: BoolArray = self.live & ~topology.reached(bare, sources, loads.pairs[:0])

    @cached_property
    def wired(self) -> BoolArray:
        """The nodes that conductors and windings lead to from a source."""
        return topology.wired(self.nodes, self.branches)

    @property
    def transformer_taps(self) -> Sequence[Tap]:
        """Those of sources come after them."""
        return [tap for tap in self.taps if not tap.of_source]

    def currents_of(self, branch: int) -> IntArray:
        """Where the branch's conductor currents stand in the state."""
        return len(self.nodes) + np.arange(self.first_conductor[branch], self.first_conductor[branch + 1])

    def conductors_of_kind(self, *kinds: str) -> IntArray:
        """The conductors of such branches, except those that end at ground."""
        chosen = np.array([branch.kind in kinds for branch in self.branches])
        return np.flatnonzero(chosen[self.conductor_branch] & (self.conductor_nodes != GROUND))

    def branch_of_setting(self, k: int) -> int:
        """Of a tap or a capacitor bank."""
        return self.taps[k].branch if k < len(self.taps) else self.capacitors[k - len(self.taps)].branch

    def open_switches(self, settings: RealArray) -> list[Switch]:
        return [switch for switch, on in zip(self.switches, settings[self.first_switch :], strict=True) if not on]

    def norton_at(self, settings: RealArray) -> ComplexArray:
        """state = expansion @ v - norton. The attribute `norton` holds at the initial settings only."""
        norton = self._norton.copy() if self.switches else self._norton
        for switch in self.open_switches(settings):
            norton[self.currents_of(switch.branch)] = 0
        return norton

    def admittance(self, settings: RealArray) -> sp.csc_array:
        """The nodal admittance matrix without loads. Dead nodes are tied to ground to keep it regular."""
        return self.pattern.matrix(np.append(self.entries_at(settings), ~self.live))

    def expansion(self, settings: RealArray) -> sp.csr_array:
        """The (state, nodes) matrix from node voltages to the state."""
        return self._expansion.matrix(np.append(self.entries_at(settings), np.ones(len(self.nodes)))).tocsr()

    def branch_derivatives(self, settings: RealArray, k: int) -> tuple[int, ComplexArray, ComplexArray]:
        """The branch that setting k changes, and the first and second derivatives of its admittance."""
        for switch in self.open_switches(settings):
            if switch.branch == self.branch_of_setting(k):
                return switch.branch, 0 * switch.open_admittance, 0 * switch.open_admittance
        if k >= len(self.taps):
            bank = self.capacitors[k - len(self.taps)]
            step = np.diff(bank.admittances, axis=0)[min(int(settings[k]), bank.steps - 1)]
            return bank.branch, step, np.zeros_like(step)
        tap = self.taps[k]
        power = np.add.outer(1.0 * tap.conductors, tap.conductors)  # of 1/ratio in each entry
        first = -self._tapped_admittance(tap, settings) * power / settings[k]
        return tap.branch, first, -first * (power + 1) / settings[k]

    def entries_of(self, branch: int) -> IntArray:
        """Where the branch's admittance matrix stands in `entries_at`."""
        return np.arange(self._first_entry[branch], self._first_entry[branch + 1])

    def entries_at(self, settings: RealArray) -> ComplexArray:
        """The admittance matrices of all branches, row after row."""
        entries = self._entries.copy()
        for k in np.flatnonzero((settings != self.initial_settings)[: self.first_switch]).tolist():
            if k < len(self.taps):
                tap = self.taps[k]
                branch = tap.branch
                admittance = tap.untapped + self._tapped_admittance(tap, settings)
            else:
                # An optimiser passes through fractions of a step.
                bank = self.capacitors[k - len(self.taps)]
                below = min(int(settings[k]), bank.steps - 1)
                part = settings[k] - below
                branch = bank.branch
                admittance = np.tensordot([1 - part, part], bank.admittances[below : below + 2], 1)
            entries[self._first_entry[branch] : self._first_entry[branch + 1]] = admittance.ravel()
        for switch in self.open_switches(settings):
            first, end = self._first_entry[switch.branch : switch.branch + 2]
            entries[first:end] = switch.open_admittance.ravel()
        return entries

    def _tapped_admittance(self, tap: Tap, settings: RealArray) -> ComplexArray:
        """A tap is an ideal transformer: it divides its winding's rows and columns by the ratio."""
        scale = np.ones(len(tap.conductors))
        for other, ratio_pu in zip(self.taps, settings, strict=False):
            if other.branch == tap.branch:
                scale[other.conductors] = other.initial_pu / ratio_pu
        return (self.branches[tap.branch].admittance - tap.untapped) * np.outer(scale, scale)
