"""Islands: some branches open, and a grid-forming device becomes the voltage source behind them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from . import topology
from .arrays import GROUND, BoolArray, ComplexArray, IntArray, RealArray
from .elements import Branch, Switch
from .network import Feeder
from .powerflow import PowerFlow
from .quantities import Quantities
from .settling import Controls

_SAG_PU = 1e-7  # of a former's voltage at its rating: a stiffer source would drown its own current in rounding
_TRACE_PU = 1e-6  # holds the common voltage of a section that an opening leaves without ground


@dataclass(frozen=True)
class FormedIsland:
    former: str  # the device's name
    phase_kva: float  # its rating on each phase
    source: Branch  # stands for it while islanded; the first terminal's conductors are its phases
    conductors: IntArray  # those of `source` in the feeder
    opened: Sequence[int]  # branches
    islanded: BoolArray  # (periods,)

    @property
    def phases(self) -> IntArray:
        return self.source.nodes[: len(self.conductors) // 2]

    @property
    def impedance_pu(self) -> complex:
        return complex(1 / self.source.admittance[0, 0])

    @property
    def voltages_pu(self) -> ComplexArray:
        assert self.source.norton is not None
        return self.source.norton[: len(self.phases)] * self.impedance_pu


@dataclass(frozen=True)
class Islanding:
    """A study's islands, and the (switches, periods) states that they give the feeder."""

    islands: Sequence[FormedIsland] = ()
    closed: RealArray = field(default_factory=lambda: np.zeros((0, 0)))
    blocked: Mapping[tuple[float, ...], frozenset[str]] = field(default_factory=dict)  # as in `Controls`

    def __bool__(self) -> bool:
        return bool(self.islands)

    def since(self, period: int) -> "Islanding":
        """With that period as its first."""
        islands = [replace(island, islanded=island.islanded[period:]) for island in self.islands]
        return replace(self, islands=islands, closed=self.closed[:, period:])

    def settings(self, start: Sequence[float], periods: slice) -> RealArray:
        """The (settings, periods) that keep the taps and capacitors as at the `start`."""
        settings = np.tile(np.array(start, dtype=float)[:, None], periods.stop - periods.start)
        if self.islands:
            settings[-len(self.closed) :] = self.closed[:, periods]
        return settings

    def opened_at(self, period: int) -> set[int]:
        return {branch for island in self.islands if island.islanded[period] for branch in island.opened}

    def blocked_at(self, period: int) -> frozenset[str]:
        return self.blocked.get(tuple(self.closed[:, period].tolist()), frozenset()) if self.islands else frozenset()

    def forming(self, device: str, periods: slice) -> BoolArray:
        """The periods in which a device forms an island."""
        own = [island.islanded[periods] for island in self.islands if island.former == device]
        return np.any([np.zeros(periods.stop - periods.start, dtype=bool), *own], axis=0)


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


def fed_by(feeder: Feeder, settings: RealArray) -> dict[int, BoolArray]:
    """For each source that is in service, by branch: the nodes that it reaches."""
    out = {switch.branch for switch in feeder.open_switches(settings)}
    admittance = feeder.admittance(settings)
    return {
        k: topology.reached(admittance, branch.nodes[branch.nodes != GROUND], feeder.loads.pairs)
        for k, branch in enumerate(feeder.branches)
        if branch.kind in ("grid", "former") and k not in out
    }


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
