"""Power quality in the report."""

from typing import Any

import numpy as np
import pandas as pd

from ...results.report.chart import COLOURS, Chart, axis, label, limit_lines
from ...results.report.devices import which_of
from ...results.report.network import MOST_BRANCHES
from ...results.report.view import PHASE_COLOURS, View, phase_of


def power_factor_chart(least: float | None, view: View) -> Chart | None:
    time = view.time
    table = view.result.power_factors
    if table.empty:
        return None
    names = _by_item(view, table, "branch")[:, 0]
    factors = _by_item(view, table, "power_factor")
    worst = np.argsort(np.fmin.reduce(time.shown(factors), axis=1), kind="stable")[:MOST_BRANCHES]
    traces = [time.steps(label(names[k]), time.lowest(factors[k]), COLOURS[n]) for n, k in enumerate(worst)]
    note = f"In {view.simulator}. A line without flow has none." + which_of(worst, names, "with the lowest")
    layout = time.layout(yaxis=axis("Power factor"), shapes=limit_lines([least] if least else []))
    return Chart("Line power factor", note + time.says("lowest"), traces, layout)


def substation_chart(view: View) -> Chart:
    time = view.time
    traces = [
        time.steps(f"Phase {phase}", time.mean(kva.real), PHASE_COLOURS[phase_of(phase)])
        for phase, kva in view.native.phase_kva.items()
    ]
    note = f"What the sources deliver, in {view.simulator}." + time.says("mean")
    return Chart("Substation power by phase", note, traces, time.layout(yaxis=axis("kW")))


def _by_item(view: View, table: pd.DataFrame, column: str) -> Any:
    """A column of a long table as (items, periods)."""
    return table[column].to_numpy().reshape(view.plan.periods, -1).T
