"""A linear formulation applied to one window."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ...errors import EmsWarning, SolveError
from ...feeder.limits import LimitSet
from ...feeder.quantities import Power
from ...solvers.delegation import delegating
from ...solvers.options import Budget, OutOfTimeError, Solver
from ...solvers.program import row_sizes
from ..base import ConflictError, Multipliers, Physics, Problem, Solution
from ..checked import TOLERANCE_PU, keeps_limits
from ..explicit import ExplicitPhysics, Start, broken_constraints, fixed
from ..sequential.plant import Point
from .equations import Equations
from .network import Linearisation, LinearNetwork
from .search import Found, LazySearch

_SHARE_BEFORE_CORRECTING = 0.6  # of the time left
_FIT_SHARE = 0.2  # of the aim: so much of a magnitude's error is its fit's, which no pass removes
_POWER_TOLERANCE = 2e-6  # of a row's typical size, for a limit on a power in the network


class LinearPhysics(ExplicitPhysics):
    def __init__(self, block: pyo.Block, problem: Problem, formulation: Linearisation) -> None:
        super().__init__(block, problem, formulation.kind)
        self._formulation = formulation
        self._rounds = 0

    def write(self, block: pyo.Block, start: Start) -> tuple[Any, Sequence[Any]]:
        # A solve switches off no constraint that was on before it.
        replaceable = None if self._written is None else self._written.replaced
        equations = Equations(block, LinearNetwork(self._formulation, start, self.circuits), replaceable)
        return equations.add_link, equations.replaced

    def optimise(self, model: pyo.Block, solver: Solver, start: Start) -> tuple[Solution, Start]:
        problem = self.problem
        self._rounds = 0
        budget = Budget.of(solver, problem.default_gap)
        if self._formulation.correct:
            budget = budget.portion(_SHARE_BEFORE_CORRECTING)
        with delegating(solver):
            network, found, point, hurried = self._passes(model, start, budget)
        start = network.start
        start.compiled.load(found.x)
        for link, value in zip(
            self.links, found.x[start.compiled.columns(k.variable for k in self.links)], strict=True
        ):
            link.variable.set_value(float(value), skip_validation=True)
        converged = not hurried and self._has_converged(found, budget, start)
        if self._formulation.correct:
            exact = self._corrected(model, solver, start, found.x, found.mip_gap)
            return replace(exact, converged=exact.converged and (converged or not budget.is_timed)), start

        voltages, flows = network.seen(found.solved)
        points = replace(point.flows, voltages=voltages)
        multipliers = Multipliers(start.limits.listed, found.weights, len(self.quantities), points=start.point.flows)
        solution = Solution(
            points=points,
            control_states=self.control_states(points),
            excess=found.excess[: len(problem.limits)],
            conflicts=broken_constraints(model) if found.loose_links else (),
            converged=converged,
            mip_gap=found.mip_gap,
            rounds=self._rounds,
            # Prices come from the power flow's derivatives, which a lossless model does not share.
            multipliers=None if self._formulation.lossless else multipliers,
            own_flows=flows,
            duals=found.duals() if self.attempt.wants_duals else (),
        )
        return solution, start

    def _passes(self, model: pyo.Block, start: Start, budget: Budget) -> tuple[LinearNetwork, Found, Point, bool]:
        """The last pass, the exact power flow of its schedule, and whether the time ran out before the passes."""
        network, found = self._one_pass(start, budget, 0)
        point = start.plant.evaluate(found.x, start.point)
        for done in range(1, self._formulation.most_passes):
            if len(point.flows.diverged) or self._is_near_enough(network, found, point):
                return network, found, point, False
            if not budget.seconds_left:
                return network, found, point, True
            network.start.compiled.load(found.x)
            try:
                network, found = self._one_pass(self.start_at(model, start.guide), budget, done)
            except OutOfTimeError:
                return network, found, point, True
            point = network.start.plant.evaluate(found.x, network.start.point)
        aim_pu = self._formulation.aim_pu
        if aim_pu is not None and not network.voltage_error_pu(found.solved, point.flows) <= aim_pu:
            warnings.warn(
                f"After {self._formulation.most_passes} passes the {self.kind} formulation is still more than "
                f"{aim_pu:.2g} pu from the power flow. Set correct = true for an exact schedule.",
                EmsWarning,
                stacklevel=1,
            )
        return network, found, point, False

    def _is_near_enough(self, network: LinearNetwork, found: Found, point: Point) -> bool:
        """Whether the model is within its aim of the power flow, and the limits that it keeps hold there too."""
        aim_pu = self._formulation.aim_pu
        if aim_pu is None or network.voltage_error_pu(found.solved, point.flows) > aim_pu:
            return False
        if not self._is_feasible(found):
            return True
        given = LimitSet(self.problem.flow.feeder, self.problem.limits)
        states = self.problem.flow.states(point.flows.voltages, point.flows.settings)
        if given.excess_of(states).max(initial=0) > 2 * TOLERANCE_PU:
            return False
        program = network.start.compiled.program
        columns = network.start.compiled.columns(link.variable for link in self.links)
        exact = np.array([point.values[link.number, link.period] for link in self.links])
        is_fitted = np.array([not isinstance(link.quantity, Power) for link in self.links])
        fit_error = _FIT_SHARE * aim_pu * np.abs(exact) * is_fitted
        x = found.x.copy()
        x[columns] = x[columns].clip(exact - fit_error, exact + fit_error)
        activity = program.rows @ x
        missed = np.maximum(activity - program.row_upper, program.row_lower - activity)
        return bool((missed <= _POWER_TOLERANCE * row_sizes(program.rows, program.scale)).all())

    def _one_pass(self, start: Start, budget: Budget, passes_before: int) -> tuple[LinearNetwork, Found]:
        network = LinearNetwork(self._formulation, start, self.circuits)
        if passes_before and self._formulation.aim_pu is not None:
            network.allow_for_misreading(len(self.problem.limits))
        # A linear program leaps between corners, so each further pass may move half as far, if that will do.
        for reach in (0.5**passes_before, np.inf) if passes_before else (np.inf,):
            search = LazySearch(network, self.links, self.penalties(start, for_holds=0.1), budget, reach)
            found = search.solve()
            self._rounds += search.rounds
            if self._is_feasible(found):
                break
        return network, found

    def _is_feasible(self, found: Found) -> bool:
        return found.excess[: len(self.problem.limits)].max(initial=0) <= TOLERANCE_PU and not found.loose_links

    def _has_converged(self, found: Found, budget: Budget, start: Start) -> bool:
        """A violation is the least only if the integers, and the controls' decisions, were searched to the end."""
        within_gap = found.mip_gap <= 1.01 * budget.mip_gap + 1e-6  # with room for the convex solver's tolerance
        if self._is_feasible(found):
            return within_gap or not budget.is_timed
        return within_gap and (start.guide is None or start.guide.converged)

    def _corrected(self, model: pyo.Block, solver: Solver, start: Start, x: np.ndarray, gap: float) -> Solution:
        """The exact optimum under the linear model's integer decisions, or under any if those break a limit."""
        decisions = [start.compiled.variables[k] for k in np.flatnonzero(start.compiled.program.integer)]
        if decisions:
            try:
                with fixed(decisions):
                    solution = self.guide(model, solver)
                if keeps_limits(solution):
                    return replace(solution, mip_gap=max(gap, solution.mip_gap))
            except (ConflictError, SolveError):
                start.compiled.load(x)
        return self.guide(model, solver)


class LinearFormulation(Linearisation):
    def attach(self, block: pyo.Block, problem: Problem) -> Physics:
        return LinearPhysics(block, problem, self)
