"""Gives any formulation the terminals whose phases are tied by a law, and reads each phase's power back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..feeder.arrays import BASE_KVA, ComplexArray
from ..feeder.quantities import Power, Quantity
from ..feeder.settling import ControlState
from ..feeder.ties import TiedFlow
from ..solvers.options import Solver
from .base import ChosenSetting, Formulation, OverTime, OwnFlows, Physics, Problem, Solution

_BALANCED_PU = 1e-9


class TiedPhysics(Physics):
    """Each of a tie's three injections in `problem` has the variables of the whole device.

    `connected` holds a binary over time for each switched tie.
    """

    def __init__(
        self,
        formulation: Formulation,
        block: pyo.Block,
        problem: Problem,
        tied: TiedFlow,
        connected: Mapping[int, OverTime],
    ) -> None:
        self._problem = problem
        self._tied = tied
        self._translations: dict[int, tuple[Quantity, Quantity]] = {}
        self._first = problem.flow.feeder.first_switch
        self._added = len(tied.settings)
        self._totals = [(problem.p_kw[tie.first_injection], problem.q_kvar[tie.first_injection]) for tie in tied.ties]

        # The device's power is that of the positive sequence, less what its admittances draw.
        drawing = [k for k, tie in enumerate(tied.ties) if tie.zero_pu or tie.negative_pu]
        block.positive_sequence = pyo.Var(
            drawing, (0, 1), problem.periods, initialize=lambda _, k, part, t: self._totals[k][part][t].value
        )
        ports = [
            [[block.positive_sequence[k, part, t] for t in problem.periods] for part in (0, 1)]
            if k in drawing
            else totals
            for k, totals in enumerate(self._totals)
        ]
        limits = [
            replace(
                each,
                quantity=self._translated(each.quantity),
                relative_to=each.relative_to and self._translated(each.relative_to),
            )
            for each in problem.limits
        ]
        restarts = {t: self._tied_state(state) for t, state in problem.controls.restarts.items()}
        sensors = [self._translated(sensor) for sensor in problem.controls.sensors]
        inner = replace(
            problem,
            flow=tied.flow,
            settings=np.insert(problem.settings, [self._first] * self._added, 1.0, axis=0),
            limits=limits,
            p_kw=[*(problem.p_kw[k] for k in tied.untied), *(p for p, _ in ports)],
            q_kvar=[*(problem.q_kvar[k] for k in tied.untied), *(q for _, q in ports)],
            controls=replace(problem.controls, sensors=sensors, restarts=restarts),
            control_state=self._tied_state(problem.control_state),
            chosen=[*problem.chosen, *(ChosenSetting(at, connected[k], 0.0, 1.0) for k, at in tied.settings.items())],
        )
        self._physics = formulation.attach(block, inner)
        self._block = block
        drawn = {k: [Power(tied.conductors(k, True).ravel(), BASE_KVA * unit) for unit in (1, -1j)] for k in drawing}

        @block.Constraint(drawing, (0, 1), problem.periods)
        def machine_power(_: pyo.Block, k: int, part: int, t: int) -> Any:
            return ports[k][part][t] == self._totals[k][part][t] + self._physics.express(drawn[k][part], t)

    def express(self, quantity: Quantity, period: int) -> Any:
        return self._physics.express(self._translated(quantity), period)

    def complete(self, model: pyo.Block) -> None:
        self._bound_ports()
        self._physics.complete(model)

    def solve(self, model: pyo.Block, solver: Solver, before: Solution | None, shift: int) -> Solution:
        self._bound_ports()
        solution = self._physics.solve(model, solver, before, shift)
        points = solution.points
        plain = self._problem.flow.feeder
        flow = self._tied.flow
        modelled = solution.own_flows
        flows = modelled or OwnFlows.of(flow.feeder, flow.states(points.voltages, points.settings))
        injections = np.empty((len(self._problem.p_kw), len(self._problem.periods)), dtype=complex)
        injections[self._tied.untied] = points.injections[: len(self._tied.untied)]
        for k, tie in enumerate(self._tied.ties):
            running = points.settings[self._tied.settings[k]] > 0.5 if tie.switched else True
            injections[tie.first_injection : tie.first_injection + 3] = self._by_pair(k, flows) * running

        multipliers = solution.multipliers
        count = len(plain.conductor_nodes)
        settings = np.delete(points.settings, self._first + np.arange(self._added), axis=0)
        return replace(
            solution,
            points=replace(
                points, injections=injections, settings=settings, voltages=points.voltages[: len(plain.nodes)]
            ),
            control_states=[self._plain_state(state) for state in solution.control_states],
            multipliers=multipliers and replace(multipliers, flow=flow, points=multipliers.points or points),
            own_flows=modelled and replace(flows, currents=flows.currents[:count], power_kva=flows.power_kva[:count]),
        )

    def _translated(self, quantity: Quantity) -> Quantity:
        """One quantity has to stay one object."""
        return self._translations.setdefault(id(quantity), (quantity, self._tied.translated(quantity)))[1]

    def _bound_ports(self) -> None:
        """Far beyond the device's own bounds, which are known by now: solvers take a variable's size from them."""
        for (k, _, _), variable in self._block.positive_sequence.items():
            bounds = [bound for over_time in self._totals[k] for each in over_time for bound in each.bounds]
            size = self._problem.reach_kw if None in bounds else 2 * max(*map(abs, bounds), 1.0)
            variable.bounds = (-size, size)

    def _by_pair(self, k: int, flows: OwnFlows) -> ComplexArray:
        """In per unit, adding up to the device's own power whatever a linear model's error."""
        drawn = sum(flows.power_kva[self._tied.conductors(k, shunt)].sum(axis=0) for shunt in (False, True))
        uneven = (np.mean(drawn, axis=0) - drawn) / BASE_KVA
        total = np.array([complex(p.value, q.value) for p, q in zip(*self._totals[k], strict=True)]) / BASE_KVA
        return total / 3 + uneven * (np.abs(uneven).max(axis=0) > _BALANCED_PU)

    def _tied_state(self, state: ControlState) -> ControlState:
        before = state.settings[: self._first]
        after = state.settings[self._first :]
        return replace(state, settings=(*before, *[1.0] * self._added, *after))

    def _plain_state(self, state: ControlState) -> ControlState:
        return replace(state, settings=(*state.settings[: self._first], *state.settings[self._first + self._added :]))
