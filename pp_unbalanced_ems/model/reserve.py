"""Spinning reserve: the power that running generators and storage could add."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.core as pyo

from ..devices.base import State
from ..devices.responsive import Responsive
from ..devices.window import Window
from ..feeder.arrays import BASE_KVA, RealArray
from ..parameters import NonNegative, Parameters, Positive, Series, Share
from .headroom import add_room, block_values, plan_values, responsive_devices, room_kw
from .plan import Plan
from .shedding import consumers

if TYPE_CHECKING:
    from .case import Case


class Reserve(Parameters):
    """Each period keeps `kw` and `load_share` of the loads' nominal demand in reserve."""

    kw: Series = 0.0
    load_share: Share = 0.0
    response_minutes: Positive = 10.0  # a generator counts with what it can ramp in this time
    hold_minutes: NonNegative = 15.0  # storage counts with what it can keep up so long

    def required_kw(self, case: "Case", window: Window) -> RealArray:
        branches = [k for own in consumers(case.feeder).values() for k in own]
        demand_kw = BASE_KVA * case.demand.during(window.span)[branches].real.clip(0).sum(axis=0)
        return window.series(self.kw, "reserve, kw", "power", least=0.0) + self.load_share * demand_kw

    def available_kw(self, case: "Case", plan: Plan) -> RealArray:
        window = case.window(0, plan.periods)
        total_kw = np.zeros(plan.periods)
        for device in responsive_devices(case):
            own_kw = room_kw(device, plan_values(plan.assets[device.name]), window, 1, self.hold_minutes / 60)
            total_kw += np.minimum(own_kw, self.ramp_kw(device))
        return total_kw

    def ramp_kw(self, device: Responsive) -> float:
        return (getattr(device, "ramp_kw_per_hour", None) or np.inf) * self.response_minutes / 60


def add_reserve(
    block: pyo.Block, reserve: Reserve, model: Any, case: "Case", window: Window, states: Mapping[str, State]
) -> None:
    devices = responsive_devices(case)
    held_kw = []
    block.unit = pyo.Block([device.name for device in devices])
    for device in devices:
        values = block_values(model.device[device.name], window)
        state = states.get(device.name, {})
        held_kw.append(add_room(block.unit[device.name], device, values, window, state, 1, reserve.hold_minutes / 60))
        for variable in held_kw[-1]:
            variable.setub(min(variable.ub, reserve.ramp_kw(device)))
    required_kw = reserve.required_kw(case, window).tolist()
    block.kw = pyo.Var(window.periods, bounds=(0, case.reach_kw), initialize=0)
    block.total = pyo.Constraint(window.periods, rule=lambda b, t: b.kw[t] == sum(own[t] for own in held_kw))
    block.required = pyo.Constraint(window.periods, rule=lambda b, t: b.kw[t] >= required_kw[t])
