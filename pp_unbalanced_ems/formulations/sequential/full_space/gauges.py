"""The quantities that limits and links look at, with their derivatives by the voltages. Arrays are (periods, ...)."""

import numpy as np
import scipy.sparse as sp

from ....feeder.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ....feeder.quantities import Quantities
from ....solvers.program import entries_of
from .forms import VOLTAGE_ROWS, StateForms, Term
from .state_map import StateMap

_ROUNDING_PU = 1e-6  # a magnitude is sqrt(|φ|² + this²), which takes the corner off a phasor near zero


class Gauges:
    """Call `move_to` first: all else is at that point."""

    def __init__(self, state_map: StateMap, quantities: Quantities) -> None:
        self.count = quantities.count
        self._nodes = state_map.nodes
        self.power_rows = quantities.power_rows
        self.power_weights = sp.csr_array(quantities.power_weights)  # (powers, their conductors)
        self.phasors = StateForms(state_map, quantities.phasors)
        self.power_nodes = StateForms.picking(state_map, quantities.power_nodes)
        self.power_currents = StateForms.picking(state_map, quantities.power_currents)
        reads_a_lever = self.phasors.forms.nodes >= len(state_map.kept)
        # The magnitudes that no lever changes directly
        self.is_plain: BoolArray = np.bincount(self.phasors.owners, reads_a_lever, self.count) == 0
        self.is_plain[self.power_rows] = False

    @property
    def pairs(self) -> list[tuple[StateForms, StateForms]]:
        """The forms that `hessian` joins."""
        return [(self.phasors, self.phasors), (self.power_nodes, self.power_currents)]

    def move_to(self, voltages: ComplexArray) -> None:
        phasors = self.phasors.values(voltages)
        self._sizes = np.sqrt(phasors.real**2 + phasors.imag**2 + _ROUNDING_PU**2)
        self.directions: ComplexArray = phasors * (1 / self._sizes)
        self.conductor_voltages = self.power_nodes.values(voltages)
        self.conductor_currents = self.power_currents.values(voltages)
        flows = self.conductor_voltages * self.conductor_currents.conj()
        self.values: RealArray = self._sizes.copy()
        self.values[:, self.power_rows] = (self.power_weights @ flows.T).real.T

    def nodes_of(self, magnitudes: IntArray) -> IntArray:
        """Those that any of these quantities reads."""
        starts, nodes, _ = self.phasors.forms
        return np.unique(nodes[entries_of(starts, magnitudes)[1]])

    def magnitude_changes(self, steps: ComplexArray, places: IntArray) -> RealArray:
        """Of the magnitudes at these places in the flattened (periods, quantities), to first order."""
        return (self.directions.reshape(-1)[places].conj() * self.phasors.changes_at(steps, places)).real

    def magnitude_gradient(self, weights: RealArray) -> ComplexArray:
        """Of Σ weights·quantities, without the powers."""
        gradient = np.zeros((len(weights), self._nodes), dtype=complex)
        self.phasors.add_gradient(weights * self.directions, gradient)
        return gradient

    def pulls(self, weights: RealArray) -> list[tuple[StateForms, ComplexArray]]:
        """The gradient of Σ weights·quantities by each of the forms."""
        on_powers = self._on_powers(weights)
        return [
            (self.phasors, weights * self.directions),
            (self.power_nodes, on_powers.conj() * self.conductor_currents),
            (self.power_currents, on_powers * self.conductor_voltages),
        ]

    def hessian(self, weights: RealArray, stiffness: RealArray) -> list[Term]:
        """Of Σ weights·quantities + Σ ½·stiffness·(the change in each magnitude)²."""
        sideways = weights / self._sizes
        along = (stiffness - sideways) / 2 * self.directions
        on_powers = self._on_powers(weights).conj()
        return [
            Term.symmetric(self.phasors, sideways + along * self.directions.conj(), along * self.directions),
            Term(self.power_nodes, self.power_currents, on_powers, 0 * on_powers[:1], VOLTAGE_ROWS),
        ]

    def _on_powers(self, weights: RealArray) -> ComplexArray:
        """The weight of the complex power into each conductor."""
        return (self.power_weights.T @ weights[:, self.power_rows].T).T


class Slopes:
    """The gradients of some quantities, each in its own period, as entries on `nodes` that belong to `owners`."""

    def __init__(self, gauges: Gauges, quantities: IntArray, periods: IntArray) -> None:
        self._gauges = gauges
        self._quantities = quantities
        self._periods = periods
        self.is_power: BoolArray = np.isin(quantities, gauges.power_rows)
        powers = np.flatnonzero(self.is_power)
        # A power is a sum with a term for each of its conductors.
        rows = np.searchsorted(gauges.power_rows, quantities[powers])
        term_powers, terms = entries_of(gauges.power_weights.indptr, rows)
        term_owners = powers[term_powers]
        self._term_weights = gauges.power_weights.data[terms]
        self._term_places = periods[term_owners], gauges.power_weights.indices[terms]

        self._parts = []
        owners = []
        nodes = []
        for forms, chosen, chosen_owners in (
            (gauges.phasors, quantities, np.arange(len(quantities))),
            (gauges.power_nodes, self._term_places[1], term_owners),
            (gauges.power_currents, self._term_places[1], term_owners),
        ):
            which, entries = entries_of(forms.forms.starts, chosen)
            owners.append(chosen_owners[which])
            nodes.append(forms.forms.nodes[entries])
            self._parts.append((forms.forms.weights, periods[owners[-1]] % len(forms.forms.weights), entries, which))
        self.owners: IntArray = np.concatenate(owners)
        self.nodes: IntArray = np.concatenate(nodes)

    def values(self) -> ComplexArray:
        gauges = self._gauges
        pulls = (
            gauges.directions[self._periods, self._quantities],
            self._term_weights.conj() * gauges.conductor_currents[self._term_places],
            self._term_weights * gauges.conductor_voltages[self._term_places],
        )
        parts = zip(self._parts, pulls, strict=True)
        return np.concatenate(
            [weights[t, entries].conj() * pull[which] for (weights, t, entries, which), pull in parts]
        )
