"""Stands for the real network: a power flow of everyone's setpoints, read at the couplings. It decides nothing."""

from collections.abc import Sequence

import numpy as np

from ....feeder.arrays import BASE_KVA, RealArray
from ....feeder.limits import Limit, LimitSet
from ....feeder.powerflow import OperatingPoints
from ....feeder.quantities import Magnitude
from ....formulations.base import OwnFlows
from ....model.case import Case
from .messages import parts_of
from .operator import Operator
from .own_model import MicrogridModel, formed_pairs, phase_shares
from .split import is_inside

_BAND_MARGIN_PU = 1e-4


class Meter:
    def __init__(self, case: Case, operator: Operator, models: Sequence[MicrogridModel]) -> None:
        self._case = case
        self._operator = operator
        self._models = models
        self._couplings = [model.coupling for model in models]
        voltage_limits = [limit for limit in case.limits if limit.family == "voltage"]
        self._inner = [
            LimitSet(case.feeder, [limit for limit in voltage_limits if is_inside(case, coupling, limit)])
            for coupling in self._couplings
        ]
        outside = ~np.any([coupling.holds(case.feeder.loads.pairs) for coupling in self._couplings], axis=0)
        self._operators_loads = np.flatnonzero(outside)

    def flow(self, answers: Sequence[RealArray]) -> OperatingPoints:
        """With the microgrids as they answered, and the rest as the operator last planned."""
        case = self._case
        operator = self._operator
        assert operator.solved is not None and operator.solved.solution is not None
        points = operator.solved.solution.points
        injections = operator.injections_kva
        demand = case.demand.during(operator.window.span)
        demand[self._operators_loads] = points.demand[: len(self._operators_loads)]
        for model, x in zip(self._models, answers, strict=True):
            injections |= model.injections_kva(x)
            for loads, share in model.served(x):
                demand[loads] *= share
            for placed in model.case.placed:
                if placed.tied:
                    injections[placed.device.name] /= len(placed.injections)
        rows = [np.zeros((0, demand.shape[1]), complex), *(injections[placed.device.name] for placed in case.placed)]
        return case.flow.solve(demand, np.vstack(rows) / BASE_KVA, points.settings)

    def errors(
        self, points: OperatingPoints, answers: Sequence[RealArray], flows: OwnFlows | None = None
    ) -> list[RealArray]:
        """By how much each exchange is above what its microgrid expects; 0 where there is no power flow."""
        case = self._case
        errors = []
        into_kva = (flows or OwnFlows.of(case.feeder, case.flow.states(points.voltages, points.settings))).power_kva
        for model, x in zip(self._models, answers, strict=True):
            kva = model.coupling.passing_kva(into_kva)
            for placed in (placed for placed in model.case.placed if placed.source):  # what it makes up for is no error
                unplanned_kva = placed.source_kva(into_kva) - model.formed_kva(x, placed)
                kva -= phase_shares(case, model.coupling, formed_pairs(placed)) @ unplanned_kva
            errors.append(np.nan_to_num(parts_of(kva) - x[model.exchange_columns]))
        return errors

    def bands(self, points: OperatingPoints, before: RealArray) -> RealArray:
        """The (lowest and highest, all phases, periods) voltages at the couplings that keep those behind in limits.

        A bound is NaN until a limit behind it has been broken in that period.
        """
        case = self._case
        bands = before.copy()
        first = 0
        states = case.flow.states(points.voltages, points.settings)
        for coupling, inner in zip(self._couplings, self._inner, strict=True):
            numbers = case.feeder.nodes.number[coupling.nodes].tolist()
            excess = inner.excess_of(states)
            worst = np.full((2, len(numbers), excess.shape[1]), -np.inf)
            for limit, beyond in zip(inner.limits, excess, strict=True):
                assert isinstance(limit.quantity, Magnitude)
                number = case.feeder.nodes.number[limit.quantity.at[0]]
                phases = numbers.index(number) if number in numbers else slice(None)
                worst[int(limit.sign > 0), phases] = np.fmax(worst[int(limit.sign > 0), phases], beyond)
            needed = np.abs(points.voltages[coupling.nodes]) + np.array([1, -1])[:, None, None] * (
                worst + _BAND_MARGIN_PU
            )
            needed[..., self._operator.formed_inside(coupling)] = np.nan  # its own former sets the voltage
            its_bands = bands[:, first : first + len(numbers)]
            np.copyto(its_bands, needed, where=np.isfinite(needed) & ((worst > 0) | np.isfinite(its_bands)))
            first += len(numbers)
        return bands

    def band_limits(self, bands: RealArray) -> list[Limit]:
        places = [(coupling, node) for coupling in self._couplings for node in coupling.nodes.tolist()]
        return [
            Limit("voltage", f"the coupling of {coupling.microgrid.title}", Magnitude((node,), (1.0,)), sign, bound)
            for sign, rows in zip((-1, 1), bands, strict=True)
            for (coupling, node), row in zip(places, rows, strict=True)
            if np.isfinite(row).any()
            for bound in [np.nan_to_num(row, nan=1.0 + 0.9 * sign)]
        ]
