"""A study resolved against its network: all that a model of any of its windows needs, and no simulator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..devices.base import Asset, State
from ..devices.grid import Grid
from ..devices.placement import Placed
from ..devices.window import Window
from ..errors import InputError, suggest
from ..feeder.arrays import BASE_KVA, ComplexArray, IntArray
from ..feeder.islands import Islanding
from ..feeder.limits import Limit, LimitSet
from ..feeder.loads import Demand
from ..feeder.network import Feeder
from ..feeder.powerflow import PowerFlow
from ..feeder.quantities import power_into_kva
from ..feeder.settling import Controls, ControlState
from ..feeder.ties import TiedFlow
from ..formulations.base import Formulation
from ..profiles.table import Profiles
from ..solvers.options import Solver
from .machines import tied_flow
from .microgrids import Coupling
from .objective import Objective
from .operation import Operation
from .shedding import Sheddable
from .stepped import Movable

Regulators = Literal["local", "fixed", "optimize"]


@dataclass(frozen=True)
class Carry:
    """All that one window hands to the next."""

    controls: ControlState
    devices: Mapping[str, State] = field(default_factory=dict)
    peak_import_kw: float = 0.0


@dataclass(frozen=True)
class Case:
    feeder: Feeder
    controls: Controls  # the network's own, whether or not they act
    regulators: Regulators
    profiles: Profiles
    demand: Demand
    placed: Sequence[Placed]
    grids: Sequence[Grid]
    limits: Sequence[Limit]
    formulation: Formulation
    solver: Solver
    extensions: Sequence[Callable[[Any], object]] = ()  # each is called with every window's model
    bus_named: Callable[[str], str] = field(default=str, compare=False)
    objective: Objective = field(default_factory=Objective)
    movable: Sequence[Movable] = ()  # the taps and the capacitors, where they are decisions
    islanding: Islanding = field(default_factory=Islanding)
    shedding: Sequence[Sheddable] = ()  # each has a block and a plan like an asset's, but no place in the network
    operation: Operation = field(default_factory=Operation)
    couplings: Sequence[Coupling] = field(default=(), kw_only=True)  # of the microgrids
    relax_steps: int = 0  # in which an infeasible window may lift the caps on demand response
    balanced: bool = False  # every bus has three phases that cannot differ

    @property
    def assets(self) -> list[Asset]:
        return [*(placed.device for placed in self.placed), *self.grids]

    @property
    def acting_controls(self) -> Controls:
        return self.controls if self.regulators == "local" else Controls()

    @property
    def first_carry(self) -> Carry:
        return Carry(ControlState(tuple(self.feeder.initial_settings.tolist())))

    @cached_property
    def flow(self) -> PowerFlow:
        return PowerFlow(self.feeder, [pairs for placed in self.placed for pairs in placed.injections])

    @cached_property
    def limit_set(self) -> LimitSet:
        return LimitSet(self.feeder, self.limits)

    @cached_property
    def tied_flow(self) -> TiedFlow | None:
        return tied_flow(self)

    def share_flows(self, other: "Case") -> None:
        """Use the power flows, and so the factorisations, of a case with the same feeder and the same devices."""
        vars(self).update(flow=other.flow, tied_flow=other.tied_flow)

    @cached_property
    def sources(self) -> list[int]:
        """The branches that feed the network."""
        return [k for k, branch in enumerate(self.feeder.branches) if branch.kind == "grid"]

    def sources_of(self, grid: Grid) -> list[int]:
        """Those that a grid prices: the one that it names, or all that no other grid names."""
        by_name = {self.feeder.branches[k].name.lower(): k for k in self.sources}

        def named(source: str) -> list[int]:
            found = [k for name, k in by_name.items() if source.lower() in (name, name.partition(".")[2])]
            if not found:
                raise InputError(f'{grid.title}: source "{source}" is not in the network.{suggest(source, by_name)}')
            return found

        if grid.source is not None:
            return named(grid.source)
        taken = {k for other in self.grids if other.source is not None for k in named(other.source)}
        return [k for k in self.sources if k not in taken]

    def conductors_of(self, grid: Grid) -> IntArray:
        return np.flatnonzero(np.isin(self.feeder.conductor_branch, self.sources_of(grid)))

    def exchange_kva(self, grid: Grid, states: ComplexArray) -> ComplexArray:
        """What a grid delivers in each of these (state, periods)."""
        return -power_into_kva(self.feeder, self.conductors_of(grid), states)

    @cached_property
    def reach_kw(self) -> float:
        """Well above any power in the network: all loads at their peak and all devices, with room for losses."""
        peaks = np.abs(self.demand.multipliers).max(axis=1, initial=0)[self.demand.rows]
        whole = Window(self.profiles, 0, self.profiles.periods)
        ratings_kw = 0.0
        for device in (placed.device for placed in self.placed):
            sizes = [device.series(whole, key, "power") for key in ("p_min_kw", "p_max_kw") if getattr(device, key)]
            sizes += [np.array(getattr(device, key, None) or 0.0) for key in ("kva", "kw")]
            ratings_kw += max(size for size in (float(np.abs(size).max()) for size in sizes) if size < 1e8)
        return max(2 * (BASE_KVA * float(np.abs(self.demand.power_pu) @ peaks) + ratings_kw), 10.0)

    @property
    def slack_kw(self) -> float:
        """By so much the solvers' tolerances may miss a limit on a power in the network."""
        return 1e-3 + 2e-6 * self.reach_kw

    @cached_property
    def energy_price_per_kwh(self) -> float:
        """The dearest kWh that the study knows."""
        whole = Window(self.profiles, 0, self.profiles.periods)
        one_kw = np.ones(self.profiles.periods, dtype=complex)
        slopes = []
        for asset in self.assets:
            drawing, idle, giving = (asset.priced(kw * one_kw, whole) for kw in (-1, 0, 1))
            slopes.append(np.maximum(np.abs(drawing - idle), np.abs(giving - idle)).max())
        return float(max(slopes)) / whole.step_hours or 1.0

    def window(self, start: int = 0, length: int | None = None) -> Window:
        left = self.profiles.periods - start
        return Window(self.profiles, start, left if length is None else min(length, left), self.energy_price_per_kwh)
