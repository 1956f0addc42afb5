"""Microgrids and their coordination in the report."""

from collections.abc import Sequence

import numpy as np

from ...results.report.chart import (
    BLUE,
    COLOURS,
    GREY,
    MUTED,
    ORANGE,
    Chart,
    Spec,
    axis,
    label,
    panels,
    significant,
)
from ...results.report.devices import MOST_NAMED, which_of
from ...results.report.view import View
from .admm.messages import Negotiation
from .coupling import Coupling


def exchange_chart(couplings: Sequence[Coupling], view: View) -> Chart:
    time = view.time
    metered_kva = view.observed.powers.metered_kva
    power_kw = np.array([metered_kva[coupling.microgrid.title].real.sum(axis=0) for coupling in couplings])
    shown = sorted(np.argsort(-np.abs(power_kw).max(axis=1), kind="stable")[:MOST_NAMED])
    traces = [time.steps(label(couplings[k].name), time.mean(power_kw[k]), COLOURS[n]) for n, k in enumerate(shown)]
    note = f"At each point of coupling, in {view.simulator}." + time.says("mean")
    layout = time.layout(yaxis=axis("kW into the network"), shapes=view.island_shading)
    return Chart("Exchange of the microgrids", note + which_of(shown, couplings, "that exchange most"), traces, layout)


def admm_chart(negotiations: Sequence[Negotiation], view: View) -> Chart | None:
    periods = view.time.periods
    everything = [window for window in negotiations if window.iterations]
    if not everything:
        return None
    earlier = [window for window in everything if window.start <= periods.start][-1:]
    within = earlier + [window for window in everything if periods.start < window.start < periods.stop] or everything
    hardest = max(within, key=lambda window: (bool(window.failure), len(window.iterations)))
    stages = [iteration.stage for iteration in hardest.iterations]
    traces = [
        {
            "type": "scatter",
            "mode": "lines+markers" if len(stages) <= 60 else "lines",
            "name": name,
            "x": list(range(1, len(stages) + 1)),
            "y": significant([getattr(iteration, key) for iteration in hardest.iterations]),
            "yaxis": on,
            "line": {"color": colour, "width": 1.75},
            "marker": {"size": 4},
        }
        for name, key, colour, on in (
            ("Primal residual", "primal_kva", BLUE, "y2"),
            ("Dual residual", "dual_per_kwh", ORANGE, "y"),
        )
    ]
    marks: list[Spec] = [
        {
            **{"type": "line", "x0": k + 0.5, "x1": k + 0.5, "yref": "paper", "y0": 0, "y1": 1},
            "line": {"color": GREY, "width": 1, "dash": "dot"},
            "label": {"text": label(stage), "textposition": "end", "yanchor": "top", "font": {"color": MUTED}},
        }
        for k, stage in enumerate(stages)
        if k and stage != stages[k - 1]
    ]
    log = {"type": "log", "exponentformat": "power", "hoverformat": ".2e", "dtick": 1}
    layout = {"xaxis": axis("Iteration"), "hovermode": "x unified", "hoversubplots": "axis", "shapes": marks}
    note = "How far the operator and the microgrids are apart, and how much the offers still move."
    if len(everything) > 1:
        note += f" This is the hardest window, from {view.case.profiles.label(hardest.start)}."
    return Chart("ADMM convergence", note, traces, layout | panels(axis("kVA", **log), axis("Per kWh", **log)))
