"""A net as a feeder, with all that is needed to find the way back."""

import copy
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...feeder.arrays import ComplexArray, RealArray
from ...feeder.elements import Held
from ...feeder.network import Feeder
from .branches import Branches
from .buses import Buses
from .checks import (
    refuse_unmodelled,
    require_balance,
    three_phase_obstacle,
    warn_of_cut_off,
    warn_of_three_phase_blind_spots,
)
from .holding import Holding
from .loads import SCALED, FixedElements
from .powers import TABLES, bus_shares, controllable, drawn_mva
from .record import take_back
from .sequences import ROTATION
from .series import Values, read_series
from .tables import BASE_MVA, Net, numbers, refuse, snapshot
from .tap_controls import TapControls, tap_controls
from .units import Units, running_gens

_DROOP_GAIN = 10.0  # times a gen's share of the net's power


class Reading:
    """`standing` is the net as it came. `net` is the same without the setpoints of an earlier `apply`."""

    def __init__(self, source: Net, element_profiles: Mapping[tuple[str, str], Any]) -> None:
        refuse_unmodelled(source)
        self.standing = snapshot(source)
        self.net = snapshot(source)
        net = self.net
        take_back(net)
        self.values = read_series(source, net, element_profiles)
        self.buses = buses = Buses(net)
        self.obstacle = three_phase_obstacle(net, buses)
        self.three_phase = self.obstacle is None
        if self.obstacle is not None:
            require_balance(self.values, buses, self.obstacle)
        else:
            warn_of_three_phase_blind_spots(net, buses)
        warn_of_cut_off(self.values, buses)

        self.shares = np.zeros((len(net.bus), 4)) if self.three_phase else bus_shares(net, buses)
        self.fixed = FixedElements(self.values, buses, self.shares)
        throughput_mva = self._throughput_mva()
        wanted_controls = list(tap_controls(source))
        self._controlled = {control.name for control in wanted_controls}
        self.branches = Branches(net, buses, self.three_phase, throughput_mva, self._controlled)
        self.feeder = self.feeder_with(self.fixed)
        self.tap_controls = TapControls(wanted_controls, net, buses, self.branches, self.three_phase)
        held_mvar, self.feeder.held = self._hold_gens(throughput_mva)
        self.units = Units(self.values, buses, self.branches, held_mvar, 1e4 * max(throughput_mva, 1.0))

    def with_banks(self, names: Collection[str]) -> "Reading":
        other = copy.copy(self)
        other.branches = Branches(
            self.net, self.buses, self.three_phase, self._throughput_mva(), self._controlled, names
        )
        other.feeder = other.feeder_with(self.fixed)
        other.feeder.held = self.feeder.held
        return other

    def feeder_with(self, fixed: FixedElements) -> Feeder:
        return Feeder(self.buses.nodes(), self.branches.all, fixed.loads, self.branches.taps, self.branches.capacitors)

    @cached_property
    def standing_scale(self) -> dict[str, RealArray]:
        """By table, the factor that the `loads.scale` of an earlier `apply` has left on each row."""
        factors = {}
        for table in SCALED:
            applied, unscaled = (numbers(net[table], "scaling", 1) for net in (self.standing, self.net))
            factors[table] = np.divide(applied, unscaled, out=np.ones(len(unscaled)), where=unscaled != 0)
        return factors

    def held_flows(
        self, values: Values, feeder: Feeder, demand: ComplexArray, units: bool
    ) -> tuple[ComplexArray, RealArray]:
        """The (nodes, periods) voltages, and the Mvar with which the running gens and then the xwards hold `vm_pu`.

        With `units`, the controllable elements are not among the feeder's loads, and add their standing power.
        """
        running = running_gens(self.buses)
        hubs = self.buses.of("gen")
        periods = demand.shape[1]
        injected = np.zeros((len(self.buses.kv), periods), dtype=complex)
        chosen = {table: controllable(self.net, table) & self.buses.energised(table) for table in TABLES if units}
        for table, rows in {**chosen, "gen": running}.items():
            np.subtract.at(injected, self.buses.of(table)[rows], drawn_mva(values, table)[rows].sum(axis=1) / BASE_MVA)
        by_gens_pu = np.broadcast_to(values("vm_pu", "gen"), (len(hubs), periods))[running]
        by_xwards_pu = np.repeat(values("vm_pu", "xward")[self.buses.xward_rows], periods, axis=1)
        held_pu = np.vstack([by_gens_pu, by_xwards_pu])
        holding = Holding(feeder, np.append(hubs[running], self.buses.inner))
        with np.errstate(all="ignore"):
            flows = [holding.solve(demand[:, t], injected[:, t], held_pu[:, t]) for t in range(periods)]
        voltages, reactive_pu = (np.column_stack(part) for part in zip(*flows, strict=True))
        return voltages, BASE_MVA * reactive_pu

    def _hold_gens(self, throughput_mva: float) -> tuple[RealArray, Held | None]:
        """The (running gens and xwards, periods) Mvar of a plain power flow, and what the feeder must know of them."""
        running = running_gens(self.buses)
        hubs = self.buses.of("gen")
        if not running.any() and not len(self.buses.inner):
            return np.zeros((0, 1)), None
        unset = self.buses.energised("xward") & ~(numbers(self.net.xward, "vm_pu") > 0)
        refuse(self.net, "xward", unset, "vm_pu must be positive.")
        held_pu = self.values("vm_pu", "gen")
        unusable = ~(held_pu > 0).all(axis=1) | np.isnan(drawn_mva(self.values, "gen")).any(axis=(1, 2))
        refuse(self.net, "gen", running & unusable, "it needs a p_mw and a positive vm_pu.")
        by_bus = np.zeros((len(self.buses.names), held_pu.shape[1]))
        by_bus[hubs[running]] = held_pu[running]
        for table, rows in self.buses.sources.items():
            by_bus[self.buses.of(table)[rows]] = numbers(self.net[table], "vm_pu")[rows, None]
        at_odds = running & ~np.isclose(by_bus[hubs], held_pu).all(axis=1)
        refuse(self.net, "gen", at_odds, "another gen or an ext_grid holds its bus at another vm_pu.")
        periods = 1 if self.values.steps is None else len(self.values.steps)
        demand = self.fixed.demand(self.values, periods, None, self.standing_scale).during(slice(None))
        voltages, mvar = self.held_flows(self.values, self.feeder, demand, units=True)
        held = np.setdiff1d(np.append(hubs[running], self.buses.inner), self.buses.slack)
        if not len(held):
            return np.nan_to_num(mvar), None
        solved = voltages[:, ~np.isnan(voltages).any(axis=0)]
        start = solved[:, 0] if solved.size else np.outer(Holding(self.feeder, held).flat_start(), ROTATION).ravel()
        gain_pu = _DROOP_GAIN * max(throughput_mva, 1e-3) / len(held) / (BASE_MVA / 3)
        return np.nan_to_num(mvar), Held(np.isin(np.arange(len(start)) // 3, held), start, gain_pu)

    def _throughput_mva(self) -> float:
        """The order of the power that the sources may have to carry."""
        sizes = [np.abs(np.nan_to_num(drawn_mva(self.values, table))).max(axis=2).sum() for table in (*TABLES, "gen")]
        return float(sum(sizes))
