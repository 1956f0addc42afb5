"""A smooth stand-in for regulators: each tap is a free variable, and its sensor is held exactly on target."""

from dataclasses import dataclass, replace

import numpy as np

from ...feeder.arrays import IntArray, RealArray
from ...feeder.sensitivity import Levers, Sensitivity
from ...feeder.settling import Controls, History
from ..base import ChosenSetting
from .answering import relaxed_optimum
from .local_model import Links
from .plant import Point
from .search import Search

_GUIDE = 100.0  # looseness: the taps' steps blur this optimum anyway
_TAP_UNIT_PU = 0.1
_BEYOND_RANGE_PU = 0.05  # that a tap may go at first, to show that it cannot hold its target
_MOST_PASSES = 2


@dataclass(frozen=True)
class _Aims:
    """An entry for each tap and each period in which it holds a sensor at a target."""

    period: IntArray
    setting: IntArray
    sensor: IntArray  # among the plant's quantities
    target: RealArray
    half_band: RealArray
    nominal: RealArray
    lowest_pu: RealArray
    highest_pu: RealArray

    def where(self, chosen: np.ndarray) -> "_Aims":
        return _Aims(*(values[chosen] for values in vars(self).values()))


def smooth_optimum(search: Search, first_sensor: int, point: Point, history: History, back_off: RealArray) -> Point:
    """Each period's limits are drawn in by `back_off` times what the regulators' bands could do to them."""
    start = search.plant.evaluate(point.x)
    if len(start.flows.diverged):
        return point
    aims = _aims(search.plant.problem.controls, first_sensor, history)
    taps_pu = start.flows.settings[aims.setting, aims.period]
    at_an_end = (taps_pu < aims.lowest_pu + 1e-9) | (taps_pu > aims.highest_pu - 1e-9)
    aims = aims.where(~at_an_end | (np.abs(start.values[aims.sensor, aims.period] - aims.target) <= aims.half_band))
    _draw_in_limits(search, start, aims, back_off)
    for _ in range(_MOST_PASSES):
        start = _optimum_on_target(search, start, aims)
        settings = start.flows.settings.copy()
        taps_pu = settings[aims.setting, aims.period]
        in_range = (taps_pu >= aims.lowest_pu) & (taps_pu <= aims.highest_pu)
        if in_range.all():
            break
        settings[aims.setting, aims.period] = np.clip(taps_pu, aims.lowest_pu, aims.highest_pu)
        clipped = search.plant.evaluate_at(start.x, settings, start)
        if len(clipped.flows.diverged):
            break
        start = clipped
        aims = aims.where(in_range)
    return start


def _optimum_on_target(search: Search, start: Point, aims: _Aims) -> Point:
    """The program gains a variable for each tap and period, and a fixed one that each aim's sensor is linked to."""
    program = search.program
    count = len(search.program.cost)
    settings, row = np.unique(aims.setting, return_inverse=True)
    positions = (start.flows.settings[settings] - 1) / _TAP_UNIT_PU  # (taps, periods)
    lowest = positions.copy()
    highest = positions.copy()
    lowest[row, aims.period] = (aims.lowest_pu - _BEYOND_RANGE_PU - 1) / _TAP_UNIT_PU
    highest[row, aims.period] = (aims.highest_pu + _BEYOND_RANGE_PU - 1) / _TAP_UNIT_PU
    scale = np.append(np.ones(positions.size), aims.nominal)
    program = replace(
        program.with_variables(np.zeros(len(scale)), scale),
        lower=np.concatenate([program.lower, lowest.ravel(), aims.target]),
        upper=np.concatenate([program.upper, highest.ravel(), aims.target]),
        centre=np.concatenate([program.centre, positions.ravel(), aims.target]),
    )
    links = Links(
        np.append(search.links.quantity, aims.sensor),
        np.append(search.links.period, aims.period),
        np.append(search.links.column, count + positions.size + np.arange(len(aims.target))),
    )
    choices = [ChosenSetting(setting, (), 1.0, _TAP_UNIT_PU) for setting in settings.tolist()]
    plant = search.plant.reading(search.plant.quantities, start.flows.settings)
    plant = plant.choosing(choices, count + np.arange(positions.size).reshape(positions.shape))
    holding = Search(program, plant, links, search.limits, search.budget, search.method)
    x = np.concatenate([start.x, positions.ravel(), aims.target])
    found = relaxed_optimum(holding, holding.start(replace(start, x=x)), _GUIDE).point
    search.rounds += holding.rounds
    return replace(found, x=found.x[:count])


def _draw_in_limits(search: Search, start: Point, aims: _Aims, back_off: RealArray) -> None:
    limits = search.limits
    plant = search.plant
    limits.upper = limits.upper + np.zeros(len(back_off))
    for t in np.flatnonzero(back_off).tolist():
        now = aims.where(aims.period == t)
        sensitivity = Sensitivity(plant.problem.flow, start.flows, t, Levers(settings=now.setting.tolist(), alone=True))
        taps_by_target = np.linalg.pinv(sensitivity.gradients(plant.quantities, now.sensor), rcond=1e-4)
        by_target = sensitivity.gradients(plant.quantities, limits.at[:, 0]) @ taps_by_target
        limits.upper[:, t] -= back_off[t] * np.abs(by_target) @ now.half_band


def _aims(controls: Controls, first_sensor: int, history: History) -> _Aims:
    rows = {}
    for t, (state, panel) in enumerate(zip(history.states, history.panels, strict=True)):
        for regulator in controls.acting(state.settings):
            aim = regulator.aim(panel, regulator.name in state.backwards)
            if aim is not None:
                sensor, target, half_band = aim
                range_pu = regulator.tap.min_pu, regulator.tap.max_pu
                rows[t, regulator.setting] = (
                    first_sensor + sensor,
                    target,
                    half_band,
                    controls.nominal[sensor],
                    *range_pu,
                )
    period, setting = np.array(list(rows), dtype=int).reshape(-1, 2).T
    sensor, *rest = np.array(list(rows.values())).reshape(-1, 6).T
    return _Aims(period, setting, sensor.astype(int), *rest)
