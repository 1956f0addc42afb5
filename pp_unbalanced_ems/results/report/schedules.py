"""Every device's schedule, packed for the page's script to draw the one that the reader chooses."""

import base64
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ...feeder.arrays import RealArray
from ...model.feature import Account
from .chart import BLUE, GREEN, GREY, ORANGE, PURPLE, Chart, Spec, axis
from .view import View

_GAP = 65535  # the code of a value that is missing; the others count steps from a line's lowest value
_POWER = "kW, kvar"
_CHARGE = "Charge (%)"
_VOLTAGE = "Voltage (pu)"
# The panel, the colour and the format of each line
_LINES = {
    "Available": (_POWER, GREY, "%{y:,.2f} kW"),
    "Active power": (_POWER, BLUE, "%{y:,.2f} kW"),
    "Reactive power": (_POWER, ORANGE, "%{y:,.2f} kvar"),
    "State of charge": (_CHARGE, GREEN, "%{y:.1f} %"),
    "Voltage": (_VOLTAGE, PURPLE, "%{y:.4f} pu"),
}


def packed_schedules(view: View, assets: Sequence[Account]) -> Spec:
    """For each asset, the number of its figure and those of its lines. Alike figures and lines are there once."""
    voltages_pu = _voltages_pu(view)
    figures: dict[tuple[str, ...], int] = {}
    lines: dict[tuple[float, float, str], int] = {}
    rows = []
    for asset in assets:
        series = _series(view, asset, voltages_pu.get(asset.name))
        numbers = [lines.setdefault(line, len(lines)) for line in _packed(np.array(list(series.values())))]
        rows.append([figures.setdefault(tuple(series), len(figures)), *numbers])
    return {"figures": [_figure(view, names) for names in figures], "lines": list(lines), "rows": rows}


def _series(view: View, asset: Account, voltage_pu: RealArray | None) -> dict[str, RealArray]:
    """Values at the edges of the time axis's steps."""
    plan = view.plan.assets[asset.name]
    power_kva = plan.power_kva.sum(axis=0)
    by_period = {"Available": view.available_kw[asset.name]} if asset.name in view.available_kw else {}
    by_period |= {"Active power": power_kva.real, "Reactive power": power_kva.imag}
    if voltage_pu is not None:
        by_period["Voltage"] = voltage_pu
    means = view.time.mean(list(by_period.values()))
    series = dict(zip(by_period, np.hstack([means, means[:, -1:]]), strict=True))
    if asset.nameplate.kwh and "energy_kwh" in plan.series:
        shares = np.append(
            np.array(asset.nameplate.soc_initial, float), plan.series["energy_kwh"] / asset.nameplate.kwh
        )
        series["State of charge"] = 100 * shares[view.time.edges]
    return series


def _voltages_pu(view: View) -> dict[str, RealArray]:
    """In each period, by device: the mean of the voltages that the limits see on its phases."""
    voltage_at = {voltage.quantity.at[0]: k for k, voltage in enumerate(view.voltages)}
    seen = {
        placed.device.name: rows
        for placed in view.case.placed
        if (rows := [voltage_at[node] for node in placed.pairs[:, 0].tolist() if node in voltage_at])
    }
    if not seen:
        return {}
    counts = np.array([len(rows) for rows in seen.values()])
    entries = np.repeat(1 / counts, counts), np.concatenate(list(seen.values())), np.append(0, counts.cumsum())
    mean = sp.csr_array(entries, shape=(len(seen), len(view.voltages)))
    parts = [mean @ view.magnitudes_pu(periods) for periods in view.pieces(len(view.feeder.nodes))]
    return dict(zip(seen, np.hstack(parts), strict=True))


def _packed(series: RealArray) -> list[tuple[float, float, str]]:
    """For each row: its lowest value, the size of a step, and two bytes for each value, where text would take six."""
    series = series.round(6)  # or the solver's rounding would fill the axis of a device that does nothing
    lowest = np.nan_to_num(np.fmin.reduce(series, axis=1))
    steps = np.nan_to_num(np.fmax.reduce(series, axis=1) - lowest) / (_GAP - 1)
    counts = (series - lowest[:, None]) / np.where(steps > 0, steps, 1.0)[:, None]
    codes = np.where(np.isnan(counts), _GAP, counts.round()).astype("<u2")
    return [
        (least, float(f"{step:.6g}"), base64.b64encode(row.tobytes()).decode())
        for least, step, row in zip(lowest.tolist(), steps.tolist(), codes, strict=True)
    ]


def _figure(view: View, names: Sequence[str]) -> Spec:
    """With a trace for each of these lines, which lacks its values. Power has the lowest panel, twice as high."""
    panels = [panel for panel in (_POWER, _CHARGE, _VOLTAGE) if any(_LINES[name][0] == panel for name in names)]
    suffixes = dict(zip(panels, ("", "2", "3"), strict=False))
    traces = []
    for name in names:
        panel, colour, hover = _LINES[name]
        line = {"color": colour, "width": 4 if name == "Available" else 1.75}
        line["shape"] = "linear" if panel == _CHARGE else "hv"
        trace = {"type": "scatter", "mode": "lines", "name": name, "x": view.time.x, "line": line}
        traces.append(trace | {"yaxis": f"y{suffixes[panel]}", "hovertemplate": hover})
    layout = view.time.layout(hoversubplots="axis", height=160 + 110 * len(panels))
    edges = np.linspace(0, 1.05, len(panels) + 2)[[0, *range(2, len(panels) + 2)]].tolist()
    for panel, bottom, top in zip(panels, edges, edges[1:], strict=False):
        scale = {"range": [-3, 103]} if panel == _CHARGE else {"rangemode": "tozero" if panel == _POWER else "normal"}
        layout[f"yaxis{suffixes[panel]}"] = axis(panel, domain=[bottom, round(top - 0.05, 6)], **scale)
    return Chart("", "", traces, layout).figure()
