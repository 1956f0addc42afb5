"""The circuit's Storage, PVSystem and Generator objects as devices."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...devices.base import Device
from ...devices.generator import Generator
from ...devices.renewables import PV
from ...devices.storage import Storage
from ...errors import EmsWarning, InputError
from ...feeder.arrays import GROUND, BoolArray, IntArray, RealArray
from ...feeder.elements import Nodes
from ...profiles.table import Profiles
from .branches import Numbering
from .engine import Engine, Properties, enabled, objects
from .loads import connection, nodes_of_closed, shapes_of
from .shapes import Shapes

UNIT_CLASSES = ("generator", "storage", "pvsystem")
# Properties that make an object deliver something other than its setpoint, in ways that no device describes.
_UNMODELLED = {
    "generator": ("usefuel",),
    "storage": ("%cutin", "%cutout", "%pminnovars", "%pminkvarmax"),
    "pvsystem": ("%pminnovars", "%pminkvarmax"),
}


@dataclass(frozen=True)
class Unit:
    element: str
    name: str  # the device's
    properties: Properties
    typed: frozenset[str]  # the properties that the circuit sets itself
    pairs: IntArray
    rated_pu: float  # the voltage across each pair that vminpu and vmaxpu refer to
    curves: Mapping[str, RealArray]  # (2, points), by the property that names each
    star_floats: bool = False  # it is a grounded wye on an ungrounded bus, and stands here as a delta

    @property
    def kind(self) -> str:
        return self.element.partition(".")[0]

    def without_floating_star(self, ungrounded: BoolArray) -> "Unit":
        """A grounded wye on an ungrounded bus returns no current through its star point, and neither does a delta."""
        phases, stars = self.pairs.T
        if len(phases) != 3 or (stars >= 0).any() or not ungrounded[phases].all():
            return self
        return replace(
            self,
            pairs=np.column_stack([phases, np.roll(phases, -1)]),
            properties={**self.properties, "conn": "delta"},
            rated_pu=self.rated_pu * math.sqrt(3),
            star_floats=True,
        )

    def shape_names(self, shapes: Shapes) -> list[str]:
        """The shapes that decide how much it can give. A battery's is a dispatch, which the schedule replaces."""
        properties = self.properties
        if self.kind == "storage" or properties.get("status") == "Fixed":
            return []
        temperature = shapes.chosen(shapes_of(properties, "t"), "tshape") if "p-tcurve" in self.curves else None
        return [name for name in (shapes.chosen(shapes_of(properties)), temperature) if name]

    def factor(self, curve: str, x: Any) -> RealArray:
        """One of its curves at x, or 1 if it has none. Beyond its ends a curve goes on straight."""
        if curve not in self.curves:
            return np.ones_like(x, dtype=float)
        xs, ys = self.curves[curve]
        if len(xs) == 1:
            return np.full_like(x, ys[0], dtype=float)
        k = np.clip(np.searchsorted(xs, x) - 1, 0, len(xs) - 2)
        return ys[k] + (ys[k + 1] - ys[k]) * (x - xs[k]) / np.maximum(xs[k + 1] - xs[k], 1e-300)

    @property
    def cut_in_kw(self) -> float:
        """The panel power from which a PVSystem's inverter is on, whether it was on before or not."""
        return float(max(self.properties["%cutin"], self.properties["%cutout"]) * self.properties["kva"] / 100)

    def columns(self, shapes: Shapes, profiles: Profiles) -> dict[str, RealArray]:
        """The profile columns that its device names."""
        series = {name.partition(".")[0]: shapes.by_name[name].on(profiles).real for name in self.shape_names(shapes)}
        if not series:
            return {}
        limits = self._limits(series.get("loadshape", np.ones(profiles.periods)), series.get("tshape"), shapes)
        return {f"{self.element} {key}": values for key, values in limits.items()}

    def _limits(self, level: RealArray, temperature: RealArray | None, shapes: Shapes) -> dict[str, RealArray]:
        """The device's keys that follow the weather."""
        properties = self.properties
        if self.kind == "generator":
            name = shapes.chosen(shapes_of(properties))
            return {
                "p_max_kw": np.maximum(level * (1.0 if name and shapes.by_name[name].actual else properties["kw"]), 0)
            }
        heat = self.factor("p-tcurve", properties["temperature"] if temperature is None else temperature)
        panel_kw = properties["irradiance"] * level * properties["pmpp"] * heat
        on = panel_kw >= self.cut_in_kw
        share = on * panel_kw * self.factor("effcurve", panel_kw / properties["kva"]) / properties["pmpp"]
        limits = {"available": np.clip(share, 0, properties["%pmpp"] / 100)}
        if properties["varfollowinverter"]:
            limits |= {"q_max_kvar": on * properties["kvarmax"], "q_min_kvar": on * -properties["kvarmaxabs"]}
        return limits

    def device(self, nodes: Nodes, shapes: Shapes) -> Device:
        """Raises `InputError` if no device can stand for it."""
        properties = self.properties
        for key in _UNMODELLED[self.kind]:
            if properties[key]:
                raise InputError(f"{self.element}: its {key} cannot be modelled. Remove it, or disable the element.")
        wired = dict.fromkeys([*self.pairs[:, 0].tolist(), *self.pairs[:, 1].tolist()])
        numbers = [str(nodes.number[node]) for node in wired if node != GROUND]
        bus = ".".join([nodes.bus[self.pairs.max()], *numbers])
        keys: dict[str, Any] = {
            "name": self.name,
            "bus": bus,
            "connection": properties["conn"],
            "kva": properties["kva"],
        }
        if self.kind != "generator":
            keys |= {"q_max_kvar": properties["kvarmax"]} if properties["kvarmax"] < properties["kva"] else {}
            keys |= {"q_min_kvar": -properties["kvarmaxabs"]} if properties["kvarmaxabs"] < properties["kva"] else {}
        if self.kind == "storage":
            return Storage(**keys, **_battery(properties, *self._inverter_efficiencies().tolist()))
        if self.kind == "generator" and properties["kw"] < 0:
            raise InputError(f"{self.element}: with a negative kW it only draws power. Put a Load in its place.")
        if self.kind == "pvsystem" and not (properties["pmpp"] > 0 and properties["kva"] > 0):
            raise InputError(f"{self.element}: it needs a positive Pmpp and kVA. Give them, or disable the element.")
        limits = self._limits(np.ones(1), None, shapes)
        varies = bool(self.shape_names(shapes))
        if self.kind == "pvsystem" or varies:
            keys |= {key: f"{self.element} {key}" if varies else float(value[0]) for key, value in limits.items()}
        if self.kind == "pvsystem":
            return PV(**keys, kw=properties["pmpp"])
        if properties["model"] == 3 or {"maxkvar", "minkvar"} & self.typed:
            keys |= {"q_max_kvar": properties["maxkvar"], "q_min_kvar": properties["minkvar"]}
        if (
            "kva" not in self.typed or not properties["kva"] > 0
        ):  # OpenDSS's 1.2 kW may not even hold the kvar that the circuit asks for
            keys["kva"] = max(properties["kva"], abs(complex(properties["kw"], properties["kvar"])), 1e-6)
        return Generator(**keys, kw=None if varies else properties["kw"])

    def _inverter_efficiencies(self) -> RealArray:
        """A battery's, charging and discharging at rated power. They change its charge, and not what it delivers."""
        share = min(self.properties["kwrated"] / self.properties["kva"], 1)
        rated = np.ones(2)
        for _ in range(8):  # the curve is over the power on the DC side
            rated = self.factor("effcurve", share * rated ** np.array([1, -1]))
        if abs((low := float(self.factor("effcurve", share / 10))) - rated[0]) > 1e-9:
            warnings.warn(
                f"{self.element}: its charge is planned with its EffCurve at rated power, {rated.mean():.0%}; at a "
                f"tenth of that it has {low:.0%}. The study's charge_efficiency and discharge_efficiency override it.",
                EmsWarning,
                stacklevel=2,
            )
        return np.minimum(rated, 1.0)


def _battery(properties: Properties, charging: float, discharging: float) -> dict[str, Any]:
    """OpenDSS rates a battery at its terminals, and takes the idling losses from what passes them."""
    idle_kw = properties["%idlingkw"] * properties["kwrated"] / 100
    most_kw = properties["%kwrated"] * properties["kwrated"] / 100
    return {
        "kwh": properties["kwhrated"],
        "charge_kw": max(most_kw - idle_kw, 0.0),
        "discharge_kw": most_kw + idle_kw,
        "idle_kw": idle_kw,
        "soc_initial": min(properties["%stored"] / 100, 1.0),
        "soc_min": properties["%reserve"] / 100,
        "charge_efficiency": charging * properties["%effcharge"] / 100,
        "discharge_efficiency": discharging * properties["%effdischarge"] / 100,
    }


def read_units(engine: Engine, numbering: Numbering) -> list[Unit]:
    found = {name: properties for kind in UNIT_CLASSES for name, properties in enabled(engine, kind).items()}
    typed = {
        name: properties for kind in UNIT_CLASSES for name, properties in objects(engine, kind, typed_only=True).items()
    }
    curves = objects(engine, "xycurve") if found else {}
    # A study has parts of these names, so such a unit goes by its element's.
    uses = Counter(["grid", "taps", "capacitors", *(properties["Name"] for properties in found.values())])
    units = []
    for element, properties in found.items():
        nodes = nodes_of_closed(engine, numbering, element)
        pairs, rated_volts = connection(properties, nodes)
        named = {key: curves[f"xycurve.{properties[key]}"] for key in ("effcurve", "p-tcurve") if properties.get(key)}
        points = {key: np.array([curve["xarray"], curve["yarray"]]) for key, curve in named.items() if curve["xarray"]}
        name = properties["Name"] if uses[properties["Name"]] == 1 else element
        rated_pu = rated_volts / numbering.base_volts(nodes, 1)[0]
        units.append(Unit(element, name, properties, frozenset(typed[element]), pairs, rated_pu, points))
    return units
