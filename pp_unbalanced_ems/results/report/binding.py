"""Which limits a schedule runs into."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...devices.power_factor import excess_kvar
from ...devices.storage import Storage
from ...feeder.arrays import BoolArray, ComplexArray, RealArray
from ...feeder.limits import LimitSet
from ...model.power_quality import phase_difference_kw
from .view import View

_NEAR = 1e-4  # pu of voltage, or share of a rating
_NEAR_FREQUENCY = 0.01  # the model's bound on the deviation is on the safe side by up to this share
_NEAR_COUPLING = 1e-3  # of a microgrid's exchange: ADMM keeps a margin
_FAMILIES = {"voltage": "Voltage", "loading": "Loading", "unbalance": "Voltage unbalance"}


@dataclass(frozen=True)
class Binding:
    limit: str
    subjects: list[str]  # the most often first
    periods: BoolArray
    broken: bool = False


def binding_limits(view: View) -> list[Binding]:
    """Those of the network, the grid and the operator that are reached or broken."""
    return [*_of_network(view), *_of_grids(view), *_of_microgrids(view), *_of_operation(view)]


def exhausted_devices(view: View) -> list[Binding]:
    """The devices that have nothing more to give at times."""
    reached: dict[str, dict[str, BoolArray]] = {}
    for device in (placed.device for placed in view.case.placed):
        plan = view.plan.assets[device.name]
        own = {}
        if kva := getattr(device, "rating_kva", None) or getattr(device, "kva", None):
            own["Device at its kVA rating"] = np.abs(plan.power_kva.sum(axis=0)) >= kva * (
                1 - _NEAR - _circle_share(view)
            )
        if isinstance(device, Storage):
            soc = plan.series["energy_kwh"] / device.capacity_kwh
            own |= {"Storage full": soc >= device.soc_max - _NEAR, "Storage empty": soc <= device.soc_min + _NEAR}
        for limit, periods in own.items():
            reached.setdefault(limit, {})[device.name] = periods
    return [binding for limit, own in reached.items() for binding in _if_reached(limit, own)]


def _if_reached(limit: str, reached: Mapping[str, BoolArray], broken: bool = False) -> Iterator[Binding]:
    subjects = sorted((name for name in reached if reached[name].any()), key=lambda name: -reached[name].sum())
    if subjects:
        yield Binding(limit, subjects, np.any([reached[name] for name in subjects], axis=0), broken)


def _by_excess(limit: str, excess: Mapping[str, RealArray], near: Any) -> Iterator[Binding]:
    broken = any((own > near).any() for own in excess.values())
    return _if_reached(limit, {name: own >= -near for name, own in excess.items()}, broken)


def _of_network(view: View) -> Iterator[Binding]:
    """As the model sees it: a linear one stops at its own limits, not at the simulator's."""
    limits = view.case.limit_set
    if not len(limits):
        return
    kinds = list(dict.fromkeys((limit.family, limit.sign) for limit in limits.limits))
    kind = np.array([kinds.index((limit.family, limit.sign)) for limit in limits.limits])
    inside = _circle_share(view)
    near = _NEAR + np.array([inside * float(own.bound) if own.family == "loading" else 0 for own in limits.limits])
    counts = np.zeros(len(limits), dtype=int)
    worst = np.full(len(limits), -np.inf)
    parts = []
    for periods in view.pieces(view.feeder.state_size):
        excess = limits.excess_of(_states(view, periods, limits))
        reached = excess >= -near[:, None]
        counts = counts + reached.sum(axis=1)
        worst = np.maximum(worst, excess.max(axis=1))
        parts.append([reached[kind == k].any(axis=0) for k in range(len(kinds))])
    order = np.lexsort((-counts, -np.maximum(worst, _NEAR)))
    for k, ((family, sign), when) in enumerate(zip(kinds, np.hstack(parts), strict=True)):
        rows = order[(kind[order] == k) & (counts[order] > 0)]
        if own := [limits.limits[row] for row in rows]:
            bounds = {limit.shown(float(limit.bound)) for limit in own}
            title = f"{_FAMILIES.get(family, family)} {'≥' if sign < 0 else '≤'} "
            title += bounds.pop() if len(bounds) == 1 else "its limits"
            subjects = [
                limit.subject.removeprefix("the loading of ").removeprefix("the voltage unbalance at ") for limit in own
            ]
            yield Binding(title, list(dict.fromkeys(subjects)), when, bool(worst[rows].max() > _NEAR))


def _circle_share(view: View) -> float:
    """How far inside a rating a linear formulation's polygon may stop."""
    planes = None if view.case.formulation.exact else getattr(view.case.formulation, "planes", None)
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
    for grid in view.case.grids:
        kva = view.plan.assets[grid.name].power_kva.sum(axis=0)
        near = view.case.slack_kw + _NEAR * np.abs(kva)
        for key, title, unit, used in (
            ("max_import_kw", "Import ≤", "kW", kva.real),
            ("max_export_kw", "Export ≤", "kW", -kva.real),
            ("kva", "Exchange ≤", "kVA", np.abs(kva)),
            ("p_max_kw", "Power ≤", "kW", kva.real),
            ("p_min_kw", "Power ≥", "kW", kva.real),
            ("q_max_kvar", "Reactive power ≤", "kvar", kva.imag),
            ("q_min_kvar", "Reactive power ≥", "kvar", kva.imag),
        ):
            if (bound := getattr(grid, key)) is not None:
                excess = (used - grid.series(view.window, key, "power")) * (-1 if "min" in key else 1)
                inside = _circle_share(view) * np.abs(kva) * (key == "kva")
                yield from _by_excess(f"{title} {_shown(bound, unit)}", {grid.name: excess}, near + inside)
        if grid.pf_min is not None:
            yield from _by_excess(
                f"Power factor ≥ {grid.pf_min:g}", {grid.name: _beyond_kvar(view, kva, grid.pf_min)}, near
            )


def _of_microgrids(view: View) -> Iterator[Binding]:
    excess: dict[str, dict[str, RealArray]] = {}
    for coupling, kva in zip(view.case.couplings, view.result.validation.flows.coupling_kva, strict=True):
        near_kva = view.case.slack_kw + _NEAR_COUPLING * np.abs(kva).sum(axis=0)
        for key, beyond_kva in coupling.microgrid.excess_kva(kva, view.window).items():
            excess.setdefault(key, {})[coupling.name] = beyond_kva / near_kva
    for key, own in excess.items():
        yield from _by_excess(f"Microgrid's {key}", own, 1.0)


def _of_operation(view: View) -> Iterator[Binding]:
    case = view.case
    result = view.result
    flows = view.result.validation.flows
    limits = case.operation.limits
    frequency = case.operation.frequency
    near_kw = case.slack_kw + _NEAR * np.abs(view.native.grid_kva)
    if limits.line_pf_min is not None:
        excess = {
            case.feeder.branches[k].name: _beyond_kvar(view, kva, limits.line_pf_min) - limits.pf_free_kvar
            for k, kva in zip(case.operation.lines, flows.line_kva, strict=True)
        }
        yield from _by_excess(f"Line power factor ≥ {limits.line_pf_min:g}", excess, 2 * case.slack_kw)
    if limits.max_phase_difference_kw is not None:
        excess_kw = np.ptp(flows.phase_kva.real, axis=0) - phase_difference_kw(limits, view.window)
        title = f"Phase difference ≤ {_shown(limits.max_phase_difference_kw, 'kW')}"
        yield from _by_excess(title, {"substation": excess_kw}, near_kw)
    if case.operation.reserve is not None:
        required_kw, available_kw = (result.reserve[key].to_numpy() for key in ("required_kw", "available_kw"))
        missing_kw = np.where(required_kw > 0, required_kw - available_kw, -np.inf)
        yield from _by_excess("Spinning reserve", {"all devices": missing_kw}, near_kw)
    for column, title, unit in (
        ("rocof_hz_per_s", "Rate of change of frequency", "Hz/s"),
        ("deviation_hz", "Frequency deviation", "Hz"),
    ):
        if bound := getattr(frequency, f"max_{column}", None):
            share = result.frequency[column].abs().to_numpy() / bound - 1
            yield from _by_excess(f"{title} ≤ {bound:g} {unit}", {"on a loss of the grid": share}, _NEAR_FREQUENCY)


def _beyond_kvar(view: View, kva: ComplexArray, pf_min: float) -> RealArray:
    """Without flow there is no power factor to limit."""
    return np.where(np.abs(kva) > 10 * view.case.slack_kw, excess_kvar(kva, pf_min), -np.inf)


def _shown(bound: float | str, unit: str) -> str:
    return f'"{bound}"' if isinstance(bound, str) else f"{bound:,g} {unit}"
