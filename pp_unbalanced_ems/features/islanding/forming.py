"""A device while it forms an island: its powers are no longer setpoints, but whatever the island draws."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from ...devices.base import Device, unit_of
from ...devices.placement import Placed, VoltageSource
from ...devices.window import Window
from ...feeder.arrays import IntArray
from ...feeder.islands import FormedIsland, Islanding
from ...feeder.quantities import Power, Quantity
from ...model.explaining import explained
from ...model.quantities import KVAR, KW

Express = Callable[[Quantity, int], Any]  # a network quantity in a period
_NOTHING_KW = 1e-3


def as_former(placed: Placed, islands: Sequence[FormedIsland]) -> Placed:
    """With the sources of the islands that it forms, if any."""
    formed = [island for island in islands if island.former == placed.name]
    if not formed:
        return placed
    periods = np.any([island.islanded for island in formed], axis=0)
    conductors = np.hstack([_by_phase(island, placed) for island in formed])
    return replace(placed, source=VoltageSource(np.asarray(periods), list(conductors)))


def add_forming(block: pyo.Block, placed: Placed, islanding: Islanding, express: Express, window: Window) -> None:
    """p = Σ formed_p[k], q = Σ formed_q[k], and formed_p[k]² + formed_q[k]² ≤ (kva/phases)² on each phase k."""
    islands = [island for island in islanding.islands if island.former == placed.name]
    island_at = {
        t: n for n, island in enumerate(islands) for t in np.flatnonzero(island.islanded[window.span]).tolist()
    }
    if not island_at:
        return
    periods = sorted(island_at)
    phases = range(len(placed.pairs))
    kva = islands[0].phase_kva
    p = block.formed_p_kw = pyo.Var(phases, periods, bounds=(-kva, kva), initialize=0)
    q = block.formed_q_kvar = pyo.Var(phases, periods, bounds=(-kva, kva), initialize=0)
    for name, formed, weight in (("island_demand_kw", p, -KW), ("island_demand_kvar", q, -KVAR)):
        drawn = [[Power(ends, weight) for ends in _by_phase(island, placed)] for island in islands]
        rows = {(k, t): formed[k, t] == express(drawn[island_at[t]][k], t) for k, t in formed}
        block.add_component(name, pyo.Constraint(phases, periods, rule=rows))
    block.phase_rating_kva = pyo.Constraint(phases, periods, rule=lambda _, k, t: p[k, t] ** 2 + q[k, t] ** 2 <= kva**2)
    for constraint in (block.island_demand_kw, block.island_demand_kvar, block.phase_rating_kva):
        explained(constraint, partial(_cannot_carry, placed.device, constraint))

    block.formed_total = pyo.ConstraintList()
    by_phase = placed.device.phase_power == "free" and not np.isin(placed.pairs[:, 1], placed.pairs[:, 0]).any()
    for t in periods:
        if by_phase:
            for k in phases:
                block.formed_total.add(block.phase_p_kw[k, t] == p[k, t])
                block.formed_total.add(block.phase_q_kvar[k, t] == q[k, t])
        else:
            block.formed_total.add(block.p_kw[t] == sum(p[k, t] for k in phases))
            block.formed_total.add(block.q_kvar[t] == sum(q[k, t] for k in phases))
    if block.component("on") is not None:
        block.runs_while_forming = pyo.Constraint(periods, rule=lambda b, t: b.on[t] >= 1)


def _cannot_carry(device: Device, constraint: Any, amount: float, during: str) -> str:
    block = constraint.parent_block()
    surplus_kw: dict[int, float] = defaultdict(float)  # what it gives beyond the island's demand
    if constraint is block.island_demand_kw:
        for (_, t), row in constraint.items():
            surplus_kw[t] += pyo.value(row.body, exception=False) or 0.0
    if max(surplus_kw.values(), default=0) < amount / 2:
        return (
            f"{device.title} cannot carry its island{during}: on one phase it is {amount:.5g} "
            f"{unit_of(constraint.local_name)} short of what the island needs. "
            "Raise its rating or its energy, or shed load."
        )
    t = max(surplus_kw, key=surplus_kw.__getitem__)
    given_kw = block.p_kw[t].value
    floors = [f" by its {key}" for key in ("kw_min", "p_min_kw") if device.given().get(key) and given_kw > _NOTHING_KW]
    return (
        f"The island of {device.title} has a surplus of {surplus_kw[t]:.5g} kW{during}: the former cannot go below "
        f"{round(given_kw, 3):z.5g} kW{''.join(floors[:1])}. "
        "Let it go lower, let other sources be curtailed, or add load or storage."
    )


def _by_phase(island: FormedIsland, placed: Placed) -> IntArray:
    """The source's (pairs, 2) conductors."""
    ends = island.conductors.reshape(2, -1)
    return np.array([ends[:, island.phases.tolist().index(node)] for node in placed.pairs[:, 0].tolist()])
