"""The voltages that limits and comparisons look at."""

import math
from dataclasses import dataclass

import numpy as np

from .arrays import ComplexArray, RealArray
from .elements import NEUTRAL
from .network import Feeder
from .quantities import Magnitude, Quantities

_PHASES = (1, 2, 3)


@dataclass(frozen=True)
class Voltage:
    bus: str
    phase: str  # "a" to ground, "an" to the neutral, "ab" between phases
    quantity: Magnitude


def between(first: int, second: int) -> Magnitude:
    """The voltage between two phases, in per unit of the line-to-line base."""
    return Magnitude((first, second), (1 / math.sqrt(3), -1 / math.sqrt(3)))


def phase_voltages(feeder: Feeder) -> list[Voltage]:
    """Each live phase to ground, and to the neutral if it has one; between phases where ground means nothing."""
    voltages, names = [], feeder.nodes.phase
    live, ungrounded = feeder.live.tolist(), feeder.ungrounded.tolist()
    for bus, nodes in feeder.nodes.by_bus.items():
        phases = [nodes[number] for number in _PHASES if number in nodes and live[nodes[number]]]
        if phases and ungrounded[phases[0]]:
            pairs = zip(phases, phases[1:] + phases[: max(len(phases) - 2, 0)], strict=False)
            voltages += [Voltage(bus, names[a] + names[b], between(a, b)) for a, b in pairs]
        else:
            voltages += [Voltage(bus, names[node], Magnitude((node,), (1.0,))) for node in phases]
        if NEUTRAL in nodes and live[neutral := nodes[NEUTRAL]]:
            voltages += [Voltage(bus, names[node] + "n", Magnitude((node, neutral), (1.0, -1.0))) for node in phases]
    return voltages


class VoltageView:
    """Evaluates `phase_voltages`, and compares two solutions on them and on every other grounded node."""

    def __init__(self, feeder: Feeder) -> None:
        self.voltages = phase_voltages(feeder)
        self._matrix = Quantities(feeder, [voltage.quantity for voltage in self.voltages]).phasors[
            :, : len(feeder.nodes)
        ]
        self._grounded = np.flatnonzero(feeder.live & ~feeder.ungrounded)

    def magnitudes(self, node_voltages: ComplexArray) -> RealArray:
        return np.abs(self._matrix @ node_voltages)

    def distance_pu(self, ours: ComplexArray, theirs: ComplexArray) -> RealArray:
        """The largest difference in magnitude, in each period."""
        on_phases = np.abs(self.magnitudes(ours) - self.magnitudes(theirs)).max(axis=0, initial=0)
        on_nodes = np.abs(np.abs(ours[self._grounded]) - np.abs(theirs[self._grounded])).max(axis=0, initial=0)
        return np.maximum(on_phases, on_nodes)
