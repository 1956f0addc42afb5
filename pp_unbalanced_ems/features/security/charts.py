"""Reserve and frequency in the report."""

import numpy as np

from ...feeder.arrays import RealArray
from ...results.report.chart import BLUE, ORANGE, RED, Chart, axis, limit_lines, panels
from ...results.report.view import View


def reserve_chart(view: View) -> Chart:
    time = view.time
    table = view.result.reserve
    traces = [
        time.steps("Available", time.lowest(table["available_kw"]), BLUE),
        time.steps("Required", time.highest(table["required_kw"]), RED, width=1, dash="dash"),
    ]
    note = "What the running devices could add." + time.says("worst")
    return Chart("Spinning reserve", note, traces, time.layout(yaxis=axis("kW", rangemode="tozero")))


def frequency_chart(max_rocof_hz_per_s: float | None, max_deviation_hz: float | None, view: View) -> Chart:
    time = view.time
    table = view.result.frequency
    traces = []
    shapes = []
    for name, column, bound, colour, on in (
        ("Rate of change", "rocof_hz_per_s", max_rocof_hz_per_s, BLUE, "y2"),
        ("Largest deviation", "deviation_hz", max_deviation_hz, ORANGE, "y"),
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
