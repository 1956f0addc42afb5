"""The operator's problem: its network and its own devices, with a free exchange at each point of coupling."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ...devices.rules import tighten
from ...feeder.arrays import BASE_KVA, ComplexArray, RealArray
from ...feeder.limits import Limit
from ...formulations.base import OwnFlows, Physics, Problem
from ...model.case import Carry, Case
from ...model.machines import physics_of
from ...model.microgrid_model import cut_off
from ...model.microgrids import Coupling
from ...model.window_model import WindowModel
from .messages import Terms, parts_of


class Operator:
    """It is given its own case and carry, and from then on only `Terms`."""

    def __init__(self, case: Case, start: int, length: int, carry: Carry) -> None:
        self.case = case
        self.window = case.window(start, length)
        names = {own.name for group in (case.assets, case.shedding, case.movable) for own in group}
        self.carry = replace(carry, devices={name: state for name, state in carry.devices.items() if name in names})
        self.exchanges = case.placed[len(case.placed) - len(case.couplings) :]
        self.solved: WindowModel | None = None
        self.faults: list[str] = []
        self.leash: tuple[WindowModel, float] | None = None  # a plan, and the kVA by which its devices may leave it
        # What passes a coupling beyond the injection there, such as the power of a capacitor behind it
        self.passive = [np.zeros((2, len(coupling.nodes), length)) for coupling in case.couplings]

    def ask(self, terms: Sequence[Terms], bands: Sequence[Limit] = (), own_weight: float = 1.0) -> list[RealArray]:
        """The exchanges that minimise its own objective, plus the prices' pay and the penalty.

        `bands` are further limits on the voltages at the couplings.
        """
        case = replace(self.case, limits=[*self.case.limits, *bands]) if bands else self.case
        built = WindowModel(case, self.window, self.carry, self.solved, near_the_start)
        model = built.model
        hours = self.window.step_hours
        sides = range(len(terms))
        model.negotiation = pyo.Block(sides)
        pay = pyo.quicksum(self._add_terms(model, k, terms[k]) for k in sides)
        model.objective.expr = own_weight * model.objective.expr + hours * pay
        self.restrain(model)
        if not terms[0].whole:
            _relax(model.device)
        self.faults = built.solve(allow_violations=True)
        self.solved = built
        asked = [own.powers + _values(model.negotiation[k].apart, own.powers.shape) for k, own in enumerate(terms)]
        self._measure_passive()
        return asked

    def restrain(self, model: Any) -> None:
        """Keep its own devices on the `leash`. Free, they would mend at any cost what the microgrids mend cheaply."""
        if self.leash is None:
            return
        planned = self.leash[0].model.device
        kva = self.leash[1]
        for placed in self.case.placed[: -len(self.exchanges)]:
            name = placed.device.name
            if not self.case.islanding.forming(name, self.window.span).any():
                for key in ("p_kw", "q_kvar"):
                    values = _values(planned[name].component(key), (-1,))
                    tighten(model.device[name].component(key), values - kva, values + kva)
        for own in self.case.shedding:
            most_kw = max(float(own.demand_kva(self.case.demand, self.window.span).real.sum(axis=0).max()), 1e-9)
            for index, share in planned[own.name].served.items():
                served = model.device[own.name].served[index]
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
        own = [
            island.islanded[self.window.span] for island in self.case.islanding.islands if coupling.holds(island.phases)
        ]
        return np.any([np.zeros(self.window.length, dtype=bool), *own], axis=0)

    def _add_terms(self, model: Any, side: int, terms: Terms) -> Any:
        coupling = self.case.couplings[side]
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
            start = np.array([_values(own, passive.shape[1:]) for own in (before.phase_p_kw, before.phase_q_kvar)])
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
        into_kva = (solution.own or OwnFlows.of(self.case.feeder, states)).power_kva
        for k, (coupling, placed) in enumerate(zip(self.case.couplings, self.exchanges, strict=True)):
            self.passive[k] = parts_of(coupling.passing_kva(into_kva) - injections[placed.device.name])


def near_the_start(block: pyo.Block, case: Case, problem: Problem, connected: dict[int, Any]) -> Physics:
    """Leaping between local optima would keep the iterations from settling."""
    return physics_of(block, case, replace(problem, explore=False), connected)


def _values(variable: Any, shape: tuple[int, ...]) -> RealArray:
    return np.array([entry.value for entry in variable.values()], dtype=float).reshape(shape)


def _relax(blocks: Any) -> None:
    for variable in (own for block in blocks.values() for own in block.component_data_objects(pyo.Var)):
        if variable.is_integer():
            variable.bounds = variable.bounds
            variable.domain = pyo.Reals
