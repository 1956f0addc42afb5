"""The Pyomo model of one window: built from a case, solved, and read back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyomo.core as pyo

from ..devices.base import Device, State
from ..devices.caps import exceeded_caps
from ..devices.placement import Placed
from ..devices.window import Window, like_periods
from ..feeder.arrays import BASE_KVA, ComplexArray
from ..formulations.base import OwnFlows, Physics, Problem, Solution
from ..solvers.options import check_time
from .alike import StampedDevices, alike_devices
from .assets import Powers, add_exchange, add_power_variables, add_powers, block_plan, build_asset
from .case import Case
from .feature import Draft
from .machines import Attach, add_connections, connect_machines, physics_of
from .marginals import marginals_of
from .objective import add_objective, peak_import_kw
from .plan import AssetPlan, Plan
from .quantities import across, add_network_quantities, on_demand
from .system import CarriedState


class WindowModel:
    """`model` is plain Pyomo, and may be extended between building and solving."""

    def __init__(
        self,
        case: Case,
        window: Window,
        state: CarriedState,
        earlier: "WindowModel | None" = None,
        attach: Attach = physics_of,
    ) -> None:
        """`earlier` is a solved window to start from."""
        check_time()
        self.case = case
        self.window = window
        self.state = state
        self.solution: Solution | None = None
        self._earlier_solution = None if earlier is None else earlier.solution
        self._shift = 0 if earlier is None else window.start - earlier.window.start

        model = self.model = pyo.ConcreteModel(name="ems")
        self.draft = Draft(model, case, window, state)
        model.window = window
        model.periods = pyo.RangeSet(0, window.length - 1)
        may_stamp = case.method.formulation.stamps and attach is physics_of
        alike = alike_devices(case, window, state) if may_stamp else {}
        self.devices = StampedDevices(model, [account.name for account in case.accounts], alike)
        model.network = pyo.Block()
        self.problem = self._add_decisions(earlier, self.devices if alike else None)
        self.physics = attach(model.network, case, self.problem, add_connections(model, case, window))
        add_network_quantities(model.network, case, self.physics, window.periods)
        self._add_assets()
        model.operation = pyo.Block()  # for the features' rules
        for feature in case.features:
            feature.constrain(self.draft, self.problem, self.physics)
        self.devices.add_total(model, "cost")
        self.devices.add_total(model, "co2_kg")
        add_objective(self.draft, case.objective, self.devices)
        for extend in case.extensions:
            extend(model)

    def solve(self) -> Solution:
        self.solution = self.physics.solve(self.model, self.case.method.solver, self._earlier_solution, self._shift)
        self._earlier_solution = None
        return self.solution

    def plan(self, periods: int, faults: Sequence[str] = ()) -> Plan:
        """The first `periods` of the solved window."""
        case = self.case
        solution = self.solution
        assert solution is not None
        voltages = solution.points.voltages[:, :periods].copy()
        settings = solution.points.settings[:, :periods].copy()
        flows = solution.own_flows or OwnFlows.of(case.feeder, case.flow.states(voltages, settings))
        assets = self._asset_plans(solution.points.injections[:, :periods], flows.power_kva[:, :periods])
        for feature in case.features:
            assets |= {name: plan for name, (plan, _) in feature.read_back(self.draft, periods).items()}
        blocks = self.devices.blocks
        return Plan(
            assets,
            settings,
            voltages,
            converged=solution.converged,
            mip_gap=solution.mip_gap,
            rounds=solution.rounds,
            faults=faults,
            relaxed=[cap for name, block in blocks.items() for cap in exceeded_caps(name, block, self.window, periods)],
            marginals=[marginals_of(solution, periods)],
            currents=None if solution.own_flows is None else flows.currents[:, :periods].copy(),
            losses_kw=None if solution.own_flows is None else flows.losses_kw[:periods],
        )

    def state_after(self, periods: int) -> CarriedState:
        """Once the first `periods` have been carried out as planned. It holds only what a window can depend on."""
        case = self.case
        assert self.solution is not None
        states = {placed.name: self._device_state(placed.device, periods) for placed in case.placed}
        for grid in case.grids:
            states[grid.name] = grid.state_after(
                self.model.device[grid.name], self.window, self.state.of(grid.name), periods
            )
        for feature in case.features:
            states |= {name: state for name, (_, state) in feature.read_back(self.draft, periods).items()}
        controls = self.solution.control_states[periods - 1]
        if self.problem.chosen:
            controls = replace(controls, settings=tuple(self.solution.points.settings[:, periods - 1].tolist()))
        peak_kw = peak_import_kw(self.draft, periods) if "peak_import" in self.model.term else 0.0
        return CarriedState(controls, {name: state for name, state in states.items() if state}, peak_kw)

    def _add_decisions(self, earlier: "WindowModel | None", stamped: StampedDevices | None) -> Problem:
        """All variables that act on the network."""
        case = self.case
        window = self.window
        start_kva = self._starts(earlier)
        self.devices.start_from(start_kva)
        injections: Powers = []
        for placed in case.placed:
            if placed.name in self.devices:
                injections += self.devices.injections(placed)
            else:
                check_time()
                injections += add_powers(self.model.device[placed.name], placed, window, start_kva[placed.name])
        decisions = [feature.decide(self.draft, earlier.draft if earlier else None) for feature in case.features]
        return Problem(
            flow=case.flow,
            demand=case.demand.during(window.span),
            settings=case.network.settings(self.state.controls.settings, window),
            limits=case.limits,
            p_kw=[p for p, _ in injections],
            q_kvar=[q for _, q in injections],
            controls=case.network.acting_controls,
            control_state=self.state.controls,
            clock_hours=window.clock_hours + window.step_hours,  # a time series reads its clock at a step's end
            reach_kw=case.reach_kw,
            chosen=[choice for decided in decisions for choice in decided.chosen],
            served=[group for decided in decisions for group in decided.served],
            stamped=stamped,
        )

    def _add_assets(self) -> None:
        case = self.case
        blocks = self.model.device
        by_name = {placed.name: placed for placed in case.placed}
        self.devices.fill = partial(_fill_block, self.draft, by_name, self.physics)
        for placed in [placed for placed in case.placed if placed.name not in self.devices]:
            check_time()
            _add_device_rules(self.draft, placed, self.physics, blocks[placed.name])
        for grid in case.grids:
            add_exchange(blocks[grid.name], grid, case, self.physics, self.window)
            build_asset(blocks[grid.name], grid, self.window, self.state.of(grid.name))
        connect_machines(self.model, case, self.window)

    def _starts(self, earlier: "WindowModel | None") -> dict[str, ComplexArray]:
        """Each device's power in the earlier window in a like period, and else what it does by itself."""
        window = self.window
        like = {}
        if earlier is not None:
            like = like_periods(window.length, earlier.window.length, self._shift, window.step_hours)
        now, then = np.array(list(like.items()), dtype=int).reshape(-1, 2).T
        start_kva = np.zeros((len(self.case.placed), window.length), dtype=complex)
        names = [placed.name for placed in self.case.placed]
        if len(like) < window.length:
            for k, placed in enumerate(self.case.placed):
                start_kva[k] = placed.device.uncontrolled_kva(window)
        if earlier is not None and names:
            kw = np.array([earlier.devices.values(name, "p_kw") for name in names])
            kvar = np.array([earlier.devices.values(name, "q_kvar") for name in names])
            start_kva[:, now] = kw[:, then] + 1j * kvar[:, then]
        return dict(zip(names, start_kva, strict=True))

    def _asset_plans(self, injections: ComplexArray, into_kva: ComplexArray) -> dict[str, AssetPlan]:
        case = self.case
        by_pair_kva = case.flow.by_pair(injections) * BASE_KVA
        ends = np.cumsum([len(placed.pairs) for placed in case.placed], dtype=int)
        power_kva = dict(zip((placed.name for placed in case.placed), np.split(by_pair_kva, ends), strict=False))
        for placed in case.placed:
            if placed.source is not None:
                power_kva[placed.name] = power_kva[placed.name] + placed.source_kva(into_kva)
        for grid in case.grids:
            power_kva[grid.name] = -into_kva[case.conductors_of(grid)].sum(axis=0, keepdims=True)
        plans = self.devices.plans(power_kva, into_kva.shape[1])
        for asset in case.assets:
            if asset.name not in plans:
                block = self.model.device[asset.name]
                asset.settle_block(block)
                plans[asset.name] = block_plan(block, self.window, power_kva[asset.name])
        return {asset.name: plans[asset.name] for asset in case.assets}

    def _device_state(self, device: Device, periods: int) -> State:
        if device.name in self.devices:
            return self.devices.state_after(device, periods)
        return device.state_after(self.model.device[device.name], self.window, self.state.of(device.name), periods)


def _add_device_rules(draft: Draft, placed: Placed, physics: Physics, block: pyo.Block) -> None:
    numbers = draft.system.feeder.nodes.number
    block.voltage_pu = on_demand(physics, draft.window.periods, lambda k: across(placed.pairs[k], numbers))
    build_asset(block, placed.device, draft.window, draft.state.of(placed.name))


def _fill_block(draft: Draft, by_name: Mapping[str, Placed], physics: Physics, block: pyo.Block) -> None:
    """The block that a stamped device would have had from the first, but for its variables' values."""
    placed = by_name[block.index()]
    add_power_variables(block, draft.window.periods, len(placed.pairs), placed.device.phase_power == "free")
    _add_device_rules(draft, placed, physics, block)
