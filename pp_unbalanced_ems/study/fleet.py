"""A study's devices and grids: those of the network, amended and added to by name."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..devices.appliance import Appliance
from ..devices.base import Device
from ..devices.flexible import Shiftable
from ..devices.generator import Generator
from ..devices.grid import Grid
from ..devices.placement import Placed
from ..devices.renewables import PV, Wind
from ..devices.shedding import Shedding
from ..devices.statcom import Statcom
from ..devices.storage import Storage
from ..errors import InputError, suggest
from ..feeder.terminals import connect
from ..model.shedding import Sheddable, find_loads
from ..simulators.base import Simulator

KINDS: dict[str, type[Device | Shedding]] = {
    kind.kind: kind for kind in (Generator, Storage, PV, Wind, Statcom, Appliance, Shiftable, Shedding)
}
_RATINGS = ("kva", "kw", "kwh", "charge_kw", "discharge_kw")


def devices_of_kind(kind: str, entries: Any) -> list[Device | Shedding]:
    """From the value of a study's key: a list of tables, or of devices."""
    known = Mapping | Device | Shedding
    listed = [entries] if isinstance(entries, known) else entries
    if not isinstance(listed, list | tuple) or not all(isinstance(entry, known) for entry in listed):
        raise InputError(f"{kind} must be a list of tables, such as [[{kind}]] in a study file.")
    return [KINDS[kind](**entry) if isinstance(entry, Mapping) else entry for entry in listed]


class Fleet:
    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._placed = {unit.device.name.lower(): unit for unit in simulator.units}
        self._named: set[str] = set()  # by the study
        self.shedding: list[Sheddable] = []

    @property
    def placed(self) -> list[Placed]:
        return list(self._placed.values())

    def holding(self, placed: Sequence[Placed]) -> "Fleet":
        """A copy with these in the place of its devices, one for one."""
        fleet = copy.copy(self)
        fleet._placed = dict(zip(self._placed, placed, strict=True))
        return fleet

    def add(self, devices: Sequence[Device | Shedding], taken: Sequence[str]) -> None:
        """All of them, or none. `taken` are the grids' names."""
        placed = dict(self._placed)
        named = set(self._named)
        schemes = [own.scheme for own in self.shedding]
        by_element = {unit.element: name for name, unit in placed.items()}
        for device in devices:
            if isinstance(device, Shedding):
                if device.name.lower() in (*placed, *named, *map(str.lower, taken)):
                    raise device.refuse("the study already has something of that name.")
                named.add(device.name.lower())
                schemes.append(device)
                continue
            if not isinstance(device, Device):
                raise InputError(f"A study takes devices, such as ems.Storage(...), not a {type(device).__name__}.")
            key = device.name.lower()
            key = by_element.get(f"{device.kind}.{key}", key)
            key = by_element.get(key, key)
            if key in named or key in map(str.lower, taken):
                raise device.refuse("the study already has something of that name.")
            placed[key] = self._amend(placed[key], device) if key in placed else self._place(device)
            named.add(key)
        if len(schemes) > len(self.shedding):
            self.shedding = find_loads(schemes, self._simulator.feeder, self._simulator.find_bus)
        self._placed = placed
        self._named = named

    def _place(self, device: Device) -> Placed:
        if device.bus is None:
            others = [unit.device.name for unit in self._simulator.units]
            raise device.refuse(
                f"bus is missing, and the network has no device of that name.{suggest(device.name, others)}"
            )
        _check_complete(device)
        shown_bus = self._simulator.shown_bus(device.bus.partition(".")[0])
        return Placed(device, self._pairs(device, device.bus, device.connection), shown_bus=shown_bus)

    def _amend(self, unit: Placed, device: Device) -> Placed:
        own = unit.device
        given = device.given()
        if isinstance(device, Generator) and hasattr(own, "as_generator") and not str(unit.element).startswith("load"):
            own = own.as_generator(device.kva)
        if own.kind != device.kind and (own.kind, device.kind) != ("generator", "wind"):
            raise device.refuse(f"the network's {unit.element} has that name. Choose another, or make it a {own.kind}.")
        if device.bus is not None or device.connection is not None:
            pairs = self._pairs(device, device.bus or own.bus or "", device.connection or own.connection)
            if not np.array_equal(np.unique(pairs), np.unique(unit.pairs)):
                raise device.refuse(f'the network has it at bus "{own.bus}", and a study cannot move or reconnect it.')
        for key in _RATINGS:
            if (given.get(key) or 0) > (rating := getattr(own, key, None) or np.inf) * (1 + 1e-9):
                raise device.refuse(f"{key} ({given[key]:g}) is above the {rating:g} of the network's {unit.element}.")
        if given.get("soc_min", 1) < (reserve := getattr(own, "soc_min", 0)) - 1e-9:
            raise device.refuse(f"soc_min is below the reserve of the network's {unit.element}, {reserve:g}.")
        kind = type(own) if isinstance(own, type(device)) else type(device)
        kept = {key: value for key, value in own.given().items() if key in kind.model_fields}
        merged = kind(**{**kept, **given})
        _check_complete(merged)
        return replace(unit, device=merged)

    def _pairs(self, device: Device, bus: str, connection: str | None) -> np.ndarray:
        name, dot, phases = bus.partition(".")
        return connect(self._simulator.feeder, self._simulator.find_bus(name) + dot + phases, connection, device.title)


def merge_grids(own: Sequence[Grid], given: Sequence[Grid]) -> list[Grid]:
    """The study's keys over the network's. A price from the study takes the place of the network's cost curve."""

    def amended(grid: Grid, change: Grid) -> Grid:
        dropped = {"cost_curve": None} if "price" in change.given() else {}
        return grid.replace(**{**dropped, **change.given()})

    grids = list(own)
    for change in given:
        matches = [k for k, grid in enumerate(grids[: len(own)]) if change.source in (None, grid.source)]
        if change.source is None and len(matches) > 1 and set(change.given()) - {"price", "co2_kg_per_kwh"}:
            raise change.refuse("the network prices or limits each of its sources by itself, so say which with source.")
        for k in matches:
            grids[k] = amended(grids[k], change)
        if not matches:
            grids.append(
                change if change.source is None else change.replace(**{"name": change.source, **change.given()})
            )
    for key in ("name", "source"):
        if len({str(getattr(grid, key)).lower() for grid in grids}) < len(grids):
            raise InputError(f"grid: two of them have the same {key}.")
    return grids or [Grid()]


def _check_complete(device: Device) -> None:
    for key in device.required:
        if getattr(device, key) is None:
            raise device.refuse(f"{key} is missing.")
