"""One way that a study may turn out, frozen: all that a model of any of its windows needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from ..formulations.base import Formulation
from ..simulators.schedule import DeviceSchedule, Schedule
from ..solvers.options import Solver
from .feature import Account, Feature
from .objective import Objective
from .plan import Plan
from .system import System

F = TypeVar("F", bound=Feature)
Extension = Callable[[Any], object]  # is called with every window's model


@dataclass(frozen=True)
class Method:
    """How windows are solved."""

    formulation: Formulation
    solver: Solver
    relax_steps: int = 0  # in which an infeasible window may lift the caps on demand response
    allow_violations: bool = False


@dataclass(frozen=True)
class Case(System):
    objective: Objective
    features: Sequence[Feature]  # only those that the study uses
    extensions: Sequence[Extension]
    method: Method

    @cached_property
    def accounts(self) -> list[Account]:
        """Everything that has a block in `model.device` and a plan."""
        devices = [Account.of(placed.device) for placed in self.placed]
        grids = [Account(grid.name, grid.kind, "grid") for grid in self.grids]
        return [*devices, *grids, *(account for feature in self.features for account in feature.accounts)]

    def feature(self, kind: type[F]) -> F | None:
        return next((feature for feature in self.features if isinstance(feature, kind)), None)

    def schedule(self, plan: Plan, start: int = 0) -> Schedule:
        """A plan as a simulator takes it. `start` is the study's number for its first period."""
        assets = plan.assets
        schedule = Schedule(
            profiles=self.profiles,
            demand=replace(self.demand, multipliers=self.demand.multipliers[:, start:]),
            load_scale=None if self.load_scale is None else self.load_scale[start:],
            devices=[
                DeviceSchedule(placed, assets[placed.name].power_kva, assets[placed.name].series)
                for placed in self.placed
            ],
            settings=plan.settings,
            local_controls=bool(self.network.acting_controls),
            voltages=plan.voltages,
        )
        for feature in self.features:
            schedule = feature.write(schedule, plan, start)
        return schedule
