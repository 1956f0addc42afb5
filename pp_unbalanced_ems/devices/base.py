"""What every device has, built in or a user's own."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pyomo.core as pyo

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import Name, Parameters, Series
from .curves import Curve
from .window import Window

State = Mapping[str, Any]  # plain JSON values; empty before the first window


class Box(NamedTuple):
    """An asset's further bounds in each period."""

    p_min_kw: RealArray | None
    p_max_kw: RealArray | None
    q_min_kvar: RealArray | None
    q_max_kvar: RealArray | None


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
        `cost[t]`, `co2_kg[t]` and `steering_cost.expr`, all zero, to add to. The last counts in the objective but not
        in the reported cost. A binary `on[t]`, if added, switches the constant part of the curves.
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

    def priced(self, power_kva: ComplexArray, window: Window, on: RealArray | float = 1.0) -> RealArray:
        """`running_cost` and the cost curves together."""
        curves = ((self.cost_curve, power_kva.real), (self.reactive_cost_curve, power_kva.imag))
        per_hour = sum(curve.at(power, on) for curve, power in curves if curve is not None)
        return self.running_cost(power_kva, window) + per_hour * window.step_hours

    def box(self, window: Window) -> Box:
        return Box(*[None if getattr(self, key) is None else self.series(window, key, "power") for key in Box._fields])

    def excess_kva(self, power_kva: ComplexArray, window: Window) -> RealArray:
        """How far this power lies outside the limits that the network could make it break, in each period."""
        parts = (-power_kva.real, power_kva.real, -power_kva.imag, power_kva.imag)
        sides = zip(parts, (-1, 1, -1, 1), self.box(window), strict=True)
        return np.max(
            [0 * parts[0], *(part - sign * bound for part, sign, bound in sides if bound is not None)], axis=0
        )

    def explain(self, constraint: str, amount: float, window: Window, during: str) -> str:
        """Say that the best dispatch misses one of its block's constraints. `during` is empty or says when."""
        value = getattr(self, constraint, None)
        limit = f"{constraint} = {value:g}" if isinstance(value, float) else constraint
        unit = {"kw": " kW", "kvar": " kvar", "kva": " kVA", "kwh": " kWh"}.get(constraint.rpartition("_")[2], "")
        unit = " kvar" if constraint == "pf_min" else unit
        by = f"; the best misses it by {amount:.5g}{unit}" if np.isfinite(amount) else ""
        return f"No dispatch keeps {self.title} within {limit}{during}{by}."

    def series(self, window: Window, key: str, measure: Any = "plain", least: float = -np.inf) -> RealArray:
        """One of its parameters, a number or a profile column, for each period of the window."""
        value = getattr(self, key)
        if isinstance(value, float) and value >= least:  # the usual case, which needs no name for an error
            return np.full(window.length, value)
        return window.series(value, f"{self.title}, {key}", measure, least)


class Device(Asset):
    """An asset at a bus. With `phase_power="free"` its block also has `phase_p_kw[k, t]` and `phase_q_kvar[k, t]`."""

    required: ClassVar[tuple[str, ...]] = ()  # keys that may be left out only if the network supplies them

    bus: Name | None = None
    connection: Literal["wye", "delta"] | None = None
    phase_power: Literal["equal", "free", "balanced_current"] = "equal"

    @property
    def sequence_admittances_kva(self) -> tuple[complex, complex] | None:
        """Zero and negative sequence, if these and one positive-sequence current decide the power on each phase."""
        return (0, 0) if self.phase_power == "balanced_current" else None

    def uncontrolled_kva(self, window: Window) -> ComplexArray:
        """Its power in each period if nobody schedules it."""
        return np.zeros(window.length, dtype=complex)

    def uncontrolled_pu(self, window: Window) -> RealArray | None:
        """The voltage that it then holds with its reactive power, if any."""
        return None
