"""Spinning reserve: the power that running generators and storage could add."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import pyomo.core as pyo
from pydantic import Field

from ...devices.nameplate import Response
from ...devices.window import Window
from ...feeder.arrays import BASE_KVA, RealArray
from ...formulations.base import Physics, Problem
from ...model.checks import Check, Observed
from ...model.explaining import explained
from ...model.feature import Draft, Feature, Keys, Output
from ...model.quantities import consumers
from ...model.system import System
from ...parameters import NonNegative, Parameters, Positive, Series, Share
from ...results.tables import long_table
from ...simulators.base import Simulator
from .charts import reserve_chart
from .headroom import Move, add_room, responses, room_kw


class Reserve(Parameters):
    """Each period keeps `kw` and `load_share` of the loads' nominal demand in reserve."""

    kw: Series = Field(default=0.0, description="The reserve needed, in kW. A number or a profile column.")
    load_share: Share = Field(
        default=0.0, description="Further reserve needed, as a share of the loads' nominal demand."
    )
    response_minutes: Positive = Field(
        default=10.0, description="A generator counts with what it can ramp in so many minutes."
    )
    hold_minutes: NonNegative = Field(
        default=15.0, description="Storage counts with what it can keep up for so many minutes."
    )


class ReserveKeys(Keys):
    reserve: Reserve | None = Field(default=None, description="Spinning reserve.")


@dataclass(frozen=True)
class ReserveFeature(Feature):
    keys = ReserveKeys

    reserve: Reserve

    @classmethod
    def read(cls, keys: ReserveKeys, simulator: Simulator) -> Self | None:
        return None if keys.reserve is None else cls(keys.reserve)

    def constrain(self, draft: Draft, problem: Problem, physics: Physics) -> None:
        periods = draft.window.periods
        devices = responses(draft.system)
        block = draft.model.operation.reserve = pyo.Block()
        block.unit = pyo.Block(list(devices))
        held_kw = []
        for name, response in devices.items():
            held_kw.append(add_room(block.unit[name], draft, name, response, self._move))
            for variable in held_kw[-1]:
                variable.setub(min(variable.ub, self._ramp_kw(response)))
        required_kw = self._required_kw(draft.system, draft.window).tolist()
        block.kw = pyo.Var(periods, bounds=(0, draft.system.reach_kw), initialize=0)
        block.total = pyo.Constraint(periods, rule=lambda b, t: b.kw[t] == sum(kw[t] for kw in held_kw))
        block.required = pyo.Constraint(periods, rule=lambda b, t: b.kw[t] >= required_kw[t])
        for constraint in block.component_objects(pyo.Constraint):
            explained(constraint, _out_of_reach)

    def checks(self, observed: Observed) -> Iterator[Check]:
        required_kw = self._required_kw(observed.system, observed.window)
        short_kw = np.where(required_kw > 0, required_kw - self._available_kw(observed), -np.inf)
        yield Check(
            kind="reserve",
            subjects=["all devices"],
            excess=short_kw[None],
            unit="kW",
            slack=observed.system.slack_kw,
            fault=lambda _, t: f"The spinning reserve is {short_kw[t]:.5g} kW short at {observed.label(t)}.",
            title="Spinning reserve",
            near=observed.near_kw,
        )

    def output(self, observed: Observed) -> Output:
        return Output(tables={"reserve": partial(self._table, observed)}, charts={"reserve": reserve_chart})

    @property
    def _move(self) -> Move:
        return Move(1, self.reserve.hold_minutes / 60)

    def _ramp_kw(self, response: Response) -> float:
        return (response.ramp_kw_per_hour or np.inf) * self.reserve.response_minutes / 60

    def _required_kw(self, system: System, window: Window) -> RealArray:
        loads = [k for branches in consumers(system.feeder).values() for k in branches]
        demand_kw = BASE_KVA * system.live_demand.during(window.span)[loads].real.clip(0).sum(axis=0)
        return window.series(self.reserve.kw, "reserve, kw", "power", least=0.0) + self.reserve.load_share * demand_kw

    def _available_kw(self, observed: Observed) -> RealArray:
        total_kw = np.zeros(observed.window.length)
        for name, response in responses(observed.system).items():
            free_kw = room_kw(response, observed.plan.assets[name], observed.window, self._move)
            total_kw += np.minimum(free_kw, self._ramp_kw(response))
        return total_kw

    def _table(self, observed: Observed) -> pd.DataFrame:
        required_kw = self._required_kw(observed.system, observed.window)
        return long_table({}, {"required_kw": required_kw[None], "available_kw": self._available_kw(observed)[None]})


def _out_of_reach(amount: float, during: str) -> str:
    return f"No dispatch holds the spinning reserve{during}; the best is {amount:.5g} kW short."
