"""The OpenDSS objects that carry a scheduled device, and what is written to them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...devices.base import Device
from ...devices.nameplate import Battery
from ...feeder.arrays import GROUND, ComplexArray, IntArray, RealArray
from ...feeder.elements import Nodes
from ..schedule import DeviceSchedule, Schedule
from .syntax import Value
from .units import Unit

OwnDevices = Mapping[str, tuple[Unit, Device]]  # by element, with the ratings that the circuit gives

_BAND_MARGIN_PU = 0.03  # between the scheduled voltages and where an object would leave constant power
_ROUNDING = 1e-4  # of a rating: so much excess is the solver's tolerance, and not an overload
_TRACE_KW = 1e-9
_INSIDE_PERCENT = 1e-7
_CLASSES: dict[str | None, str] = {"generator": "generator", "pv": "pvsystem", "storage": "storage"}
_CAPS = {"kva", "kvarmax", "kvarmaxabs", "kwrated", "pmpp"}


@dataclass(frozen=True)
class Carrier:
    """One OpenDSS object."""

    element: str
    added: bool
    constants: dict[str, Value]
    series: dict[str, RealArray] = field(default_factory=dict)  # (periods,), in the order of writing

    @property
    def in_service(self) -> bool:
        return self.constants.get("enabled") != "no"


class Carriers:
    """Chooses the objects for the devices of one schedule. New ones take no name that is `taken`."""

    def __init__(self, schedule: Schedule, nodes: Nodes, circuit_devices: OwnDevices, taken: set[str]) -> None:
        self._schedule = schedule
        self._nodes = nodes
        self._circuit_devices = circuit_devices
        self._taken = set(taken)

    def of(self, scheduled: DeviceSchedule) -> list[Carrier]:
        placed = scheduled.placed
        power_kva = scheduled.power_kva
        device = placed.device
        pairs = placed.pairs
        kind = _CLASSES.get(device.nameplate.stock)
        equal = len(pairs) == 1 or np.abs(power_kva - power_kva[0]).max(initial=0) < 1e-9
        carriers = []
        if placed.element is not None:
            unit, original = self._circuit_devices[placed.element]
            if equal and np.array_equal(pairs, unit.pairs) and unit.kind in (kind, "generator"):
                rated = device if _outgrows(unit.kind, device, original) else original
                constants = (_ratings(unit.kind, device) if rated is device else {}) | self._obedience(unit)
                for key in ("%effcharge", "%effdischarge") if "effcurve" in unit.curves else ():
                    constants.pop(key, None)  # the device's include the curve
                return [Carrier(unit.element, False, constants, self._series(unit.kind, scheduled, rated, unit))]
            carriers.append(Carrier(unit.element, False, {"enabled": "no"}))
        elif equal and kind and (wiring := self._wiring(pairs)):
            constants = wiring | _ratings(kind, device) | _FRESH[kind]
            return [Carrier(self.free_name(kind, device.name), True, constants, self._series(kind, scheduled, device))]
        for k, power in enumerate(power_kva):
            rating: dict[str, Value] = {"kva": max(float(np.abs(power).max(initial=0)), 1.0)}
            constants = (self._wiring(pairs[[k]]) or {}) | rating | _FRESH["generator"]
            name = self.free_name("generator", device.name if len(pairs) == 1 else f"{device.name}_{k + 1}")
            carriers.append(Carrier(name, True, constants, {"kw": power.real, "kvar": power.imag}))
        return carriers

    def free_name(self, kind: str, wanted: str) -> str:
        stem = name = f"{kind}.{re.sub(r'[^a-z0-9_-]', '_', wanted.lower())}"
        count = 1
        while name in self._taken:
            name = f"{stem}_{(count := count + 1)}"
        self._taken.add(name)
        return name

    def _wiring(self, pairs: IntArray) -> dict[str, Value] | None:
        """How one new object connects to these pairs; None if they are no plain star or triangle."""
        first, second = pairs.T.tolist()
        star = len(set(second)) == 1
        if len(pairs) > 3 or not (star or (len(pairs) == 3 and second == first[1:] + first[:1])):
            return None
        nodes = self._nodes
        phases = len(pairs)
        numbers = [0 if node == GROUND else nodes.number[node] for node in first + second[:star]]
        between_phases = not star or 0 < numbers[-1] <= 3
        rated_pu = math.sqrt(3) if between_phases else 1.0
        at = max(first + second)
        kv = rated_pu * nodes.base_volts[at] / 1e3 * (math.sqrt(3) if star and phases > 1 else 1.0)
        lowest, highest = self._voltage_range(pairs, rated_pu)
        return {
            "phases": phases,
            "conn": "delta" if between_phases and (phases == 1 or not star) else "wye",
            "bus1": ".".join([nodes.bus[at], *map(str, numbers)]),
            "kv": float(kv),
            "vminpu": min(0.5, lowest),
            "vmaxpu": max(1.5, highest),
        }

    def _voltage_range(self, pairs: IntArray, rated_pu: float) -> tuple[float, float]:
        voltages = self._schedule.voltages
        lowest = 1.0
        highest = 1.0
        for pair in pairs.tolist():
            first, second = (0 if node == GROUND else voltages[node] for node in pair)
            across = np.abs(first - second) / rated_pu
            lowest = float(across.min(initial=lowest))
            highest = float(across.max(initial=highest))
        return max(lowest - _BAND_MARGIN_PU, 0.01), highest + _BAND_MARGIN_PU

    def _obedience(self, unit: Unit) -> dict[str, Value]:
        """What has to change in one of the user's objects for it to deliver its setpoints."""
        properties = unit.properties
        changes: dict[str, Value] = {
            key: "no" for key in ("balanced", "limitcurrent", "pfpriority") if properties.get(key)
        }
        changes |= {
            key: value for key, value in (("model", 1), ("dispvalue", 0)) if properties.get(key, value) != value
        }
        if unit.kind == "storage" and properties["dispmode"] != "External":
            changes["dispmode"] = "external"
        lowest, highest = self._voltage_range(unit.pairs, unit.rated_pu)
        changes |= {"vminpu": lowest} if lowest < properties["vminpu"] else {}
        return changes | ({"vmaxpu": highest} if highest > properties["vmaxpu"] else {})

    def _series(
        self, kind: str, scheduled: DeviceSchedule, rated: Device, unit: Unit | None = None
    ) -> dict[str, RealArray]:
        """`rated` has the object's ratings, which a study's device may stay below."""
        device = scheduled.placed.device
        scheduled_plate = device.nameplate
        plate = rated.nameplate
        power = scheduled.power_kva.sum(axis=0)
        if kind == "storage" and plate.battery and plate.kva:
            power = _within(power, plate.kva)
            soc = np.full(len(power), scheduled_plate.soc_initial)
            if "energy_kwh" in scheduled.series and scheduled_plate.kwh:
                soc[1:] = scheduled.series["energy_kwh"][: len(power) - 1] / scheduled_plate.kwh
            curved = unit is not None and "effcurve" in unit.curves
            return {**_battery(plate.battery, power.real, 100 * soc, curved), "kvar": power.imag}
        if kind == "pvsystem" and plate.kw and plate.kva:
            power = _within(power, plate.kva)
            available = self._schedule.profiles.series(scheduled_plate.available or 0.0, device.title, "share")
            share = np.maximum(power.real, 0) / plate.kw
            sun = np.maximum(available[: len(power)], share)
            irradiance = sun if unit is None else _irradiance(unit, plate.kw, plate.kva, sun, power != 0)
            return {"irradiance": irradiance, "%pmpp": 100 * share, "kvar": power.imag}
        return {"kw": power.real, "kvar": power.imag}


# An added object may have carried another device before, so each states all that matters.
_FRESH: dict[str, dict[str, Value]] = {
    "generator": {"model": 1, "status": "fixed", "enabled": "yes"},
    "storage": {"model": 1, "dispmode": "external", "enabled": "yes"},
    "pvsystem": {"model": 1, "%cutin": 0, "%cutout": 0, "enabled": "yes"},
}


def _ratings(kind: str, device: Device) -> dict[str, Value]:
    plate = device.nameplate
    kva = plate.kva
    if kva is None:
        return {}
    if kind == "generator":
        return {"kva": kva}
    most, least = (limit if isinstance(limit, float) else None for limit in (device.q_max_kvar, device.q_min_kvar))
    inverter: dict[str, Value] = {
        "kva": kva,
        "kvarmax": kva if most is None else min(max(most, 0.0), kva),
        "kvarmaxabs": kva if least is None else min(max(-least, 0.0), kva),
    }
    battery = plate.battery
    if battery is None or plate.kwh is None:
        return {"pmpp": plate.kw or kva, **inverter}
    rated_kw = max(battery.most_charge_kw + battery.idle_kw, battery.most_discharge_kw - battery.idle_kw, _TRACE_KW)
    return {
        "kwrated": rated_kw,
        **inverter,
        "%kwrated": 100,
        "kwhrated": plate.kwh,
        "%reserve": 100 * battery.soc_min,
        "%effcharge": 100 * battery.charge_efficiency,
        "%effdischarge": 100 * battery.discharge_efficiency,
        "%idlingkw": 100 * battery.idle_kw / rated_kw,
    }


def _outgrows(kind: str, device: Device, original: Device) -> bool:
    """Whether a study lets a device do what its object's ratings forbid. Narrower limits are the study's alone."""
    new: Any = _ratings(kind, device)
    old: Any = _ratings(kind, original)
    wider = any(new[key] > old[key] * (1 + 1e-9) for key in new.keys() & _CAPS)
    return wider or new.get("%reserve", 0) < old.get("%reserve", 0)


def _within(power_kva: ComplexArray, kva: float) -> ComplexArray:
    """An inverter answers the least excess by cutting P alone, which near full Q is a large cut."""
    excess = np.abs(power_kva) / (kva * (1 - 1e-12))
    return power_kva / np.where((excess > 1) & (excess < 1 + _ROUNDING), excess, 1.0)


def _battery(storage: Battery, p_kw: RealArray, percent: RealArray, curved: bool) -> dict[str, RealArray]:
    """The charge at each period's start, and the power. At its reserve or when full, OpenDSS would idle."""
    idles = (np.abs(p_kw + storage.idle_kw) < _TRACE_KW) & (not curved)  # an EffCurve adds to the idling losses
    kw = np.where(idles, 0.0, np.where(p_kw == 0, -_TRACE_KW, p_kw))  # kw=0 means idling, which draws idle_kw
    percent = np.where(kw > 0, np.maximum(percent, 100 * storage.soc_min + _INSIDE_PERCENT), percent)
    return {"%stored": np.clip(percent, 0, 100 - _INSIDE_PERCENT * (kw < 0)), "kw": kw}


def _irradiance(unit: Unit, pmpp_kw: float, kva: float, share: RealArray, working: np.ndarray) -> RealArray:
    """At which one of the user's PVSystems can give a share of its Pmpp, with its inverter on if it is working."""
    panel_kw = share * pmpp_kw
    if "effcurve" in unit.curves:
        grid_kw = np.linspace(0, 2 * max(float(panel_kw.max(initial=0)), pmpp_kw), 4001)
        output_kw = np.maximum.accumulate(grid_kw * unit.factor("effcurve", grid_kw / kva))
        panel_kw = np.interp(panel_kw, output_kw, grid_kw) * (1 + _ROUNDING)
    cut_in_kw = unit.cut_in_kw * kva / unit.properties["kva"]
    needs_inverter = working & ((share > 0) | unit.properties["varfollowinverter"])
    panel_kw = np.maximum(panel_kw, needs_inverter * cut_in_kw * (1 + 1e-9))
    return panel_kw / (pmpp_kw * unit.factor("p-tcurve", unit.properties["temperature"]))
