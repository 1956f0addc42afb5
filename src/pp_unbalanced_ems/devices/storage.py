"""A battery behind a four-quadrant inverter."""

from typing import Annotated, Any, ClassVar

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import NonNegative, Positive, PositiveShare, Share
from .base import State
from .responsive import Responsive, Room, Values
from .rules import add_kva_limit, add_power_factor_limit, add_rate
from .window import Window

_STEERING = 2.0  # a kWh missing at a window's end costs this many of the dearest
_LAST_RESORT = 20.0  # times that, where the price stands in for the constraint


class Storage(Responsive):
    """p = discharge - charge - idle_kw. Its state is `energy_kwh`."""

    kind: ClassVar[str] = "storage"
    required: ClassVar[tuple[str, ...]] = ("kva", "kwh")
    virtual_inertia: ClassVar[bool] = True

    kwh: Positive | None = None
    charge_kw: NonNegative | None = None  # both default to kva
    discharge_kw: NonNegative | None = None
    soc_initial: Share = 0.5
    soc_min: Share = 0.0
    soc_max: Share = 1.0
    soc_final: Share | None = None  # at least this at the end; defaults to soc_initial
    charge_efficiency: PositiveShare = 1.0
    discharge_efficiency: PositiveShare = 1.0
    self_discharge_per_hour: Annotated[NonNegative, Field(lt=1)] = 0.0
    idle_kw: NonNegative = 0.0  # drawn all the time
    wear_cost_per_kwh: NonNegative = 0.0  # discharged
    pf_min: PositiveShare | None = None
    response_s: Positive = 0.5

    def check(self) -> None:
        if self.soc_min > self.soc_max:
            raise self.refuse(f"soc_min ({self.soc_min:g}) is above soc_max ({self.soc_max:g}).")
        if self.soc_final is not None and self.soc_final > self.soc_max:
            raise self.refuse(f"soc_final ({self.soc_final:g}) is above soc_max ({self.soc_max:g}).")
        # Without a bus it amends a battery of the network, which may stand below its reserve.
        if self.bus is not None and self.soc_initial > self.soc_max:
            raise self.refuse(f"soc_initial ({self.soc_initial:g}) is above soc_max ({self.soc_max:g}).")

    @property
    def capacity_kwh(self) -> float:
        assert self.kwh is not None
        return self.kwh

    @property
    def final_kwh(self) -> float:
        return self.capacity_kwh * (self.soc_initial if self.soc_final is None else self.soc_final)

    @property
    def most_kw(self) -> tuple[float, float]:
        """The largest charge and discharge."""
        assert self.kva is not None
        charge, discharge = (np.inf if kw is None else kw for kw in (self.charge_kw, self.discharge_kw))
        return max(min(charge, self.kva - self.idle_kw), 0.0), min(discharge, self.kva + self.idle_kw)

    def retained(self, window: Window) -> float:
        """The share of its energy that is left after one period."""
        share = 1 - self.self_discharge_per_hour * window.step_hours
        if share <= 0:
            raise self.refuse("self_discharge_per_hour empties it within one period. Use shorter periods.")
        return share

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        assert self.kva is not None
        initial_kwh = state.get("energy_kwh", self.soc_initial * self.capacity_kwh)
        add_kva_limit(block, self.kva, window)
        _add_charging(block, self, window)
        _add_energy_balance(block, self, window, initial_kwh)
        _add_reserve(block, self, window, initial_kwh)
        _add_final_energy(block, self, window)
        if self.pf_min is not None:
            through_kw = [block.charge_kw[t] + block.discharge_kw[t] for t in window.periods]
            add_power_factor_limit(block, self.pf_min, through_kw, window)
        add_rate(block.cost, np.full(window.length, self.wear_cost_per_kwh), block.discharge_kw, window)

    def state_after(self, block: pyo.Block, window: Window, state: State, periods: int) -> State:
        return {"energy_kwh": block.energy_kwh[periods - 1].value}

    def running_cost(self, power_kva: ComplexArray, window: Window) -> RealArray:
        return self.wear_cost_per_kwh * np.maximum(power_kva.real + self.idle_kw, 0) * window.step_hours

    def room(self, values: Values, window: Window, state: State, direction: int, hours: float) -> Room:
        """It may stop what it does, and go the other way as far as its energy allows at both ends of the period."""
        (most_charge_kw, most_discharge_kw), (lower, upper, *_) = self.most_kw, self.box(window)
        end_kwh, charge_kw, discharge_kw = (values[key] for key in ("energy_kwh", "charge_kw", "discharge_kw"))
        stored_kwh = window.step_hours * (self.charge_efficiency * charge_kw - discharge_kw / self.discharge_efficiency)
        ends_kwh = (end_kwh, (end_kwh - stored_kwh) / self.retained(window)) if hours else ()
        if direction > 0:
            edge_kw = np.minimum(most_discharge_kw - self.idle_kw, np.inf if upper is None else upper)
            edge_soc, stopped_kw, kw_per_kwh = self.soc_min, charge_kw, self.discharge_efficiency
        else:
            edge_kw = np.maximum(-most_charge_kw - self.idle_kw, -np.inf if lower is None else lower)
            edge_soc, stopped_kw, kw_per_kwh = self.soc_max, discharge_kw, 1 / self.charge_efficiency
        initial_kwh = state.get("energy_kwh", self.soc_initial * self.capacity_kwh)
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


def _add_charging(block: pyo.Block, storage: Storage, window: Window) -> None:
    """p = discharge - charge - idle, and never both: burning energy that way pays when prices are negative."""
    most_charge_kw, most_discharge_kw = storage.most_kw
    block.charge_kw = pyo.Var(window.periods, bounds=(0, most_charge_kw), initialize=0)
    block.discharge_kw = pyo.Var(window.periods, bounds=(0, most_discharge_kw), initialize=0)
    block.charging = pyo.Var(window.periods, within=pyo.Binary, initialize=0)

    @block.Constraint(window.periods)
    def net_power(b: pyo.Block, t: int) -> Any:
        return b.p_kw[t] == b.discharge_kw[t] - b.charge_kw[t] - storage.idle_kw

    @block.Constraint(window.periods)
    def charges_only_if_charging(b: pyo.Block, t: int) -> Any:
        return b.charge_kw[t] <= most_charge_kw * b.charging[t]

    @block.Constraint(window.periods)
    def discharges_only_if_not(b: pyo.Block, t: int) -> Any:
        return b.discharge_kw[t] + most_discharge_kw * b.charging[t] <= most_discharge_kw


def _add_energy_balance(block: pyo.Block, storage: Storage, window: Window, initial_kwh: float) -> None:
    """e[t] = (1 - ξ·Δt)·e[t-1] + Δt·(η_c·charge[t] - discharge[t]/η_d)."""
    top_kwh = max(storage.soc_max * storage.capacity_kwh, initial_kwh)
    block.energy_kwh = pyo.Var(window.periods, bounds=(0, top_kwh), initialize=initial_kwh)
    retained = storage.retained(window)
    gain, loss = window.step_hours * storage.charge_efficiency, window.step_hours / storage.discharge_efficiency

    @block.Constraint(window.periods)
    def energy_balance(b: pyo.Block, t: int) -> Any:
        before_kwh = b.energy_kwh[t - 1] if t else initial_kwh
        return b.energy_kwh[t] == retained * before_kwh + gain * b.charge_kw[t] - loss * b.discharge_kw[t]


def _add_reserve(block: pyo.Block, storage: Storage, window: Window, initial_kwh: float) -> None:
    """e ≥ soc_min·kwh. One that starts below may wait there, but not discharge."""
    reserve_kwh = storage.soc_min * storage.capacity_kwh
    if initial_kwh >= reserve_kwh - 1e-6 * storage.capacity_kwh:
        block.energy_kwh.setlb(min(reserve_kwh, initial_kwh))
        return

    @block.Constraint(window.periods)
    def reserve(b: pyo.Block, t: int) -> Any:
        return b.energy_kwh[t] >= reserve_kwh * (1 - b.charging[t])


def _add_final_energy(block: pyo.Block, storage: Storage, window: Window) -> None:
    """The study ends on `soc_final`. An earlier window aims at it, and must leave it within reach."""
    last_kwh = block.energy_kwh[window.length - 1]
    needed_kwh, retained = storage.final_kwh, storage.retained(window)
    gain_kwh = storage.most_kw[0] * storage.charge_efficiency * window.step_hours
    for _ in range(window.periods_after):
        needed_kwh = min((needed_kwh - gain_kwh) / retained, storage.soc_max * storage.capacity_kwh)
        if needed_kwh <= 0:
            break
    block.soc_final = pyo.Constraint(expr=last_kwh >= (0.0 if window.lenient else needed_kwh))
    if window.periods_after or window.lenient:
        block.shortfall_kwh = pyo.Var(bounds=(0, storage.capacity_kwh), initialize=0)
        block.aim = pyo.Constraint(expr=last_kwh + block.shortfall_kwh >= storage.final_kwh)
        per_kwh = _STEERING * window.energy_price_per_kwh / storage.charge_efficiency
        block.steering_cost.expr += per_kwh * (_LAST_RESORT if window.lenient else 1) * block.shortfall_kwh
