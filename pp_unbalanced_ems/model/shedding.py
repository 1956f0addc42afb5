"""Load shedding in a window's model: which loads each scheme covers, its block, and the demand that is left."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..devices.base import State
from ..devices.caps import Cap, add_caps, days_of
from ..devices.rules import add_rate
from ..devices.shedding import Shedding
from ..devices.window import Window
from ..errors import InputError, suggest
from ..feeder.arrays import BASE_KVA, ComplexArray, IntArray, RealArray
from ..feeder.loads import Demand
from ..feeder.network import Feeder
from ..feeder.terminals import find_bus
from ..formulations.base import ServedLoads
from .plan import AssetPlan, Plan

_CONSUMERS = ("load", "asymmetric_load", "motor")  # shunts and fixed generation are load branches too
_TOGETHER = "its loads"
_ROUNDING = 1e-8  # of a share: what an interior-point solver leaves of zero


@dataclass(frozen=True)
class Sheddable:
    """A scheme together with its loads."""

    scheme: Shedding
    loads: Mapping[str, IntArray]  # the feeder's load branches, by the name of their load

    @property
    def name(self) -> str:
        return self.scheme.name

    @property
    def groups(self) -> dict[str, list[str]]:
        """The loads that lose the same share."""
        return {_TOGETHER: list(self.loads)} if self.scheme.together else {load: [load] for load in self.loads}

    def branches(self, loads: Sequence[str]) -> IntArray:
        return np.concatenate([self.loads[load] for load in loads])

    def demand_kva(self, demand: Demand, periods: slice, groups: Mapping[str, list[str]] | None = None) -> ComplexArray:
        """The nominal (loads, periods) demand, or that of `groups`."""
        by_branch = BASE_KVA * demand.during(periods)
        parts = self.loads.values() if groups is None else map(self.branches, groups.values())
        return np.array([by_branch[branches].sum(axis=0) for branches in parts])


def consumers(feeder: Feeder) -> dict[str, list[int]]:
    """The branches of each load."""
    branches: dict[str, list[int]] = {}
    for k, name in enumerate(feeder.loads.names):
        if name.partition(".")[0] in _CONSUMERS:
            branches.setdefault(name, []).append(k)
    return branches


def find_loads(schemes: Sequence[Shedding], feeder: Feeder, bus_named: Callable[[str], str]) -> list[Sheddable]:
    """A load belongs to the scheme that names it, else to the one that names its bus, else to one that names none."""
    branches = consumers(feeder)

    def named(scheme: Shedding) -> list[str]:
        return [_find_load(name, list(branches), scheme) for name in scheme.loads]

    def at_buses(scheme: Shedding) -> list[str]:
        found = []
        for bus in scheme.buses:
            nodes = list(find_bus(feeder, bus_named(bus), scheme.title).values())
            here = [load for load, own in branches.items() if np.isin(feeder.loads.pairs[own], nodes).any()]
            if not here:
                raise scheme.refuse(f'bus "{bus}" has no load.')
            found += here
        return found

    owner: dict[str, Shedding] = {}
    for covered in (named, at_buses, lambda scheme: [] if scheme.loads or scheme.buses else list(branches)):
        claims: dict[str, Shedding] = {}
        for scheme in schemes:
            for load in covered(scheme):
                if load not in owner and claims.setdefault(load, scheme) is not scheme:
                    raise scheme.refuse(f"{load} already belongs to {claims[load].title}. A load can be in only one.")
        owner |= claims
    found = [
        Sheddable(scheme, {load: np.array(own) for load, own in branches.items() if owner.get(load) is scheme})
        for scheme in schemes
    ]
    for sheddable in found:
        if not sheddable.loads:
            raise sheddable.scheme.refuse("the network has no load left for it.")
    return found


def _find_load(name: str, loads: list[str], scheme: Shedding) -> str:
    found = [load for load in loads if load.lower() == name.lower()]
    found = found or [load for load in loads if load.lower().partition(".")[2] == name.lower()]
    if len(found) > 1:
        raise scheme.refuse(f'"{name}" could be {" or ".join(found)}. Give its full name.')
    if not found:
        spelled = loads if "." in name else [load.partition(".")[2] for load in loads]
        raise scheme.refuse(f'load "{name}" is not in the network.{suggest(name, spelled)}')
    return found[0]


def add_shedding(
    block: pyo.Block, sheddable: Sheddable, demand: Demand, window: Window, state: State
) -> list[ServedLoads]:
    """`served[load, t]` is the share that a load draws; `p_kw[t]` is the nominal power shed, as if it were supplied."""
    scheme = sheddable.scheme
    groups = sheddable.groups
    periods = window.periods
    demand_kw = dict(zip(groups, sheddable.demand_kva(demand, window.span, groups).real.tolist(), strict=True))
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
    block.cost = pyo.Expression(periods, initialize=0.0)
    block.co2_kg = pyo.Expression(periods, initialize=0.0)
    block.steering_cost = pyo.Expression(initialize=0.0)
    add_rate(block.cost, price, block.p_kw, window)

    caps = _daily_caps(sheddable, demand, window, state, shed_kw)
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
            Cap(_TOGETHER, {t: window.step_hours * block.p_kw[t]}, float(most_kwh[t]), float(kwh))
            for t, kwh in enumerate(np.sum(list(wanted_kwh.values()), axis=0))
        ]
    for name, listed in caps.items():
        add_caps(block, name, listed, window, float(price.max()), scheme.firm)
        block.component(name).explain = partial(_explain, scheme, name)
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
                Cap(_TOGETHER, in_order, scheme.max_daily_kwh, most_kwh, sum(spent_kwh.values()))
            )
    return caps


def _explain(scheme: Shedding, key: str, conflicts: Sequence[Any], during: str) -> str:
    missed_kwh = max(conflict.amount for conflict in conflicts)
    when = "" if "daily" in key else during
    return f"No dispatch keeps {scheme.title} within {key}{when}; the best misses it by {missed_kwh:.5g} kWh."


def shedding_plan(block: pyo.Block, sheddable: Sheddable, demand: Demand, window: Window, periods: int) -> AssetPlan:
    """Its power is what each load is shed of, and its series are the shares served, by load."""
    served: dict[str, RealArray] = {}
    for group, loads in sheddable.groups.items():
        share = np.array([block.served[group, t].value for t in range(periods)], dtype=float).clip(0, 1)
        served |= dict.fromkeys(loads, np.where(np.abs(share - share.round()) < _ROUNDING, share.round(), share))
    demand_kva = sheddable.demand_kva(demand, slice(window.start, window.start + periods))
    cost = np.array([pyo.value(block.cost[t]) for t in range(periods)], dtype=float)
    return AssetPlan(demand_kva * (1 - np.array(list(served.values()))), cost, np.zeros(periods), served)


def shedding_state(
    block: pyo.Block, sheddable: Sheddable, demand: Demand, window: Window, state: State, periods: int
) -> State:
    """The energy shed so far on the day of the last period carried out, if a cap depends on it."""
    if sheddable.scheme.max_daily_share == 1 and sheddable.scheme.max_daily_kwh is None:
        return {}
    days = days_of(window)[:periods]
    shed_kw = shedding_plan(block, sheddable, demand, window, periods).power_kva.real[:, days == days[-1]]
    by_load = dict(zip(sheddable.loads, (window.step_hours * shed_kw.sum(axis=1)).tolist(), strict=True))
    before = state["shed_kwh"] if state.get("day") == days[-1] else {}
    shed_kwh = {
        group: before.get(group, 0.0) + sum(by_load[load] for load in loads)
        for group, loads in sheddable.groups.items()
    }
    return {"day": int(days[-1]), "shed_kwh": shed_kwh}


def served_demand(demand: Demand, shedding: Sequence[Sheddable], plan: Plan) -> Demand:
    """`demand` begins with the plan's first period. Only a load that is shed gets rows of its own."""
    rows = demand.rows.copy()
    multipliers = [demand.multipliers]
    count = len(demand.multipliers)
    for sheddable in shedding:
        for load, branches in sheddable.loads.items():
            if ((share := plan.assets[sheddable.name].series[load]) < 1).any():
                own, back = np.unique(demand.rows[branches], return_inverse=True)
                multipliers.append(demand.multipliers[own])
                multipliers[-1][:, : plan.periods] *= share
                rows[branches] = count + back
                count = count + len(own)
    return replace(demand, rows=rows, multipliers=np.vstack(multipliers)) if len(multipliers) > 1 else demand
