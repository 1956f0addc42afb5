"""What a study minimises: a weighted sum of terms."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.core as pyo

from ..errors import InputError, suggest
from ..feeder.quantities import Quantities, power_into_kva
from ..feeder.voltages import Voltage, phase_voltages
from ..parameters import NonNegative, Parameters
from .plan import Plan

if TYPE_CHECKING:
    from .alike import StampedDevices
    from .case import Case

_PERIODS_AT_ONCE = 96


class Objective(Parameters):
    """The weight of each term, per its unit."""

    cost: NonNegative = 1.0  # in the prices' currency
    losses: NonNegative = 0.0  # kWh in lines and transformers
    emissions: NonNegative = 0.0  # kg of CO2
    peak_import: NonNegative = 0.0  # kW, the most that all grids deliver in any period of the study
    voltage_deviation: NonNegative = 0.0  # %²·h, the mean square distance from 1 pu at the loads and devices
    reactive_power: NonNegative = 0.0  # kvarh at the substation, in either direction

    def check(self) -> None:
        if not any(self.weights.values()):
            raise self.refuse("every weight is zero. Give at least one, such as losses = 1.")

    @property
    def weights(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in TERMS}

    def of_money(self, price_per_kwh: float) -> float:
        """What a window leaves to the next is priced in money; a kWh is worth as much in the terms of energy."""
        return self.cost + (self.losses + self.emissions) / price_per_kwh


def add_objective(model: Any, case: "Case", peak_before_kw: float, devices: "StampedDevices") -> None:
    """`model.term[name]`, each built when it is first used, and `model.objective`."""

    def rule(_: pyo.Block, name: str) -> Any:
        if name not in TERMS:
            raise InputError(f'There is no objective term "{name}".{suggest(str(name), TERMS)}')
        model.term_parts.add_component(name, block := pyo.Block(concrete=True))
        block.peak_before_kw = peak_before_kw
        return TERMS[name](block, model, case)

    model.term_parts = pyo.Block()
    devices.add_total(model.term_parts, "steering_cost")
    model.term = pyo.Expression(pyo.Any, rule=rule)
    objective = case.objective
    steering = objective.of_money(model.window.energy_price_per_kwh)
    model.objective = pyo.Objective(
        expr=sum(weight * model.term[name] for name, weight in objective.weights.items() if weight)
        + steering * model.term_parts.steering_cost
    )


def term_expression(model: Any, name: str) -> Any:
    """One term over a window's model. Some are bounds from above: minimise or cap them, and read `term_values`."""
    return model.term[name]


def term_values(case: "Case", plan: Plan) -> dict[str, float]:
    """Every term over a plan, as its formulation sees the network."""
    hours = case.profiles.step_hours
    feeder = case.feeder
    grid_kva = sum((plan.assets[grid.name].power_kva[0] for grid in case.grids), np.zeros(plan.periods, complex))
    voltages = Quantities(feeder, [voltage.quantity for voltage in _served_voltages(case)])
    wires = feeder.conductors_of_kind("line", "transformer")
    losses_kw = 0.0
    squares = 0.0
    for first in range(0, plan.periods, _PERIODS_AT_ONCE):
        span = slice(first, first + _PERIODS_AT_ONCE)
        states = case.flow.states(plan.voltages[:, span], plan.settings[:, span])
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


def peak_import_kw(model: Any, case: "Case", periods: int) -> float:
    """Over the first periods of a solved window."""
    return max(pyo.value(_from_grids(model, case, "p_kw", t), exception=False) or 0.0 for t in range(periods))


def _from_grids(model: Any, case: "Case", power: str, t: int) -> Any:
    return sum(model.device[grid.name].component(power)[t] for grid in case.grids)


def _served_voltages(case: "Case") -> list[Voltage]:
    """The phase voltages that a load or a device is connected to."""
    used = set(case.flow.pairs.ravel().tolist())
    return [voltage for voltage in phase_voltages(case.feeder) if voltage.quantity.at[0] in used]


def _losses(block: Any, model: Any, case: "Case") -> Any:
    return model.window.step_hours * sum(model.network.losses_kw[t] for t in model.periods)


def _peak_import(block: Any, model: Any, case: "Case") -> Any:
    """An import below the peak of the earlier windows is free."""
    before_kw = block.peak_before_kw
    block.kw = pyo.Var(bounds=(before_kw, max(before_kw, case.reach_kw)), initialize=before_kw)
    block.covers = pyo.Constraint(model.periods, rule=lambda b, t: _from_grids(model, case, "p_kw", t) <= b.kw)
    return block.kw


def _voltage_deviation(block: Any, model: Any, case: "Case") -> Any:
    voltages = _served_voltages(case)
    block.percent = pyo.Var(range(len(voltages)), model.periods, initialize=0)

    @block.Constraint(range(len(voltages)), model.periods)
    def distance(b: Any, k: int, t: int) -> Any:
        return b.percent[k, t] == 100 * model.network.voltage_pu[voltages[k].bus, voltages[k].phase, t] - 100

    return model.window.step_hours / max(len(voltages), 1) * pyo.quicksum(each**2 for each in block.percent.values())


def _reactive_power(block: Any, model: Any, case: "Case") -> Any:
    block.kvar = pyo.Var(model.periods, bounds=(0, case.reach_kw), initialize=0)

    @block.Constraint((-1, 1), model.periods)
    def covers(b: Any, sign: int, t: int) -> Any:
        return sign * _from_grids(model, case, "q_kvar", t) <= b.kvar[t]

    return model.window.step_hours * sum(block.kvar.values())


TERMS: dict[str, Callable[[Any, Any, "Case"], Any]] = {
    "cost": lambda block, model, case: model.cost,
    "losses": _losses,
    "emissions": lambda block, model, case: model.co2_kg,
    "peak_import": _peak_import,
    "voltage_deviation": _voltage_deviation,
    "reactive_power": _reactive_power,
}
