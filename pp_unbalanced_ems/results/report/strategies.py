"""Charts of microgrids, their coordination, and the closed loop. Each is None where it does not apply."""

import numpy as np

from ..realised import ClosedLoopResult
from .chart import BLUE, COLOURS, GREY, INK, MUTED, ORANGE, Chart, Spec, axis, label, panels, significant
from .devices import MOST_NAMED, which_of
from .view import View


def microgrids(view: View) -> Chart | None:
    time = view.time
    couplings = view.case.couplings
    if not couplings:
        return None
    power_kw = np.array([kva.real.sum(axis=0) for kva in view.result.validation.flows.coupling_kva])
    shown = sorted(np.argsort(-np.abs(power_kw).max(axis=1), kind="stable")[:MOST_NAMED])
    traces = [time.steps(label(couplings[k].name), time.mean(power_kw[k]), COLOURS[n]) for n, k in enumerate(shown)]
    note = f"At each point of coupling, in {view.simulator}." + time.says("mean")
    layout = time.layout(yaxis=axis("kW into the network"), shapes=view.island_shading)
    return Chart("Exchange of the microgrids", note + which_of(shown, couplings, "that exchange most"), traces, layout)


def admm(view: View) -> Chart | None:
    periods = view.time.periods
    everything = [own for own in view.plan.negotiations if own.iterations]
    if not everything:
        return None
    earlier = [own for own in everything if own.start <= periods.start][-1:]
    within = earlier + [own for own in everything if periods.start < own.start < periods.stop] or everything
    hardest = max(within, key=lambda own: (bool(own.failure), len(own.iterations)))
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


def closed_loop(view: View) -> Chart | None:
    if not isinstance(view.result, ClosedLoopResult):
        return None
    time = view.time
    steps = view.result.steps
    lengths = steps["periods"].to_numpy()
    traces = [
        time.steps(
            name, time.mean(np.repeat(steps[key].to_numpy() / lengths, lengths)) / view.window.step_hours, colour
        )
        for name, key, colour in (("Planned", "planned_cost", ORANGE), ("Realised", "cost", INK))
    ]
    note = "Each plan on its forecast, and what it cost under the actual profiles." + time.says("mean")
    return Chart("Planned against realised cost", note, traces, time.layout(yaxis=axis("Cost per hour")))
