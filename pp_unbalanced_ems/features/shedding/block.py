"""A scheme's block in a window's model, and what is read back from it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from ...devices.base import State
from ...devices.caps import Cap, add_caps, days_of
from ...devices.rules import add_rate
from ...devices.window import Window
from ...errors import InputError
from ...feeder.arrays import RealArray
from ...feeder.loads import Demand
from ...formulations.base import ServedLoads
from ...model.assets import add_totals
from ...model.explaining import explained
from ...model.feature import Draft
from ...model.plan import AssetPlan
from .loads import TOGETHER, Sheddable
from .options import Shedding

_ROUNDING = 1e-8  # of a share: what an interior-point solver leaves of zero


def add_shedding(draft: Draft, sheddable: Sheddable) -> list[ServedLoads]:
    """`served[load, t]` is the share that a load draws; `p_kw[t]` is the nominal power shed, as if it were supplied."""
    block = draft.model.device[sheddable.name]
    window = draft.window
    scheme = sheddable.scheme
    groups = sheddable.groups
    periods = window.periods
    demand_kw = dict(
        zip(groups, sheddable.demand_kva(draft.system.live_demand, window.span, groups).real.tolist(), strict=True)
    )
    price = window.series(scheme.price, f"{scheme.title}, price", "price", least=0.0)
    most_share = window.series(scheme.max_share, f"{scheme.title}, max_share", "share", least=0.0)
    if most_share.max() > 1:
        raise InputError(f"{scheme.title}, max_share: must be at most 1, but reaches {most_share.max():g}.")
    least = (1 - most_share) * (1 - (0.0 if scheme.firm else window.relaxation))
    least = np.ceil(least - _ROUNDING) if scheme.on_off else least
    block.served = pyo.Var(
        list(groups),
        periods,
        within=pyo.Binary if scheme.on_off else pyo.Reals,
        bounds=lambda _, group, t: (float(least[t]) if demand_kw[group][t] > 0 else 1.0, 1.0),
        initialize=1,
    )
    shed_kw = {
        group: [kw * (1 - block.served[group, t]) if kw > 0 else 0.0 for t, kw in enumerate(demand_kw[group])]
        for group in groups
    }
    block.p_kw = pyo.Expression(periods, rule=lambda _, t: pyo.quicksum(kw[t] for kw in shed_kw.values()))
    add_totals(block, periods)
    add_rate(block.cost, price, block.p_kw, window)

    caps = _daily_caps(sheddable, draft.system.live_demand, window, draft.state.of(sheddable.name), shed_kw)
    wanted_kwh = {group: (np.maximum(kw, 0) * window.step_hours).tolist() for group, kw in demand_kw.items()}
    if window.relaxation:  # otherwise the bounds on `served` are enough
        caps["max_share"] = [
            Cap(group, {t: window.step_hours * shed_kw[group][t]}, float(most_share[t]) * kwh, kwh)
            for group in groups
            for t, kwh in enumerate(wanted_kwh[group])
        ]
    if scheme.max_kw is not None:
        most_kwh = window.step_hours * window.series(scheme.max_kw, f"{scheme.title}, max_kw", "power", least=0.0)
        caps["max_kw"] = [
            Cap(TOGETHER, {t: window.step_hours * block.p_kw[t]}, float(most_kwh[t]), float(kwh))
            for t, kwh in enumerate(np.sum(list(wanted_kwh.values()), axis=0))
        ]
    for name, listed in caps.items():
        add_caps(block, name, listed, window, float(price.max()), scheme.firm)
        explained(block.component(name), partial(_explain, scheme, name))
    return [
        ServedLoads(sheddable.branches(loads), [block.served[group, t] for t in periods])
        for group, loads in groups.items()
    ]


def _daily_caps(
    sheddable: Sheddable, demand: Demand, window: Window, state: State, shed_kw: Mapping[str, list[Any]]
) -> dict[str, list[Cap]]:
    """A day's share is of its demand in the whole study, also where the window holds only a part of that day."""
    scheme = sheddable.scheme
    groups = sheddable.groups
    days = days_of(window)
    caps: dict[str, list[Cap]] = {"max_daily_share": [], "max_daily_kwh": []}
    all_days = days_of(replace(window, start=0, length=window.profiles.periods))
    for day in np.unique(days).tolist():
        first, last = np.flatnonzero(all_days == day)[[0, -1]]
        day_kw = sheddable.demand_kva(demand, slice(first, last + 1), groups).real
        day_kwh = window.step_hours * np.maximum(day_kw, 0).sum(axis=1)
        spent_kwh = state["shed_kwh"] if state.get("day") == day else {}
        periods = np.flatnonzero(days == day).tolist()
        total: dict[int, Any] = {}
        for group, whole_kwh in zip(groups, day_kwh.tolist(), strict=True):
            kwh = {
                t: window.step_hours * shed_kw[group][t] for t in periods if not isinstance(shed_kw[group][t], float)
            }
            total |= {t: total.get(t, 0.0) + part for t, part in kwh.items()}
            if kwh:
                limit_kwh = scheme.max_daily_share * whole_kwh
                caps["max_daily_share"].append(Cap(group, kwh, limit_kwh, whole_kwh, spent_kwh.get(group, 0.0)))
        if total and scheme.max_daily_kwh is not None:
            in_order = dict(sorted(total.items()))
            most_kwh = float(day_kwh.sum())
            caps["max_daily_kwh"].append(
                Cap(TOGETHER, in_order, scheme.max_daily_kwh, most_kwh, sum(spent_kwh.values()))
            )
    return caps


def _explain(scheme: Shedding, key: str, missed_kwh: float, during: str) -> str:
    when = "" if "daily" in key else during
    return f"No dispatch keeps {scheme.title} within {key}{when}; the best misses it by {missed_kwh:.5g} kWh."


def shed(draft: Draft, sheddable: Sheddable, periods: int) -> tuple[AssetPlan, State]:
    """The plan's power is what each load is shed of, and its series are the shares served, by load."""
    block = draft.model.device[sheddable.name]
    scheme = sheddable.scheme
    window = replace(draft.window, length=periods)
    served: dict[str, RealArray] = {}
    for group, loads in sheddable.groups.items():
        share = np.array([block.served[group, t].value for t in window.periods], dtype=float).clip(0, 1)
        served |= dict.fromkeys(loads, np.where(np.abs(share - share.round()) < _ROUNDING, share.round(), share))
    shed_kva = sheddable.demand_kva(draft.system.live_demand, window.span) * (1 - np.array(list(served.values())))
    shed_kwh = window.step_hours * shed_kva.real
    cost = window.series(scheme.price, f"{scheme.title}, price", "price") * shed_kwh.sum(axis=0)
    plan = AssetPlan(shed_kva, cost, np.zeros(periods), served)
    return plan, _state_after(sheddable, window, draft.state.of(sheddable.name), shed_kwh)


def _state_after(sheddable: Sheddable, window: Window, state: State, shed_kwh: RealArray) -> State:
    """The energy shed so far on the day of the window's last period, if a cap depends on it."""
    if sheddable.scheme.max_daily_share == 1 and sheddable.scheme.max_daily_kwh is None:
        return {}
    days = days_of(window)
    by_load = dict(zip(sheddable.loads, shed_kwh[:, days == days[-1]].sum(axis=1).tolist(), strict=True))
    before = state["shed_kwh"] if state.get("day") == days[-1] else {}
    by_group = {
        group: before.get(group, 0.0) + sum(by_load[load] for load in loads)
        for group, loads in sheddable.groups.items()
    }
    return {"day": int(days[-1]), "shed_kwh": by_group}
