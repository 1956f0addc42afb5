"""The room that devices keep to move their power: as constraints, and as it stands in a plan."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from ...devices.nameplate import Response, Values
from ...devices.window import Window
from ...feeder.arrays import RealArray
from ...model.feature import Draft
from ...model.plan import AssetPlan
from ...model.system import System


@dataclass(frozen=True)
class Move:
    """A change of power that a device keeps room for."""

    direction: int  # 1 is up and -1 down
    hours: float  # that it must last
    taken_kw: float = 0.0  # of its room, for something else


def responses(system: System) -> dict[str, Response]:
    """Of the devices that have one, by name."""
    by_name = {placed.name: placed.device.nameplate.response for placed in system.placed}
    return {name: response for name, response in by_name.items() if response is not None}


def block_values(draft: Draft, name: str) -> Values:
    return {
        variable.local_name: np.fromiter(variable.values(), dtype=object)
        for variable in draft.model.device[name].component_objects(pyo.Var, descend_into=False)
        if list(variable) == list(draft.window.periods)
    }


def plan_values(plan: AssetPlan) -> Values:
    power_kva = plan.power_kva.sum(axis=0)
    return {**plan.series, "p_kw": power_kva.real, "q_kvar": power_kva.imag}


def add_room(block: pyo.Block, draft: Draft, name: str, response: Response, move: Move) -> list[Any]:
    """The room that a device holds in each period. Its reactive power stays, within its rating."""
    periods = draft.window.periods
    values = block_values(draft, name)
    room = response.room(values, draft.window, draft.state.of(name), move.direction, move.hours)
    bounds_kw = [room.power_kw - move.taken_kw, *room.lasting_kw]
    kva = response.kva
    block.held_kw = pyo.Var(periods, bounds=(0, 2 * kva), initialize=0)
    block.moved_kw = pyo.Var(periods, bounds=(-kva, kva), initialize=lambda _, t: values["p_kw"][t].value)

    def moves(b: pyo.Block, t: int) -> Any:
        return b.moved_kw[t] == values["p_kw"][t] + move.direction * (b.held_kw[t] + move.taken_kw)

    block.move = pyo.Constraint(periods, rule=moves)
    block.rating = pyo.Constraint(periods, rule=lambda b, t: b.moved_kw[t] ** 2 + values["q_kvar"][t] ** 2 <= kva**2)
    block.room = pyo.Constraint(range(len(bounds_kw)), periods, rule=lambda b, k, t: b.held_kw[t] <= bounds_kw[k][t])
    return list(block.held_kw.values())


def room_kw(response: Response, plan: AssetPlan, window: Window, move: Move) -> RealArray:
    """The most that `add_room` could hold at these solved values."""
    values = plan_values(plan)
    room = response.room(values, window, {}, move.direction, move.hours)
    # Where the rating is a circle's tangent, a solver's last digit in q would otherwise cost whole kilowatts.
    circle_kw = np.sqrt(np.maximum(response.kva**2 * (1 + 1e-6) - values["q_kvar"] ** 2, 0))
    rated_kw = circle_kw - move.direction * values["p_kw"]
    return np.min([room.power_kw - move.taken_kw, rated_kw - move.taken_kw, *room.lasting_kw], axis=0).clip(0)
