"""The tables of the devices: totals by kind, and a list to search in."""

import numpy as np

from ...model.feature import Account
from .devices import MOST_NAMED, kind_style
from .markup import Html, amount, table, tag
from .view import View

MOST_LISTED = 50  # at a time
_FIGURES = ("Delivered (kWh)", "Drawn (kWh)", "Curtailed (kWh)", "Peak (kW)", "Cost")


def listed_assets(view: View) -> list[Account]:
    """The grids, the devices and the shedding schemes. Of more than the list shows, the most curtailed come first."""
    others = view.accounts("device", "supply")
    if len(view.case.grids) + len(others) > MOST_LISTED:
        others.sort(key=lambda asset: -round(view.curtailed_kwh.get(asset.name, 0.0), 1))
    return [*view.accounts("grid"), *others]


def totals_by_kind(view: View) -> Html | None:
    if len(view.case.placed) <= MOST_NAMED:
        return None
    by_kind: dict[str, list[Account]] = {}
    for asset in view.accounts("device", "grid", "supply"):
        by_kind.setdefault("Grid" if asset.role == "grid" else kind_style(asset.kind)[0], []).append(asset)
    rows = [(kind, f"{len(assets):,}", *_figures(view, assets)) for kind, assets in by_kind.items()]
    note = tag("p.note", "The peak is that of all together. ", tag("a", "Find one device", href="#devices"))
    totals = table(("Kind", "Count", *_FIGURES), rows, 1)
    return tag("section.card", tag("h2", "Totals by kind"), note, totals, id="kinds")


def device_list(view: View, assets: list[Account]) -> Html:
    """The page's script narrows the list to what is searched for, and draws the schedule of the row that is chosen."""
    rows = [
        (tag("button", asset.name, type="button"), asset.kind, asset.bus, *_figures(view, [asset])) for asset in assets
    ]
    search = tag("input", type="search", placeholder="Name or bus", **{"aria-label": "Find a device by name or bus"})
    count = "Choose a name to see its schedule."
    if len(assets) > MOST_LISTED:
        count = f"These are {MOST_LISTED} of {len(assets):,}, the most curtailed first. {count}"
    about = f"Positive power goes into the network. The voltage is the mean of its phases.{view.time.says('mean')}"
    return tag(
        "section.card",
        tag("header", tag("div", tag("h2", "Devices"), tag("p.note", count, role="status")), search),
        table(("Name", "Kind", "Bus", *_FIGURES), rows, 3, MOST_LISTED),
        tag("figure", tag("figcaption", tag("h2"), tag("p.note", about)), tag("div", id="schedule"), hidden=""),
        id="devices",
    )


def _figures(view: View, assets: list[Account]) -> list[str]:
    power_kw = np.array([view.power_kw[asset.name] for asset in assets])  # (assets, periods)
    sizes = (
        view.window.step_hours * power_kw[power_kw > 0].sum(),
        -view.window.step_hours * power_kw[power_kw < 0].sum(),
        sum(view.curtailed_kwh.get(asset.name, 0.0) for asset in assets),
        np.abs(power_kw.sum(axis=0)).max(),
    )
    cost = sum(float(view.plan.assets[asset.name].cost.sum()) for asset in assets)
    return [*(amount(float(size), 1) if size >= 0.05 else "–" for size in sizes), amount(cost)]
