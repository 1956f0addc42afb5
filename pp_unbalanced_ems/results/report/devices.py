"""Charts of what the devices do. Each is None where it does not apply."""

from collections import defaultdict
from collections.abc import Sequence, Sized

import numpy as np

from ...feeder.arrays import RealArray
from ...model.feature import Account
from ..steps import Tally
from ..tables import table_of
from .chart import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    RULE,
    Chart,
    Spec,
    axis,
    bars,
    faint,
    label,
    numbers,
    panels,
    rows_axis,
)
from .view import View

# The name and colour of each kind, in the order in which they are stacked
KINDS = {
    "wind": ("Wind", "#45a9d6"),
    "pv": ("PV", "#f2b632"),
    "generator": ("Generators", "#96663d"),
    "unit": ("Units", "#7f9a2e"),
    "storage": ("Storage", GREEN),
    "shiftable": ("Shiftable loads", PURPLE),
    "appliance": ("Appliances", "#c2577f"),
    "statcom": ("Var support", BLUE),
    "shedding": ("Shed load", RED),
}
MOST_NAMED = 8  # of more lines than this, a legend is no help
_MOST_ROWS = 40


def kind_style(kind: str) -> tuple[str, str]:
    return KINDS.get(kind, (kind, ORANGE))


def dispatch(view: View) -> Chart:
    time = view.time
    traces = list[Spec]()
    suppliers = [
        *_suppliers(view, view.accounts("device")),
        ("Grid", GREY, view.grid_kw[None]),
        *_suppliers(view, view.accounts("supply")),  # above the load that is served
    ]
    if len(time.periods) == 1:
        names, colours, powers_kw = zip(*suppliers, strict=True)
        traces, layout = bars(names, [time.shown(kw).sum() for kw in powers_kw], colours, "kW into the network")
        note = f"At {view.case.profiles.label(time.periods.start)}."
        height = 100 + 36 * len(names)
        return Chart("Dispatch", note, traces, layout | {"height": height}, wide=True)
    for plain_name, colour, power_kw in suppliers:
        name = label(plain_name)
        # Summed apart, so that a battery which charges and discharges within a step shows both.
        sides = [
            (side, time.mean(part.sum(axis=0)))
            for side, part in (("in", power_kw.clip(0)), ("out", power_kw.clip(max=0)))
        ]
        used = [(side, kw) for side, kw in sides if np.abs(kw).max() > view.case.slack_kw]
        for k, (side, kw) in enumerate(used):
            style: Spec = {
                "stackgroup": side,
                "fillcolor": faint(colour, 0.85),
                "legendgroup": name,
                "showlegend": not k,
            }
            traces.append(time.steps(name, kw, colour, width=0, hovertemplate=f"%{{y:,.1f}} kW {side}", **style))
    served_kw = np.sum([view.power_kw[asset.name] for asset in view.case.assets], axis=0)
    traces.append(time.steps("Load and losses", time.mean(served_kw), INK, hovertemplate="%{y:,.1f} kW"))

    prices = []
    for grid in view.case.grids[: MOST_NAMED // 2]:
        bought, sold = grid.prices(view.window)
        where = f", {label(grid.name)}" * (len(view.case.grids) > 1)
        prices += [(f"Price{where}", bought)] * (grid.cost_curve is None and "price" in grid.given())
        prices += [(f"Export price{where}", sold)] * bool((sold != bought).any())
    traces += [time.steps(name, time.mean(price), COLOURS[k], yaxis="y2") for k, (name, price) in enumerate(prices)]
    power = axis("kW into the network", tickformat=",~f")
    axes = panels(axis("Price per kWh", nticks=4), power, 0.74) if prices else {"yaxis": power}
    note = "Who supplies the load. Charging and export lie below zero." + time.says("mean")
    layout = time.layout(**axes, shapes=view.island_shading, hoversubplots="axis", height=430)
    return Chart("Dispatch against price" if prices else "Dispatch", note, traces, layout, wide=True)


def _suppliers(view: View, devices: Sequence[Account]) -> list[tuple[str, str, RealArray]]:
    """The name, colour and (devices, periods) power of each device, or of each kind if the devices are many."""
    by_kind: dict[str, list[str]] = defaultdict(list, {kind: [] for kind in KINDS})
    for device in devices:
        by_kind[device.kind].append(device.name)
    suppliers = []
    for kind, names in by_kind.items():
        title, colour = kind_style(kind)
        power_kw = np.array([view.power_kw[name] for name in names])
        if len(devices) <= MOST_NAMED:
            shades = [_lighter(colour, 0.65 * k / len(names)) for k in range(len(names))]
            suppliers += [(name, shades[k], power_kw[[k]]) for k, name in enumerate(names)]
        elif names:
            suppliers.append((f"{title} ({len(names):,})", colour, power_kw))
    return suppliers


def _lighter(colour: str, share: float) -> str:
    return "#" + "".join(f"{round((1 - share) * int(colour[k : k + 2], 16) + share * 255):02x}" for k in (1, 3, 5))


def closed_loop(view: View) -> Chart | None:
    steps = table_of(Tally, view.plan.records_of(Tally))
    if steps.empty:
        return None
    time = view.time
    lengths = steps["periods"].to_numpy()
    traces = [
        time.steps(
            name, time.mean(np.repeat(steps[key].to_numpy() / lengths, lengths)) / view.window.step_hours, colour
        )
        for name, key, colour in (("Planned", "planned_cost", ORANGE), ("Realised", "cost", INK))
    ]
    note = "Each plan on its forecast, and what it cost under the actual profiles." + time.says("mean")
    return Chart("Planned against realised cost", note, traces, time.layout(yaxis=axis("Cost per hour")))


def state_of_charge(view: View) -> Chart | None:
    time = view.time
    plans = view.plan.assets
    accounts = view.accounts("device")
    stores = [account for account in accounts if account.nameplate.kwh and "energy_kwh" in plans[account.name].series]
    if not stores:
        return None
    kwh = np.array([store.nameplate.kwh for store in stores])
    at_ends = np.array([plans[store.name].series["energy_kwh"] for store in stores]) / kwh[:, None]
    percent = 100 * np.column_stack([np.array([store.nameplate.soc_initial for store in stores], float), at_ends])

    def line(name: str, values: RealArray, colour: str) -> Spec:
        style = {"type": "scatter", "mode": "lines", "line": {"color": colour, "width": 2}}
        return {**style, "name": name, "x": time.x, "y": numbers(values[time.edges], 4)}

    together = kwh @ percent / kwh.sum()
    if time.grouped:
        name = label(stores[0].name) if len(stores) == 1 else f"All {len(stores)} together"
        traces = time.band(name, together[1:], together[1:], GREEN, 0.25)
        traces.append(time.steps("Mean", time.mean(together[1:]), INK, width=1.25))
    elif len(stores) <= MOST_NAMED:
        traces = [line(label(store.name), percent[k], COLOURS[k]) for k, store in enumerate(stores)]
    else:
        edge = {"line": {"width": 0, "color": GREEN}, "legendgroup": "range"}
        traces = [
            line("Emptiest", percent.min(axis=0), GREEN) | edge | {"showlegend": False},
            line("Emptiest to fullest", percent.max(axis=0), GREEN)
            | edge
            | {"fill": "tonexty", "fillcolor": faint(GREEN, 0.2)},
            line(f"All {len(stores)} together", together, GREEN),
        ]
    layout = time.layout(yaxis=axis("% of capacity", range=[-3, 103]), shapes=view.island_shading)
    return Chart("State of charge", "The energy in storage." + time.says("range"), traces, layout)


def commitment(view: View) -> Chart | None:
    series = {asset.name: view.plan.assets[asset.name].series for asset in view.case.assets}
    on = {name: by_key["on"] for name, by_key in series.items() if "on" in by_key}
    if not on:
        return None
    names = sorted(on, key=lambda name: -np.abs(np.diff(on[name].round())).sum())[:_MOST_ROWS]
    names = [name for name in on if name in names]
    shares = view.time.mean(np.round([on[name] for name in names]))
    trace = {
        "type": "heatmap",
        "x": view.time.x,
        "y": list(range(len(names))),
        "z": numbers(shares, 3),
        "zmin": 0,
        "zmax": 1,
        "colorscale": [[0, RULE], [1, BLUE]],
        "showscale": False,
        "xgap": int(shares.shape[1] <= 96),
        "ygap": 6 if len(names) <= MOST_NAMED else 2,
        "hovertemplate": "On: %{z:.0%}<extra></extra>",
    }
    note = "Blue while a unit is on." + view.time.says("share") + which_of(names, on, "that switch most")
    layout = {"xaxis": {**view.time.axis, "showgrid": False}, "yaxis": rows_axis(names), "showlegend": False}
    return Chart(
        "Commitment", note, [trace], layout | {"height": min(max(360, 16 * len(names) + 80), 110 + 60 * len(names))}
    )


def taps(view: View) -> Chart | None:
    time = view.time
    all_taps = view.feeder.transformer_taps
    ratios_pu = view.plan.settings[: len(all_taps)]
    travel_pu = np.abs(np.diff(time.shown(ratios_pu))).sum(axis=1)
    moving = [k for k in np.argsort(-travel_pu, kind="stable") if travel_pu[k] > 1e-9]
    if not moving:
        return None
    shown = sorted(moving[:MOST_NAMED])
    traces = [
        time.steps(label(all_taps[k].transformer), time.mean(ratios_pu[k]), COLOURS[n]) for n, k in enumerate(shown)
    ]
    note = "The regulators that move." + time.says("mean") + which_of(shown, moving, "that move most")
    return Chart("Taps", note, traces, time.layout(yaxis=axis("Ratio (pu)")))


def which_of(shown: Sized, everything: Sized, which: str) -> str:
    return f" Of {len(everything):,}, these are the {len(shown)} {which}." if len(shown) < len(everything) else ""
