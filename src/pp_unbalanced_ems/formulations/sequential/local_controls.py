"""Scheduling while the network's own regulators and capacitor controls act.

First each regulator is taken to hold its voltage exactly, which is smooth. Then the controls are simulated step by
step, and the dispatch is optimised again within the room that leaves every one of their decisions as it was.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...feeder.arrays import IntArray, RealArray
from ...feeder.limits import Limit
from ...feeder.quantities import Magnitude, Power, Quantity
from ...feeder.sensitivity import Sensitivity
from ...feeder.settling import Controls, History, settle
from ...solvers.compiler import Compiled
from ..base import Problem
from .iteration import HOLD_FAMILY, Iterate, Search
from .plant import Expansion, Plant, Point

_MARGIN = 1e-4  # of a sensor's nominal value, between it and a threshold
_BACK_OFFS = (0.0, 0.5, 1.0, 1.5)  # in half bands
_REPEATS = 3
_GUIDE = 100.0

SearchFactory = Callable[[Sequence[Limit], RealArray], Search]


@dataclass(frozen=True)
class _Aims:
    """In one period: the taps that hold a sensor at a target."""

    settings: IntArray
    sensors: IntArray  # among the plant's quantities
    targets: RealArray
    half_bands: RealArray
    lowest: RealArray
    highest: RealArray


class _HeldExpansion(Expansion):
    """Derivatives along which the taps follow, so that their sensors stand still."""

    def __init__(self, sensitivity: Sensitivity, plant: Plant, sensors: IntArray) -> None:
        self.sensors, self._own = sensors, len(plant.chain)
        slopes = sensitivity.gradients(plant.quantities, sensors)
        self.inverse = np.linalg.pinv(slopes[:, self._own :], rcond=1e-4)  # taps by sensors
        following = -self.inverse @ slopes[:, : self._own] @ plant.chain
        super().__init__(sensitivity, plant.quantities, np.vstack([plant.chain, following]))

    def by_target(self, rows: IntArray) -> RealArray:
        """The (rows, sensors) derivatives by the sensors' targets."""
        return self.sensitivity.gradients(self.quantities, rows)[:, self._own :] @ self.inverse

    def hessian(self, rows: IntArray, weights: RealArray) -> RealArray:
        return super().hessian(np.append(rows, self.sensors), np.append(weights, -weights @ self.by_target(rows)))


class _HoldingPlant(Plant):
    def __init__(self, search: Search, compiled: Compiled, aims: Sequence[_Aims]) -> None:
        plant = search.plant
        super().__init__(plant.problem, compiled, plant.quantities, plant.settings)
        self.aims = aims
        self._slopes: list[RealArray] = [np.zeros((0, 0))] * len(aims)

    def prepare(self, point: Point) -> None:
        for t, aims in enumerate(self.aims):
            sensitivity = Sensitivity(self.problem.flow, point.flows, t, self.levers(aims.settings.tolist()))
            self._slopes[t] = sensitivity.gradients(self.quantities, aims.sensors)[:, len(self.chain) :]

    def evaluate(self, x: RealArray, near: Point | None = None) -> Point:
        point = self.evaluate_at(x, self.settings if near is None else near.flows.settings, near)
        for _ in range(12):
            if len(point.flows.diverged):
                break
            settings = point.flows.settings.copy()
            for t, aims in enumerate(self.aims):
                errors, taps = aims.targets - point.values[aims.sensors, t], settings[aims.settings, t]
                free = self._free(t, taps, errors)
                taps[free] += np.linalg.lstsq(self._slopes[t][free][:, free], errors[free], rcond=1e-4)[0]
                settings[aims.settings, t] = np.clip(taps, aims.lowest, aims.highest)
            if np.abs(settings - point.flows.settings).max(initial=0) < 1e-5:
                break
            point = self.evaluate_at(x, settings, point)
        return point

    def expand(self, point: Point, period: int) -> _HeldExpansion:
        aims = self.aims[period]
        errors = aims.targets - point.values[aims.sensors, period]
        free = self._free(period, point.flows.settings[aims.settings, period], errors)
        sensitivity = Sensitivity(self.problem.flow, point.flows, period, self.levers(aims.settings[free].tolist()))
        return _HeldExpansion(sensitivity, self, aims.sensors[free])

    def _free(self, period: int, taps: RealArray, errors: RealArray) -> np.ndarray:
        """The taps that are not pressed against an end of their range."""
        aims, push = self.aims[period], errors * self._slopes[period].diagonal()
        return ~(((taps >= aims.highest) & (push > 0)) | ((taps <= aims.lowest) & (push < 0)))


class LocalControls:
    def __init__(self, problem: Problem, compiled: Compiled, first_sensor: int, make_search: SearchFactory) -> None:
        self._problem, self._compiled, self._make_search = problem, compiled, make_search
        self._first_sensor = first_sensor
        self.rounds = 0

    def solve(
        self, point: Point, optimise: Callable[[Search, Iterate], tuple[Iterate, float]]
    ) -> tuple[Search, Iterate, float, History]:
        """The iterate's power flow is the one at which the controls come to rest."""
        limits, best = self._problem.limits, None
        back_off = np.zeros(len(self._problem.periods), dtype=int)
        history = self._settle(point)
        while True:
            point = self._smooth_optimum(point, history, np.take(_BACK_OFFS, back_off))
            history = self._settle(point)
            for _ in range(_REPEATS):
                search = self._make_search([*limits, *holds(self._problem.controls, history)], history.points.settings)
                iterate, gap = optimise(search, search.start(search.plant.evaluate(point.x)))
                self.rounds += search.rounds
                point, assumed, history = iterate.point, history, self._settle(iterate.point)
                if len(history.points.diverged):
                    history = assumed
                    break
                actual = search.plant.evaluate_at(point.x, history.points.settings, point)
                excess = search.limits.excess(actual.values)[: len(limits)].max(axis=0, initial=0)
                unchanged = np.array_equal(assumed.points.settings, history.points.settings)
                loose = np.abs(iterate.link_slack / search.program.scale[search.links.column]).sum()
                # After a change of settings the model's constraints on network quantities are no longer known to hold.
                rank = (float(np.maximum(excess - 2e-6, 0).sum() + max(loose - 1e-6, 0)), not unchanged)
                if best is None or rank < best[0]:
                    best = rank, (search, replace(iterate, point=search.start(actual).point), gap, history)
                if unchanged:
                    break
            assert best is not None
            failed = excess > 2e-6
            failed = (failed if failed.any() else ~failed) & (back_off < len(_BACK_OFFS) - 1)
            if best[0] == (0.0, False) or not failed.any() or not search.budget.seconds_left:
                return best[1]
            back_off += failed

    def _settle(self, point: Point) -> History:
        problem, flows = self._problem, point.flows
        start, hours = problem.control_state, problem.clock_hours
        given = flows.settings, [choice.setting for choice in problem.chosen]
        return settle(problem.flow, problem.controls, start, flows.demand, flows.injections, hours, *given)

    def _smooth_optimum(self, point: Point, history: History, back_off: RealArray) -> Point:
        """Limits are drawn in by `back_off` times what the regulators' bands could do to them."""
        search = self._make_search(self._problem.limits, history.points.settings)
        plant = _HoldingPlant(search, self._compiled, [self._aims(history, t) for t in self._problem.periods])
        start = search.plant.evaluate(point.x)
        if len(start.flows.diverged):
            return point
        plant.prepare(start)
        start, limits = plant.evaluate(point.x, start), search.limits
        if len(start.flows.diverged):
            return point
        limits.upper = limits.upper + np.zeros(len(back_off))
        for t in np.flatnonzero(back_off).tolist():
            expansion, aims = plant.expand(start, t), plant.aims[t]
            swing = (
                np.abs(expansion.by_target(limits.at[:, 0])) @ aims.half_bands[np.isin(aims.sensors, expansion.sensors)]
            )
            limits.upper[:, t] -= back_off[t] * swing
        search.plant = plant
        point = search.converge(search.start(start), looseness=_GUIDE).point
        self.rounds += search.rounds
        return point

    def _aims(self, history: History, t: int) -> _Aims:
        rows = {}
        for regulator in self._problem.controls.acting(history.states[t].settings):
            aim = regulator.aim(history.panels[t], regulator.name in history.states[t].backwards)
            if aim is not None:
                tap, (sensor, target, half_band) = regulator.tap, aim
                rows[regulator.setting] = (self._first_sensor + sensor, target, half_band, tap.min_pu, tap.max_pu)
        sensors, *rest = np.array(list(rows.values())).reshape(-1, 5).T
        return _Aims(np.array(list(rows), dtype=int), sensors.astype(int), *rest)


def holds(controls: Controls, history: History) -> list[Limit]:
    """Limits on the sensors within which every decision of the controls stays as it was."""
    limits = []
    for k, (sensor, nominal) in enumerate(zip(controls.sensors, controls.nominal, strict=True)):
        values, down, up = (
            np.array([(p.values[k], p.room_down[k], p.room_up[k]) for p in history.panels]).T / nominal
        )
        scaled, margin = _scaled(sensor, 1 / nominal), np.minimum(_MARGIN, (down + up) / 4)
        for sign, room in ((-1, down), (1, up)):
            if np.isfinite(room).any():
                bound = values + sign * (np.minimum(room, 1e3) - margin)
                limits.append(Limit(HOLD_FAMILY, f"sensor {k}", scaled, sign, bound))
    return limits


def _scaled(quantity: Quantity, factor: float) -> Quantity:
    if isinstance(quantity, Power):
        return Power(quantity.conductors, quantity.weight * factor)
    return Magnitude(quantity.at, [weight * factor for weight in quantity.weights])
