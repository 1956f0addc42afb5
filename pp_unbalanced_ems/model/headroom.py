"""The room that devices keep to move their power: as constraints, and as it stands in a plan."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.core as pyo

from ..devices.base import State
from ..devices.responsive import Responsive, Values
from ..devices.window import Window
from ..feeder.arrays import RealArray
from .plan import AssetPlan

if TYPE_CHECKING:
    from .case import Case


def responsive_devices(case: "Case") -> list[Responsive]:
    return [placed.device for placed in case.placed if isinstance(placed.device, Responsive)]


def block_values(block: pyo.Block, window: Window) -> Values:
    return {
        variable.local_name: np.fromiter(variable.values(), dtype=object)
        for variable in block.component_objects(pyo.Var, descend_into=False)
        if list(variable) == list(window.periods)
    }


def plan_values(plan: AssetPlan) -> Values:
    power_kva = plan.power_kva.sum(axis=0)
    return {**plan.series, "p_kw": power_kva.real, "q_kvar": power_kva.imag}


def add_room(
    block: pyo.Block,
    device: Responsive,
    values: Values,
    window: Window,
    state: State,
    direction: int,
    hours: float,
    taken_kw: float = 0.0,
) -> list[Any]:
    """The room that it holds in each period, besides `taken_kw`. Its reactive power stays, within its rating."""
    assert device.kva is not None
    kva = device.kva
    room = device.room(values, window, state, direction, hours)
    p = values["p_kw"]
    q = values["q_kvar"]
    held = block.held_kw = pyo.Var(window.periods, bounds=(0, 2 * kva), initialize=0)
    moved = block.moved_kw = pyo.Var(window.periods, bounds=(-kva, kva), initialize=lambda _, t: p[t].value)
    block.move = pyo.Constraint(window.periods, rule=lambda _, t: moved[t] == p[t] + direction * (held[t] + taken_kw))
    block.rating = pyo.Constraint(window.periods, rule=lambda _, t: moved[t] ** 2 + q[t] ** 2 <= kva**2)
    bounds = [room.power_kw - taken_kw, *room.lasting_kw]
    block.room = pyo.Constraint(range(len(bounds)), window.periods, rule=lambda _, k, t: held[t] <= bounds[k][t])
    return list(held.values())


def room_kw(
    device: Responsive, values: Values, window: Window, direction: int, hours: float, taken_kw: float = 0.0
) -> RealArray:
    """The most that `add_room` could hold at these solved values."""
    assert device.kva is not None
    room = device.room(values, window, {}, direction, hours)
    # Where the rating is a circle's tangent, a solver's last digit in q would otherwise cost whole kilowatts.
    rated_kw = np.sqrt(np.maximum(device.kva**2 * (1 + 1e-6) - values["q_kvar"] ** 2, 0)) - direction * values["p_kw"]
    return np.min([room.power_kw - taken_kw, rated_kw - taken_kw, *room.lasting_kw], axis=0).clip(0)
