"""Nodal prices: what one more kW or kvar of load adds to the objective, by one adjoint power flow in each period."""

from collections.abc import Iterator

import numpy as np

from ..feeder.arrays import BASE_KVA, GROUND, ComplexArray, RealArray, incidence
from ..feeder.powerflow import OperatingPoints, PowerFlow
from ..feeder.quantities import Power, Quantities
from ..feeder.sensitivity import Sensitivity
from ..feeder.voltages import voltage_view
from ..formulations.base import Multipliers
from ..model.case import Case
from ..model.plan import Plan
from ..simulators.schedule import Schedule
from .long_table import LongTable

_PARTS = ("energy", "losses", "congestion")
_UNASKED_ROWS = 100_000
_SOURCE_KINDS = ("grid", "former")


def why_no_prices(case: Case, plan: Plan) -> str | None:
    if plan.faults:
        return "A schedule that breaks its limits has no prices: they would be the penalties for breaking them."
    for window in plan.marginals:
        if window.missing:
            return window.missing
    if not plan.marginals or any(window.multipliers is None for window in plan.marginals):
        return f'This "{case.method.formulation.kind}" result has no nodal prices. Solve the study with "sequential".'
    return None


def wants_prices(case: Case, plan: Plan) -> bool:
    """Whether a run folder gets them unasked."""
    return plan.voltages.size <= _UNASKED_ROWS and why_no_prices(case, plan) is None


def price_table(case: Case, plan: Plan, schedule: Schedule) -> LongTable:
    voltages = voltage_view(case.feeder).voltages
    pairs = np.array([(*voltage.quantity.at, GROUND)[:2] for voltage in voltages])
    across = incidence(pairs, nodes := len(case.feeder.nodes))
    prices = np.empty((len(_PARTS), len(voltages), plan.periods), dtype=complex)  # a load s adds Re(price·s)
    for t, (split, weights, points) in enumerate(_periods(case, plan, schedule)):
        sensitivity = Sensitivity(split.flow, points, 0)
        rows = np.arange(split.quantities.count)
        sums = (split.padded(weights), split.supply_weights(weights), *split.source_powers())
        adjoints = np.column_stack([sensitivity.adjoint(split.quantities, rows, weighted) for weighted in sums])
        whole, supply, *by_source = (across @ adjoints[:nodes] / (across @ points.voltages[:nodes])).T
        shares = np.abs(np.real(by_source))  # of each source in serving the load
        energy = split.source_prices(weights) @ shares / shares.sum(axis=0)
        prices[0, :, t] = energy
        prices[1, :, t] = supply - energy
        prices[2, :, t] = whole - supply
    prices /= BASE_KVA * case.profiles.step_hours
    if case.network.balanced:  # a limit's multiplier falls on any of three equal phases, so only their mean is a price
        prices = prices.reshape(len(_PARTS), -1, 3, plan.periods).mean(axis=2).repeat(3, axis=1)
    values = {}
    for power, unit, parts in (("p", "kwh", prices.real + 0.0), ("q", "kvarh", 0.0 - prices.imag)):
        values[f"{power}_price_per_{unit}"] = parts.sum(axis=0)
        values |= {f"{power}_{name}_per_{unit}": part for name, part in zip(_PARTS, parts, strict=True)}
    return LongTable(
        {"bus": [voltage.bus for voltage in voltages], "phase": [voltage.phase for voltage in voltages]}, values
    )


def _periods(case: Case, plan: Plan, schedule: Schedule) -> Iterator[tuple["_Split", RealArray, OperatingPoints]]:
    period = 0
    for window in plan.marginals:
        assert window.multipliers is not None
        flow = case.tied_flow.flow if window.tied and case.tied_flow else case.flow
        split = _Split(flow, window.multipliers)
        points = window.multipliers.points
        for t, weights in enumerate(window.multipliers.weights.T):
            now = slice(period, period + 1)
            period = period + 1
            demand = schedule.demand.during(now)
            injections = window.injections[:, [t]]
            parts = demand, injections, plan.settings[:, now], plan.voltages[:, now]
            if points is not None:
                parts = (
                    points.demand[:, [t]],
                    points.injections[:, [t]],
                    points.settings[:, [t]],
                    points.voltages[:, [t]],
                )
            yield split, weights, OperatingPoints(*parts)


class _Split:
    """Tells the multipliers that price the sources' power and the losses from the rest, which is congestion.

    Its quantities are the multipliers' own, followed by the active and then the reactive power of each source.
    """

    def __init__(self, flow: PowerFlow, multipliers: Multipliers) -> None:
        self.flow = flow
        feeder = flow.feeder
        conductors = feeder.conductors_of_kind(*_SOURCE_KINDS)
        owners = feeder.conductor_branch[conductors]
        sources = [conductors[owners == branch] for branch in np.unique(owners)]
        delivered = [Power(source, weight) for weight in (-1.0, 1j) for source in sources]
        self.quantities = Quantities(feeder, [*multipliers.quantities, *delivered])
        wires = feeder.conductors_of_kind("line", "transformer")
        count = len(multipliers.quantities)
        self._is_losses = np.zeros(count, dtype=bool)
        self._to_sources = np.zeros((len(sources), count), dtype=complex)
        for k, quantity in enumerate(multipliers.quantities[: multipliers.linked]):
            if not isinstance(quantity, Power):
                continue
            into = quantity.conductors[feeder.conductor_nodes[quantity.conductors] != GROUND]
            self._is_losses[k] = len(into) > 0 and np.array_equal(into, wires)
            if np.isin(into, conductors).all():
                # The mean over a source's phases: what sets one phase apart is congestion.
                self._to_sources[:, k] = [-quantity.weight * np.isin(source, into).mean() for source in sources]

    def padded(self, weights: RealArray) -> RealArray:
        return np.append(weights, np.zeros(2 * len(self._to_sources)))

    def source_prices(self, weights: RealArray) -> ComplexArray:
        """A source that delivers s adds Re(price·s)."""
        return self._to_sources @ weights

    def supply_weights(self, weights: RealArray) -> RealArray:
        prices = self.source_prices(weights)
        return np.concatenate([weights * self._is_losses, prices.real, -prices.imag])

    def source_powers(self) -> RealArray:
        """For each source, the weights that pick its active power."""
        return np.eye(len(self._to_sources), self.quantities.count, len(self._is_losses))
