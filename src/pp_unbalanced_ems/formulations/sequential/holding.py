"""A smooth stand-in for regulators: each tap moves freely, so that its sensor stays exactly on target."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...feeder.arrays import IntArray, RealArray
from ...feeder.sensitivity import Sensitivity
from ...feeder.settling import Controls, History
from ...solvers.compiler import Compiled
from .iteration import Search
from .plant import Expansion, Plant, Point

_GUIDE = 100.0  # looseness: the taps' steps blur this optimum anyway


def smooth_optimum(
    search: Search, compiled: Compiled, first_sensor: int, point: Point, history: History, back_off: RealArray
) -> Point:
    """Each period's limits are drawn in by `back_off` times what the regulators' bands could do to them."""
    problem = search.plant.problem
    plant = _HoldingPlant(
        search, compiled, [_aims(problem.controls, first_sensor, history, t) for t in problem.periods]
    )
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
        half_bands = aims.half_bands[np.isin(aims.sensors, expansion.sensors)]
        limits.upper[:, t] -= back_off[t] * np.abs(expansion.by_target(limits.at[:, 0])) @ half_bands
    search.plant = plant
    return search.converge(search.start(start), looseness=_GUIDE).point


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


def _aims(controls: Controls, first_sensor: int, history: History, t: int) -> _Aims:
    rows = {}
    for regulator in controls.acting(history.states[t].settings):
        aim = regulator.aim(history.panels[t], regulator.name in history.states[t].backwards)
        if aim is not None:
            tap, (sensor, target, half_band) = regulator.tap, aim
            rows[regulator.setting] = (first_sensor + sensor, target, half_band, tap.min_pu, tap.max_pu)
    sensors, *rest = np.array(list(rows.values())).reshape(-1, 5).T
    return _Aims(np.array(list(rows), dtype=int), sensors.astype(int), *rest)
