"""The top of the page: status, faults, cost, saving, binding limits and validation."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

import numpy as np

from ...errors import some_of
from ...feeder.arrays import BoolArray
from ..relaxed import relaxation_note
from .binding import Binding, binding_limits, exhausted_devices
from .many import Views
from .markup import Html, amount, joined, table, tag
from .view import View

_MOST_FAULTS = 20
_MOST_SPELLS = 3
_VERDICTS = {
    "optimal": ("good", "Optimal"),
    "feasible": ("fair", "Feasible, not proven optimal"),
    "infeasible": ("bad", "Infeasible: this schedule breaks its limits"),
    "failed validation": ("bad", "Failed validation"),
    "not converged": ("bad", "The search did not converge"),
    "realised": ("good", "Realised within the limits"),
    "violated": ("bad", "Realised, with limits broken"),
    "partial": ("bad", "Partial: the run stopped early"),
}


def heading(title: str, status: str, view: View) -> Html:
    profiles = view.case.profiles
    periods = view.plan.periods
    devices = len(view.case.placed)
    tone, verdict = _VERDICTS.get(status, ("fair", status.capitalize()))
    facts = [
        f"{profiles.label(0)} to {profiles.label(periods)}",
        f"{_counted(periods, 'period')} of {profiles.step_minutes:g} min",
        _counted(len(view.feeder.nodes.by_bus), "bus", "es"),
        _counted(devices, "device"),
        f"{view.result.formulation} formulation",
    ]
    return tag(
        "header", tag("div", tag("h1", title), tag("p.note", " · ".join(facts))), tag(f"p.status.{tone}", verdict)
    )


def notices(tone: str, title: str, lines: Sequence[str]) -> Html | None:
    more = [f"And {len(lines) - _MOST_FAULTS} more, which summary.json lists."] * (len(lines) > _MOST_FAULTS)
    items = [tag("li", line) for line in (*lines[:_MOST_FAULTS], *more)]
    return tag(f"section.notice.{tone}", tag("h2", title), tag("ul", items)) if lines else None


def of_result(view: View) -> Html:
    result = view.result
    native = view.native
    figures = result.summary()
    idle = result.uncontrolled
    checked = result.validation
    saving = _tile("Saving", "Unknown", "Without control the power flow has no solution.")
    losses = None
    if idle is not None:
        share = f"{amount(100 * (idle.cost - result.cost) / abs(idle.cost), 1)} % of" if idle.cost else "Against"
        saving = _tile("Saving", amount(idle.cost - result.cost), f"{share} the {amount(idle.cost)} without control")
        losses = f"{amount(idle.losses_kwh, 1)} kWh without control"
    outside = (
        idle and idle.max_violation_pu > 1e-5 and f"Without control, {idle.max_violation_pu:.4f} pu outside the limits"
    )
    beside_cost = f"{amount(result.co2_kg, 1)} kg of CO₂" if result.co2_kg else _exchange(view)
    if "planned_cost" in figures:
        beside_cost = f"Realised; {amount(figures['planned_cost'])} was planned"
    tiles = [
        _tile("Cost", amount(result.cost), beside_cost),
        saving,
        _tile("Losses", [amount(result.losses_kwh, 1), tag("small", " kWh")], losses),
        _voltage_tile(native.lowest_pu.min(), native.highest_pu.max(), outside or None),
        _validation_tile(checked.simulator, checked.ok, figures),
    ]
    remarks = []
    if checked.overloads:
        remarks.append(f"Above their rating, up to {checked.max_loading_percent:.0f} %: {some_of(checked.overloads)}.")
    if view.islanded.any():
        remarks.append(f"Islanded in {_counted(view.islanded.sum(), 'period')}: {_spells(view, view.islanded)}.")
    if figures["unreached_kwh"]:
        remarks.append(f"No source reaches {amount(figures['unreached_kwh'], 1)} kWh of load, which is not served.")
    remarks += [remark for output in view.outputs for remark in output.remarks]
    if view.plan.relaxed:
        remarks.append(relaxation_note(view.case.profiles, view.plan))
    if (figures["mip_gap"] or 0) > 1e-3:
        remarks.append(f"The gap to the solver's bound is {100 * figures['mip_gap']:.2g} %.")
    limits = _limits(view, binding_limits(view), exhausted_devices(view))
    return joined([tag("section.tiles", tiles), limits, notices("fair", "Worth knowing", remarks)])


def of_scenarios(views: Views) -> Html:
    result = views.result
    natives = [view.native for view in views.each.values()]
    figures = result.summary()
    rows = result.table
    idle = [scenario.uncontrolled for scenario in result.scenarios.values()]
    saving = _tile("Expected saving", "Unknown", "Without control a power flow has no solution.")
    if all(idle):
        idle_cost = float(rows["probability"] @ np.array([uncontrolled.cost for uncontrolled in idle if uncontrolled]))
        saving = _tile(
            "Expected saving", amount(idle_cost - result.cost), f"Against {amount(idle_cost)} without control"
        )
    tiles = [
        _tile(
            "Expected cost", amount(result.cost), f"From {amount(rows['cost'].min())} to {amount(rows['cost'].max())}"
        ),
        saving,
        _tile("CVaR", amount(result.cvar), f"The mean of the dearest {100 * (1 - figures['confidence']):.3g} %"),
        _voltage_tile(
            min(native.lowest_pu.min() for native in natives), max(native.highest_pu.max() for native in natives), None
        ),
        _validation_tile(
            figures["simulator"], all(scenario.validation.ok for scenario in result.scenarios.values()), figures
        ),
    ]
    listed = [
        (
            tag("a", row.scenario, href=f"{quote(row.folder)}/report.html"),
            row.status,
            ", ".join(binding.limit for binding in binding_limits(view)) or "none",
            f"{row.probability:.3g}",
            amount(row.cost),
        )
        for row, view in zip(rows.itertuples(), views.each.values(), strict=True)
    ]
    scenarios = table(("Scenario", "Status", "Binding limits", "Probability", "Cost"), listed, 3)
    return joined([tag("section.tiles", tiles), tag("section.card", tag("h2", "Scenarios"), scenarios)])


def _tile(title: str, value: object, note: str | None, tone: str = "plain") -> Html:
    return tag(f"div.card.{tone}", tag("h2", title), tag("p.value", value), tag("p.note", note))


def _voltage_tile(lowest_pu: float, highest_pu: float, note: str | None) -> Html:
    return _tile(
        "Voltage", [f"{lowest_pu:.3f}–{highest_pu:.3f}", tag("small", " pu")], note or "Of all buses and periods"
    )


def _validation_tile(simulator: str, passed: bool, figures: dict[str, Any]) -> Html:
    error_pu = figures["max_voltage_error_pu"]
    note = f"Within {error_pu:.1e} pu of the model, at a cost of {amount(figures['native_cost'])}"
    return _tile(f"Check by {simulator}", "Passed" if passed else "Failed", note, "good" if passed else "bad")


def _exchange(view: View) -> str:
    imported, exported = (view.window.step_hours * (sign * view.grid_kw).clip(0).sum() for sign in (1, -1))
    return f"{amount(imported, 0)} kWh imported" + f", {amount(exported, 0)} exported" * bool(exported >= 0.5)


def _limits(view: View, network: Sequence[Binding], devices: Sequence[Binding]) -> Html:
    rows = [
        (
            [binding.limit, tag("span.status.bad", "broken") if binding.broken else None],
            some_of(binding.subjects, 3),
            _spells(view, binding.periods),
            f"{binding.periods.sum():,} of {len(binding.periods):,}",
        )
        for binding in (*network, *devices)
    ]
    free = None if network else tag("p.note", "No limit of the network or the grid binds.")
    return tag(
        "section.card",
        tag("h2", "Binding limits"),
        free,
        table(("Limit", "Where", "When", "Periods"), rows, 3) if rows else None,
    )


def _spells(view: View, periods: BoolArray) -> str:
    if periods.all():
        return "always"
    label = view.case.profiles.label
    edges = np.flatnonzero(np.diff(periods, prepend=False, append=False)).reshape(-1, 2)
    spells = []
    most = _MOST_SPELLS if len(label(0)) <= len("00:00") else 1
    for first, end in edges[:most].tolist():
        day = label(first).rpartition(" ")[0]
        spells.append(f"{label(first)}–{label(end).removeprefix(day + ' ')}")
    return ", ".join(spells) + f" and {len(edges) - most:,} more" * (len(edges) > most)


def _counted(count: int, noun: str, plural: str = "s") -> str:
    return f"{count:,} {noun}{plural * (int(count) != 1)}"
