"""Islands as a study meets them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from pydantic import Field

from ...devices.placement import Placed
from ...feeder.islands import Islanding
from ...formulations.base import Physics, Problem
from ...model.checks import Check, Observed
from ...model.feature import Draft, Feature, Keys
from ...model.plan import Plan
from ...model.system import System
from ...parameters import Listed
from ...simulators.base import NativeState, Simulator
from ...simulators.schedule import Schedule
from .forming import add_forming, as_former
from .native import with_sources
from .options import Island
from .resolving import formed_islands, switched_network

_RATING_SLACK = 1e-4


class IslandingKeys(Keys):
    island: Listed[Island] = Field(default=(), description="Parts of the network that run without the grid at times.")


@dataclass(frozen=True)
class IslandingFeature(Feature):
    keys = IslandingKeys

    wanted: Sequence[Island]
    islanding: Islanding = field(default_factory=Islanding)  # once it is placed

    @classmethod
    def read(cls, keys: IslandingKeys, simulator: Simulator) -> Self | None:
        return cls(keys.island) if keys.island else None

    def place(self, system: System, simulator: Simulator, varies: bool) -> tuple[Self | None, System]:
        wanted = [
            island.replace(open=[simulator.branch_opened_by(name) for name in island.open]) for island in self.wanted
        ]
        formed = formed_islands(wanted, system, keep_unused=varies)
        if not formed:
            return None, system
        network, islanding = switched_network(system, formed)
        simulator.check_islands(islanding)
        placed = [as_former(placed, formed) for placed in system.placed]
        return replace(self, islanding=islanding), replace(system, network=network, placed=placed)

    def constrain(self, draft: Draft, problem: Problem, physics: Physics) -> None:
        for placed in _formers(draft.system):
            add_forming(draft.model.device[placed.name], placed, self.islanding, physics.express, draft.window)

    def write(self, schedule: Schedule, plan: Plan, start: int) -> Schedule:
        """A former's own object stands idle while the island's source gives its power."""
        devices = list(schedule.devices)
        for k, device in enumerate(devices):
            if device.placed.source is not None:
                forming = device.placed.source.periods[start : start + schedule.periods]
                devices[k] = replace(
                    device, power_kva=device.power_kva * ~forming, formed_kva=device.power_kva * forming
                )
        return replace(schedule, devices=devices, islanding=self.islanding.since(start))

    def complete(self, system: System, schedule: Schedule, native: NativeState, period: int) -> NativeState:
        return with_sources(system, schedule, native, period)

    def checks(self, observed: Observed) -> Iterator[Check]:
        ratings_kva = {island.former: island.phase_kva for island in self.islanding.islands}
        for placed in _formers(observed.system):
            yield _former_check(placed, ratings_kva[placed.name], observed)


def _formers(system: System) -> list[Placed]:
    return [placed for placed in system.placed if placed.source is not None]


def _former_check(placed: Placed, phase_kva: float, observed: Observed) -> Check:
    plan = observed.plan.assets[placed.name]
    running = np.round(plan.series.get("on", 1.0))  # a unit that was planned to be off has no rating
    used_kva = np.abs(plan.power_kva).max(axis=0)
    overload_kva = used_kva - running * phase_kva
    kw = plan.power_kva.real.sum(axis=0)
    least_kw, most_kw = placed.device.power_range_kw(observed.window)
    outside_kw = running * np.maximum(kw - most_kw, least_kw - kw)

    def fault(_: int, t: int) -> str:
        who = f'In {observed.simulator}, the former "{placed.name}"'
        if outside_kw[t] > overload_kva[t]:
            return (
                f"{who} gives {kw[t]:.5g} kW at {observed.label(t)}, which is {outside_kw[t]:.5g} kW outside its range."
            )
        rating_kva = used_kva[t] - overload_kva[t]
        return (
            f"{who} carries {used_kva[t]:.5g} kVA on one phase at {observed.label(t)}, "
            f"against a rating of {rating_kva:.5g}."
        )

    excess_kva = placed.is_source(observed.window) * np.maximum(overload_kva, outside_kw)
    return Check("former", [placed.device.title], excess_kva[None], "kVA", _RATING_SLACK * phase_kva, fault)
