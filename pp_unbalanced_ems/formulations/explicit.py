"""What the formulations share that write the network out as constraints: ivr, linear_iv and lindist3flow.

The sequential formulation is their *guide* where equations cannot say what happens, as with the local controls.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from threadpoolctl import threadpool_limits

from ..errors import InputError
from ..feeder.arrays import BASE_KVA, RealArray
from ..feeder.limits import LimitSet
from ..feeder.powerflow import OperatingPoints
from ..feeder.quantities import Power, Quantity
from ..feeder.settling import ControlState, History, settle
from ..solvers.compiler import Compiled, compile_model
from ..solvers.conflicts import Conflict
from ..solvers.options import OutOfTimeError, Solver, portion, timing, untimed
from ..solvers.vetting import variables_of
from .base import Problem, Solution
from .checked import CheckedPhysics, keeps_limits
from .circuit import Circuits
from .extents import Attempt, Linked, scaled_to_network
from .sequential.local_controls import holds
from .sequential.physics import SequentialPhysics
from .sequential.plant import Plant, Point, control_variables
from .written import WrittenEquations

PENALTY = 1e3  # typical costs of a period, for each pu by which a limit gives way
_GUIDES_SHARE = 0.6  # of the time limit


@dataclass(frozen=True)
class Link:
    """A variable of the model that stands for a quantity in one period."""

    variable: Any
    quantity: Quantity
    number: int  # among the limit set's quantities
    period: int

    @property
    def size(self) -> float:
        """Of one per unit, in the variable's own unit."""
        if isinstance(self.quantity, Power):
            return max(abs(self.quantity.weight), 1e-9)
        return float(np.abs(self.quantity.weights).max())


@dataclass(frozen=True)
class Start:
    """The model without the network, and an exact power flow to begin at."""

    compiled: Compiled
    plant: Plant
    point: Point
    limits: LimitSet  # the problem's, then those that hold the local controls' decisions
    guide: Solution | None


class ExplicitPhysics(CheckedPhysics):
    def __init__(self, block: pyo.Block, problem: Problem, kind: str) -> None:
        self.block = block
        self.problem = problem
        self.kind = kind
        self.circuits = Circuits(problem.flow)
        self.links: list[Link] = []
        self.quantities: list[Quantity] = []
        self.exact = SequentialPhysics(block, problem)
        self._numbers: dict[int, int] = {}
        self._linked: set[int] = set()
        self._first_values: list[tuple[Any, float]] = []
        self._written: WrittenEquations | None = None
        self._last_start: Start | None = None
        self.attempt = Attempt()
        self._guided: tuple[Solution, list[tuple[Any, float]]] | None = None  # a schedule, and its variables' values

    def express(self, quantity: Quantity, period: int) -> Any:
        variable = self.exact.express(quantity, period)
        if self._numbers.setdefault(id(quantity), len(self.quantities)) == len(self.quantities):
            self.quantities.append(quantity)
        if id(variable) not in self._linked:
            self._linked.add(id(variable))
            self.links.append(Link(variable, quantity, self._numbers[id(quantity)], period))
            if self._written is not None:
                self._written.add_link(self.links[-1])
        return variable

    def linked(self) -> Linked:
        return [(link.variable, link.quantity) for link in self.links]

    def complete(self, model: pyo.Block) -> None:
        self.attempt = Attempt()
        with self._without_equations(), threadpool_limits(1):
            self._write(self.on_rewritten(model, lambda _: self._begin(model, Solver(), None, 0)))

    def solve(self, model: pyo.Block, solver: Solver, before: Solution | None, shift: int) -> Solution:
        with self._without_equations(), threadpool_limits(1):
            with timing(solver):
                solution = super().solve(model, solver, before, shift)
            if self._written is not None and self._last_start is not None:
                with untimed():  # the user's model is left whole, however late it is
                    self._write(self._last_start)
        return solution

    def search(
        self, model: pyo.Block, solver: Solver, before: Solution | None, shift: int, attempt: Attempt
    ) -> Solution:
        self.attempt = attempt
        solution, self._last_start = self._optimise_in_time(model, solver, self._begin(model, solver, before, shift))
        return solution

    @abstractmethod
    def optimise(self, model: pyo.Block, solver: Solver, start: Start) -> tuple[Solution, Start]:
        """The solution, and the start that its equations were built on."""

    @abstractmethod
    def write(self, block: pyo.Block, start: Start) -> tuple[Any, Sequence[Any]]:
        """Put the network on `block`, with hard limits. Returns a function that adds a link, and what it replaces."""

    def needs_guide(self) -> bool:
        return bool(self.problem.controls)

    @contextmanager
    def convex_part(self, model: pyo.Block) -> Iterator[bool]:
        """The model as the matrix solvers can take it, and whether that is all of it."""
        yield True

    def guide(self, model: pyo.Block, solver: Solver, before: Solution | None = None, shift: int = 0) -> Solution:
        with self.convex_part(model) as is_all:
            solution = self.exact.search(model, solver.replace(name=None, options={}), before, shift, self.attempt)
        if is_all and solver.time_limit_s is not None and keeps_limits(solution):
            self._guided = solution, [(v, v.value) for v in variables_of(model)]
        return solution

    def start_at(self, model: pyo.Block, guide: Solution | None) -> Start:
        """At the variables' values, and at the guide's settings."""
        problem = self.problem
        controls = [variable for over_time in control_variables(problem) for variable in over_time]
        sizes = dict.fromkeys(map(id, controls), problem.reach_kw)
        for link in self.links:
            share = min(problem.reach_kw / 4 / BASE_KVA, 1e3) if isinstance(link.quantity, Power) else 1.0
            sizes[id(link.variable)] = link.size * share
        wanted = [*controls, *(link.variable for link in self.links)]
        with self.convex_part(model):
            compiled = compile_model(model, self.kind, len(problem.periods), wanted, sizes)
        scale = compiled.program.scale.copy()
        scale[compiled.columns(link.variable for link in self.links)] = [sizes[id(k.variable)] for k in self.links]
        compiled = replace(compiled, program=replace(compiled.program, scale=scale))
        compiled = scaled_to_network(compiled, problem, control_variables(problem), self.linked(), self.attempt)

        limits = list(problem.limits)
        settings = problem.settings if guide is None else guide.points.settings
        if guide is not None and problem.controls:
            limits += holds(problem.controls, self.settle(guide.points))
        limit_set = LimitSet(problem.flow.feeder, limits, self.quantities)
        limit_set.upper = limit_set.upper + np.zeros(len(problem.periods))
        plant = Plant.of(problem, compiled, limit_set.quantities, settings)
        return Start(compiled, plant, plant.evaluate(compiled.program.centre), limit_set, guide)

    def settle(self, points: OperatingPoints) -> History:
        problem = self.problem
        at = (points.demand, points.injections, problem.clock_hours, points.settings)
        return settle(problem.flow, problem.controls, problem.control_state, *at, [c.setting for c in problem.chosen])

    def control_states(self, points: OperatingPoints) -> Sequence[ControlState]:
        """Where the local controls really come to rest under a dispatch."""
        problem = self.problem
        return self.settle(points).states if problem.controls else [problem.control_state] * len(problem.periods)

    def penalties(self, start: Start, for_holds: float) -> RealArray:
        """By family. `for_holds` weighs a change in the controls' decisions against a broken limit."""
        given = set(start.limits.family[: len(self.problem.limits)].tolist())
        weights = [1.0 if family in given else for_holds for family in range(len(start.limits.families))]
        return PENALTY * start.compiled.program.cost_scale * np.array(weights)

    def _begin(self, model: pyo.Block, solver: Solver, before: Solution | None, shift: int) -> Start:
        """Every solve of one model begins at the same point, or a linear model would change from solve to solve."""
        self._guided = None
        if not self._first_values:
            self._first_values = [(v, v.value) for over_time in control_variables(self.problem) for v in over_time]
        for variable, value in self._first_values:
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        start = self.start_at(model, None)
        if self.needs_guide() or len(start.point.flows.diverged):
            with portion(_GUIDES_SHARE):
                guide = self.guide(model, solver, before, shift)
            with untimed():  # or a schedule that the guide has just found would be lost
                return self.start_at(model, guide)
        return start

    def _optimise_in_time(self, model: pyo.Block, solver: Solver, start: Start) -> tuple[Solution, Start]:
        """If the formulation's own search ends without a schedule that keeps the limits, the guide's stands in."""
        try:
            solution, start = self.optimise(model, solver, start)
            if self._guided is None or solution.converged or keeps_limits(solution):
                return solution, start
        except OutOfTimeError:
            if self._guided is None:
                raise
        solution, values = self._guided
        for variable, value in values:
            variable.set_value(value, skip_validation=True)
        return replace(solution, converged=False), start

    def _write(self, start: Start) -> None:
        self._written = WrittenEquations(self.block, lambda block: self.write(block, start))
        for link in self.links:
            self._written.add_link(link)

    def _without_equations(self) -> AbstractContextManager[None]:
        if not self.block.active:
            raise InputError(f'"{self.block.name}" is deactivated, and no schedule is made without it. Activate it.')
        return nullcontext() if self._written is None else self._written.removed()


def broken_constraints(model: pyo.Block, tolerance: float = 1e-5) -> list[Conflict]:
    """The constraints and bounds that the variables' values miss, worst first."""
    conflicts = []
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        value = pyo.value(body, exception=False)
        if value is not None and lower is None and min(value, upper) > 0 and body.polynomial_degree() == 2:
            # a rating
            value = value**0.5
            upper = upper**0.5
        conflicts.append((constraint, lower, value, upper))
    conflicts += [(v, v.lb, v.value, v.ub) for v in variables_of(model)]
    found = []
    for component, lower, value, upper in conflicts:
        if value is not None:
            missed = max(0 if lower is None else lower - value, 0 if upper is None else value - upper)
            if missed > tolerance * max(abs(value), 1.0):
                found.append(Conflict(component, float(missed)))
    return sorted(found, key=lambda conflict: -conflict.amount)


@contextmanager
def fixed(variables: Sequence[Any]) -> Iterator[None]:
    free = [variable for variable in variables if not variable.fixed]
    for variable in free:
        variable.fixed = True
    try:
        yield
    finally:
        for variable in free:
            variable.fixed = False
