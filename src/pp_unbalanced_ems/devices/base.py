"""What every device has, built in or a user's own."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
import pyomo.core as pyo

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import Name, Parameters, Series
from .curves import Curve
from .window import Window

State = Mapping[str, Any]  # plain JSON values; empty before the first window


class Asset(Parameters):
    """Anything with a power that has limits and a cost: a device, or a connection to the grid."""

    kind: ClassVar[str] = "device"

    name: Name
    p_min_kw: Series | None = None
    p_max_kw: Series | None = None
    q_min_kvar: Series | None = None
    q_max_kvar: Series | None = None
    cost_curve: Curve | None = None
    reactive_cost_curve: Curve | None = None
    co2_curve: Curve | None = None

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        """Add variables and constraints to `block`.

        It already has the variables `p_kw[t]` and `q_kvar[t]`, positive into the network, and the expressions
        `cost[t]`, `co2_kg[t]` and `steering_cost`, all zero, to add to. The last counts in the objective but not in
        the reported cost. A binary `on[t]`, if added, switches the constant part of the curves.
        """
        raise NotImplementedError(f"{type(self).__name__} must define build(block, window, state).")

    def state_after(self, block: pyo.Block, window: Window, state: State, periods: int) -> State:
        """What the next window must know, once the first `periods` of the solved `block` have been carried out."""
        return {}

    def running_cost(self, power_kva: ComplexArray, window: Window) -> RealArray:
        """The cost in each period that follows from the power alone, curves aside.

        It prices the simulator's powers and the case without control.
        """
        return np.zeros(window.length)

    def series(self, window: Window, key: str, measure: Any = "plain", least: float = -np.inf) -> RealArray:
        """One of its parameters, a number or a profile column, for each period of the window."""
        return window.series(getattr(self, key), f"{self.title}, {key}", measure, least)


class Device(Asset):
    """An asset at a bus. With `phase_power="free"` its block also has `phase_p_kw[k, t]` and `phase_q_kvar[k, t]`."""

    required: ClassVar[tuple[str, ...]] = ()  # keys that may be left out only if the network supplies them

    bus: Name | None = None
    connection: Literal["wye", "delta"] | None = None
    phase_power: Literal["equal", "free"] = "equal"

    def uncontrolled_kva(self, window: Window) -> ComplexArray:
        """Its power in each period if nobody schedules it."""
        return np.zeros(window.length, dtype=complex)
