"""Which limits a schedule runs into."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...feeder.arrays import BoolArray, ComplexArray, RealArray
from ...feeder.limits import LimitSet
from ...model.checks import NEAR
from ...validation.judge import alike_limits
from .view import View

_FAMILIES = {
    "voltage": "Voltage",
    "loading": "Loading",
    "unbalance": "Voltage unbalance",
    "neutral_current": "Neutral current",
}


@dataclass(frozen=True)
class Binding:
    limit: str
    subjects: list[str]  # the most often first
    periods: BoolArray
    broken: bool = False


def binding_limits(view: View) -> list[Binding]:
    """Those of the network, the grid and the operator that are reached or broken."""
    found = [*_of_network(view), *_of_grids(view)]
    for feature in view.case.features:
        for check in feature.checks(view.observed):
            if check.title is not None:
                found += _by_excess(check.title, check.subjects, check.excess, check.near, check.slack)
    return found


def exhausted_devices(view: View) -> list[Binding]:
    """The devices that have nothing more to give at times."""
    reached: dict[str, dict[str, BoolArray]] = defaultdict(dict)
    for account in view.accounts("device"):
        plan = view.plan.assets[account.name]
        plate = account.nameplate
        if plate.kva:
            nearly_kva = plate.kva * (1 - NEAR - _circle_share(view))
            reached["Device at its kVA rating"][account.name] = np.abs(plan.power_kva.sum(axis=0)) >= nearly_kva
        if plate.battery and plate.kwh:
            soc = plan.series["energy_kwh"] / plate.kwh
            reached["Storage full"][account.name] = soc >= plate.battery.soc_max - NEAR
            reached["Storage empty"][account.name] = soc <= plate.battery.soc_min + NEAR
    return [binding for limit, by_device in reached.items() for binding in _if_reached(limit, by_device)]


def _if_reached(limit: str, reached: Mapping[str, BoolArray], broken: bool = False) -> Iterator[Binding]:
    subjects = sorted((name for name in reached if reached[name].any()), key=lambda name: -reached[name].sum())
    if subjects:
        yield Binding(limit, subjects, np.any([reached[name] for name in subjects], axis=0), broken)


def _by_excess(limit: str, subjects: Sequence[str], excess: RealArray, near: Any, slack: float) -> Iterator[Binding]:
    broken = bool((excess > np.maximum(near, slack)).any())
    return _if_reached(limit, dict(zip(subjects, excess >= -near, strict=True)), broken)


def _of_network(view: View) -> Iterator[Binding]:
    """As the model sees it: a linear one stops at its own limits, not at the simulator's."""
    limits = view.case.limit_set
    if not len(limits):
        return
    groups = alike_limits(limits.limits)
    inside = _circle_share(view)
    near = NEAR + np.array([inside * float(limit.bound) if limit.family == "loading" else 0 for limit in limits.limits])
    counts = np.zeros(len(limits), dtype=int)
    worst = np.full(len(limits), -np.inf)
    parts = []
    for periods in view.pieces(view.feeder.state_size):
        excess = limits.excess_of(_states(view, periods, limits))
        reached = excess >= -near[:, None]
        counts = counts + reached.sum(axis=1)
        worst = np.maximum(worst, excess.max(axis=1))
        parts.append([reached[rows].any(axis=0) for rows in groups])
    order = np.lexsort((-counts, -np.maximum(worst, NEAR)))
    for group, when in zip(groups, np.hstack(parts), strict=True):
        rows = order[np.isin(order, group) & (counts[order] > 0)]
        binding = [limits.limits[row] for row in rows]
        if binding:
            bounds = {limit.shown(float(limit.bound)) for limit in binding}
            title = f"{_FAMILIES.get(binding[0].family, binding[0].family)} {'≥' if binding[0].sign < 0 else '≤'} "
            title += bounds.pop() if len(bounds) == 1 else "its limits"
            subjects = [
                limit.subject.removeprefix("the loading of ").removeprefix("the voltage unbalance at ")
                for limit in binding
            ]
            yield Binding(title, list(dict.fromkeys(subjects)), when, bool(worst[rows].max() > NEAR))


def _circle_share(view: View) -> float:
    """How far inside a rating a linear formulation's polygon may stop."""
    formulation = view.case.method.formulation
    planes = None if formulation.exact else dict(formulation).get("planes")
    return 1 - float(np.cos(np.pi / planes)) if planes else 0.0


def _states(view: View, periods: slice, limits: LimitSet) -> ComplexArray:
    plan = view.plan
    voltages = view.plan.voltages[:, periods]
    if plan.currents is not None:
        return np.vstack([voltages, plan.currents[:, periods]])
    if set(limits.families) <= {"voltage", "unbalance"}:  # the currents take a matrix for each position of the taps
        return np.pad(voltages, ((0, view.feeder.state_size - len(voltages)), (0, 0)))
    return view.case.flow.states(voltages, plan.settings[:, periods])


def _of_grids(view: View) -> Iterator[Binding]:
    slack_kw = view.case.slack_kw
    for grid in view.case.grids:
        kva = view.plan.assets[grid.name].power_kva.sum(axis=0)
        for key, excess in grid.excess_by_key(kva, view.window).items():
            near = slack_kw + (NEAR + (_circle_share(view) if key == "kva" else 0)) * np.abs(kva)
            if key == "pf_min":  # without flow there is no power factor to limit
                excess = np.where(np.abs(kva) > 10 * slack_kw, excess, -np.inf)
            yield from _by_excess(grid.limit_title(key), [grid.name], excess[None], near, slack_kw)
