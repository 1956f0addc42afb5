"""A study's devices and grids: those of the network, amended and added to by name."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..devices.amending import amended, complete, of_same_kind
from ..devices.base import Device
from ..devices.grid import Grid
from ..devices.kinds import KINDS, is_device
from ..devices.placement import Placed
from ..errors import InputError, suggest
from ..feeder.arrays import IntArray
from ..feeder.terminals import connect
from ..parameters import Parameters
from ..simulators.base import Simulator


def devices_of_kind(kind: str, entries: Any) -> list[Parameters]:
    """From the value of a study's key: a list of tables, or of devices."""
    listed = [entries] if isinstance(entries, Mapping | Parameters) else entries
    if not isinstance(listed, list | tuple) or not all(isinstance(entry, Mapping | Parameters) for entry in listed):
        raise InputError(f"{kind} must be a list of tables, such as [[{kind}]] in a study file.")
    return [KINDS[kind](**entry) if isinstance(entry, Mapping) else entry for entry in listed]


@dataclass(frozen=True)
class Fleet:
    placed: Mapping[str, Placed]  # by name in lower case
    named: frozenset[str] = frozenset()  # those of them that the study has named

    def adding(self, devices: Sequence[object], simulator: Simulator, taken: Collection[str]) -> "Fleet":
        """`taken` are the grids' names, in lower case."""
        placed = dict(self.placed)
        named = set(self.named)
        by_element = {unit.element: name for name, unit in placed.items()}
        for device in devices:
            if not is_device(device):
                raise InputError(f"A study takes devices, such as ems.Storage(...), not a {type(device).__name__}.")
            key = device.name.lower()
            key = by_element.get(f"{device.kind}.{key}", key)
            key = by_element.get(key, key)
            if key in named or key in taken:
                raise device.refuse("the study already has something of that name.")
            placed[key] = _amend(placed[key], device, simulator) if key in placed else _place(device, simulator)
            named.add(key)
        return Fleet(placed, frozenset(named))


def _place(device: Device, simulator: Simulator) -> Placed:
    if device.bus is None:
        hint = suggest(device.name, [unit.name for unit in simulator.units])
        raise device.refuse(f"bus is missing, and the network has no device of that name.{hint}")
    complete(device)
    bus = str(device.bus)
    pairs = _pairs(device, bus, device.connection, simulator)
    return Placed(device, pairs, shown_bus=simulator.shown_bus(bus.partition(".")[0]))


def _amend(unit: Placed, change: Device, simulator: Simulator) -> Placed:
    existing = of_same_kind(unit.device, change, str(unit.element))
    if change.bus is not None or change.connection is not None:
        pairs = _pairs(
            change, str(change.bus or existing.bus or ""), change.connection or existing.connection, simulator
        )
        if not np.array_equal(np.unique(pairs), np.unique(unit.pairs)):
            raise change.refuse(f'the network has it at bus "{existing.bus}", and a study cannot move or reconnect it.')
    return replace(unit, device=amended(existing, change, str(unit.element)))


def _pairs(device: Device, bus: str, connection: str | None, simulator: Simulator) -> IntArray:
    name, dot, phases = bus.partition(".")
    return connect(simulator.feeder, simulator.find_bus(name) + dot + phases, connection, device.title)


def merge_grids(of_network: Sequence[Grid], given: Sequence[Grid]) -> list[Grid]:
    """The study's keys over the network's. A price from the study takes the place of the network's cost curve."""

    def changed(grid: Grid, change: Grid) -> Grid:
        dropped = {"cost_curve": None} if "price" in change.given() else {}
        return grid.replace(**{**dropped, **change.given()})

    grids = list(of_network)
    for change in given:
        matches = [k for k, grid in enumerate(grids[: len(of_network)]) if change.source in (None, grid.source)]
        if change.source is None and len(matches) > 1 and set(change.given()) - {"price", "co2_kg_per_kwh"}:
            raise change.refuse("the network prices or limits each of its sources by itself, so say which with source.")
        for k in matches:
            grids[k] = changed(grids[k], change)
        if not matches:
            grids.append(
                change if change.source is None else change.replace(**{"name": change.source, **change.given()})
            )
    for key, values in (("name", [grid.name for grid in grids]), ("source", [grid.source for grid in grids])):
        if len({str(value).lower() for value in values}) < len(grids):
            raise InputError(f"grid: two of them have the same {key}.")
    return grids or [Grid()]
