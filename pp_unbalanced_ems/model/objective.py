"""What a study minimises: a weighted sum of terms."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from ..errors import InputError, suggest
from ..feeder.quantities import Quantities, power_into_kva
from ..feeder.voltages import Voltage, phase_voltages
from ..parameters import NonNegative, Parameters
from .alike import StampedDevices
from .feature import Draft
from .plan import Plan
from .system import System

_PERIODS_AT_ONCE = 96


class Objective(Parameters):
    """The weight of each term, per its unit."""

    cost: NonNegative = Field(default=1.0, description="Per unit of the prices' currency.")
    losses: NonNegative = Field(default=0.0, description="Per kWh lost in lines and transformers.")
    emissions: NonNegative = Field(default=0.0, description="Per kg of CO2.")
    peak_import: NonNegative = Field(
        default=0.0, description="Per kW of the most that all grids deliver in any period of the study."
    )
    voltage_deviation: NonNegative = Field(
        default=0.0, description="Per %²·h of the mean square distance from 1 pu at the loads and devices."
    )
    reactive_power: NonNegative = Field(default=0.0, description="Per kvarh at the substation, in either direction.")

    def check(self) -> None:
        if not any(self.weights.values()):
            raise self.refuse("every weight is zero. Give at least one, such as losses = 1.")

    @property
    def weights(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in TERMS}

    def of_money(self, price_per_kwh: float) -> float:
        """What a window leaves to the next is priced in money; a kWh is worth as much in the terms of energy."""
        return self.cost + (self.losses + self.emissions) / price_per_kwh


def add_objective(draft: Draft, objective: Objective, devices: StampedDevices) -> None:
    """`model.term[name]`, each built when it is first used, and `model.objective`.

    Some terms are bounds from above: minimise or cap them, and read `term_values`.
    """
    model = draft.model

    def rule(_: pyo.Block, name: str) -> Any:
        if name not in TERMS:
            raise InputError(f'There is no objective term "{name}".{suggest(str(name), TERMS)}')
        model.term_parts.add_component(name, pyo.Block(concrete=True))
        return TERMS[name](model.term_parts.component(name), draft)

    model.term_parts = pyo.Block()
    devices.add_total(model.term_parts, "steering_cost")
    model.term = pyo.Expression(pyo.Any, rule=rule)
    steering = objective.of_money(model.window.energy_price_per_kwh)
    model.objective = pyo.Objective(
        expr=sum(weight * model.term[name] for name, weight in objective.weights.items() if weight)
        + steering * model.term_parts.steering_cost
    )


def term_values(system: System, plan: Plan) -> dict[str, float]:
    """Every term over a plan, as its formulation sees the network."""
    hours = system.profiles.step_hours
    feeder = system.feeder
    grid_kva = sum((plan.assets[grid.name].power_kva[0] for grid in system.grids), np.zeros(plan.periods, complex))
    voltages = Quantities(feeder, [voltage.quantity for voltage in _served_voltages(system)])
    wires = feeder.conductors_of_kind("line", "transformer")
    losses_kw = 0.0
    squares = 0.0
    for first in range(0, plan.periods, _PERIODS_AT_ONCE):
        span = slice(first, first + _PERIODS_AT_ONCE)
        states = system.flow.states(plan.voltages[:, span], plan.settings[:, span])
        losses_kw += float(power_into_kva(feeder, wires, states).real.sum())
        squares += float(((100 * voltages.of(states) - 100) ** 2).sum())
    return {
        "cost": plan.cost,
        "losses": hours * (losses_kw if plan.losses_kw is None else float(plan.losses_kw.sum())),
        "emissions": plan.co2_kg,
        "peak_import": float(grid_kva.real.max(initial=0)),
        "voltage_deviation": hours * squares / max(voltages.count, 1),
        "reactive_power": hours * float(np.abs(grid_kva.imag).sum()),
    }


def peak_import_kw(draft: Draft, periods: int) -> float:
    """So far, after the first periods of a solved window."""
    imports_kw = [pyo.value(_from_grids(draft, "p_kw", t), exception=False) or 0.0 for t in range(periods)]
    return max(draft.state.peak_import_kw, *imports_kw)


def _from_grids(draft: Draft, power: str, t: int) -> Any:
    return sum(draft.model.device[grid.name].component(power)[t] for grid in draft.system.grids)


def _served_voltages(system: System) -> list[Voltage]:
    """The phase voltages that a load or a device is connected to."""
    used = set(system.flow.pairs.ravel().tolist())
    return [voltage for voltage in phase_voltages(system.feeder) if voltage.quantity.at[0] in used]


def _losses(block: pyo.Block, draft: Draft) -> Any:
    return draft.window.step_hours * sum(draft.model.network.losses_kw[t] for t in draft.window.periods)


def _peak_import(block: pyo.Block, draft: Draft) -> Any:
    """An import below the peak of the earlier windows is free."""
    before_kw = draft.state.peak_import_kw
    block.kw = pyo.Var(bounds=(before_kw, max(before_kw, draft.system.reach_kw)), initialize=before_kw)
    block.covers = pyo.Constraint(draft.window.periods, rule=lambda b, t: _from_grids(draft, "p_kw", t) <= b.kw)
    return block.kw


def _voltage_deviation(block: pyo.Block, draft: Draft) -> Any:
    voltages = _served_voltages(draft.system)
    voltage_pu = draft.model.network.voltage_pu
    block.percent = pyo.Var(range(len(voltages)), draft.window.periods, initialize=0)

    @block.Constraint(range(len(voltages)), draft.window.periods)
    def distance(b: pyo.Block, k: int, t: int) -> Any:
        return b.percent[k, t] == 100 * voltage_pu[voltages[k].bus, voltages[k].phase, t] - 100

    squares = pyo.quicksum(percent**2 for percent in block.percent.values())
    return draft.window.step_hours / max(len(voltages), 1) * squares


def _reactive_power(block: pyo.Block, draft: Draft) -> Any:
    block.kvar = pyo.Var(draft.window.periods, bounds=(0, draft.system.reach_kw), initialize=0)

    @block.Constraint((-1, 1), draft.window.periods)
    def covers(b: pyo.Block, sign: int, t: int) -> Any:
        return sign * _from_grids(draft, "q_kvar", t) <= b.kvar[t]

    return draft.window.step_hours * sum(block.kvar.values())


TERMS: dict[str, Callable[[pyo.Block, Draft], Any]] = {
    "cost": lambda _, draft: draft.model.cost,
    "losses": _losses,
    "emissions": lambda _, draft: draft.model.co2_kg,
    "peak_import": _peak_import,
    "voltage_deviation": _voltage_deviation,
    "reactive_power": _reactive_power,
}
