"""Charts of the network over time. Each is None where it does not apply."""

import numpy as np

from ..prices import why_no_prices
from .chart import BLUE, COLOURS, INK, ORANGE, Chart, axis, bars, label, limit_lines, panels
from .devices import which_of
from .view import PHASE_COLOURS, View, phase_of

MOST_BRANCHES = 5
_SMALLEST_ERROR_PU = 1e-12  # a logarithmic axis has no zero


def voltage_band(view: View) -> Chart:
    time = view.time
    traces = [
        trace
        for phase, (lowest, highest) in zip(view.phases, view.bands_pu, strict=True)
        for trace in time.band(phase.capitalize(), lowest, highest, PHASE_COLOURS[phase], 0.08)
    ]
    note = "The lowest and the highest voltage of all buses"
    note += ", those excluded from the limits too." if view.has_excluded_buses else "."
    layout = time.layout(yaxis=axis("Voltage (pu)"), shapes=[*view.voltage_limit_lines, *view.island_shading])
    return Chart("Voltage band by phase", note + view.balance_note + time.says("range"), traces, layout)


def loading(view: View) -> Chart | None:
    time = view.time
    names = view.native.rated_branches
    percent = view.native.loading_percent
    if not len(names):
        return None
    peaks = time.shown(percent).max(axis=1)
    worst = np.argsort(-peaks, kind="stable")[:MOST_BRANCHES]
    traces = [time.steps(label(names[k]), time.highest(percent[k]), COLOURS[n]) for n, k in enumerate(worst)]
    bounds = sorted({100 * float(limit.bound) for limit in view.case.limits if limit.family == "loading"})
    note = f"The rated branches, in {view.simulator}." + which_of(worst, names, "most loaded")
    note += "" if bounds else " Loading is not limited in this study."
    if len(time.periods) == 1:
        return Chart("Loading", note, *bars([names[k] for k in worst], peaks[worst], BLUE, "% of the rating"))
    shapes = limit_lines(bounds if 0 < len(bounds) <= 3 else [100.0])
    layout = time.layout(yaxis=axis("% of the rating", rangemode="tozero"), shapes=shapes)
    return Chart("Loading", note + time.says("highest"), traces, layout)


def prices(view: View) -> Chart | None:
    if why_no_prices(view.case, view.plan):
        return None
    time = view.time
    table = view.result._price_table
    traces = []
    per_kwh = table.values["p_price_per_kwh"]
    phases = np.array([phase_of(name) for name in table.labels["phase"]])
    for phase, colour in PHASE_COLOURS.items():
        on_phase = per_kwh[phases == phase]
        if len(on_phase):
            traces += time.band(phase.capitalize(), np.fmin.reduce(on_phase), np.fmax.reduce(on_phase), colour, 0.08)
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
