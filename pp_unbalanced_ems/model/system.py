"""A network with its loads, devices and limits over time: the physical side of a study, without a simulator."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from ..devices.base import Asset, State
from ..devices.grid import Grid
from ..devices.placement import Placed
from ..devices.window import Window
from ..errors import InputError, suggest
from ..feeder.arrays import BASE_KVA, ComplexArray, IntArray, RealArray
from ..feeder.limits import Limit, LimitSet
from ..feeder.loads import Demand
from ..feeder.network import Feeder
from ..feeder.powerflow import PowerFlow
from ..feeder.quantities import power_into_kva
from ..feeder.settling import Controls, ControlState
from ..feeder.ties import Tie, TiedFlow
from ..profiles.table import Profiles

Regulators = Literal["local", "fixed", "optimize"]


@dataclass(frozen=True)
class CarriedState:
    """All that one window hands to the next."""

    controls: ControlState
    devices: Mapping[str, State] = field(default_factory=dict)  # by the name of a block of `model.device`
    peak_import_kw: float = 0.0

    def of(self, name: str) -> State:
        return self.devices.get(name, {})


@dataclass(frozen=True)
class Network:
    feeder: Feeder
    controls: Controls  # its own, whether or not they act
    regulators: Regulators
    balanced: bool = False  # every bus has three phases that cannot differ
    bus_named: Callable[[str], str] = field(default=str, compare=False)
    closed: RealArray | None = None  # (switches, periods), if the feeder has any

    @property
    def acting_controls(self) -> Controls:
        return self.controls if self.regulators == "local" else Controls()

    def settings(self, start: Sequence[float], window: Window) -> RealArray:
        """The (settings, periods) that keep the taps and capacitors as at the `start`."""
        settings = np.tile(np.array(start, dtype=float)[:, None], window.length)
        if self.closed is not None:
            settings[self.feeder.first_switch :] = self.closed[:, window.span]
        return settings


@dataclass(frozen=True)
class System:
    network: Network
    profiles: Profiles
    demand: Demand
    load_scale: RealArray | None  # (periods,), the study's loads.scale; already part of `demand`
    placed: Sequence[Placed]
    grids: Sequence[Grid]
    limits: Sequence[Limit]

    @property
    def feeder(self) -> Feeder:
        return self.network.feeder

    @property
    def assets(self) -> list[Asset]:
        return [*(placed.device for placed in self.placed), *self.grids]

    @property
    def initial_state(self) -> CarriedState:
        return CarriedState(ControlState(tuple(self.feeder.initial_settings.tolist())))

    @cached_property
    def flow(self) -> PowerFlow:
        return PowerFlow(self.feeder, [pairs for placed in self.placed for pairs in placed.injections])

    @cached_property
    def tied_flow(self) -> TiedFlow | None:
        """None if no device has a law that ties its phases."""
        ties = []
        for first, placed in self.tied_devices():
            zero_kva, negative_kva = placed.device.sequence_admittances_kva or (0, 0)
            may_disconnect = placed.device.nameplate.committed or placed.source is not None
            switched = bool(zero_kva or negative_kva) and may_disconnect
            ties.append(Tie(first, zero_kva / BASE_KVA, negative_kva / BASE_KVA, switched))
        return TiedFlow(self.flow, ties) if ties else None

    @cached_property
    def limit_set(self) -> LimitSet:
        return LimitSet(self.feeder, self.limits)

    @cached_property
    def live_demand(self) -> Demand:
        """Without the loads that no source reaches."""
        is_live = np.append(self.feeder.live, True)[self.feeder.loads.pairs].all(axis=1)
        return replace(self.demand, power_pu=self.demand.power_pu * is_live)

    def tied_devices(self) -> Iterator[tuple[int, Placed]]:
        """Each with the number of its first injection."""
        first = 0
        for placed in self.placed:
            if placed.tied:
                yield first, placed
            first += len(placed.injections)

    def reusing(self, other: "System") -> Self:
        """Takes over the factorisations of a system with the same devices, if it has the same feeder too."""
        if other.feeder is self.feeder:
            vars(self).update(flow=other.flow, tied_flow=other.tied_flow)
            if other.limits is self.limits:
                vars(self).update(limit_set=other.limit_set)
        return self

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
        loads_kw = BASE_KVA * float(np.abs(self.demand.power_pu) @ peaks)
        whole = Window(self.profiles, 0, self.profiles.periods)
        devices_kw = sum(placed.device.estimate_size_kw(whole) for placed in self.placed)
        return max(2 * (loads_kw + devices_kw), 10.0)

    @property
    def slack_kw(self) -> float:
        """By so much the solvers' tolerances may miss a limit on a power in the network."""
        return 1e-3 + 2e-6 * self.reach_kw

    @cached_property
    def energy_price_per_kwh(self) -> float:
        """The dearest kWh that the study knows."""
        whole = Window(self.profiles, 0, self.profiles.periods)
        one_kw = np.ones(whole.length, dtype=complex)
        slopes = []
        for asset in self.assets:
            costs = [asset.priced(kw * one_kw, whole) for kw in (-1, 0, 1)]
            slopes.append(np.abs(np.diff(costs, axis=0)).max())
        return float(max(slopes)) / whole.step_hours or 1.0

    def window(self, start: int = 0, length: int | None = None) -> Window:
        left = self.profiles.periods - start
        return Window(self.profiles, start, left if length is None else min(length, left), self.energy_price_per_kwh)
