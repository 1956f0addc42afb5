"""Islands as OpenDSS commands. Conductors are opened, and nothing is disabled, so that the nodes keep their numbers."""

from collections.abc import Callable, Iterable

import numpy as np

from ...feeder.arrays import BASE_KVA, GROUND
from ...feeder.elements import Branch
from ...feeder.islands import FormedIsland, Islanding
from ...feeder.network import Feeder
from .syntax import Value, command

_OPEN_PU = 1e-9


class IslandCommands:
    """Remembers how it has left the circuit. `name(kind, wanted)` gives a free name for a new element."""

    def __init__(self, feeder: Feeder, islanding: Islanding, name: Callable[[str, str], str], acting: bool) -> None:
        self._feeder = feeder
        self._islanding = islanding
        self._acting = acting
        self.sources = [name("vsource", island.former) for island in islanding.islands]
        self._open: set[int] = set()
        self._forming: dict[str, bool] = {}
        self._blocked: frozenset[str] = frozenset()

    def setup(self, present: frozenset[str] | set[str]) -> list[str]:
        return [
            command(element, self._source(island), "edit" if element in present else "new")
            for element, island in zip(self.sources, self._islanding.islands, strict=True)
        ]

    def blocked(self, period: int) -> frozenset[str]:
        return self._islanding.blocked_at(period) if self._acting else frozenset()

    def moves(self, period: int) -> list[str]:
        """What changes since the period that was written last."""
        commands = []
        opened = self._islanding.opened_at(period)
        blocked = self.blocked(period)
        for k in sorted(opened ^ self._open):
            branch = self._feeder.branches[k]
            verb = "open" if k in opened else "close"
            commands += [switching(branch.name, place, verb) for place in _places(branch)]
        for element, island in zip(self.sources, self._islanding.islands, strict=True):
            if self._forming.get(element) != (forming := bool(island.islanded[period])):
                commands.append(switching(element, (1,), "close" if forming else "open"))
                self._forming[element] = forming
        commands += [command(name, {"enabled": "no"}) for name in sorted(blocked - self._blocked)]
        commands += [command(name, {"enabled": "yes"}) for name in sorted(self._blocked - blocked)]
        self._open = opened
        self._blocked = blocked
        return commands

    def opened(self, period: int) -> dict[str, list[str]]:
        """By element, where it is open in this period: "1" is a terminal, and "1.3" its third conductor."""
        branches = [self._feeder.branches[k] for k in sorted(self._islanding.opened_at(period))]
        return {branch.name: [".".join(map(str, place)) for place in _places(branch)] for branch in branches}

    def _source(self, island: FormedIsland) -> dict[str, Value]:
        nodes = self._feeder.nodes
        count = len(island.phases)
        bus = nodes.bus[island.phases[0]]
        base_volts = float(nodes.base_volts[island.phases[0]])
        numbers = ["0" if node == GROUND else str(nodes.number[node]) for node in island.source.nodes]
        ohms = island.impedance_pu * base_volts**2 / (1e3 * BASE_KVA)
        return {
            "phases": count,
            "bus1": ".".join([bus, *numbers[:count]]),
            "bus2": ".".join([bus, *numbers[count:]]),
            "basekv": base_volts / 1e3 * (2 * float(np.sin(np.pi / count)) if count > 1 else 1.0),
            "pu": float(abs(island.voltages_pu[0])),
            "angle": float(np.angle(island.voltages_pu[0], deg=True)),
            **{key: [ohms.real + 0.0, ohms.imag] for key in ("z1", "z0", "z2")},
            "enabled": "yes",
        }


def switching(element: str, place: Iterable[int], verb: str) -> str:
    return command(element, dict(zip(("term", "cond"), place, strict=False)), verb)


def _places(branch: Branch) -> list[tuple[int, ...]]:
    """The whole terminals, or else the terminals and conductors, that the circuit has closed. They count from 1."""
    closed = (np.abs(branch.admittance.diagonal()) > _OPEN_PU).reshape(branch.terminals, -1)
    if branch.kind != "transformer" and closed.all():
        return [(terminal + 1,) for terminal in range(branch.terminals)]
    return [tuple(place) for place in (np.argwhere(closed) + 1).tolist()]
