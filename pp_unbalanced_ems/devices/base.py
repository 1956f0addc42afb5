"""What every device has, built in or a user's own."""

from collections.abc import Mapping
from functools import cache
from numbers import Real
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from ..errors import suggest
from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import BusName, Name, Parameters, Series
from .curves import Curve
from .nameplate import Nameplate
from .realised import Realised
from .window import Window

State = Mapping[str, Any]  # plain JSON values; empty before the first window
_UNBOUNDED = 1e8  # data files write numbers like this for "no limit"
_UNITS = {"kw": "kW", "kvar": "kvar", "kva": "kVA", "kwh": "kWh"}


class Box(NamedTuple):
    """An asset's further bounds in each period."""

    p_min_kw: RealArray | None
    p_max_kw: RealArray | None
    q_min_kvar: RealArray | None
    q_max_kvar: RealArray | None


class Asset(Parameters):
    """Anything with a power that has limits and a cost: a device, or a connection to the grid."""

    kind: ClassVar[str] = "device"

    name: Name = Field(description="Unique in the study, whatever its letter case.")
    p_min_kw: Series | None = Field(
        default=None, description="The least active power into the network, in kW. A number or a profile column."
    )
    p_max_kw: Series | None = Field(
        default=None, description="The most active power into the network, in kW. A number or a profile column."
    )
    q_min_kvar: Series | None = Field(
        default=None, description="The least reactive power into the network, in kvar. A number or a profile column."
    )
    q_max_kvar: Series | None = Field(
        default=None, description="The most reactive power into the network, in kvar. A number or a profile column."
    )
    cost_curve: Curve | None = Field(
        default=None, description="A cost per hour at its active power, on top of its other costs."
    )
    reactive_cost_curve: Curve | None = Field(default=None, description="A cost per hour at its reactive power.")
    co2_curve: Curve | None = Field(default=None, description="kg of CO2 per hour at its active power.")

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

    def running_co2_kg(self, power_kva: ComplexArray, window: Window) -> RealArray:
        """As `running_cost`."""
        return np.zeros(window.length)

    def priced(self, power_kva: ComplexArray, window: Window, on: RealArray | float = 1.0) -> RealArray:
        """`running_cost` and the cost curves together."""
        return self.running_cost(power_kva, window) + self.curve_totals(power_kva, window, on)[0]

    def curve_totals(self, power_kva: ComplexArray, window: Window, on: RealArray | float = 1.0) -> RealArray:
        """The (2, periods) cost and CO2 of its curves."""
        per_hour = np.zeros((2, window.length))
        curves = ((0, self.cost_curve, 1), (0, self.reactive_cost_curve, -1j), (1, self.co2_curve, 1))
        for row, curve, part in curves:
            if curve is not None:
                per_hour[row] += curve.at((part * power_kva).real, on)
        return per_hour * window.step_hours

    @property
    def curves_by_key(self) -> dict[str, Curve]:
        """Those that it has, by key."""
        keys = ("cost_curve", "reactive_cost_curve", "co2_curve")
        return {key: curve for key in keys if (curve := getattr(self, key)) is not None}

    @property
    def has_soft_caps(self) -> bool:
        """Whether `window.relaxation` gives it more room."""
        return False

    def settle_block(self, block: pyo.Block) -> None:
        """Make a solved block's cost and CO2 those of its powers, whatever the objective was."""
        for key, curve in self.curves_by_key.items():
            curve.fill_in_order(block.component(key))

    def box(self, window: Window) -> Box:
        return Box(*[None if getattr(self, key) is None else self.series(window, key, "power") for key in Box._fields])

    def excess_by_key(self, power_kva: ComplexArray, window: Window) -> dict[str, RealArray]:
        """How far this power lies beyond each limit that the network could make it break, in each period."""
        excess = {}
        for key, bound in zip(Box._fields, self.box(window), strict=True):
            if bound is not None:
                power = power_kva.real if key.startswith("p") else power_kva.imag
                excess[key] = bound - power if "min" in key else power - bound
        return excess

    def excess_kva(self, power_kva: ComplexArray, window: Window) -> RealArray:
        """The largest of those, or zero."""
        return np.max([np.zeros(window.length), *self.excess_by_key(power_kva, window).values()], axis=0)

    def explain(self, constraint: str, amount: float, window: Window, during: str) -> str:
        """Say that the best dispatch misses one of its block's constraints. `during` is empty or says when."""
        value = getattr(self, constraint, None)
        limit = f"{constraint} = {value:g}" if isinstance(value, float) else constraint
        unit = "kvar" if constraint == "pf_min" else unit_of(constraint)
        by = f"; the best misses it by {amount:.5g} {unit}".rstrip() if np.isfinite(amount) else ""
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

    bus: BusName | None = Field(
        default=None,
        description='"47" is all phases of that bus, and "47.1" phase a. Leave it out to amend a device of the '
        "network.",
    )
    connection: Literal["wye", "delta"] | None = Field(
        default=None, description="By default wye, and delta on an ungrounded bus."
    )
    phase_power: Literal["equal", "free", "balanced_current"] = Field(
        default="equal", description="How its phases share its power."
    )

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

    @property
    def nameplate(self) -> Nameplate:
        """The keys `kva`, `kw`, `kwh` and `soc_initial` count as ratings where they are numbers."""
        numbers = {key: getattr(self, key, None) for key in ("kva", "kw", "kwh", "soc_initial")}
        numbers["kva"] = getattr(self, "rating_kva", None) or numbers["kva"]
        ratings: dict[str, Any] = {key: value for key, value in numbers.items() if isinstance(value, Real)}
        return Nameplate(**ratings)

    def estimate_size_kw(self, window: Window) -> float:
        """The size of its power, as far as its ratings and its bounds tell."""
        nameplate = self.nameplate
        sizes = [0.0, nameplate.kva or 0.0, nameplate.kw or 0.0]
        sizes += [float(np.abs(bound).max()) for bound in self.box(window)[:2] if bound is not None]
        for key in ("kva", "kw"):
            column = getattr(self, key, None)
            if isinstance(column, str) and column in window.profiles.columns:
                sizes.append(float(np.abs(window.series(column, self.title)).max()))
        return max(size for size in sizes if size < _UNBOUNDED)

    def power_range_kw(self, window: Window) -> tuple[RealArray | float, RealArray | float]:
        """The active power that it can give while it runs, stored energy aside."""
        return -_UNBOUNDED, _UNBOUNDED

    def kw_from_weather(self, window: Window) -> RealArray | None:
        """What the weather gives it, if its power depends on that."""
        return None

    def under_weather(self, column: str) -> Self:
        """A copy that takes its `nameplate.available` from this profile column."""
        return self

    def delivered_kva(
        self, setpoint_kva: ComplexArray, expected_kw: RealArray | None, actual: Window, state: State
    ) -> ComplexArray:
        """What it makes of its setpoints, its box aside. `expected_kw` is the `kw_from_weather` that they assume."""
        return setpoint_kva

    def realise(self, power_kva: ComplexArray, actual: Window, state: State, planned: State) -> Realised:
        """What follows from the power that it really gave. `planned` is the state that its setpoints would have left.

        This is a short cut. Without it, the same is worked out from the rules of `build`, and `state_after`.
        """
        raise NotImplementedError

    @property
    def has_short_cut(self) -> bool:
        """Whether `realise` was written for the rules that it has."""
        return describes_rules(type(self), "realise")

    def measured_state(self, state: State, values: Mapping[str, Any]) -> State:
        """Its state, corrected by measurements. Raises `InputError` for what cannot be one."""
        corrected = dict(state)
        for key, value in values.items():
            if key not in state:
                advice = suggest(str(key), sorted(state)) if state else " Before the first step, its own keys say that."
                raise self.refuse(f'its state has no "{key}".{advice}')
            is_flag = isinstance(state[key], bool)
            is_number = isinstance(value, Real | np.bool_) and bool(np.isfinite(float(value)))
            if not is_number or isinstance(value, bool | np.bool_) != is_flag:
                raise self.refuse(f"{key} must be {'true or false' if is_flag else 'a finite number'}, not {value!r}.")
            corrected[key] = np.asarray(value).item()
        if corrected.get("on") != state.get("on") and "hours" not in values:
            corrected["hours"] = 0.0  # it has tripped or been started, so its timer begins
        return corrected


@cache
def describes_rules(kind: type, method: str) -> bool:
    """False if a subclass has changed `build` or `state_after` since the class that defined this method."""
    author = next(base for base in kind.__mro__ if method in vars(base))
    return all(getattr(kind, rule) is getattr(author, rule) for rule in ("build", "state_after"))


def unit_of(name: str) -> str:
    """That which ends a name such as "energy_kwh", or none."""
    return _UNITS.get(name.rpartition("_")[2], "")
