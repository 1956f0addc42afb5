"""A device while it forms an island: its powers are no longer setpoints, but whatever the island draws."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from ..devices.placement import Placed
from ..devices.window import Window
from ..feeder.arrays import BASE_KVA, BoolArray, ComplexArray
from ..feeder.islands import FormedIsland, Islanding
from ..feeder.quantities import Power
from ..formulations.base import OverTime, Physics

FORMING_CONSTRAINTS = {"island_demand_kw": "kW", "island_demand_kvar": "kvar", "phase_rating_kva": "kVA"}
Powers = list[tuple[OverTime, ...]]


def unless_forming(block: pyo.Block, powers: Powers, forming: BoolArray) -> Powers:
    """A device's injections, which are zero while its island's source stands in for it."""
    periods = np.flatnonzero(forming).tolist()
    if not periods:
        return powers
    nothing = block.no_injection = pyo.Var(range(len(powers)), range(2), periods, bounds=(0, 0), initialize=0)
    return [
        tuple(
            [nothing[k, part, t] if forming[t] else variable for t, variable in enumerate(over_time)]
            for part, over_time in enumerate(pair)
        )
        for k, pair in enumerate(powers)
    ]


def add_forming(block: pyo.Block, placed: Placed, islanding: Islanding, physics: Physics, window: Window) -> None:
    """p = Σ formed_p[k], q = Σ formed_q[k], and formed_p[k]² + formed_q[k]² ≤ (kva/phases)² on each phase k."""
    own = [island for island in islanding.islands if island.former == placed.device.name]
    island_at = {t: n for n, island in enumerate(own) for t in np.flatnonzero(island.islanded[window.span]).tolist()}
    if not island_at:
        return
    periods = sorted(island_at)
    phases = range(len(placed.pairs))
    kva = own[0].phase_kva
    p = block.formed_p_kw = pyo.Var(phases, periods, bounds=(-kva, kva), initialize=0)
    q = block.formed_q_kvar = pyo.Var(phases, periods, bounds=(-kva, kva), initialize=0)
    for name, formed, unit in (("island_demand_kw", p, 1), ("island_demand_kvar", q, -1j)):
        drawn = [[Power(ends, -BASE_KVA * unit) for ends in _by_phase(island, placed)] for island in own]
        rows = {(k, t): formed[k, t] == physics.express(drawn[island_at[t]][k], t) for k, t in formed}
        block.add_component(name, pyo.Constraint(phases, periods, rule=rows))

    @block.Constraint(phases, periods)
    def phase_rating_kva(_: pyo.Block, k: int, t: int) -> Any:
        return p[k, t] ** 2 + q[k, t] ** 2 <= kva**2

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


def formed_kva(islanding: Islanding, placed: Placed, into_kva: ComplexArray) -> ComplexArray:
    """What a device gives as a former, by (pairs, periods), from the power into each of the (conductors, periods)."""
    power_kva = np.zeros((len(placed.pairs), into_kva.shape[1]), dtype=complex)
    for island in islanding.islands:
        if island.former == placed.device.name:
            for k, ends in enumerate(_by_phase(island, placed)):
                power_kva[k] -= into_kva[ends].sum(axis=0)
    return power_kva


def _by_phase(island: FormedIsland, placed: Placed) -> list[np.ndarray]:
    """The source's two conductors for each of the device's pairs."""
    ends = island.conductors.reshape(2, -1)
    return [ends[:, island.phases.tolist().index(node)] for node in placed.pairs[:, 0].tolist()]
