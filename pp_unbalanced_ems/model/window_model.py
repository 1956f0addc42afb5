"""The Pyomo model of one window: built from a case, solved, and read back."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..devices.base import Asset, State
from ..devices.caps import exceeded_caps
from ..devices.placement import Placed
from ..devices.templated import Templated
from ..devices.window import Window, like_periods
from ..errors import InfeasibleError, SolveError
from ..feeder.arrays import BASE_KVA, ComplexArray, RealArray
from ..feeder.powerflow import DivergedError
from ..formulations.base import ConflictError, OwnFlows, Physics, Problem, Solution
from ..solvers.options import check_time
from .alike import StampedDevices, alike_devices
from .assets import add_exchange, add_power_variables, add_powers, build_asset, settle_curves
from .case import Carry, Case
from .diagnosis import broken_constraints, faults_of
from .forming import add_forming, formed_kva, unless_forming
from .machines import attach_network, connect_machines
from .marginals import marginals_of
from .microgrids import add_couplings
from .objective import add_objective, peak_import_kw
from .operation import add_operation
from .plan import AssetPlan, Plan
from .quantities import across, add_network_quantities, on_demand
from .shedding import add_shedding, shedding_plan, shedding_state
from .stepped import add_positions, positions_plan, positions_state, start_from


class WindowModel:
    """`model` is plain Pyomo, and may be extended between building and solving."""

    def __init__(
        self, case: Case, window: Window, carry: Carry, before: "WindowModel | None" = None, attach: Any = None
    ) -> None:
        """`before` is a solved earlier window to start from. `attach` is that of `attach_network`."""
        check_time()
        self.case = case
        self.window = window
        self.carry = carry
        self.solution: Solution | None = None
        self._earlier = None if before is None else before.solution
        self._shift = 0 if before is None else window.start - before.window.start

        model = self.model = pyo.ConcreteModel(name="ems")
        model.window = window
        model.periods = pyo.RangeSet(0, window.length - 1)
        names = [each.name for group in (case.assets, case.shedding, case.movable) for each in group]
        alike = alike_devices(case, window, carry.devices) if case.formulation.stamps and attach is None else {}
        devices = self.devices = StampedDevices(model, names, alike)
        model.network = pyo.Block()
        start_kva = self._starts(before)
        devices.start_from(start_kva)
        injections = [powers for placed in case.placed for powers in self._injections(placed, start_kva)]
        self.problem = Problem(
            flow=case.flow,
            demand=case.demand.during(window.span),
            settings=case.islanding.settings(carry.controls.settings, window.span),
            limits=case.limits,
            p_kw=[p for p, _ in injections],
            q_kvar=[q for _, q in injections],
            controls=case.acting_controls,
            control_state=carry.controls,
            clock_hours=window.clock_hours + window.step_hours,  # a time series reads its clock at a step's end
            reach_kw=case.reach_kw,
            chosen=[choice for own in case.movable for choice in self._positions(own, before)],
            served=[
                group
                for own in case.shedding
                for group in add_shedding(
                    model.device[own.name], own, case.demand, window, carry.devices.get(own.name, {})
                )
            ],
            stamped=devices if alike else None,
        )
        self.physics = attach_network(model, case, self.problem, attach)
        add_network_quantities(model.network, case, self.physics, window.periods)
        with_blocks = [placed for placed in case.placed if placed.device.name not in devices]
        by_name = {placed.device.name: placed for placed in case.placed}
        devices.fill = partial(_fill_block, case, by_name, self.physics, window, carry.devices)
        for placed in with_blocks:
            _add_voltages(model.device[placed.device.name], placed, case, self.physics, window)
        for grid in case.grids:
            add_exchange(model.device[grid.name], grid, case, self.physics, window)
        for asset in (*(placed.device for placed in with_blocks), *case.grids):
            check_time()
            build_asset(model.device[asset.name], asset, window, carry.devices.get(asset.name, {}))
        connect_machines(model, case, window)
        for placed in with_blocks if case.islanding else ():
            add_forming(model.device[placed.device.name], placed, case.islanding, self.physics, window)

        add_couplings(model, case.couplings, self.physics, window)
        add_operation(model, case, window, carry.devices)
        devices.add_total(model, "cost")
        devices.add_total(model, "co2_kg")
        add_objective(model, case, carry.peak_import_kw, devices)
        for extend in case.extensions:
            extend(model)

    def complete(self) -> None:
        """Put the network's equations on the model, for the user's own solver or a file."""
        try:
            self.physics.complete(self.model)
        except (ConflictError, DivergedError):
            self.solve()  # which says why
            raise

    def solve(self, allow_violations: bool = False) -> list[str]:
        """Returns what even the best dispatch breaks; raises `InfeasibleError` instead unless that is allowed."""
        case = self.case
        window = self.window
        start = self.carry.controls
        try:
            solution = self.physics.solve(self.model, case.solver, self._earlier, self._shift)
        except ConflictError as error:
            reasons = broken_constraints(case, window, start, error.conflicts)
            raise InfeasibleError(" ".join(reasons) or "The devices' constraints contradict each other.") from None
        except DivergedError as error:
            raise SolveError(
                f"The power flow diverges at {case.profiles.label(window.start + error.period)}: the network cannot "
                "carry that period's load or generation. Check the size and the unit of the profiles."
            ) from None
        self.solution = solution
        self._earlier = None
        return faults_of(self.model, case, window, start, solution, allow_violations)

    def plan(self, periods: int, faults: list[str]) -> Plan:
        """The first `periods` of the solved window."""
        case = self.case
        solution = self.solution
        assert solution is not None
        points = solution.points
        assets = {}
        blocks = self.devices.blocks
        for asset in case.assets:
            if asset.name in blocks:
                settle_curves(blocks[asset.name], asset)
        by_pair = case.flow.by_pair(points.injections[:, :periods]) * BASE_KVA
        voltages = points.voltages[:, :periods].copy()
        settings = points.settings[:, :periods].copy()
        flows = solution.own or OwnFlows.of(case.feeder, case.flow.states(voltages, settings))
        into_kva = flows.power_kva[:, :periods]
        power_kva = {}
        first = 0
        for placed in case.placed:
            power_kva[placed.device.name] = by_pair[first : first + len(placed.pairs)]
            first += len(placed.pairs)
        stamped = self.devices.plans(power_kva, periods)
        for placed in case.placed:
            name = placed.device.name
            if name in stamped:
                assets[name] = stamped[name]
            else:
                assets[name] = self._asset_plan(name, power_kva[name] + formed_kva(case.islanding, placed, into_kva))
        for grid in case.grids:
            assets[grid.name] = self._asset_plan(grid.name, -into_kva[case.conductors_of(grid)].sum(axis=0)[None])
        window = self.window
        for own in case.shedding:
            assets[own.name] = shedding_plan(blocks[own.name], own, case.demand, window, periods)
        for movable in case.movable:
            assets[movable.name] = positions_plan(blocks[movable.name], movable, periods)
        relaxed = [cap for name, block in blocks.items() for cap in exceeded_caps(name, block, window, periods)]
        outcome = solution.converged, solution.mip_gap, solution.rounds, faults, relaxed
        plan = Plan(assets, settings, voltages, *outcome, marginals=[marginals_of(solution, periods)])
        if solution.own is None:
            return plan
        return replace(plan, currents=flows.currents[:, :periods].copy(), losses_kw=flows.losses_kw[:periods])

    def carry_after(self, periods: int) -> Carry:
        """The state once the first `periods` of the solved window have been carried out."""
        assert self.solution is not None
        states = {asset.name: self._state_after(asset, periods) for asset in self.case.assets}
        for own in self.case.shedding:
            block = self.model.device[own.name]
            before = self.carry.devices.get(own.name, {})
            states[own.name] = shedding_state(block, own, self.case.demand, self.window, before, periods)
        controls = self.solution.control_states[periods - 1]
        for movable in self.case.movable:
            block = self.model.device[movable.name]
            before = self.carry.devices.get(movable.name, {})
            states[movable.name] = positions_state(block, movable, self.window, before, periods)
            controls = replace(controls, settings=tuple(self.solution.points.settings[:, periods - 1].tolist()))
        peak_kw = max(self.carry.peak_import_kw, peak_import_kw(self.model, self.case, periods))
        return Carry(controls, states, peak_import_kw=peak_kw)

    def _state_after(self, asset: Asset, periods: int) -> State:
        name = asset.name
        if name in self.devices and isinstance(asset, Templated):
            return {key: float(self.devices.values(name, key)[periods - 1]) for key in asset.carried_variables}
        return asset.state_after(self.model.device[name], self.window, self.carry.devices.get(name, {}), periods)

    def _asset_plan(self, name: str, power_kva: ComplexArray) -> AssetPlan:
        block = self.model.device[name]
        periods = range(power_kva.shape[1])

        def over_time(component: Any) -> RealArray:
            return np.array([pyo.value(component[t], exception=False) for t in periods], dtype=float)

        series = {
            variable.local_name: over_time(variable)
            for variable in block.component_objects(pyo.Var, descend_into=False)
            if variable.local_name not in ("p_kw", "q_kvar") and list(variable) == list(self.window.periods)
        }
        return AssetPlan(power_kva, over_time(block.cost), over_time(block.co2_kg), series)

    def _injections(self, placed: Placed, start_kva: Mapping[str, ComplexArray]) -> list[tuple[Any, ...]]:
        if placed.device.name in self.devices:
            return self.devices.injections(placed)
        check_time()
        block = self.model.device[placed.device.name]
        window = self.window
        powers = add_powers(block, placed, window, start_kva[placed.device.name])
        return unless_forming(block, powers, self.case.islanding.forming(placed.device.name, window.span))

    def _positions(self, own: Any, before: "WindowModel | None") -> list[Any]:
        block = self.model.device[own.name]
        state = self.carry.devices.get(own.name, {})
        chosen = add_positions(block, own, self.window, self.carry.controls.settings, state)
        if before is not None:
            start_from(block, before.model.device[own.name], self._shift)
        return chosen

    def _starts(self, before: "WindowModel | None") -> dict[str, ComplexArray]:
        """Each device's power in the window before in a like period, and else what it does by itself."""
        window = self.window
        like = {}
        if before is not None:
            like = like_periods(window.length, before.window.length, self._shift, window.step_hours)
        now, earlier = np.array(list(like.items()), dtype=int).reshape(-1, 2).T
        start_kva = np.zeros((len(self.case.placed), window.length), dtype=complex)
        names = [placed.device.name for placed in self.case.placed]
        if len(like) < window.length:
            for k, placed in enumerate(self.case.placed):
                start_kva[k] = placed.device.uncontrolled_kva(window)
        if before is not None and names:
            kw, kvar = (np.array([before.devices.values(name, key) for name in names]) for key in ("p_kw", "q_kvar"))
            start_kva[:, now] = kw[:, earlier] + 1j * kvar[:, earlier]
        return dict(zip(names, start_kva, strict=True))


def _add_voltages(block: pyo.Block, placed: Placed, case: Case, physics: Physics, window: Window) -> None:
    block.voltage_pu = on_demand(physics, window.periods, lambda k: across(placed.pairs[k], case.feeder.nodes.number))


def _fill_block(
    case: Case,
    by_name: Mapping[str, Placed],
    physics: Physics,
    window: Window,
    states: Mapping[str, State],
    block: pyo.Block,
) -> None:
    """The block that a stamped device would have had from the first, but for its variables' values."""
    placed = by_name[block.index()]
    add_power_variables(block, window.periods, len(placed.pairs), placed.device.phase_power == "free")
    _add_voltages(block, placed, case, physics, window)
    build_asset(block, placed.device, window, states.get(placed.device.name, {}))
