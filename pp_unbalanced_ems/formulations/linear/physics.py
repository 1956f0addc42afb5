"""A linear formulation applied to one window."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ...errors import SolveError
from ...solvers.delegation import delegating
from ...solvers.options import Budget, OutOfTimeError, Solver
from ..base import ConflictError, Multipliers, Problem, Solution
from ..checked import TOLERANCE_PU, keeps_limits
from ..explicit import ExplicitPhysics, Start, broken_constraints, fixed
from .equations import Equations
from .network import LinearFormulation, LinearNetwork
from .search import Found, LazySearch

_SHARE_BEFORE_CORRECTING = 0.6  # of the time left


class LinearPhysics(ExplicitPhysics):
    def __init__(self, block: pyo.Block, problem: Problem, formulation: LinearFormulation) -> None:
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
            network, found = self._one_pass(start, budget, 0)
            point = start.plant.evaluate(found.x, start.point)
            hurried = False
            for done in range(1, self._formulation.most_passes):
                if len(point.flows.diverged) or (hurried := not budget.seconds_left):
                    break
                start.compiled.load(found.x)
                try:
                    network, found = self._one_pass(self.start_at(model, start.guide), budget, done)
                except OutOfTimeError:
                    hurried = True
                    break
                start = network.start
                point = start.plant.evaluate(found.x, start.point)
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
            own=flows,
            duals=found.duals() if self.attempt.wants_duals else (),
        )
        return solution, start

    def _one_pass(self, start: Start, budget: Budget, passes_before: int) -> tuple[LinearNetwork, Found]:
        network = LinearNetwork(self._formulation, start, self.circuits)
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
