"""Regulator taps and capacitor steps as integer decisions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo

from ..devices.base import State
from ..devices.caps import days_of
from ..devices.window import Window
from ..formulations.base import ChosenSetting
from ..parameters import Count, Name, NonNegative, Parameters
from .plan import AssetPlan


class Stepped(Parameters):
    """How `regulators = "optimize"` may move some equipment. An operation is one step of one unit or gang."""

    kind: ClassVar[str]

    fixed: tuple[Name, ...] = ()  # these stay as the network has them
    ganged: bool | tuple[tuple[Name, ...], ...] = False  # true gangs those that join the same buses
    cost_per_operation: NonNegative = 0.0
    max_operations_per_day: Count | None = None  # of each unit or gang
    max_operations_per_period: Count | None = None

    @property
    def name(self) -> str:
        return self.kind

    @property
    def title(self) -> str:
        return self.kind

    @property
    def counted(self) -> bool:
        caps = (self.max_operations_per_day, self.max_operations_per_period)
        return bool(self.cost_per_operation) or caps != (None, None)


class Taps(Stepped):
    kind: ClassVar[str] = "taps"


class Capacitors(Stepped):
    kind: ClassVar[str] = "capacitors"

    switched: bool | tuple[Name, ...] = False  # further capacitors, which the network itself does not switch


class SourceVoltages(Stepped):
    kind: ClassVar[str] = "source_voltages"


@dataclass(frozen=True)
class Gang:
    """Some of the feeder's settings, each of which is zero + step·position."""

    name: str  # that of its first member
    settings: Sequence[int]
    zero: float
    step: float
    lowest: float
    highest: float
    whole: bool = True  # otherwise it moves freely

    def position(self, settings: Sequence[float]) -> float:
        position = (float(np.mean([settings[k] for k in self.settings])) - self.zero) / self.step
        return min(max(round(position) if self.whole else position, self.lowest), self.highest)


@dataclass(frozen=True)
class Movable:
    """All taps, or all capacitors. It has a block and a plan like an asset's."""

    rules: Stepped
    gangs: Sequence[Gang]

    @property
    def name(self) -> str:
        return self.rules.kind


def add_positions(
    block: pyo.Block, own: Movable, window: Window, settings: Sequence[float], state: State
) -> list[ChosenSetting]:
    """`position[name, t]`, starting from the `settings` that the window before has left."""
    gangs = {gang.name: gang for gang in own.gangs}
    block.before = {name: gang.position(settings) for name, gang in gangs.items()}
    block.position = pyo.Var(
        list(gangs),
        window.periods,
        within=pyo.Integers if own.gangs[0].whole else pyo.Reals,
        bounds=lambda _, name, __: (gangs[name].lowest, gangs[name].highest),
        initialize=lambda b, name, _: b.before[name],
    )
    block.cost = pyo.Expression(window.periods, initialize=0.0)
    block.co2_kg = pyo.Expression(window.periods, initialize=0.0)
    block.steering_cost = pyo.Expression(initialize=0.0)
    if own.rules.counted:
        _add_operations(block, own.rules, gangs, window, state)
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


def positions_plan(block: pyo.Block, own: Movable, periods: int) -> AssetPlan:
    operations = _operations(block, own, periods).sum(axis=0)
    nothing = np.zeros(periods)
    cost = own.rules.cost_per_operation * operations
    return AssetPlan(nothing[None].astype(complex), cost, nothing, {"operations": operations})


def positions_state(block: pyo.Block, own: Movable, window: Window, state: State, periods: int) -> State:
    """The operations so far on the last day. The positions themselves travel with the feeder's settings."""
    if own.rules.max_operations_per_day is None:
        return {}
    days = days_of(window)[:periods]
    day = int(days[-1])
    counts = _operations(block, own, periods)[:, days == days[-1]].sum(axis=1)
    spent = {gang.name: _spent(state, gang.name, day) + int(n) for gang, n in zip(own.gangs, counts, strict=True)}
    return {"day": day, "operations": spent}


def _operations(block: pyo.Block, own: Movable, periods: int) -> np.ndarray:
    """By (gangs, periods). They follow from the positions: the variables only bound them."""
    positions = [[block.before[g.name], *(block.position[g.name, t].value for t in range(periods))] for g in own.gangs]
    return np.abs(np.diff(np.round(positions), axis=1))


def _spent(state: State, name: str, day: int) -> int:
    return int(state["operations"].get(name, 0)) if state.get("day") == day else 0
