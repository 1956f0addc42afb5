"""One window of several scenarios as one model: each has its own devices, and all share some decisions.

The formulation sees a single network whose periods are those of the scenarios, laid end to end.
"""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.component import ComponentData

from ..errors import InputError, suggest
from ..feeder.limits import Limit
from ..feeder.quantities import Quantity
from ..formulations.base import Physics, Problem, Solution
from ..solvers.options import Solver
from .case import Case
from .machines import physics_of
from .system import CarriedState
from .window_model import WindowModel

Choices = dict[str, list[float]]  # the values of the shared decisions, by name

_SHARED_SLACK = 1e-6  # of a shared decision that is not a whole number, against its largest value


class _Later(Physics):
    """Hands out placeholders for the network's quantities, because the network of all scenarios is not there yet."""

    def __init__(self, block: pyo.Block, case: Case, problem: Problem, connected: dict[int, Any]) -> None:
        self.connected = connected
        self.asked: dict[tuple[int, int], tuple[Quantity, Any]] = {}
        self._placeholders = block.quantity = pyo.Expression(pyo.Any)

    def express(self, quantity: Quantity, period: int) -> Any:
        if (id(quantity), period) not in self.asked:
            self._placeholders[len(self.asked)] = 0.0
            self.asked[id(quantity), period] = quantity, self._placeholders[len(self.asked)]
        return self.asked[id(quantity), period][1]

    def solve(self, model: pyo.Block, solver: Solver, before: Solution | None, shift: int) -> Solution:
        raise NotImplementedError("Only the model of all scenarios can be solved.")


class JointModel:
    """`objectives` are the scenarios' own; the caller gives `model` the one that weighs them."""

    def __init__(
        self, cases: Sequence[Case], start: int, length: int, states: Sequence[CarriedState], shared: Sequence[str]
    ) -> None:
        self._case = cases[0]
        model = self.model = pyo.ConcreteModel(name="scenarios")
        self.scenarios = [
            WindowModel(case, case.window(start, length), state, attach=_Later)
            for case, state in zip(cases, states, strict=True)
        ]
        self.objectives = []
        for k, scenario in enumerate(self.scenarios):
            self.objectives.append(take_objective(scenario.model))
            model.add_component(f"scenario_{k}", scenario.model)

        model.network = pyo.Block()
        problem = _end_to_end([scenario.problem for scenario in self.scenarios])
        waiting = [scenario.physics for scenario in self.scenarios if isinstance(scenario.physics, _Later)]
        connected = {k: _join([later.connected[k] for later in waiting], "machines") for k in waiting[0].connected}
        self._physics = physics_of(model.network, self._case, problem, connected)
        distinct: dict[Any, Quantity] = {}
        for k, later in enumerate(waiting):
            for (_, t), (quantity, placeholder) in later.asked.items():
                same = distinct.setdefault(_content(quantity), quantity)
                placeholder.set_value(self._physics.express(same, k * length + t))

        self._shared: dict[str, list[Any]] = {}
        model.shared = pyo.ConstraintList()
        for scenario in self.scenarios:
            for name, decisions in shared_decisions(scenario.model, shared).items():
                first = self._shared.setdefault(name, decisions)
                if len(first) != len(decisions):
                    raise InputError(f'stochastic, shared: "{name}" differs in size between the scenarios.')
                for one, other in zip(first, decisions, strict=True) if first is not decisions else ():
                    model.shared.add(one == other)

    def solve(self) -> tuple[Choices, Solution]:
        solution = self._physics.solve(self.model, self._case.method.solver, None, 0)
        return {
            name: [pyo.value(decision) for decision in decisions] for name, decisions in self._shared.items()
        }, solution


def shared_decisions(model: Any, named: Sequence[str]) -> dict[str, list[Any]]:
    """Every device's `on`, and those `named`: "device.variable", or a variable of the model itself."""
    decisions = {}
    for name in [
        *(f"{device}.on" for device, block in model.device.items() if block.component("on") is not None),
        *named,
    ]:
        device, _, key = name.rpartition(".")
        if device and device not in model.device:
            raise InputError(f'stochastic, shared: there is no device "{device}".{suggest(device, model.device)}')
        block = model.device[device] if device else model
        known = {variable.local_name: variable for variable in block.component_objects(pyo.Var, descend_into=False)}
        powers = ("p_kw", "q_kvar") if device else ()  # a grid's are the network's, and no variables
        known |= {power: block.component(power) for power in powers if block.component(power) is not None}
        if key not in known:
            hint = suggest(key, known) if device else ' Name one as "device.variable", such as "battery.p_kw".'
            raise InputError(f'stochastic, shared: there is no variable "{name}".{hint}')
        decisions[name] = [known[key][t] for t in model.periods] if key in powers else list(known[key].values())
    return decisions


def hold_choices(choices: Choices, named: Sequence[str], model: Any) -> None:
    """Make one scenario's own model keep the shared decisions."""
    for name, decisions in shared_decisions(model, named).items():
        values = choices[name]
        rows = {}
        slack = _SHARED_SLACK * max([1.0, *map(abs, values)])
        for k, (decision, value) in enumerate(zip(decisions, values, strict=True)):
            if decision.is_variable_type() and decision.is_integer():
                decision.fix(round(value))
            else:
                rows[k] = (value - slack, decision, value + slack)
        if rows:
            model.add_component(f"shared {name}", pyo.Constraint(list(rows), rule=rows))


def take_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"The model needs one active objective, not {len(objectives)}. Add to model.objective.expr.")
    objectives[0].deactivate()
    return objectives[0].expr if objectives[0].is_minimizing() else -objectives[0].expr


def _content(quantity: Quantity) -> tuple[Any, ...]:
    return type(quantity), *(np.asarray(getattr(quantity, field.name)).tobytes() for field in fields(quantity))


def _end_to_end(problems: Sequence[Problem]) -> Problem:
    first = problems[0]
    length = len(problems[0].periods)
    blocked = {switches: names for problem in problems for switches, names in problem.controls.blocked.items()}
    restarts = {k * length: problem.control_state for k, problem in enumerate(problems)}
    joined: dict[str, Any] = {
        "flow": first.flow,
        "controls": replace(first.controls, restarts=restarts, blocked=blocked),
        "control_state": first.control_state,
        "reach_kw": max(problem.reach_kw for problem in problems),
    }
    for field in fields(Problem):
        parts = [getattr(problem, field.name) for problem in problems]
        if field.name not in joined:
            joined[field.name] = np.hstack(parts) if isinstance(parts[0], np.ndarray) else _join(parts, field.name)
    return Problem(**joined)


def _join(parts: Sequence[Any], what: str) -> Any:
    """Variables and bounds over time go end to end. All else describes the network, and must be the same."""
    first = parts[0]
    if isinstance(first, Limit):
        return replace(first, bound=np.hstack([part.bound for part in parts])) if np.ndim(first.bound) else first
    if is_dataclass(first) and not isinstance(first, type):
        joined = {field.name: _join([getattr(part, field.name) for part in parts], what) for field in fields(first)}
        return replace(first, **joined)
    if isinstance(first, list | tuple) and len({len(part) for part in parts}) == 1:
        if any(isinstance(member, ComponentData) for part in parts for member in part):
            return [member for part in parts for member in part]
        return type(first)(_join(members, what) for members in zip(*parts, strict=True))
    if isinstance(first, list | tuple) or not all(np.array_equal(first, part) for part in parts):
        raise InputError(f'The scenarios differ in the network\'s "{what}", which all of them must share.')
    return first
