"""The OpenDSS objects that carry a scheduled device, and what is written to them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...devices.base import Device
from ...devices.generator import Generator
from ...devices.renewables import PV, Renewable
from ...devices.storage import Storage
from ...feeder.arrays import GROUND, ComplexArray, IntArray, RealArray
from ...feeder.elements import Nodes
from ...results.schedule import DeviceSchedule, Schedule
from .syntax import Value
from .units import Unit

OwnDevices = Mapping[str, tuple[Unit, Device]]  # by element, with the ratings that the circuit gives

_BAND_MARGIN_PU = 0.03  # between the scheduled voltages and where an object would leave constant power
_ROUNDING = 1e-4  # of a rating: so much excess is the solver's tolerance, and not an overload
_TRACE_KW = 1e-9
_INSIDE_PERCENT = 1e-7
_BUILT_IN = Device.__module__.rpartition(".")[0]
# What has to be off for an object to deliver its setpoint, and the value that turns it off
_OBEDIENT: dict[str, Value] = {"model": 1, "balanced": "no", "limitcurrent": "no", "pfpriority": "no", "dispvalue": 0}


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

    def __init__(self, schedule: Schedule, nodes: Nodes, own: OwnDevices, taken: set[str]) -> None:
        self._schedule, self._nodes, self._own, self._taken = schedule, nodes, own, set(taken)

    def of(self, scheduled: DeviceSchedule) -> list[Carrier]:
        placed, power_kva = scheduled.placed, scheduled.power_kva
        device, pairs = placed.device, placed.pairs
        kind = _native_class(device)
        equal = np.abs(power_kva - power_kva[0]).max(initial=0) < 1e-9
        carriers = []
        if placed.element is not None:
            unit, original = self._own[placed.element]
            if equal and np.array_equal(pairs, unit.pairs) and unit.kind in (kind, "generator"):
                constants = self._amendments(unit, original, device)
                return [Carrier(unit.element, False, constants, self._series(unit.kind, scheduled, unit))]
            carriers.append(Carrier(unit.element, False, {"enabled": "no"}))
        elif equal and kind and (wiring := self._wiring(pairs)):
            constants = wiring | _ratings(kind, device) | _FRESH[kind]
            return [Carrier(self._name(kind, device.name), True, constants, self._series(kind, scheduled, None))]
        for k, power in enumerate(power_kva):
            rating: dict[str, Value] = {"kva": max(float(np.abs(power).max(initial=0)), 1.0)}
            constants = (self._wiring(pairs[[k]]) or {}) | rating | _FRESH["generator"]
            name = self._name("generator", device.name if len(pairs) == 1 else f"{device.name}_{k + 1}")
            carriers.append(Carrier(name, True, constants, {"kw": power.real, "kvar": power.imag}))
        return carriers

    def _name(self, kind: str, wanted: str) -> str:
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
        nodes, phases = self._nodes, len(pairs)
        numbers = [0 if node == GROUND else nodes.number[node] for node in first + second[:star]]
        between_phases = not star or 0 < numbers[-1] <= 3
        rated_pu = np.sqrt(3) if between_phases else 1.0
        kv = rated_pu * nodes.base_volts[pairs.max()] / 1e3 * (np.sqrt(3) if star and phases > 1 else 1.0)
        lowest, highest = self._voltage_range(pairs, rated_pu)
        return {
            "phases": phases,
            "conn": "delta" if between_phases and (phases == 1 or not star) else "wye",
            "bus1": ".".join([nodes.bus[pairs.max()], *map(str, numbers)]),
            "kv": float(kv),
            "vminpu": min(0.5, lowest),
            "vmaxpu": max(1.5, highest),
        }

    def _voltage_range(self, pairs: IntArray, rated_pu: float) -> tuple[float, float]:
        ends = self._schedule.voltages[pairs] * (pairs != GROUND)[:, :, None]
        across = np.abs(ends[:, 0] - ends[:, 1]) / rated_pu
        return max(float(across.min(initial=1)) - _BAND_MARGIN_PU, 0.01), float(across.max(initial=1)) + _BAND_MARGIN_PU

    def _amendments(self, unit: Unit, original: Device, device: Device) -> dict[str, Value]:
        """What has to change in one of the user's objects: no more than the schedule needs."""
        own, before = unit.properties, _ratings(unit.kind, original)
        changes = {key: value for key, value in _ratings(unit.kind, device).items() if value != before[key]}
        changes |= {key: off for key, off in _OBEDIENT.items() if key in own and own[key] != (off != "no" and off)}
        if unit.kind == "storage" and own["dispmode"] != "External":
            changes["dispmode"] = "external"
        lowest, highest = self._voltage_range(unit.pairs, unit.rated_pu)
        changes |= {"vminpu": lowest} if lowest < own["vminpu"] else {}
        return changes | ({"vmaxpu": highest} if highest > own["vmaxpu"] else {})

    def _series(self, kind: str, scheduled: DeviceSchedule, unit: Unit | None) -> dict[str, RealArray]:
        device, power = scheduled.placed.device, scheduled.power_kva.sum(axis=0)
        if kind == "storage" and isinstance(device, Storage) and device.kva:
            power = _within(power, device.kva)
            return {**_battery(device, power.real, scheduled.series.get("energy_kwh")), "kvar": power.imag}
        if kind == "pvsystem" and isinstance(device, PV) and device.kw:
            power = _within(power, device.rating_kva)
            available = self._schedule.profiles.series(device.available or 0.0, device.title, "share")[: len(power)]
            share = np.maximum(power.real, 0) / device.kw
            sun = np.maximum(available, share)
            irradiance = sun if unit is None else _irradiance(unit, device, sun, power != 0)
            return {"irradiance": irradiance, "%pmpp": 100 * share, "kvar": power.imag}
        return {"kw": power.real, "kvar": power.imag}


# An added object may have carried another device before, so each states all that matters.
_FRESH: dict[str, dict[str, Value]] = {
    "generator": {"model": 1, "status": "fixed", "enabled": "yes"},
    "storage": {"model": 1, "dispmode": "external", "enabled": "yes"},
    "pvsystem": {"model": 1, "%cutin": 0, "%cutout": 0, "enabled": "yes"},
}


def _native_class(device: Device) -> str | None:
    """The OpenDSS class for a built-in device. A user's subclass may do what that class cannot."""
    classes = ((Storage, "storage"), (PV, "pvsystem"), (Generator | Renewable, "generator"))
    built_in = type(device).__module__.startswith(_BUILT_IN)
    return next((name for kind, name in classes if built_in and isinstance(device, kind)), None)


def _ratings(kind: str, device: Device) -> dict[str, Value]:
    kva = device.rating_kva if isinstance(device, Renewable) else getattr(device, "kva", None)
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
    if not isinstance(device, Storage):
        return {"pmpp": getattr(device, "kw", kva), **inverter}
    charge_kw, discharge_kw = device.most_kw
    rated_kw = max(charge_kw + device.idle_kw, discharge_kw - device.idle_kw, _TRACE_KW)
    return {
        "kwrated": rated_kw,
        **inverter,
        "%kwrated": 100,
        "kwhrated": device.capacity_kwh,
        "%reserve": 100 * device.soc_min,
        "%effcharge": 100 * device.charge_efficiency,
        "%effdischarge": 100 * device.discharge_efficiency,
        "%idlingkw": 100 * device.idle_kw / rated_kw,
    }


def _within(power_kva: ComplexArray, kva: float) -> ComplexArray:
    """An inverter answers the least excess by cutting P alone, which near full Q is a large cut."""
    excess = np.abs(power_kva) / (kva * (1 - 1e-12))
    return power_kva / np.where((excess > 1) & (excess < 1 + _ROUNDING), excess, 1.0)


def _battery(storage: Storage, p_kw: RealArray, energy_kwh: RealArray | None) -> dict[str, RealArray]:
    """The charge at each period's start, and the power. At its reserve or when full, OpenDSS would idle."""
    percent = np.full(len(p_kw), 100 * storage.soc_initial)
    if energy_kwh is not None:
        percent[1:] = 100 * energy_kwh[: len(p_kw) - 1] / storage.capacity_kwh
    idles = np.abs(p_kw + storage.idle_kw) < _TRACE_KW
    kw = np.where(idles, 0.0, np.where(p_kw == 0, -_TRACE_KW, p_kw))  # kw=0 means idling, which draws idle_kw
    percent = np.where(kw > 0, np.maximum(percent, 100 * storage.soc_min + _INSIDE_PERCENT), percent)
    return {"%stored": np.clip(percent, 0, 100 - _INSIDE_PERCENT * (kw < 0)), "kw": kw}


def _irradiance(unit: Unit, device: PV, share: RealArray, working: np.ndarray) -> RealArray:
    """At which one of the user's PVSystems can give a share of its Pmpp, with its inverter on if it is working."""
    assert device.kw is not None
    panel_kw = share * device.kw
    if "effcurve" in unit.curves:
        grid_kw = np.linspace(0, 2 * max(float(panel_kw.max(initial=0)), device.kw), 4001)
        output_kw = np.maximum.accumulate(grid_kw * unit.factor("effcurve", grid_kw / device.rating_kva))
        panel_kw = np.interp(panel_kw, output_kw, grid_kw) * (1 + _ROUNDING)
    cut_in_kw = unit.cut_in_kw * device.rating_kva / unit.properties["kva"]
    needs_inverter = working & ((share > 0) | unit.properties["varfollowinverter"])
    panel_kw = np.maximum(panel_kw, needs_inverter * cut_in_kw * (1 + 1e-9))
    return panel_kw / (device.kw * unit.factor("p-tcurve", unit.properties["temperature"]))
