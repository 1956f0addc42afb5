"""Starts, stops and minimum up and down times of anything that is on or off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo

from .base import State


def whole_periods(hours: float, step_hours: float) -> int:
    """The fewest periods that last so long."""
    return max(math.ceil(hours / step_hours - 1e-6), 0)


@dataclass(frozen=True)
class Status:
    on: bool
    hours: float | None = None  # since it last switched; None is longer than any timer

    def resumed(self, state: State) -> "Status":
        """That of a carried state, or this one before the first window."""
        return Status(bool(state["on"]), state.get("hours")) if "on" in state else self

    def after(self, on: Sequence[Any], step_hours: float) -> State:
        """The state once these solved binaries have been carried out."""
        now = self.on
        hours = self.hours
        for value in (variable.value > 0.5 for variable in on):
            if value != now:
                now = value
                hours = 0.0
            hours = None if hours is None else hours + step_hours
        return {"on": now, "hours": hours}


def add_switching(
    block: pyo.Block, on: Sequence[Any], before: Status, up_hours: float, down_hours: float, step_hours: float
) -> None:
    """starts[t] - stops[t] = on[t] - on[t-1]. A unit is on if it started within its up time, and likewise off.

    Both rules hold for at least one period, which makes `starts` and `stops` whole without being binaries.
    """
    periods = range(len(on))
    block.starts = pyo.Var(periods, bounds=(0, 1), initialize=0)
    block.stops = pyo.Var(periods, bounds=(0, 1), initialize=0)

    def recent(switches: pyo.Var, hours: float, is_running: bool, t: int) -> Any:
        owed = whole_periods(hours - before.hours, step_hours) if is_running and before.hours is not None else 0
        first = max(t + 1 - max(whole_periods(hours, step_hours), 1), 0)
        return sum(switches[k] for k in range(first, t + 1)) + int(t < owed)

    @block.Constraint(periods)
    def switching(b: pyo.Block, t: int) -> Any:
        return b.starts[t] - b.stops[t] == on[t] - (on[t - 1] if t else int(before.on))

    @block.Constraint(periods)
    def min_up_hours(b: pyo.Block, t: int) -> Any:
        return recent(b.starts, up_hours, before.on, t) <= on[t]

    @block.Constraint(periods)
    def min_down_hours(b: pyo.Block, t: int) -> Any:
        return recent(b.stops, down_hours, not before.on, t) <= 1 - on[t]
