"""Solves the nonlinear program. Integers are relaxed, then chosen and fixed."""

import logging
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo
from pyomo.repn import generate_standard_repn

from ...errors import InputError, SolveError
from ...feeder.arrays import ComplexArray, RealArray
from ...feeder.powerflow import OperatingPoints
from ...solvers.compiler import beyond_convex
from ...solvers.conflicts import crossed_bounds, find_conflicts
from ...solvers.duals import Duals
from ...solvers.mixed import relative_gap, solve_mixed
from ...solvers.named import NamedSolver
from ...solvers.options import Budget, OutOfTimeError, Solver, portion, seconds_to_cutoff
from ...solvers.progress import report_round
from ...solvers.rounding import rounded
from ...solvers.vetting import variables_of
from ..base import ConflictError, Formulation, Multipliers, OwnFlows, Physics, Problem, Solution
from ..checked import TOLERANCE_PU
from ..explicit import PENALTY, ExplicitPhysics, Start, broken_constraints, fixed
from .equations import Equations, load_magnitudes, load_ranges
from .handover import as_continuous, scaling_factors, with_suffixes

_log = logging.getLogger(__name__)

_INTERIOR_POINT = {"tol": 1e-7, "max_iter": 400, "nlp_scaling_method": "user-scaling", "bound_relax_factor": 0}
_MOST_LAW_CHANGES = 8
_SAME_POWER_PU = 1e-7
_CHOOSING_SHARE = 0.5  # of the time left; the rest is for the nonlinear program under those integers
_WRITING = 2.5  # how long Pyomo takes to write the equations for a solver, against the time to build them
_ITERATION = re.compile(r"^ *(\d+)r? +(-?\d\.\d+e[+-]?\d+) +(\d\.\d+e[+-]?\d+) ", re.MULTILINE)  # in Ipopt's log


class IVR(Formulation):
    kind: ClassVar[str] = "ivr"
    writable: ClassVar[bool] = True

    def attach(self, block: pyo.Block, problem: Problem) -> Physics:
        return _IVRPhysics(block, problem, self.kind)


@dataclass(frozen=True)
class _Found:
    """One solved nonlinear program."""

    values: Sequence[tuple[Any, float]]  # of the model's variables
    merit: float  # the objective, with the price of what gives way
    bound: float
    states: ComplexArray
    weights: RealArray  # (quantities, periods)
    gives_way: bool
    loose_links: bool
    optimal: bool
    duals: Duals

    def load(self) -> None:
        for variable, value in self.values:
            variable.set_value(value, skip_validation=True)


class _IVRPhysics(ExplicitPhysics):
    refuses_cones = False
    _rounds = 0
    _proved_infeasible = False  # by the solver's last run, which else only failed

    def needs_guide(self) -> bool:
        return super().needs_guide() or bool(self.problem.chosen)

    @contextmanager
    def convex_part(self, model: pyo.Block) -> Iterator[bool]:
        hidden = beyond_convex(model)
        objectives = [(part, part.expr) for part in hidden if part.ctype is pyo.Objective]
        constraints = [part for part in hidden if part.ctype is pyo.Constraint]
        try:
            for objective, expression in objectives:
                repn = generate_standard_repn(expression, quadratic=False)
                objective.expr = pyo.quicksum(c * v for c, v in zip(repn.linear_coefs, repn.linear_vars, strict=True))
            for constraint in constraints:
                constraint.deactivate()
            yield not hidden
        finally:
            for objective, expression in objectives:
                objective.expr = expression
            for constraint in constraints:
                constraint.activate()

    def write(self, block: pyo.Block, start: Start) -> tuple[Any, Sequence[Any]]:
        equations = Equations(block, self.problem, self.circuits, self._points(start, start.point.flows))
        equations.add_limits(start.limits)
        block.chosen = pyo.ConstraintList()
        for position in self._positions():
            block.chosen.add(position == position.value)
        return equations.add_link, ()

    def optimise(self, model: pyo.Block, solver: Solver, start: Start) -> tuple[Solution, Start]:
        named = NamedSolver(solver.name or "pounce", solver.options)
        if not named.takes("nonlinear"):
            raise InputError(
                f'The ivr formulation is nonlinear, and the solver "{named.name}" is not. Leave the solver out, '
                'name one such as "ipopt", or use formulation="linear_iv".'
            )
        named.warn_of_unknown_limits(solver.time_limit_s is not None, solver.mip_gap is not None)
        crossed = crossed_bounds(start.compiled)
        if crossed:  # Pyomo's writer would stop at them
            raise ConflictError(crossed)
        self._named = named
        self._budget = Budget.of(solver, self.problem.default_gap)
        self._rounds = 0
        with fixed(self._positions()):
            found, gap = self._with_integers(model, solver, start)
        found.load()
        if start.guide is not None and self.problem.chosen:
            gap = max(gap, start.guide.mip_gap)
        points = replace(
            self._points(start, start.point.flows), voltages=found.states[: len(start.point.flows.voltages)]
        )
        solution = Solution(
            points=points,
            control_states=self.control_states(points),
            excess=start.limits.excess_of(found.states)[: len(self.problem.limits)],
            conflicts=broken_constraints(model) if found.loose_links else (),
            converged=found.optimal and (start.guide is None or start.guide.converged),
            mip_gap=gap,
            rounds=self._rounds,
            multipliers=Multipliers(start.limits.listed, found.weights, len(self.quantities)),
            own_flows=OwnFlows.of(self.problem.flow.feeder, found.states),
            duals=found.duals,
        )
        return solution, start

    def _positions(self) -> list[Any]:
        return list({id(v): v for choice in self.problem.chosen for v in choice.position}.values())

    def _points(self, start: Start, otherwise: OperatingPoints) -> OperatingPoints:
        """The exact power flow at the variables' values, where there is one."""
        points = start.plant.evaluate(_values(start)).flows
        return replace(points, voltages=np.where(np.isnan(points.voltages), otherwise.voltages, points.voltages))

    def _with_integers(self, model: pyo.Block, solver: Solver, start: Start) -> tuple[_Found, float]:
        program = start.compiled.program
        whole = [v for v in variables_of(model) if v.is_integer() and not v.fixed]
        if not whole or self._named.takes("nonlinear", integers=True):
            found = self._feasible(model, start, bool(whole))
            return found, relative_gap(found.merit, found.bound, program) if whole else 0.0
        with as_continuous(whole):
            relaxed = self._feasible(model, start)
        x, settled = self._whole_at_the_same_powers(start)
        start.compiled.load(x)
        _round(whole)
        nearest = replace(relaxed, values=[(variable, variable.value) for variable, _ in relaxed.values])
        with self.convex_part(model) as is_all:
            pass
        if settled and (is_all or not broken_constraints(model)):
            return nearest, 0.0

        # The guide's integers first. It sees only the convex constraints, so the nearest whole values come next.
        with portion(_CHOOSING_SHARE):
            guide = self.guide(model, solver)
        choices: list[_Found] = []
        for choice in range(1 if is_all else 2):
            if choice:
                nearest.load()
            _round(whole)
            try:
                with fixed(whole):
                    choices.append(self._feasible(model, start))
            except OutOfTimeError:
                if not choices:
                    raise
                choices = [replace(found, optimal=False) for found in choices]
            except (ConflictError, SolveError):
                if is_all or (choice and not choices):
                    if self._budget.is_timed and not guide.converged:  # the integers were chosen in a hurry
                        raise OutOfTimeError from None
                    raise
        best = min(choices, key=lambda found: found.merit)
        gap = relative_gap(best.merit, relaxed.merit, program)
        if not guide.converged and (best.gives_way or self._budget.is_timed):  # other integers may do better
            best = replace(best, optimal=False)
        return best, min(gap, guide.mip_gap) if is_all else gap

    def _whole_at_the_same_powers(self, start: Start) -> tuple[RealArray, bool]:
        """The relaxed solution with whole integers, and whether that came at no cost and left the network alone."""
        program = start.compiled.program
        relaxed = _values(start)
        x, unsettled = rounded(program, relaxed)
        if not unsettled.any():
            return x, True
        if unsettled[start.plant.columns].any():  # such as a load that is on or off
            return x, False
        held = np.append(start.plant.columns, start.compiled.columns(link.variable for link in self.links))
        try:
            answer = solve_mixed(replace(program.fixed(held, relaxed[held]), centre=relaxed), self._budget)
        except OutOfTimeError:
            raise
        except SolveError:  # held powers leave a program no interior, and this is only a short cut
            return x, False
        if answer is None or relative_gap(answer.objective, program.objective(relaxed), program) > 1e-7:
            return x, False
        return answer.x, True

    def _feasible(self, model: pyo.Block, start: Start, integers: bool = False) -> _Found:
        """What must give way does so only at a price that no saving outweighs."""
        first = [(v, v.value) for v in variables_of(model)]
        for loose in (False, True):
            found = self._with_true_laws(model, start, 1.0, loose, integers)
            if found is not None and found.gives_way:
                stiffer = self._with_true_laws(model, start, 100.0, loose, integers)
                found = stiffer or replace(found, optimal=False)
            if found is not None:
                found.load()
                return found
            if not loose and (conflicts := find_conflicts(start.compiled, Budget(1e-2))):
                raise ConflictError(conflicts)
            conflicts = broken_constraints(model)
            for variable, value in first:
                variable.set_value(value, skip_validation=True)
        with self.convex_part(model) as is_all:
            pass
        if conflicts and not is_all and self._proved_infeasible:
            raise ConflictError(conflicts)
        raise SolveError(f'The solver "{self._named.name}" found no solution. Try formulation="sequential".')

    def _with_true_laws(
        self, model: pyo.Block, start: Start, stiffness: float, loose: bool, integers: bool
    ) -> _Found | None:
        """A load's law has pieces, and the program holds one: solve again while a load ends up on another."""
        problem = self.problem
        points = self._points(start, start.point.flows)
        changes = np.zeros(problem.demand.shape, dtype=int)
        for _ in range(_MOST_LAW_CHANGES):
            assumed = load_ranges(problem, points.voltages)
            found = self._solve_once(model, start, points, changes > 1, stiffness, loose, integers)
            if found is None:
                return None
            voltages = found.states[: len(points.voltages)]
            loads = problem.flow.feeder.loads
            across_pu = load_magnitudes(problem, voltages)
            error = loads.drawn(problem.demand, across_pu)[0] - loads.drawn(problem.demand, across_pu, 0, assumed)[0]
            wrong = np.abs(error) > _SAME_POWER_PU
            if not wrong.any():
                return found
            changes = changes + wrong
            points = replace(points, voltages=voltages)
        return replace(found, optimal=False) if found else None

    def _solve_once(
        self,
        model: pyo.Block,
        start: Start,
        points: OperatingPoints,
        pinned: np.ndarray,
        stiffness: float,
        loose: bool,
        integers: bool,
    ) -> _Found | None:
        program = start.compiled.program
        limits = start.limits
        periods = self.problem.periods
        variables = list(variables_of(model))
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        wants_duals = self.attempt.wants_duals and not integers
        constraints = list(model.component_data_objects(pyo.Constraint, active=True)) if wants_duals else []
        block = self.block.nonlinear_program = pyo.Block()
        started = time.monotonic()
        try:
            equations = Equations(block, self.problem, self.circuits, points)
            equations.pin_loads(pinned)
            block.slack = pyo.Var(range(len(limits.families)), periods, bounds=(0, None), initialize=0)
            block.loose = pyo.Var(range(len(self.links) * loose), (-1, 1), bounds=(0, None), initialize=0)
            limit_rows = equations.add_limits(limits, block.slack)
            link_rows = [
                equations.add_link(link, block.loose[k, 1] - block.loose[k, -1] if loose else 0.0)
                for k, link in enumerate(self.links)
            ]
            prices = (stiffness * self.penalties(start, for_holds=10.0)).tolist()
            penalty = sum(prices[family] * slack for (family, _), slack in block.slack.items())
            penalty += stiffness * PENALTY * program.cost_scale * sum(block.loose.values())
            block.merit = pyo.Objective(expr=int(objective.sense) * objective.expr + penalty)
            objective.deactivate()
            budget = self._solvers_budget(_WRITING * (time.monotonic() - started), integers)
            with with_suffixes(model, scaling_factors(start, block), duals=not integers) as duals:
                tuned = self._named.family in ("pounce", "ipopt")
                outcome = self._named.run(model, budget, _INTERIOR_POINT if tuned else {}, _report_iteration)
            self._rounds += 1
            self._proved_infeasible = outcome.status == "infeasible"
            _log.debug("ivr: %s, merit %s", outcome.message, pyo.value(block.merit, exception=False))
            if outcome.status != "optimal" and (outcome.status != "stopped" or broken_constraints(model, 1e-6)):
                if not budget.seconds_left:
                    raise OutOfTimeError(
                        f'The solver "{self._named.name}" found no feasible point within time_limit_s.'
                    )
                return None

            states = equations.states()
            weights = np.zeros((limits.quantities.count, len(periods)))
            values = limits.quantities.of(states)
            for link, row in zip(self.links, link_rows, strict=True):
                weights[link.number, link.period] = -duals.get(row, 0.0) / link.size
                if not link.variable.fixed:
                    link.variable.set_value(float(values[link.number, link.period]), skip_validation=True)
            for k, t, row in limit_rows:
                if (dual := -duals.get(row, 0.0)) > 1e-5 * program.cost_scale:
                    np.add.at(weights[:, t], limits.at[k], dual * limits.weights[k])
            loosest, slackest = (
                max((v.value for v in part.values()), default=0) for part in (block.loose, block.slack)
            )
            return _Found(
                values=[(variable, variable.value) for variable in variables],
                merit=pyo.value(block.merit, exception=False) or 0.0,
                bound=outcome.bound,
                states=states,
                weights=weights,
                gives_way=max(loosest, slackest) > TOLERANCE_PU,
                loose_links=loosest > TOLERANCE_PU,
                optimal=outcome.status == "optimal",
                duals=[(constraint, duals.get(constraint, 0.0)) for constraint in constraints],
            )
        finally:
            objective.activate()
            self.block.del_component(block)

    def _solvers_budget(self, writing_s: float, integers: bool) -> Budget:
        """Pyomo's writer cannot be stopped, so it starts only if it will end in time."""
        if seconds_to_cutoff() < writing_s:
            raise OutOfTimeError(
                'The ivr model is too large to solve within time_limit_s. Raise that, or use formulation="sequential".'
            )
        return self._budget if integers else self._budget.until_cutoff(writing_s)


def _report_iteration(printed: str) -> None:
    for number, objective, violation in _ITERATION.findall(printed):
        report_round(int(number), float(objective), float(violation))


def _values(start: Start) -> RealArray:
    return np.array([0.0 if v is None else v.value or 0.0 for v in start.compiled.variables])


def _round(variables: Sequence[Any]) -> None:
    for variable in variables:
        variable.set_value(round(variable.value or 0), skip_validation=True)
