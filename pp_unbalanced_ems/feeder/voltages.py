"""The voltages that limits and comparisons look at."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from .arrays import BoolArray, ComplexArray, RealArray
from .elements import NEUTRAL
from .network import Feeder
from .powerflow import PowerFlow
from .quantities import Magnitude, Quantities

_PHASES = (1, 2, 3)
_DEAD_PU = 0.1  # a phase that stays below this without load is a spare or a grounded conductor
_ODD_PU = 0.15  # this far from 1 without load, a voltage may be an induced one

Derived = TypeVar("Derived")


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
    voltages = []
    names = feeder.nodes.phase
    live = feeder.live.tolist()
    ungrounded = feeder.ungrounded.tolist()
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


def _once_for_each(derive: Callable[[Feeder], Derived]) -> Callable[[Feeder], Derived]:
    """Limits, validation and the report all ask. The answer goes with its feeder, and is not pickled with it."""
    known: WeakKeyDictionary[Feeder, Derived] = WeakKeyDictionary()

    @wraps(derive)
    def remembered(feeder: Feeder) -> Derived:
        if feeder not in known:
            known[feeder] = derive(feeder)
        return known[feeder]

    return remembered


@_once_for_each
def voltage_view(feeder: Feeder) -> VoltageView:
    return VoltageView(feeder)


@_once_for_each
def energised_phases(feeder: Feeder) -> BoolArray:
    """Which of the voltages in the feeder's view carry a phase voltage at no load."""
    view = voltage_view(feeder)
    nodes_pu = PowerFlow(feeder).matrices(feeder.initial_settings).open_circuit
    magnitudes = view.magnitudes(nodes_pu)
    energised = magnitudes > _DEAD_PU
    for k in np.flatnonzero(energised & (np.abs(magnitudes - 1) > _ODD_PU)).tolist():
        voltage = view.voltages[k]
        nodes = feeder.nodes.by_bus[voltage.bus]
        phases = [nodes[1 + "abc".index(letter)] for letter in voltage.phase.removesuffix("n")]
        # Where several circuits share a bus, node 4 is a phase of the second.
        no_neutral = voltage.phase.endswith("n") and abs(nodes_pu[nodes[NEUTRAL]]) > 1 - _ODD_PU
        energised[k] = feeder.wired[phases].all() and not no_neutral
    return energised
