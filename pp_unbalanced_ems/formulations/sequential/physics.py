"""The sequential formulation's side of a Pyomo model: one free variable for each quantity that the model uses."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo
from threadpoolctl import threadpool_limits

from ...devices.window import like_periods
from ...feeder.arrays import RealArray
from ...feeder.limits import Limit, LimitSet
from ...feeder.quantities import Quantities, Quantity
from ...solvers.compiler import Compiled
from ...solvers.conflicts import Conflict, crossed_bounds, find_conflicts
from ...solvers.delegation import delegating
from ...solvers.duals import Duals, by_constraint, duals_at
from ...solvers.nearest import keeps_constraints
from ...solvers.options import Budget, Solver
from ...solvers.program import row_sizes
from ...solvers.rays import raise_if_unbounded
from ..base import ConflictError, Formulation, Multipliers, Physics, Problem, Solution
from ..checked import CheckedPhysics
from ..extents import Attempt, Linked
from .answering import optimise
from .compiling import compile_window
from .drooping import Drooping
from .local_controls import LocalControls
from .local_model import TOLERANCE_PU, Links, LocalModel
from .margin import Margin, warn_if_held_back
from .methods import method_for
from .plant import Plant, Point
from .search import DevicesInfeasibleError, Iterate, Method, Search
from .starting import first_point, idle_powers


class Sequential(Formulation):
    kind: ClassVar[str] = "sequential"
    stamps: ClassVar[bool] = True

    def attach(self, block: pyo.Block, problem: Problem) -> Physics:
        return SequentialPhysics(block, problem)


class SequentialPhysics(CheckedPhysics):
    def __init__(self, block: pyo.Block, problem: Problem) -> None:
        self._block = block
        self.problem = problem
        self._sizes: dict[int, float] = {}  # of variables, by their id
        self._quantities: list[Quantity] = []
        self._numbers: dict[int, int] = {}
        self._linked = block.quantity = pyo.Var(pyo.Any, dense=False)

    def express(self, quantity: Quantity, period: int) -> Any:
        number = self._numbers.setdefault(id(quantity), len(self._quantities))
        if number == len(self._quantities):
            self._quantities.append(quantity)
        return self._linked[number, period]

    def linked(self) -> Linked:
        return [(variable, self._quantities[number]) for (number, _), variable in self._linked.items()]

    def search(
        self, model: pyo.Block, solver: Solver, before: Solution | None, shift: int, attempt: Attempt
    ) -> Solution:
        if self.problem.flow.feeder.held is None:
            return self._solve_model(model, solver, before, shift, attempt)
        # Only for this solve: other formulations share the model, and take a gen's Q as it is.
        block = self._block.drooping = pyo.Block()
        try:
            drooping = Drooping(block, self.problem)
            inner = copy.copy(self)
            first = len(self._quantities)
            inner.problem = drooping.problem
            inner._sizes = drooping.sizes
            inner._quantities = [*self._quantities, *drooping.quantities]
            inner._linked = dict(self._linked.items()) | {(first + g, t): v for (g, t), v in block.voltage_pu.items()}
            return drooping.plain_solution(inner._solve_model(model, solver, before, shift, attempt))
        finally:
            self._block.del_component(block)

    def _solve_model(
        self, model: pyo.Block, solver: Solver, before: Solution | None, shift: int, attempt: Attempt
    ) -> Solution:
        problem = self.problem
        budget = Budget.of(solver, problem.default_gap)
        # The matrices are small, or shared out among our own threads: BLAS's would only get in the way.
        with threadpool_limits(1), delegating(solver):
            compiled = compile_window(model, problem, self._quantities, self._linked, self._sizes, attempt)
            crossed = crossed_bounds(compiled)
            if crossed:
                raise ConflictError(crossed)
            try:
                return self._solve(compiled, budget, method_for(problem, solver), before, shift, attempt.wants_duals)
            except DevicesInfeasibleError:
                raise ConflictError(find_conflicts(compiled, Budget(1e-2))) from None

    def _solve(
        self, compiled: Compiled, budget: Budget, method: Method, before: Solution | None, shift: int, wants_duals: bool
    ) -> Solution:
        problem = self.problem
        quantity, period = np.array(list(self._linked), dtype=int).reshape(-1, 2).T
        links = Links(quantity, period, compiled.columns(self._linked.values()))
        leading = [*self._quantities, *problem.controls.sensors]
        bare = Plant.of(problem, compiled, Quantities(problem.flow.feeder, []), problem.settings)
        margin = Margin(bare, compiled.program)
        program = margin.rescaled(links, self._quantities)
        margin_limits = margin.limits(idle_powers(bare, program))
        given = len(problem.limits)
        problem = replace(problem, limits=[*problem.limits, *margin_limits])

        def make_search(limits: Sequence[Limit], settings: RealArray) -> Search:
            limit_set = LimitSet(problem.flow.feeder, limits, leading)
            return Search(program, bare.reading(limit_set.quantities, settings), links, limit_set, budget, method)

        search = make_search(problem.limits, problem.settings)
        point = first_point(search)
        if problem.controls:
            local = LocalControls(problem, len(self._quantities), make_search, optimise)
            settled = local.solve(point)
            search = settled.search
            gap = settled.mip_gap
            states = settled.history.states
            rounds = local.rounds
            # A least violation stands whichever way the controls went; an optimum needs them to have gone as assumed.
            holds = settled.as_assumed or bool(settled.failed.any())
            iterate = replace(settled.iterate, converged=settled.iterate.converged and holds)
            excess = settled.excess
        else:
            iterate, gap = optimise(search, _warm_start(search, point, before, shift))
            states = [problem.control_state] * len(problem.periods)
            rounds = search.rounds
            excess = search.limits.excess(iterate.point.values)
        if not iterate.converged and np.isinf(gap) and budget.seconds_left:
            # A search that fails falls back on a schedule that it has seen, which would hide this mistake.
            held = np.append(search.plant.columns, links.column)
            raise_if_unbounded(program.fixed(held, iterate.point.x[held]))
        compiled.load(iterate.point.x)
        is_held_back = search.is_feasible(iterate) and warn_if_held_back(margin_limits, excess[given:])
        conflicts = _broken_constraints(compiled, search, iterate)
        # Without time for stiffer penalties or for other decisions of the controls, a violation is not the least.
        is_cut_short = not budget.seconds_left and (bool(conflicts) or excess.max(initial=0) > 2 * TOLERANCE_PU)
        return Solution(
            points=iterate.point.flows,
            control_states=states,
            excess=excess[:given],
            conflicts=conflicts,
            converged=iterate.converged and not is_held_back and not is_cut_short,
            mip_gap=gap,
            rounds=rounds,
            multipliers=Multipliers(search.limits.listed, iterate.weights, len(self._quantities)),
            hints=iterate,
            duals=_duals(compiled, search, iterate) if wants_duals else (),
        )


def _warm_start(search: Search, point: Point, before: Solution | None, shift: int) -> Iterate:
    """The limits that bound in the window before, their multipliers, and its local models where the two overlap."""
    start = search.start(point)
    earlier = before.hints if before else None
    if not isinstance(earlier, Iterate) or (len(earlier.weights), len(earlier.kept)) != (
        len(start.weights),
        len(start.kept),
    ):
        return start
    hours = search.plant.problem.clock_hours
    linked = search.links.quantity.max(initial=-1) + 1
    step_hours = hours[1] - hours[0] if len(hours) > 1 else 0.0
    length = earlier.kept.shape[1]
    models: list[LocalModel | None] = [None] * len(hours)
    for t, like in like_periods(len(hours), length, shift, step_hours).items():
        carried = slice(0 if like == t + shift else linked, None)  # another day has other prices
        start.weights[carried, t] = earlier.weights[carried, like]
        start.kept[:, t] = earlier.kept[:, like]
        models[t] = earlier.models[like] if earlier.models else None
    return replace(start, models=models)


def _duals(compiled: Compiled, search: Search, iterate: Iterate) -> Duals:
    """The network enters as a cost: its multipliers times its gradients."""
    links = search.links
    cost = np.zeros(len(iterate.point.x))
    cost[links.column] = -iterate.weights[links.quantity, links.period]
    for t in search.plant.problem.periods:
        weighted = np.flatnonzero(iterate.weights[:, t])
        gradients = search.plant.expand(iterate.point, t).gradients(weighted)
        np.add.at(cost, search.plant.columns[t], iterate.weights[weighted, t] @ gradients)
    return by_constraint(compiled, *duals_at(search.program, iterate.point.x, cost))


def _broken_constraints(compiled: Compiled, search: Search, iterate: Iterate) -> list[Conflict]:
    """The model's constraints that fail at the true values of the network's quantities."""
    program = search.program
    x = iterate.point.x
    columns = search.links.column
    loose = columns[search.loose_links(iterate)]
    if not iterate.converged and not keeps_constraints(program, x):
        loose = columns  # a point that no search has finished on says nothing of its links
    if not len(loose):
        return []
    activity = program.rows @ x
    missed = np.maximum(activity - program.row_upper, program.row_lower - activity)
    is_missed = missed > TOLERANCE_PU * row_sizes(program.rows, program.scale) / 10
    rows = np.unique(program.rows[:, loose].tocoo().row)
    conflicts = [Conflict(compiled.constraints[k], float(missed[k])) for k in rows if is_missed[k]]
    used = program.cone_squares @ x**2
    allowed = program.cone_upper - program.cone_rows @ x
    cones = np.unique((abs(program.cone_squares) + abs(program.cone_rows))[:, loose].tocoo().row)
    beyond = np.sqrt(used) - np.sqrt(np.maximum(allowed, 0))
    conflicts += [Conflict(compiled.cones[k], float(beyond[k])) for k in cones if beyond[k] > 0]
    outside = np.maximum(x - program.upper, program.lower - x)
    conflicts += [Conflict(compiled.variables[k], float(outside[k])) for k in loose if outside[k] > 0]
    return sorted(conflicts, key=lambda conflict: -conflict.amount)
