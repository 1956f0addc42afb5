"""The positions of taps and capacitors as integer decisions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from ...devices.base import State
from ...devices.caps import days_of
from ...devices.window import Window
from ...formulations.base import ChosenSetting
from ...model.assets import add_totals
from ...model.feature import Draft
from ...model.plan import AssetPlan
from .equipment import Gang, Movable
from .options import Stepped


def add_positions(
    block: pyo.Block, movable: Movable, window: Window, settings: Sequence[float], state: State
) -> list[ChosenSetting]:
    """`position[name, t]`, starting from the `settings` that the window before has left."""
    gangs = {gang.name: gang for gang in movable.gangs}
    block.before = {name: gang.position(settings) for name, gang in gangs.items()}
    block.position = pyo.Var(
        list(gangs),
        window.periods,
        within=pyo.Integers if movable.gangs[0].whole else pyo.Reals,
        bounds=lambda _, name, __: (gangs[name].lowest, gangs[name].highest),
        initialize=lambda b, name, _: b.before[name],
    )
    add_totals(block, window.periods)
    if movable.rules.counted:
        _add_operations(block, movable.rules, gangs, window, state)
    return [
        ChosenSetting(setting, [block.position[name, t] for t in window.periods], gang.zero, gang.step)
        for name, gang in gangs.items()
        for setting in gang.settings
    ]


def _add_operations(block: pyo.Block, rules: Stepped, gangs: dict[str, Gang], window: Window, state: State) -> None:
    """operations[t] ≥ |position[t] - position[t-1]|."""

    def bounds(_: pyo.Block, name: str, __: int) -> tuple[float, float]:
        span = gangs[name].highest - gangs[name].lowest
        most = rules.max_operations_per_period
        return 0, span if most is None else min(span, most)

    block.operations = pyo.Var(list(gangs), window.periods, bounds=bounds, initialize=0)

    @block.Constraint(list(gangs), (-1, 1), window.periods)
    def moves(b: pyo.Block, name: str, sign: int, t: int) -> Any:
        return (
            sign * (b.position[name, t] - (b.position[name, t - 1] if t else b.before[name])) <= b.operations[name, t]
        )

    for t in window.periods if rules.cost_per_operation else ():
        block.cost[t] += rules.cost_per_operation * sum(block.operations[name, t] for name in gangs)
    if rules.max_operations_per_day is not None:
        days = days_of(window)
        rows = {
            (name, int(np.flatnonzero(days == day)[-1])): sum(
                block.operations[name, t] for t in np.flatnonzero(days == day).tolist()
            )
            <= max(rules.max_operations_per_day - _spent(state, name, day), 0)
            for name in gangs
            for day in np.unique(days).tolist()
        }
        block.max_operations_per_day = pyo.Constraint(list(rows), rule=rows)


def start_from(block: pyo.Block, earlier: pyo.Block, shift: int) -> None:
    """The positions of a solved earlier window where the two overlap, and its last ones from there on."""
    for (name, t), position in block.position.items():
        if (name, t + shift) in earlier.position:
            value = earlier.position[name, t + shift].value
            position.set_value(round(value) if position.is_integer() else value, skip_validation=True)
        elif t:
            position.set_value(block.position[name, t - 1].value, skip_validation=True)


def operated(draft: Draft, movable: Movable, periods: int) -> tuple[AssetPlan, State]:
    """The state has the operations so far on the last day. The positions travel with the feeder's settings."""
    block = draft.model.device[movable.name]
    names = [gang.name for gang in movable.gangs]
    positions = [[block.before[name], *(block.position[name, t].value for t in range(periods))] for name in names]
    operations = np.abs(np.diff(np.round(positions), axis=1))  # (gangs, periods); the variables only bound them
    total = operations.sum(axis=0)
    nothing = np.zeros(periods)
    plan = AssetPlan(
        nothing[None].astype(complex), movable.rules.cost_per_operation * total, nothing, {"operations": total}
    )
    if movable.rules.max_operations_per_day is None:
        return plan, {}
    days = days_of(draft.window)[:periods]
    day = int(days[-1])
    counts = operations[:, days == day].sum(axis=1)
    state = draft.state.of(movable.name)
    spent = {name: _spent(state, name, day) + int(count) for name, count in zip(names, counts, strict=True)}
    return plan, {"day": day, "operations": spent}


def _spent(state: State, name: str, day: int) -> int:
    return int(state["operations"].get(name, 0)) if state.get("day") == day else 0
