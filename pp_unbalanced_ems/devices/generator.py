"""A dispatchable generator, which may be committed."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import NonNegative, Positive, PositiveShare, Series
from .base import State
from .machine import Machine
from .nameplate import Nameplate, Room, Values, stock_of
from .realised import Realised
from .responsive import Responsive
from .rules import PowerFactor, add_kva_limit, add_one_way_flow, add_power_factor_limit, add_rate, tighten
from .switching import Status, add_switching, whole_periods
from .templated import Templated
from .window import Steps, Window

_COMMITMENT_KEYS = (
    *("kw_min", "startup_cost", "shutdown_cost", "min_up_hours", "min_down_hours"),
    *("initially_on", "initial_hours"),
)


class _Range(NamedTuple):
    least_kw: float
    most_kw: float


class _Numbers(NamedTuple):
    kva: float
    kw: float | None
    power_factor: PowerFactor
    cost_per_kwh: RealArray
    co2_kg_per_kwh: RealArray
    ramp_kw: float | None  # in one period; None for a committed unit, whose ramps depend on its starts and stops
    before_kw: float | None
    ahead: _Range | None  # of the last period's output; None if the periods after the window ask nothing


class Generator(Responsive, Templated):
    """A dispatchable generator.

    Any key from `kw_min` to `initial_hours` makes it a committed unit, with a binary `on[t]`.

    Its state is `on`, the `hours` since it last switched, and with a ramp limit `p_kw`.
    """

    kind: ClassVar[str] = "generator"
    required: ClassVar[tuple[str, ...]] = ("kva",)

    kw: NonNegative | None = Field(default=None, description="The most active power, in kW; by default kva.")
    pf_min: PositiveShare | None = Field(default=None, description="The lowest power factor, leading or lagging.")
    cost_per_kwh: Series = Field(
        default=0.0, description="The cost of each kWh produced. A number or a profile column."
    )
    co2_kg_per_kwh: Series = Field(
        default=0.0, description="kg of CO2 for each kWh produced. A number or a profile column."
    )
    machine: Machine | None = Field(
        default=None, description="Makes it a synchronous machine, whose phases share its power unequally."
    )
    kw_min: NonNegative | None = Field(default=None, description="Its least output while it is on, in kW.")
    startup_cost: NonNegative | None = Field(default=None, description="The cost of each start.")
    shutdown_cost: NonNegative | None = Field(default=None, description="The cost of each stop.")
    min_up_hours: NonNegative | None = Field(default=None, description="The fewest hours that it runs once started.")
    min_down_hours: NonNegative | None = Field(default=None, description="The fewest hours that it rests once stopped.")
    initially_on: bool | None = Field(
        default=None,
        description="Whether it runs before the first period; by default only if initial_kw is above zero.",
    )
    initial_hours: NonNegative | None = Field(
        default=None,
        description="The hours for which it has been on or off by then; by default longer than its timers.",
    )
    initial_kw: NonNegative | None = Field(
        default=None,
        description="Its output before the first period, in kW. Without it, that period has no ramp limit.",
    )
    ramp_kw_per_hour: Positive | None = Field(
        default=None, description="The fastest change of its output, up and down, in kW per hour."
    )

    def check(self) -> None:
        if self.machine is not None and self.phase_power != "equal":
            raise self.refuse("a machine's impedances decide the power on each phase, so leave out phase_power.")
        for key in ("kw_min", "initial_kw"):
            for rating in ("kw", "kva"):
                value = getattr(self, key)
                most = getattr(self, rating)
                if value is not None and most is not None and value > most:
                    raise self.refuse(f"{key} ({value:g}) is above {rating} ({most:g}).")
        if self.initially_on is False and self.initial_kw:
            raise self.refuse(f"initial_kw is {self.initial_kw:g}, but initially_on is false.")
        if self._first_status.on and self.initial_kw is not None and self.initial_kw < (self.kw_min or 0):
            raise self.refuse(f"initial_kw ({self.initial_kw:g}) is below kw_min ({self.kw_min:g}), but it is on.")

    @property
    def sequence_admittances_kva(self) -> tuple[complex, complex] | None:
        if self.machine is None or self.kva is None:
            return super().sequence_admittances_kva
        zero_pu, negative_pu = self.machine.admittances_pu
        return zero_pu * self.kva, negative_pu * self.kva

    @property
    def committed(self) -> bool:
        return any(getattr(self, key) is not None for key in _COMMITMENT_KEYS)

    @property
    def nameplate(self) -> Nameplate:
        return Nameplate(
            kva=self.kva,
            kw=self.kw,
            stock=stock_of(type(self), "generator"),
            committed=self.committed,
            response=None if self.kva is None else self.describe_response(self.ramp_kw_per_hour),
        )

    @property
    def _first_status(self) -> Status:
        return Status(bool(self.initially_on or self.initial_kw), self.initial_hours)

    def power_range_kw(self, window: Window) -> tuple[RealArray, RealArray]:
        return self.range_kw(window)

    def range_kw(self, window: Window) -> tuple[RealArray, RealArray]:
        """Its least and most output while it is on, in each period."""
        assert self.kva is not None
        least = np.full(window.length, self.kw_min or 0.0)
        most = np.full(window.length, self.kva if self.kw is None else min(self.kw, self.kva))
        lower, upper, *_ = self.box(window)
        least = least if lower is None else least.clip(min=lower)
        most = most if upper is None else most.clip(max=upper)
        for curve in (self.cost_curve, self.co2_curve):
            if curve is not None and len(curve.corners):
                least = least.clip(min=curve.corners[0, 0])
                most = most.clip(max=curve.corners[-1, 0])
        return least, most

    def window_numbers(self, window: Window, state: State) -> _Numbers:
        assert self.kva is not None
        ramp_kw_per_hour = None if self.committed else self.ramp_kw_per_hour
        return _Numbers(
            kva=self.kva,
            kw=self.kw,
            power_factor=PowerFactor.of(self.pf_min),
            cost_per_kwh=self.series(window, "cost_per_kwh", "price"),
            co2_kg_per_kwh=self.series(window, "co2_kg_per_kwh", "emissions"),
            ramp_kw=None if ramp_kw_per_hour is None else ramp_kw_per_hour * window.step_hours,
            before_kw=None if ramp_kw_per_hour is None else state.get("p_kw", self.initial_kw),
            ahead=self._within_reach(window),
        )

    def _within_reach(self, window: Window) -> _Range | None:
        """The outputs from which its ramp can meet the bounds that follow the window, such as those of an outage."""
        assert self.kva is not None
        varies = isinstance(self.p_min_kw, str) or isinstance(self.p_max_kw, str)
        if self.ramp_kw_per_hour is None or not window.periods_after or not varies:
            return None
        ramp_kw = self.ramp_kw_per_hour * window.step_hours
        least_kw, most_kw = self.power_range_kw(window.following(math.ceil(self.kva / ramp_kw)))
        ramped_kw = ramp_kw * np.arange(1, len(most_kw) + 1)
        if not self.committed:
            return _Range(float((least_kw - ramped_kw).max()), float((most_kw + ramped_kw).min()))
        to_stop_kw = np.maximum(least_kw - ramp_kw, 0)  # it may stop from its least output, whatever its ramp
        return _Range(0.0, float((np.where(most_kw < least_kw, to_stop_kw, most_kw) + ramped_kw).min()))

    @staticmethod
    def add_rules(block: pyo.Block, numbers: _Numbers, steps: Steps) -> None:
        add_kva_limit(block, numbers.kva, steps)
        add_one_way_flow(block)
        tighten(block.p_kw, upper=numbers.kw)
        add_power_factor_limit(block, numbers.power_factor, block.p_kw, steps)
        add_rate(block.cost, numbers.cost_per_kwh, block.p_kw, steps)
        add_rate(block.co2_kg, numbers.co2_kg_per_kwh, block.p_kw, steps)
        if numbers.ramp_kw is not None:
            _add_ramps(block, steps, numbers.before_kw, lambda sign, t: numbers.ramp_kw)
        if numbers.ahead is not None:
            last_kw = block.p_kw[steps.length - 1]
            block.p_min_kw_ahead = pyo.Constraint(expr=last_kw >= numbers.ahead.least_kw)
            block.p_max_kw_ahead = pyo.Constraint(expr=last_kw <= numbers.ahead.most_kw)

    @property
    def carried_variables(self) -> Sequence[str]:
        return ("p_kw",) if self.ramp_kw_per_hour else ()

    @property
    def fits_template(self) -> bool:
        return super().fits_template and not self.committed

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        super().build(block, window, state)
        if not self.committed:
            return
        before = self._first_status.resumed(state)
        _add_commitment(block, self, window, before)
        if self.ramp_kw_per_hour is not None:
            before_kw = state.get("p_kw", self.initial_kw) if before.on else 0.0
            _add_committed_ramps(block, self, window, self.ramp_kw_per_hour * window.step_hours, before_kw)

    def state_after(self, block: pyo.Block, window: Window, state: State, periods: int) -> State:
        output = super().state_after(block, window, state, periods)
        if not self.committed:
            return output
        on = [block.on[t] for t in range(periods)]
        return {**self._first_status.resumed(state).after(on, window.step_hours), **output}

    def running_cost(self, power_kva: ComplexArray, window: Window) -> RealArray:
        return self.series(window, "cost_per_kwh", "price") * power_kva.real * window.step_hours

    def running_co2_kg(self, power_kva: ComplexArray, window: Window) -> RealArray:
        return self.series(window, "co2_kg_per_kwh", "emissions") * power_kva.real * window.step_hours

    def realise(self, power_kva: ComplexArray, actual: Window, state: State, planned: State) -> Realised:
        return Realised({**planned, "p_kw": float(power_kva.real[-1])} if self.ramp_kw_per_hour else planned)

    def room(self, values: Values, window: Window, state: State, direction: int, hours: float) -> Room:
        least_kw, most_kw = self.power_range_kw(window)
        return Room(direction * ((most_kw if direction > 0 else least_kw) * values.get("on", 1.0) - values["p_kw"]))

    def explain(self, constraint: str, amount: float, window: Window, during: str) -> str:
        if constraint in ("min_up_hours", "min_down_hours"):
            amount = np.nan  # a share of a binary, which says nothing
        return super().explain(constraint, amount, window, during)


def _add_commitment(block: pyo.Block, unit: Generator, window: Window, before: Status) -> None:
    """least·on ≤ p ≤ most·on, and a unit that is off gives no reactive power either."""
    assert unit.kva is not None
    block.on = pyo.Var(window.periods, within=pyo.Binary, initialize=int(before.on))
    up_hours = unit.min_up_hours or 0.0
    down_hours = unit.min_down_hours or 0.0
    add_switching(block, list(block.on.values()), before, up_hours, down_hours, window.step_hours)
    least_kw, most_kw = (part.tolist() for part in unit.power_range_kw(window))
    block.kw_min = pyo.Constraint(window.periods, rule=lambda b, t: b.p_kw[t] >= least_kw[t] * b.on[t])
    block.kw = pyo.Constraint(window.periods, rule=lambda b, t: b.p_kw[t] <= most_kw[t] * b.on[t])
    up_periods = whole_periods(up_hours, window.step_hours)
    if window.periods_after and up_periods > 1:
        later_least_kw, later_most_kw = unit.power_range_kw(window.following(up_periods))
        for outage in np.flatnonzero(later_most_kw < later_least_kw)[:1].tolist():
            for t in range(max(window.length + outage + 1 - up_periods, 0), window.length):
                block.starts[t].setub(0)  # it could not run for its up time
    free = block.component("phase_q_kvar") is not None
    parts = range(len(block.phases) if free else 1)
    most_kvar = unit.kva / len(parts)

    @block.Constraint((-1, 1), parts, window.periods)
    def no_kvar_when_off(b: pyo.Block, sign: int, k: int, t: int) -> Any:
        return sign * (b.phase_q_kvar[k, t] if free else b.q_kvar[t]) <= most_kvar * b.on[t]

    for t in window.periods:
        block.cost[t] += (unit.startup_cost or 0.0) * block.starts[t] + (unit.shutdown_cost or 0.0) * block.stops[t]


def _add_ramps(block: pyo.Block, steps: Steps, before_kw: float | None, most_kw: Callable[[int, int], Any]) -> None:
    """sign·(p[t] - p[t-1]) ≤ most_kw(sign, t)."""

    @block.Constraint((-1, 1), steps.periods)
    def ramp_kw_per_hour(b: pyo.Block, sign: int, t: int) -> Any:
        if not t and before_kw is None:
            return pyo.Constraint.Skip
        return sign * (b.p_kw[t] - (b.p_kw[t - 1] if t else before_kw)) <= most_kw(sign, t)


def _add_committed_ramps(
    block: pyo.Block, unit: Generator, window: Window, ramp_kw: float, before_kw: float | None
) -> None:
    """A unit may always start to, and stop from, its least output."""
    least_kw, _ = unit.power_range_kw(window)
    earlier = Window(window.profiles, max(window.start - 1, 0), 1)
    jump_kw = np.maximum(np.append(unit.power_range_kw(earlier)[0], least_kw), ramp_kw).tolist()  # from period -1 on

    def most_kw(sign: int, t: int) -> Any:
        switch_kw = jump_kw[t + 1] * block.starts[t] if sign > 0 else jump_kw[t] * block.stops[t]
        return ramp_kw * (block.on[t] - block.starts[t]) + switch_kw

    _add_ramps(block, window.steps, before_kw, most_kw)
