"""What a simulator made of a plan, and limits held against that."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..devices.window import Window
from ..feeder.arrays import ComplexArray, RealArray
from .plan import Plan
from .system import System

NEAR = 1e-4  # pu of voltage, or share of a rating: so close to a limit, it counts as reached


@dataclass(frozen=True)
class NativePowers:
    """Those that no setpoint fixes, as the simulator found them."""

    asset_kva: Mapping[str, ComplexArray]  # (pairs, periods), of the grids and of the devices with a voltage source
    metered_kva: Mapping[str, ComplexArray]  # (groups, periods), into the conductors of each of the features' meters


@dataclass(frozen=True)
class Observed:
    simulator: str
    system: System
    window: Window
    planned: Plan
    powers: NativePowers

    @cached_property
    def plan(self) -> Plan:
        """With the simulator's powers."""
        assets = dict(self.planned.assets)
        assets |= {name: replace(assets[name], power_kva=kva) for name, kva in self.powers.asset_kva.items()}
        return replace(self.planned, assets=assets)

    @cached_property
    def grid_kva(self) -> ComplexArray:
        """Of all grids together."""
        return np.sum([self.plan.assets[grid.name].power_kva[0] for grid in self.system.grids], axis=0)

    def label(self, t: int) -> str:
        return self.system.profiles.label(self.window.start + t)

    @property
    def near_kw(self) -> RealArray:
        """So close to a limit on the exchange, it counts as reached."""
        return self.system.slack_kw + NEAR * np.abs(self.grid_kva)


@dataclass(frozen=True)
class Check:
    """Alike limits. Each is broken where its excess is above the slack."""

    kind: str  # for a table of violations
    subjects: Sequence[str]
    excess: RealArray  # (subjects, periods)
    unit: str
    slack: float
    fault: Callable[[int, int], str]  # the sentence for a subject's number and a period
    title: str | None = None  # lists it in the report while the excess is above -near
    near: RealArray | float = 0.0
