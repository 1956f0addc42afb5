"""Charts of many solves: the front, and the scenarios."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ...feeder.arrays import RealArray
from ..answer import Answer
from .chart import BLUE, COLOURS, INK, ORANGE, RED, Chart, Spec, axis, label, numbers, rows_axis
from .devices import MOST_NAMED, commitment
from .view import View

TERMS = {
    "cost": "Cost",
    "emissions": "CO₂ (kg)",
    "losses": "Losses (kWh)",
    "peak_import": "Peak import (kW)",
    "voltage_deviation": "Voltage deviation",
    "reactive_power": "Reactive energy (kvarh)",
}
_MOST_TICKS = 25


class FrontLike(Protocol):
    table: pd.DataFrame
    objectives: tuple[str, ...]
    results: list[Any]


class ScenariosLike(Protocol):
    cost: float
    cvar: float
    status: str
    faults: list[str]
    seconds: float

    @property
    def scenarios(self) -> Mapping[str, Answer]: ...

    @property
    def table(self) -> pd.DataFrame: ...

    def summary(self) -> dict[str, Any]: ...


def front(traced: FrontLike, chosen: int | None = None) -> Chart:
    table = traced.table
    first, second = traced.objectives
    x = numbers(table[second], 7)
    y = numbers(table[first], 7)
    hover = "Point %{text}: %{x:,.6~g}, %{y:,.6~g}<extra></extra>"

    def points(name: str, at: list[int], marker: Spec, mode: str = "markers") -> Spec:
        where = {"x": [x[k] for k in at], "y": [y[k] for k in at], "text": [str(k) for k in at]}
        return {"type": "scatter", "mode": mode, "name": name, "marker": marker, "hovertemplate": hover, **where}

    knee = int(table["knee"].argmax())
    traces = [
        points("Front", list(range(len(table))), {"color": BLUE, "size": 7}, "lines+markers"),
        points("Knee", [knee], {"color": ORANGE, "size": 16, "symbol": "star"}),
    ]
    faulty = [k for k, result in enumerate(traced.results) if result.faults]
    if faulty:
        traces.append(points("With faults", faulty, {"color": RED, "size": 10, "symbol": "x"}))
    if chosen is not None:
        traces.append(points("On this page", [chosen], {"color": INK, "size": 24, "symbol": "circle-open"}))
    layout = {"xaxis": axis(TERMS.get(second, second)), "yaxis": axis(TERMS.get(first, first)), "hovermode": "closest"}
    note = f"{len(table)} schedules, of which none is better than another in both."
    return Chart("Pareto front", note, traces, layout, wide=True)


class Views:
    """A view of each scenario."""

    def __init__(self, result: ScenariosLike, periods: range | None = None) -> None:
        self.result = result
        self.each = {name: View(scenario, periods) for name, scenario in result.scenarios.items()}
        self.first = next(iter(self.each.values()))


def costs(views: Views) -> Chart:
    result = views.result
    table = result.table.sort_values("cost", kind="stable")
    rows = list(range(len(table)))
    names = table["scenario"].tolist()
    dots = {
        "type": "scatter",
        "mode": "markers",
        "name": "Scenario",
        "x": numbers(table["cost"], 7),
        "y": rows,
        "text": [f"{label(name)}, probability {p:.3g}" for name, p in zip(names, table["probability"], strict=True)],
        "marker": {"color": BLUE, "size": numbers(6 + 10 * np.sqrt(table["probability"] / table["probability"].max()))},
        "hovertemplate": "%{text}: %{x:,.2f}<extra></extra>",
    }
    marks = [
        {"type": "scatter", "mode": "lines", "name": name, "x": [cost] * 2, "y": [-0.5, len(rows) - 0.5], "line": line}
        for name, cost, line in (
            ("Expected", result.cost, {"color": INK, "width": 1.5}),
            ("CVaR", result.cvar, {"color": ORANGE, "width": 1.5, "dash": "dash"}),
        )
    ]
    side = rows_axis(names) | {"showticklabels": len(names) <= _MOST_TICKS}
    layout = {"xaxis": axis("Cost"), "yaxis": side, "hovermode": "closest"}
    return Chart("Cost by scenario", "A larger dot is more probable.", [*marks, dots], layout)


def shared_commitment(views: Views) -> Chart | None:
    if (chart := commitment(views.first)) is not None:
        chart.note += " It is the same in every scenario."
    return chart


def _each(views: Views, values: Callable[[View], RealArray]) -> list[Spec]:
    """A line for each scenario, or if they are many their range; from values for each period."""
    time = views.first.time
    series = np.array([values(view) for view in views.each.values()])
    if len(series) <= MOST_NAMED:
        return [time.steps(label(name), time.mean(series[k]), COLOURS[k]) for k, name in enumerate(views.each)]
    expected = time.steps("Expected", time.mean(views.result.table["probability"].to_numpy() @ series), INK)
    return [*time.band(f"All {len(series)} scenarios", series.min(axis=0), series.max(axis=0), BLUE), expected]


def exchange(views: Views) -> Chart:
    time = views.first.time
    layout = time.layout(yaxis=axis("kW from the grid", tickformat=",~f"), shapes=views.first.island_shading)
    note = "Export lies below zero." + time.says("mean")
    return Chart("Exchange with the grid by scenario", note, _each(views, lambda view: view.grid_kw), layout, wide=True)


def voltage_band(views: Views) -> Chart:
    time = views.first.time
    natives = [view.native for view in views.each.values()]
    groups = {label(name): [native] for name, native in zip(views.each, natives, strict=True)}
    groups = groups if len(groups) <= MOST_NAMED else {f"All {len(groups)} scenarios": natives}
    traces = []
    for colour, (name, members) in zip(COLOURS, groups.items(), strict=False):
        lowest = np.min([native.lowest_pu for native in members], 0)
        highest = np.max([native.highest_pu for native in members], 0)
        traces += time.band(name, lowest, highest, colour, 0.2 / len(groups))
    note = f"The lowest and the highest voltage of all buses, in {views.first.simulator}." + time.says("range")
    layout = time.layout(yaxis=axis("Voltage (pu)"), shapes=views.first.voltage_limit_lines)
    return Chart("Voltage band by scenario", note, traces, layout)
