"""The sources and switches that islands add to a feeder."""

from collections.abc import Sequence

import numpy as np

from ...feeder import topology
from ...feeder.arrays import ComplexArray, IntArray, RealArray
from ...feeder.elements import Branch, Switch
from ...feeder.islands import FormedIsland
from ...feeder.network import Feeder
from ...feeder.powerflow import PowerFlow
from ...feeder.quantities import Quantities
from ...feeder.settling import Controls

_SAG_PU = 1e-7  # of a former's voltage at its rating: a stiffer source would drown its own current in rounding
_TRACE_PU = 1e-6  # holds the common voltage of a section that an opening leaves without ground


def source_branch(name: str, nodes: IntArray, voltages_pu: ComplexArray, rating_pu: float, amps: float) -> Branch:
    """A stiff source between the phases and the star points in `nodes`. `amps` is its base current."""
    admittance = -1j * rating_pu / _SAG_PU
    matrix = np.kron([[1, -1], [-1, 1]], admittance * np.eye(len(voltages_pu)))
    norton = admittance * np.append(voltages_pu, -voltages_pu)
    each = np.ones(len(nodes))
    return Branch(name, "former", nodes, matrix, amps * each, np.inf * each, 2, norton)


def with_islands(feeder: Feeder, islands: Sequence[FormedIsland]) -> tuple[Feeder, RealArray]:
    """The feeder with the islands' sources and switches, and the (switches, periods) states of those."""
    opened = sorted({branch for island in islands for branch in island.opened})
    switches = [Switch(k, True, _trace(feeder.branches[k])) for k in opened]
    closed = [~np.any([island.islanded for island in islands if k in island.opened], axis=0) for k in opened]
    for k, island in enumerate(islands, len(feeder.branches)):
        switches.append(Switch(k, False, 0 * island.source.admittance))
        closed.append(island.islanded)
    branches = [*feeder.branches, *(island.source for island in islands)]
    switched = Feeder(feeder.nodes, branches, feeder.loads, feeder.taps, feeder.capacitors, switches)
    # Which nodes have ground differs between the states. A node counts as ungrounded if it ever is.
    switched.ungrounded = feeder.ungrounded.copy()
    states = np.array(closed, dtype=float)
    for state in np.unique(states, axis=1).T:
        out = {switch.branch for switch, on in zip(switches, state, strict=True) if not on}
        working = [branch for k, branch in enumerate(branches) if k not in out]
        switched.ungrounded |= topology.ungrounded(feeder.nodes, working) & feeder.live
    return switched, states


def fed_from_behind(feeder: Feeder, controls: Controls, settings: RealArray) -> frozenset[str]:
    """The regulators whose taps no longer move the voltage that they sense. Left on, they would run to a stop."""
    flow = PowerFlow(feeder)
    sensors = Quantities(feeder, controls.sensors)

    def moves(start: RealArray, setting: int, watched: Sequence[int]) -> float:
        pair = np.column_stack([start, start])
        pair[setting, 1] *= 1.01
        voltages = np.column_stack([flow.matrices(column.copy()).open_circuit for column in pair.T])
        values = sensors.of(flow.states(voltages, pair))[list(watched)]
        return float(np.abs(values[:, 1] - values[:, 0]).max())

    return frozenset(
        regulator.name
        for regulator in controls.regulators
        if moves(settings, regulator.setting, regulator.voltages)
        < 0.3 * moves(feeder.initial_settings, regulator.setting, regulator.voltages)
    )


def _trace(branch: Branch) -> ComplexArray:
    """Equal entries among the phases of each three-phase terminal: balanced voltages drive nothing through them."""
    width = len(branch.nodes) // branch.terminals
    phases = 1.0 * (np.arange(width) < 3) * (width >= 3)
    return np.kron(np.eye(branch.terminals), np.outer(phases, phases)) * (-1j * _TRACE_PU)
