"""Charts of the network over time. Each is None where it does not apply."""

from typing import Any

import numpy as np
import pandas as pd

from ...feeder.arrays import RealArray
from ..prices import why_no_prices
from .chart import BLUE, COLOURS, INK, ORANGE, RED, Chart, axis, bars, label, limit_lines, panels
from .devices import which_of
from .view import PHASE_COLOURS, View, phase_of

_MOST_BRANCHES = 5
_SMALLEST_ERROR_PU = 1e-12  # a logarithmic axis has no zero


def _by_item(view: View, table: pd.DataFrame, column: str) -> Any:
    """A column of a long table as (items, periods)."""
    return table[column].to_numpy().reshape(view.plan.periods, -1).T


def voltage_band(view: View) -> Chart:
    time = view.time
    traces = [
        trace
        for phase, (lowest, highest) in zip(view.phases, view.bands_pu, strict=True)
        for trace in time.band(phase.capitalize(), lowest, highest, PHASE_COLOURS[phase], 0.08)
    ]
    note = "The lowest and the highest voltage of all buses"
    note += ", those excluded from the limits too." if view.case.operation.limits.exclude_buses else "."
    layout = time.layout(yaxis=axis("Voltage (pu)"), shapes=[*view.voltage_limit_lines, *view.island_shading])
    return Chart("Voltage band by phase", note + view.balance_note + time.says("range"), traces, layout)


def loading(view: View) -> Chart | None:
    time = view.time
    names = view.native.rated_branches
    percent = view.native.loading_percent
    if not len(names):
        return None
    peaks = time.shown(percent).max(axis=1)
    worst = np.argsort(-peaks, kind="stable")[:_MOST_BRANCHES]
    traces = [time.steps(label(names[k]), time.highest(percent[k]), COLOURS[n]) for n, k in enumerate(worst)]
    bounds = sorted({100 * float(limit.bound) for limit in view.case.limits if limit.family == "loading"})
    note = f"The rated branches, in {view.simulator}." + which_of(worst, names, "most loaded")
    note += "" if bounds else " Loading is not limited in this study."
    if len(time.periods) == 1:
        return Chart("Loading", note, *bars([names[k] for k in worst], peaks[worst], BLUE, "% of the rating"))
    shapes = limit_lines(bounds if 0 < len(bounds) <= 3 else [100.0])
    layout = time.layout(yaxis=axis("% of the rating", rangemode="tozero"), shapes=shapes)
    return Chart("Loading", note + time.says("highest"), traces, layout)


def power_factor(view: View) -> Chart | None:
    time = view.time
    table = view.result.power_factors
    least = view.case.operation.limits.line_pf_min
    if table.empty:
        return None
    names = _by_item(view, table, "branch")[:, 0]
    factors = _by_item(view, table, "power_factor")
    worst = np.argsort(np.fmin.reduce(time.shown(factors), axis=1), kind="stable")[:_MOST_BRANCHES]
    traces = [time.steps(label(names[k]), time.lowest(factors[k]), COLOURS[n]) for n, k in enumerate(worst)]
    note = f"In {view.simulator}. A line without flow has none." + which_of(worst, names, "with the lowest")
    layout = time.layout(yaxis=axis("Power factor"), shapes=limit_lines([least] if least else []))
    return Chart("Line power factor", note + time.says("lowest"), traces, layout)


def substation(view: View) -> Chart | None:
    if view.case.operation.limits.max_phase_difference_kw is None:
        return None
    time = view.time
    flows = view.result.validation.flows
    traces = [
        time.steps(f"Phase {phase}", time.mean(kva.real), PHASE_COLOURS[phase_of(phase)])
        for phase, kva in zip(flows.phases, flows.phase_kva, strict=True)
    ]
    note = f"What the sources deliver, in {view.simulator}." + time.says("mean")
    return Chart("Substation power by phase", note, traces, time.layout(yaxis=axis("kW")))


def frequency(view: View) -> Chart | None:
    time = view.time
    limits = view.case.operation.frequency
    if limits is None:
        return None
    table = view.result.frequency
    traces = []
    shapes = []
    for name, column, bound, colour, on in (
        ("Rate of change", "rocof_hz_per_s", limits.max_rocof_hz_per_s, BLUE, "y2"),
        ("Largest deviation", "deviation_hz", limits.max_deviation_hz, ORANGE, "y"),
    ):
        lowest = time.lowest(table[column])
        highest = time.highest(table[column])
        worst: RealArray = np.where(highest > -lowest, highest, lowest)
        traces.append(time.steps(name, worst, colour, yaxis=on))
        signs = [sign for sign in (-1, 1) if (sign * worst > 0).any()] or [-1]
        shapes += limit_lines([sign * bound for sign in signs] if bound else [], on)
        if x := [time.x[k] for k in np.flatnonzero(np.isinf(worst))]:
            marks = {"type": "scatter", "mode": "markers", "marker": {"symbol": "x", "color": RED}, "hoverinfo": "name"}
            traces.append({**marks, "name": f"{name} unbounded", "x": x, "y": [0] * len(x), "yaxis": on})
    note = "What would follow if the grid were lost in that period." + time.says("worst")
    layout = time.layout(**panels(axis("Hz/s"), axis("Hz")), shapes=shapes, hoversubplots="axis")
    return Chart("Frequency", note, traces, layout)


def reserve(view: View) -> Chart | None:
    time = view.time
    table = view.result.reserve
    if table.empty:
        return None
    traces = [
        time.steps("Available", time.lowest(table["available_kw"]), BLUE),
        time.steps("Required", time.highest(table["required_kw"]), RED, width=1, dash="dash"),
    ]
    note = "What the running devices could add." + time.says("worst")
    return Chart("Spinning reserve", note, traces, time.layout(yaxis=axis("kW", rangemode="tozero")))


def prices(view: View) -> Chart | None:
    if why_no_prices(view.case, view.plan):
        return None
    time = view.time
    table = view.result._price_table
    traces = []
    per_kwh = table.values["p_price_per_kwh"]
    phases = np.array([phase_of(name) for name in table.labels["phase"]])
    for phase, colour in PHASE_COLOURS.items():
        if len(own := per_kwh[phases == phase]):
            traces += time.band(phase.capitalize(), np.fmin.reduce(own), np.fmax.reduce(own), colour, 0.08)
    energy = np.median(table.values["p_energy_per_kwh"], axis=0)
    traces.append(time.steps("Energy alone", time.mean(energy), INK, width=1.25, dash="dot"))
    note = "What one more kWh costs at the cheapest and the dearest bus. Losses and congestion set them apart."
    return Chart("Nodal prices", note + time.says("range"), traces, time.layout(yaxis=axis("Price per kWh")))


def validation(view: View) -> Chart:
    time = view.time
    native = view.native
    errors_pu = time.highest(np.maximum(native.voltage_error_pu, _SMALLEST_ERROR_PU))
    traces = [
        time.steps(view.simulator, time.lowest(native.lowest_pu), "#a9c7ea", width=5, yaxis="y2"),
        time.steps("Model", time.lowest(view.bands_pu[:, 0].min(axis=0)), INK, width=1.25, yaxis="y2"),
        time.steps("Largest difference at any bus", errors_pu, ORANGE, log=True),
    ]
    decades = [
        float(np.floor(np.log10(np.nanmin(errors_pu)) - 0.05)),
        float(np.ceil(np.log10(np.nanmax(errors_pu)) + 0.05)),
    ]
    log = {
        "type": "log",
        "exponentformat": "power",
        "hoverformat": ".1e",
        "range": decades,
        "dtick": 1 + (decades[1] - decades[0]) // 4,
    }
    layout = time.layout(**panels(axis("Lowest (pu)"), axis("Error (pu)", **log), 0.42), hoversubplots="axis")
    note = f"The model's voltages, and those of the power flow that {view.simulator} ran on the schedule."
    return Chart(f"Model against {view.simulator}", note + time.says("worst"), traces, layout)
