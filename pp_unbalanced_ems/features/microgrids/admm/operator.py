"""The operator's problem: its network and its own devices, with a free exchange at each point of coupling."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ....devices.rules import tighten
from ....feeder.arrays import BASE_KVA, ComplexArray, RealArray
from ....feeder.limits import Limit
from ....formulations.base import OwnFlows, Physics, Problem
from ....model.case import Case
from ....model.machines import Connections, physics_of
from ....model.system import CarriedState
from ....model.window_model import WindowModel
from ....strategies.windows import Span
from ....validation.diagnosis import solve_for_faults
from ..coupling import Coupling
from .messages import Terms, parts_of
from .own_model import cut_off, islanding_of, schemes_of


class Operator:
    """It is given its own case and state, and from then on only `Terms`."""

    def __init__(self, case: Case, couplings: Sequence[Coupling], span: Span, state: CarriedState) -> None:
        self.case = case
        self.couplings = couplings
        self.window = span.window(case)
        names = {account.name for account in case.accounts}
        self._state = replace(state, devices={name: state.of(name) for name in state.devices if name in names})
        self.devices = case.placed[: -len(couplings)]
        self.exchanges = case.placed[-len(couplings) :]
        self.extend: Callable[[Any, Physics], object] | None = None  # adds its part of the user's own rules
        self.solved: WindowModel | None = None
        self.faults: list[str] = []
        self.leash: tuple[WindowModel, float] | None = None  # a plan, and the kVA by which its devices may leave it
        # What passes a coupling beyond the injection there, such as the power of a capacitor behind it
        self.passive = [np.zeros((2, len(coupling.nodes), span.length)) for coupling in couplings]

    def ask(self, terms: Sequence[Terms], bands: Sequence[Limit] = (), own_weight: float = 1.0) -> list[RealArray]:
        """The exchanges that minimise its own objective, plus the prices' pay and the penalty.

        `bands` are further limits on the voltages at the couplings.
        """
        case = replace(self.case, limits=[*self.case.limits, *bands]) if bands else self.case
        built = WindowModel(case, self.window, self._state, self.solved, near_the_start)
        model = built.model
        hours = self.window.step_hours
        sides = range(len(terms))
        if self.extend is not None:
            self.extend(model, built.physics)
        model.negotiation = pyo.Block(sides)
        pay = pyo.quicksum(self._add_terms(model, k, terms[k]) for k in sides)
        model.objective.expr = own_weight * model.objective.expr + hours * pay
        self.restrain(model)
        if not terms[0].whole:
            _relax(model.device)
        self.faults = solve_for_faults(built)
        self.solved = built
        asked = [side.powers + _values(model.negotiation[k].apart, side.powers.shape) for k, side in enumerate(terms)]
        self._measure_passive()
        return asked

    def restrain(self, model: Any) -> None:
        """Keep its own devices on the `leash`. Free, they would mend at any cost what the microgrids mend cheaply."""
        if self.leash is None:
            return
        planned = self.leash[0].model.device
        kva = self.leash[1]
        for placed in self.devices:
            name = placed.device.name
            if not placed.is_source(self.window).any():
                for key in ("p_kw", "q_kvar"):
                    values = _values(planned[name].component(key), (-1,))
                    tighten(model.device[name].component(key), values - kva, values + kva)
        for sheddable in schemes_of(self.case):
            most_kw = max(float(sheddable.demand_kva(self.case.demand, self.window.span).real.sum(axis=0).max()), 1e-9)
            for index, share in planned[sheddable.name].served.items():
                served = model.device[sheddable.name].served[index]
                if not served.is_integer():
                    served.setlb(max(served.lb, share.value - kva / most_kw))

    @property
    def injections_kva(self) -> dict[str, ComplexArray]:
        """The (injections, periods) of each of its devices, when it last asked."""
        assert self.solved is not None and self.solved.solution is not None
        ends = np.cumsum([len(placed.injections) for placed in self.case.placed])
        parts = np.split(BASE_KVA * self.solved.solution.points.injections, ends)
        return {placed.device.name: part for placed, part in zip(self.case.placed, parts, strict=False)}

    def formed_inside(self, coupling: Coupling) -> np.ndarray:
        """The periods in which a microgrid holds a voltage, and so gives whatever its island draws."""
        islands = islanding_of(self.case).islands
        formed = [island.islanded[self.window.span] for island in islands if coupling.holds(island.phases)]
        return np.any([np.zeros(self.window.length, dtype=bool), *formed], axis=0)

    def _add_terms(self, model: Any, side: int, terms: Terms) -> Any:
        coupling = self.couplings[side]
        name = self.exchanges[side].device.name
        block = model.negotiation[side]
        is_open = cut_off(self.case, coupling, self.window)
        formed = self.formed_inside(coupling)
        device = model.device[name]
        network = model.microgrid[coupling.name]
        indices = list(np.ndindex(terms.powers.shape))
        passive = self.passive[side]
        block.apart = pyo.Var(indices, initialize=0)
        rows = {}
        start = terms.powers - passive
        if self.solved is not None:
            before = self.solved.model.device[name]
            start = np.array([_values(power, passive.shape[1:]) for power in (before.phase_p_kw, before.phase_q_kvar)])
        for index in indices:
            part, k, t = index
            key = ("phase_p_kw", "phase_q_kvar")[index[0]]
            injection = device.component(key)[k, t]
            if formed[t]:
                injection.bounds = (0, 0)
                injection.value = 0
                exchange = 0.0 if is_open[t] else network.component(key)[k, t]
            else:
                injection.set_value(float(start[index]), skip_validation=True)
                exchange = injection + float(passive[index])
            rows[part, k, t] = block.apart[index] == exchange - float(terms.powers[index])
        block.distance = pyo.Constraint(indices, rule=rows)
        return pyo.quicksum(
            float(terms.prices[index]) * apart + float(terms.penalty[index]) / 2 * apart**2
            for index, apart in block.apart.items()
        )

    def _measure_passive(self) -> None:
        assert self.solved is not None and self.solved.solution is not None
        solution = self.solved.solution
        injections = self.injections_kva
        states = self.case.flow.states(solution.points.voltages, solution.points.settings)
        into_kva = (solution.own_flows or OwnFlows.of(self.case.feeder, states)).power_kva
        for k, (coupling, placed) in enumerate(zip(self.couplings, self.exchanges, strict=True)):
            self.passive[k] = parts_of(coupling.passing_kva(into_kva) - injections[placed.device.name])


def near_the_start(block: pyo.Block, case: Case, problem: Problem, connected: Connections) -> Physics:
    """Leaping between local optima would keep the iterations from settling."""
    return physics_of(block, case, replace(problem, explore=False), connected)


def _values(variable: Any, shape: tuple[int, ...]) -> RealArray:
    return np.array([entry.value for entry in variable.values()], dtype=float).reshape(shape)


def _relax(blocks: Any) -> None:
    for variable in itertools.chain.from_iterable(block.component_data_objects(pyo.Var) for block in blocks.values()):
        if variable.is_integer():
            variable.bounds = variable.bounds
            variable.domain = pyo.Reals
