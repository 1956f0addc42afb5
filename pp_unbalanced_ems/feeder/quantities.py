"""Real quantities of a feeder's state: all that limits, costs and controls look at."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .arrays import BASE_KVA, ComplexArray, IntArray, RealArray
from .network import Feeder


@dataclass(frozen=True)
class Magnitude:
    """|Σ weights·state[at]|: a voltage, a current, or a regulator's compensated voltage. Ground is left out."""

    at: Sequence[int]
    weights: Sequence[complex]


@dataclass(frozen=True)
class Power:
    """Re(weight·S), where S is the power that flows into some conductors."""

    conductors: IntArray
    weight: complex


Quantity = Magnitude | Power


def power_into_kva(feeder: Feeder, conductors: IntArray, states: ComplexArray) -> ComplexArray:
    """The power that flows into some conductors, in each of these (state, periods)."""
    conductors = conductors[feeder.conductor_nodes[conductors] >= 0]
    currents = states[len(feeder.nodes) + conductors]
    return BASE_KVA * (states[feeder.conductor_nodes[conductors]] * currents.conj()).sum(axis=0)


class Quantities:
    """A list of quantities, compiled to matrices on the state."""

    def __init__(self, feeder: Feeder, quantities: Sequence[Quantity]) -> None:
        self.count = len(quantities)
        terms = [
            (row, at, weight)
            for row, quantity in enumerate(quantities)
            if isinstance(quantity, Magnitude)
            for at, weight in zip(quantity.at, quantity.weights, strict=True)
            if at >= 0
        ]
        rows, columns, weights = zip(*terms, strict=True) if terms else ((), (), ())
        # (quantities, state); the rows of powers are empty
        self.phasors = sp.csr_array((weights, (rows, columns)), shape=(self.count, feeder.state_size), dtype=complex)

        powers = {row: quantity for row, quantity in enumerate(quantities) if isinstance(quantity, Power)}
        self.power_rows: IntArray = np.array(list(powers), dtype=int)
        conductors = np.unique(np.concatenate([np.zeros(0, int), *(power.conductors for power in powers.values())]))
        conductors = conductors[feeder.conductor_nodes[conductors] >= 0]
        self.power_nodes: IntArray = feeder.conductor_nodes[conductors]
        self.power_currents: IntArray = len(feeder.nodes) + conductors
        self.power_weights: ComplexArray = np.array(  # (powers, their conductors)
            [power.weight * np.isin(conductors, power.conductors) for power in powers.values()], dtype=complex
        ).reshape(len(powers), len(conductors))

    @cached_property
    def reads(self) -> sp.csr_array:
        """The phasors and then the powers' currents, as rows on the state."""
        count = len(self.power_currents)
        currents = sp.csr_array(
            (np.ones(count), self.power_currents, np.arange(count + 1)), (count, self.phasors.shape[1])
        )
        return sp.vstack([self.phasors, currents], format="csr")

    def of(self, states: ComplexArray) -> RealArray:
        """The (quantities, periods) values."""
        values = np.abs(self.phasors @ states)
        flows = states[self.power_nodes] * states[self.power_currents].conj()
        values[self.power_rows] = (self.power_weights @ flows).real
        return values
