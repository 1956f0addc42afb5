"""The part of a device's block that is the same for every device."""

from typing import Any

import pyomo.core as pyo

from ..devices.base import Asset, Box, State
from ..devices.grid import Grid
from ..devices.placement import Placed
from ..devices.rules import tighten
from ..devices.window import Window
from ..feeder.arrays import ComplexArray
from ..feeder.quantities import Power
from ..formulations.base import OverTime, Physics
from .case import Case
from .quantities import KVAR, KW, on_demand


def add_powers(block: pyo.Block, placed: Placed, window: Window, start_kva: ComplexArray) -> list[tuple[OverTime, ...]]:
    """Give a device its power variables, and return the P and Q of each of its injections."""
    free = placed.device.phase_power == "free"
    add_power_variables(block, window.periods, len(placed.pairs), free)
    for t, kva in enumerate(start_kva.tolist()):
        block.p_kw[t].set_value(kva.real, skip_validation=True)
        block.q_kvar[t].set_value(kva.imag, skip_validation=True)
    if not free:
        return [(list(block.p_kw.values()), list(block.q_kvar.values()))] * len(placed.injections)
    by_phase = (block.phase_p_kw, block.phase_q_kvar)
    for total, parts in zip((block.p_kw, block.q_kvar), by_phase, strict=True):
        for (_, t), part in parts.items():
            part.set_value(total[t].value / len(placed.pairs), skip_validation=True)
    return [tuple([parts[k, t] for t in window.periods] for parts in by_phase) for k in block.phases]


def add_power_variables(block: pyo.Block, periods: range, phases: int, free: bool) -> None:
    """`free` gives each phase its own powers."""
    block.phases = pyo.RangeSet(0, phases - 1)
    block.p_kw = pyo.Var(periods)
    block.q_kvar = pyo.Var(periods)
    if not free:
        return
    p = block.phase_p_kw = pyo.Var(block.phases, periods)
    q = block.phase_q_kvar = pyo.Var(block.phases, periods)
    block.total_p = pyo.Constraint(periods, rule=lambda b, t: b.p_kw[t] == sum(p[k, t] for k in b.phases))
    block.total_q = pyo.Constraint(periods, rule=lambda b, t: b.q_kvar[t] == sum(q[k, t] for k in b.phases))


def add_exchange(block: pyo.Block, grid: Grid, case: Case, physics: Physics, window: Window) -> None:
    """A grid's powers are the network's."""
    conductors = case.conductors_of(grid)
    block.p_kw = on_demand(physics, window.periods, lambda: Power(conductors, -KW))
    block.q_kvar = on_demand(physics, window.periods, lambda: Power(conductors, -KVAR))
    block.reach_kw = case.reach_kw


def add_totals(block: pyo.Block, periods: range) -> None:
    """What an asset's rules add their costs and emissions to."""
    block.cost = pyo.Expression(periods, initialize=0.0)
    block.co2_kg = pyo.Expression(periods, initialize=0.0)
    block.steering_cost = pyo.Expression(initialize=0.0)


def build_asset(block: pyo.Block, asset: Asset, window: Window, state: State) -> None:
    add_totals(block, window.periods)
    asset.build(block, window, state)
    add_box(block, asset.box(window))
    curves = (
        ("cost_curve", block.cost, block.p_kw),
        ("reactive_cost_curve", block.cost, block.q_kvar),
        ("co2_curve", block.co2_kg, block.p_kw),
    )
    for key, total, power in curves:
        if (curve := getattr(asset, key)) is not None:
            block.add_component(key, pyo.Block())
            for t, per_hour in enumerate(
                curve.add_to(block.component(key), power, window.periods, block.component("on"))
            ):
                total[t] += window.step_hours * per_hour


def settle_curves(block: pyo.Block, asset: Asset) -> None:
    """Make a solved block's cost and CO2 those of its powers, whatever the objective was."""
    for key in ("cost_curve", "reactive_cost_curve", "co2_curve"):
        if (curve := getattr(asset, key)) is not None:
            curve.fill_in_order(block.component(key))
    if isinstance(asset, Grid) and block.component("export_kw") is not None:
        for t, export_kw in block.export_kw.items():  # only bounded from below, unless the objective prices it
            export_kw.set_value(max(-pyo.value(block.p_kw[t]), 0.0), skip_validation=True)


def add_box(block: pyo.Block, box: Box) -> None:
    """Bounds where that is possible, for speed. A unit that is off keeps none of them."""
    on = block.component("on")
    for key, bounds in zip(Box._fields, box, strict=True):
        if bounds is None:
            continue
        power = block.p_kw if key.startswith("p") else block.q_kvar
        sign = -1 if "min" in key else 1
        if power.ctype is pyo.Var and on is None:
            tighten(power, *((bounds, None) if sign < 0 else (None, bounds)))
            continue
        rows: dict[int, Any] = {
            t: sign * power[t] <= sign * bound * (1 if on is None else on[t])
            for t, bound in enumerate(bounds.tolist())
            if abs(bound) < 1e9
        }
        block.add_component(key, pyo.Constraint(list(rows), rule=rows))
