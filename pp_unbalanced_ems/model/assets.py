"""The part of a device's block that is the same for every device."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from ..devices.base import Asset, Box, State
from ..devices.grid import Grid
from ..devices.placement import Placed
from ..devices.rules import tighten
from ..devices.window import Window
from ..feeder.arrays import ComplexArray, RealArray
from ..feeder.quantities import Power
from ..formulations.base import OverTime, Physics
from .plan import AssetPlan
from .quantities import KVAR, KW, on_demand
from .system import System

Powers = list[tuple[OverTime, ...]]  # the P and Q of each injection


def add_powers(block: pyo.Block, placed: Placed, window: Window, start_kva: ComplexArray) -> Powers:
    """Give a device its power variables. Its injections are zero while a voltage source stands in for it."""
    powers = _add_setpoints(block, placed, window, start_kva)
    is_source = placed.is_source(window)
    if not is_source.any():
        return powers
    periods = np.flatnonzero(is_source).tolist()
    nothing = block.no_injection = pyo.Var(range(len(powers)), range(2), periods, bounds=(0, 0), initialize=0)
    return [
        tuple(
            [nothing[k, part, t] if is_source[t] else variable for t, variable in enumerate(over_time)]
            for part, over_time in enumerate(pair)
        )
        for k, pair in enumerate(powers)
    ]


def _add_setpoints(block: pyo.Block, placed: Placed, window: Window, start_kva: ComplexArray) -> Powers:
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


def add_exchange(block: pyo.Block, grid: Grid, system: System, physics: Physics, window: Window) -> None:
    """A grid's powers are the network's."""
    conductors = system.conductors_of(grid)
    block.p_kw = on_demand(physics, window.periods, lambda: Power(conductors, -KW))
    block.q_kvar = on_demand(physics, window.periods, lambda: Power(conductors, -KVAR))
    block.reach_kw = system.reach_kw


def add_totals(block: pyo.Block, periods: range) -> None:
    """What an asset's rules add their costs and emissions to."""
    block.cost = pyo.Expression(periods, initialize=0.0)
    block.co2_kg = pyo.Expression(periods, initialize=0.0)
    block.steering_cost = pyo.Expression(initialize=0.0)


def build_asset(block: pyo.Block, asset: Asset, window: Window, state: State) -> None:
    add_totals(block, window.periods)
    asset.build(block, window, state)
    add_box(block, asset.box(window))
    for key, curve in asset.curves_by_key.items():
        total = block.co2_kg if key == "co2_curve" else block.cost
        power = block.q_kvar if key == "reactive_cost_curve" else block.p_kw
        block.add_component(key, pyo.Block())
        for t, per_hour in enumerate(curve.add_to(block.component(key), power, window.periods, block.component("on"))):
            total[t] += window.step_hours * per_hour


def block_plan(block: pyo.Block, window: Window, power_kva: ComplexArray) -> AssetPlan:
    """A solved block over as many periods as `power_kva` has."""

    def over_time(component: Any) -> RealArray:
        return np.array([pyo.value(component[t], exception=False) for t in range(power_kva.shape[1])], dtype=float)

    series = {
        variable.local_name: over_time(variable)
        for variable in block.component_objects(pyo.Var, descend_into=False)
        if variable.local_name not in ("p_kw", "q_kvar") and list(variable) == list(window.periods)
    }
    return AssetPlan(power_kva, over_time(block.cost), over_time(block.co2_kg), series)


def copy_values(source: pyo.Block, target: pyo.Block) -> list[Any]:
    """The values of a block's variables onto their namesakes, which are returned."""
    copied = []
    for variable in source.component_objects(pyo.Var):
        twin = target.find_component(variable.getname(fully_qualified=True, relative_to=source))
        for index, entry in variable.items():
            if twin is not None and index in twin:
                twin[index].set_value(entry.value, skip_validation=True)
                copied.append(twin[index])
    return copied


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
