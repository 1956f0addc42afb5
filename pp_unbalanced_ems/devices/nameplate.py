"""What the rest of the package may know of a device, whatever its type."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .window import Window

Values = Mapping[str, Any]  # a block's variables by name, as arrays over time: Pyomo's own, or their solved values
Stock = Literal["generator", "pv", "storage"]


@dataclass(frozen=True)
class Room:
    """How far a device can move its power one way in each period, its kVA rating aside: the least of these."""

    power_kw: np.ndarray
    lasting_kw: Sequence[np.ndarray] = ()  # further bounds on a move that must last, such as by stored energy


@dataclass(frozen=True)
class Response:
    """How a device holds reserve and steadies the frequency."""

    kva: float
    seconds: float  # in which it gives all its room
    inertia_s: float
    virtual_inertia: bool  # an inverter's, which takes up room as a rotor's does not
    ramp_kw_per_hour: float | None
    room: Callable[[Values, Window, Mapping[str, Any], int, float], Room]

    def inertia_kws(self, values: Values) -> Any:
        """Its kinetic energy in each period, which counts only while it is on."""
        return self.inertia_s * self.kva * values.get("on", np.ones(len(values["p_kw"])))


@dataclass(frozen=True)
class Battery:
    most_charge_kw: float
    most_discharge_kw: float
    idle_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    soc_min: float
    soc_max: float


@dataclass(frozen=True)
class Nameplate:
    """None stands for what a device does not have."""

    kva: float | None = None
    kw: float | None = None
    kwh: float | None = None  # the capacity that its block's `energy_kwh` is a share of
    soc_initial: float | None = None
    available: float | str | None = None  # the share of `kw` that the weather gives
    committed: bool = False
    stock: Stock | None = None  # the simulators' own kind of object that can do all that it does
    battery: Battery | None = None
    response: Response | None = None


def stock_of(kind: type, stock: Stock) -> Stock | None:
    """A user's subclass may do what the simulators' object cannot."""
    return stock if kind.__module__.startswith(f"{__package__}.") else None
