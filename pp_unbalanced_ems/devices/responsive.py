"""Devices that can hold reserve and steady the frequency."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..parameters import NonNegative, Positive
from .base import Device, State
from .window import Window

Values = Mapping[str, Any]  # a block's variables by name, as arrays over time: Pyomo's own, or their solved values


@dataclass(frozen=True)
class Room:
    """How far a device can move its power one way in each period, its kVA rating aside: the least of these."""

    power_kw: np.ndarray
    lasting_kw: Sequence[np.ndarray] = ()  # further bounds on a move that must last, such as by stored energy


class Responsive(Device):
    virtual_inertia: ClassVar[bool] = False  # an inverter's, which takes up room as a rotor's does not

    kva: Positive | None = None
    inertia_s: NonNegative = 0.0  # H, on its kva
    response_s: Positive = 5.0  # in which it gives all its room after a loss of the grid, as a straight ramp

    def room(self, values: Values, window: Window, state: State, direction: int, hours: float) -> Room:
        """Upwards if `direction` is 1 and downwards if -1, for a move that lasts `hours`. Linear in `values`."""
        raise NotImplementedError(f"{type(self).__name__} must define room(values, window, state, direction, hours).")

    def inertia_kws(self, values: Values) -> Any:
        """Its kinetic energy in each period, which counts only while it is on."""
        assert self.kva is not None
        return self.inertia_s * self.kva * values.get("on", np.ones(len(values["p_kw"])))
