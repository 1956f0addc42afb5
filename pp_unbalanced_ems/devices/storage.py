"""A battery behind a four-quadrant inverter."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import NonNegative, Positive, PositiveShare, Share
from .base import State
from .nameplate import Battery, Nameplate, Room, Values, stock_of
from .realised import Realised, Violation
from .responsive import Responsive
from .rules import PowerFactor, add_kva_limit, add_power_factor_limit, add_rate, start_at, tighten
from .templated import Templated
from .window import Steps, Window

_STEERING = 2.0  # a kWh missing at a window's end costs this many of the dearest
_SLACK = 1e-5  # of its capacity
_LAST_RESORT = 20.0  # times that, where the price stands in for the constraint


class _Numbers(NamedTuple):
    kva: float
    most_charge_kw: float
    most_discharge_kw: float
    idle_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    retained: float  # the share of its energy that is left after one period
    capacity_kwh: float
    initial_kwh: float
    least_kwh: float
    most_kwh: float
    reserve_kwh: float | None  # only if it starts below that
    ceiling_kwh: float | None  # only if it starts above that
    needed_kwh: float  # at the window's end
    final_kwh: float
    shortfall_cost_per_kwh: float | None  # None if `final_kwh` is needed, and not only aimed at
    wear_cost_per_kwh: float
    power_factor: PowerFactor


class Storage(Responsive, Templated):
    """A battery behind a four-quadrant inverter.

    p = discharge - charge - idle_kw. Its state is `energy_kwh`."""

    kind: ClassVar[str] = "storage"
    required: ClassVar[tuple[str, ...]] = ("kva", "kwh")

    kwh: Positive | None = Field(
        default=None, description="Its capacity, in kWh. Required unless the network gives it."
    )
    charge_kw: NonNegative | None = Field(
        default=None, description="The most that it charges with, in kW; by default kva."
    )
    discharge_kw: NonNegative | None = Field(
        default=None, description="The most that it discharges with, in kW; by default kva."
    )
    soc_initial: Share = Field(default=0.5, description="Its charge at the study's start, as a share of kwh.")
    soc_min: Share = Field(default=0.0, description="The least charge, as a share of kwh.")
    soc_max: Share = Field(default=1.0, description="The most charge, as a share of kwh.")
    soc_final: Share | None = Field(
        default=None,
        description="The least charge at the study's end, as a share of kwh; by default soc_initial, up to soc_max.",
    )
    charge_efficiency: PositiveShare = Field(default=1.0, description="The share of the energy drawn that is stored.")
    discharge_efficiency: PositiveShare = Field(
        default=1.0, description="The share of the energy taken from store that is delivered."
    )
    self_discharge_per_hour: Annotated[NonNegative, Field(lt=1)] = Field(
        default=0.0, description="The share of its energy that it loses in an hour."
    )
    idle_kw: NonNegative = Field(default=0.0, description="A power that it draws all the time, in kW.")
    wear_cost_per_kwh: NonNegative = Field(default=0.0, description="The cost of each kWh discharged.")
    pf_min: PositiveShare | None = Field(default=None, description="The lowest power factor, leading or lagging.")
    response_s: Positive = Field(
        default=0.5, description="The seconds in which it gives all its room after a loss of the grid."
    )

    def check(self) -> None:
        if self.soc_min > self.soc_max:
            raise self.refuse(f"soc_min ({self.soc_min:g}) is above soc_max ({self.soc_max:g}).")
        if self.soc_final is not None and self.soc_final > self.soc_max:
            raise self.refuse(f"soc_final ({self.soc_final:g}) is above soc_max ({self.soc_max:g}).")

    @property
    def capacity_kwh(self) -> float:
        assert self.kwh is not None
        return self.kwh

    @property
    def final_kwh(self) -> float:
        return self.capacity_kwh * (min(self.soc_initial, self.soc_max) if self.soc_final is None else self.soc_final)

    @property
    def most_kw(self) -> tuple[float, float]:
        """The largest charge and discharge."""
        assert self.kva is not None
        charge, discharge = (np.inf if kw is None else kw for kw in (self.charge_kw, self.discharge_kw))
        return max(min(charge, self.kva - self.idle_kw), 0.0), min(discharge, self.kva + self.idle_kw)

    @property
    def nameplate(self) -> Nameplate:
        battery = Battery(
            *self.most_kw, self.idle_kw, self.charge_efficiency, self.discharge_efficiency, self.soc_min, self.soc_max
        )
        return Nameplate(
            kva=self.kva,
            kwh=self.kwh,
            soc_initial=self.soc_initial,
            stock=stock_of(type(self), "storage"),
            battery=battery,
            response=self.describe_response(virtual_inertia=True),
        )

    def _initial_kwh(self, state: State) -> float:
        return state.get("energy_kwh", self.soc_initial * self.capacity_kwh)

    def retained(self, window: Window) -> float:
        """The share of its energy that is left after one period."""
        share = 1 - self.self_discharge_per_hour * window.step_hours
        if share <= 0:
            raise self.refuse("self_discharge_per_hour empties it within one period. Use shorter periods.")
        return share

    def window_numbers(self, window: Window, state: State) -> _Numbers:
        assert self.kva is not None
        capacity_kwh = self.capacity_kwh
        initial_kwh = self._initial_kwh(state)
        reserve_kwh = self.soc_min * capacity_kwh
        below_reserve = initial_kwh < reserve_kwh - 1e-6 * capacity_kwh
        ceiling_kwh = self.soc_max * capacity_kwh
        above_ceiling = initial_kwh > ceiling_kwh + 1e-6 * capacity_kwh
        most_charge_kw, most_discharge_kw = self.most_kw
        return _Numbers(
            kva=self.kva,
            most_charge_kw=most_charge_kw,
            most_discharge_kw=most_discharge_kw,
            idle_kw=self.idle_kw,
            charge_efficiency=self.charge_efficiency,
            discharge_efficiency=self.discharge_efficiency,
            retained=self.retained(window),
            capacity_kwh=capacity_kwh,
            initial_kwh=initial_kwh,
            least_kwh=0.0 if below_reserve else min(reserve_kwh, initial_kwh),
            most_kwh=max(ceiling_kwh, initial_kwh),
            reserve_kwh=reserve_kwh if below_reserve else None,
            ceiling_kwh=ceiling_kwh if above_ceiling else None,
            needed_kwh=0.0 if window.lenient else _needed_kwh(self, window),
            final_kwh=self.final_kwh,
            shortfall_cost_per_kwh=_shortfall_cost_per_kwh(self, window),
            wear_cost_per_kwh=self.wear_cost_per_kwh,
            power_factor=PowerFactor.of(self.pf_min),
        )

    @staticmethod
    def add_rules(block: pyo.Block, numbers: _Numbers, steps: Steps) -> None:
        add_kva_limit(block, numbers.kva, steps)
        _add_charging(block, numbers, steps)
        _add_energy_balance(block, numbers, steps)
        _add_reserve(block, numbers, steps)
        _add_ceiling(block, numbers, steps)
        _add_final_energy(block, numbers, steps)
        through_kw = [block.charge_kw[t] + block.discharge_kw[t] for t in steps.periods]
        add_power_factor_limit(block, numbers.power_factor, through_kw, steps)
        add_rate(block.cost, np.full(steps.length, numbers.wear_cost_per_kwh), block.discharge_kw, steps)

    @property
    def carried_variables(self) -> Sequence[str]:
        return ("energy_kwh",)

    def running_cost(self, power_kva: ComplexArray, window: Window) -> RealArray:
        return self.wear_cost_per_kwh * np.maximum(power_kva.real + self.idle_kw, 0) * window.step_hours

    def room(self, values: Values, window: Window, state: State, direction: int, hours: float) -> Room:
        """It may stop what it does, and go the other way as far as its energy allows at both ends of the period."""
        most_charge_kw, most_discharge_kw = self.most_kw
        lower, upper, *_ = self.box(window)
        end_kwh, charge_kw, discharge_kw = (values[key] for key in ("energy_kwh", "charge_kw", "discharge_kw"))
        stored_kwh = window.step_hours * (self.charge_efficiency * charge_kw - discharge_kw / self.discharge_efficiency)
        ends_kwh = (end_kwh, (end_kwh - stored_kwh) / self.retained(window)) if hours else ()
        if direction > 0:
            edge_kw = np.minimum(most_discharge_kw - self.idle_kw, np.inf if upper is None else upper)
            edge_soc = self.soc_min
            stopped_kw = charge_kw
            kw_per_kwh = self.discharge_efficiency
        else:
            edge_kw = np.maximum(-most_charge_kw - self.idle_kw, -np.inf if lower is None else lower)
            edge_soc = self.soc_max
            stopped_kw = discharge_kw
            kw_per_kwh = 1 / self.charge_efficiency
        initial_kwh = self._initial_kwh(state)
        spare_kwh = [direction * (kwh - edge_soc * self.capacity_kwh) for kwh in ends_kwh]
        if end_kwh.dtype != object:
            spare_kwh = [kwh.clip(0) for kwh in spare_kwh]
        elif direction * (initial_kwh / self.capacity_kwh - edge_soc) < -1e-7:
            spare_kwh = [np.zeros(window.length)] * bool(hours)  # it starts beyond the edge, and may stay there
        lasting_kw = [stopped_kw + kw_per_kwh / hours * kwh for kwh in spare_kwh]
        return Room(direction * (edge_kw - values["p_kw"]), lasting_kw)

    def explain(self, constraint: str, amount: float, window: Window, during: str) -> str:
        if constraint != "soc_final":
            return super().explain(constraint, amount, window, during)
        return (
            f"No dispatch brings {self.title} to its final state of charge, soc_final = "
            f"{self.final_kwh / self.capacity_kwh:g}, by {window.profiles.label(window.profiles.periods)}; the best is "
            f"{(self.final_kwh - amount) / self.capacity_kwh:.4g}, which is {amount:.5g} kWh short."
        )

    def uncontrolled_kva(self, window: Window) -> ComplexArray:
        return np.full(window.length, -self.idle_kw, dtype=complex)

    def power_range_kw(self, window: Window) -> tuple[float, float]:
        most_charge_kw, most_discharge_kw = self.most_kw
        return -most_charge_kw - self.idle_kw, most_discharge_kw - self.idle_kw

    def delivered_kva(
        self, setpoint_kva: ComplexArray, expected_kw: RealArray | None, actual: Window, state: State
    ) -> ComplexArray:
        """It stops when it is empty or full."""
        kwh = self._initial_kwh(state)
        delivered_kva = setpoint_kva.copy()
        for t, kw in enumerate(setpoint_kva.real.tolist()):
            after_kwh, beyond_kwh = self._after_period(kwh, kw, actual)
            if abs(beyond_kwh) > _SLACK * self.capacity_kwh:
                efficiency = self.discharge_efficiency if beyond_kwh < 0 else 1 / self.charge_efficiency
                delivered_kva[t] += beyond_kwh * efficiency / actual.step_hours
                after_kwh -= beyond_kwh
            kwh = after_kwh
        return delivered_kva

    def realise(self, power_kva: ComplexArray, actual: Window, state: State, planned: State) -> Realised:
        """As a former, or by its box, it may have been asked for more than it had."""
        slack_kwh = _SLACK * self.capacity_kwh
        kwh = self._initial_kwh(state)
        energy_kwh = []
        violations = []
        for period, kw in enumerate(power_kva.real.tolist(), actual.start):
            kwh, beyond_kwh = self._after_period(kwh, kw, actual)
            if abs(beyond_kwh) > slack_kwh:
                violations.append(Violation(period, "energy", self.title, abs(beyond_kwh), "kWh"))
            kwh = min(max(kwh, 0.0), self.capacity_kwh)
            energy_kwh.append(kwh)
        if not actual.periods_after and self.final_kwh - kwh > slack_kwh:
            violations.append(Violation(period, "soc_final", self.title, self.final_kwh - kwh, "kWh"))
        return Realised({"energy_kwh": kwh}, {"energy_kwh": np.array(energy_kwh)}, violations)

    def _after_period(self, kwh: float, p_kw: float, window: Window) -> tuple[float, float]:
        """Its energy, and how far that has gone above (or below, if negative) its range."""
        kept_kwh = kwh * self.retained(window)
        given_kw = p_kw + self.idle_kw
        taken_kw = given_kw / self.discharge_efficiency if given_kw > 0 else given_kw * self.charge_efficiency
        after_kwh = kept_kwh - taken_kw * window.step_hours
        least_kwh = min(self.soc_min * self.capacity_kwh, kept_kwh)
        most_kwh = max(self.soc_max * self.capacity_kwh, kwh)
        return after_kwh, after_kwh - min(max(after_kwh, least_kwh), most_kwh)

    def measured_state(self, state: State, values: Mapping[str, Any]) -> State:
        corrected = super().measured_state({**state, "energy_kwh": self._initial_kwh(state)}, values)
        if not 0 <= values.get("energy_kwh", 0) <= self.capacity_kwh:
            raise self.refuse(f"energy_kwh must be from 0 to {self.capacity_kwh:g}.")
        return corrected


def _needed_kwh(storage: Storage, window: Window) -> float:
    """The least at the window's end from which the rest of the study can still reach `soc_final`."""
    needed_kwh = storage.final_kwh
    retained = storage.retained(window)
    gain_kwh = storage.most_kw[0] * storage.charge_efficiency * window.step_hours
    for _ in range(window.periods_after):
        needed_kwh = min((needed_kwh - gain_kwh) / retained, storage.soc_max * storage.capacity_kwh)
        if needed_kwh <= 0:
            break
    return needed_kwh


def _shortfall_cost_per_kwh(storage: Storage, window: Window) -> float | None:
    if not window.periods_after and not window.lenient:
        return None
    per_kwh = _STEERING * window.energy_price_per_kwh / storage.charge_efficiency
    return per_kwh * (_LAST_RESORT if window.lenient else 1)


def _add_charging(block: pyo.Block, numbers: _Numbers, steps: Steps) -> None:
    """p = discharge - charge - idle, and never both: burning energy that way pays when prices are negative."""
    block.charge_kw = pyo.Var(steps.periods, initialize=0)
    block.discharge_kw = pyo.Var(steps.periods, initialize=0)
    block.charging = pyo.Var(steps.periods, within=pyo.Binary, initialize=0)
    tighten(block.charge_kw, 0.0, numbers.most_charge_kw)
    tighten(block.discharge_kw, 0.0, numbers.most_discharge_kw)

    @block.Constraint(steps.periods)
    def net_power(b: pyo.Block, t: int) -> Any:
        return b.p_kw[t] == b.discharge_kw[t] - b.charge_kw[t] - numbers.idle_kw

    @block.Constraint(steps.periods)
    def charges_only_if_charging(b: pyo.Block, t: int) -> Any:
        return b.charge_kw[t] <= numbers.most_charge_kw * b.charging[t]

    @block.Constraint(steps.periods)
    def discharges_only_if_not(b: pyo.Block, t: int) -> Any:
        return b.discharge_kw[t] + numbers.most_discharge_kw * b.charging[t] <= numbers.most_discharge_kw


def _add_energy_balance(block: pyo.Block, numbers: _Numbers, steps: Steps) -> None:
    """e[t] = (1 - ξ·Δt)·e[t-1] + Δt·(η_c·charge[t] - discharge[t]/η_d)."""
    block.energy_kwh = pyo.Var(steps.periods, bounds=(numbers.least_kwh, numbers.most_kwh))
    start_at(block.energy_kwh, numbers.initial_kwh)
    gain = steps.step_hours * numbers.charge_efficiency
    loss = steps.step_hours / numbers.discharge_efficiency

    @block.Constraint(steps.periods)
    def energy_balance(b: pyo.Block, t: int) -> Any:
        before_kwh = b.energy_kwh[t - 1] if t else numbers.initial_kwh
        return b.energy_kwh[t] == numbers.retained * before_kwh + gain * b.charge_kw[t] - loss * b.discharge_kw[t]


def _add_reserve(block: pyo.Block, numbers: _Numbers, steps: Steps) -> None:
    """One that starts below soc_min may wait there, but not discharge."""
    if numbers.reserve_kwh is None:
        return

    @block.Constraint(steps.periods)
    def reserve(b: pyo.Block, t: int) -> Any:
        return b.energy_kwh[t] >= numbers.reserve_kwh * (1 - b.charging[t])


def _add_ceiling(block: pyo.Block, numbers: _Numbers, steps: Steps) -> None:
    """One that starts above soc_max may wait there, but not charge."""
    ceiling_kwh = numbers.ceiling_kwh
    if ceiling_kwh is None:
        return

    @block.Constraint(steps.periods)
    def ceiling(b: pyo.Block, t: int) -> Any:
        return b.energy_kwh[t] + (numbers.most_kwh - ceiling_kwh) * b.charging[t] <= numbers.most_kwh


def _add_final_energy(block: pyo.Block, numbers: _Numbers, steps: Steps) -> None:
    """The study ends on `soc_final`. An earlier window aims at it, and must leave it within reach."""
    last_kwh = block.energy_kwh[steps.length - 1]
    block.soc_final = pyo.Constraint(expr=last_kwh >= numbers.needed_kwh)
    if numbers.shortfall_cost_per_kwh is not None:
        block.shortfall_kwh = pyo.Var(initialize=0)
        tighten(block.shortfall_kwh, 0.0, numbers.capacity_kwh)
        block.aim = pyo.Constraint(expr=last_kwh + block.shortfall_kwh >= numbers.final_kwh)
        block.steering_cost.expr += numbers.shortfall_cost_per_kwh * block.shortfall_kwh
