"""A linear formulation applied to one window."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ...errors import SolveError
from ...solvers.delegation import delegating
from ...solvers.options import Budget, Solver
from ..base import ConflictError, Multipliers, Problem, Solution
from ..explicit import TOLERANCE_PU, ExplicitPhysics, Start, broken_constraints, fixed
from .equations import Equations
from .network import LinearFormulation, LinearNetwork
from .search import LazySearch


class LinearPhysics(ExplicitPhysics):
    def __init__(self, block: pyo.Block, problem: Problem, formulation: LinearFormulation) -> None:
        super().__init__(block, problem, formulation.kind)
        self._formulation = formulation

    def write(self, block: pyo.Block, start: Start) -> tuple[Any, Sequence[Any]]:
        equations = Equations(block, LinearNetwork(self._formulation, start, self.circuits))
        return equations.add_link, equations.replaced

    def optimise(self, model: pyo.Block, solver: Solver, start: Start) -> tuple[Solution, Start]:
        problem, rounds = self.problem, 0
        budget = Budget.of(solver, problem.default_gap)
        with delegating(solver):
            for done in range(1, self._formulation.most_passes + 1):
                network = LinearNetwork(self._formulation, start, self.circuits)
                # A linear program leaps between corners, so each further pass may move half as far, if that will do.
                for reach in (0.5 ** (done - 1), np.inf) if done > 1 else (np.inf,):
                    search = LazySearch(network, self.links, self.penalties(start, for_holds=0.1), budget, reach)
                    found = search.solve()
                    rounds += search.rounds
                    if found.excess[: len(problem.limits)].max(initial=0) <= TOLERANCE_PU and not found.loose_links:
                        break
                start.compiled.load(found.x)
                point = start.plant.evaluate(found.x, start.point)
                if done == self._formulation.most_passes or len(point.flows.diverged) or not budget.seconds_left:
                    break
                start = self.start_at(model, start.guide)
        for link, value in zip(
            self.links, found.x[start.compiled.columns(k.variable for k in self.links)], strict=True
        ):
            link.variable.set_value(float(value), skip_validation=True)
        if self._formulation.correct:
            return self._corrected(model, solver, start, found.x, found.mip_gap), start

        voltages, own = network.seen(found.solved)
        points = replace(point.flows, voltages=voltages)
        multipliers = Multipliers(start.limits.listed, found.weights, len(self.quantities), points=start.point.flows)
        solution = Solution(
            points=points,
            control_states=self.control_states(points),
            excess=found.excess[: len(problem.limits)],
            conflicts=broken_constraints(model) if found.loose_links else (),
            converged=found.mip_gap <= max(budget.mip_gap, 1e-7) or bool(budget.seconds_left),
            mip_gap=found.mip_gap,
            rounds=rounds,
            # Prices come from the power flow's derivatives, which a lossless model does not share.
            multipliers=None if self._formulation.lossless else multipliers,
            own=own,
        )
        return solution, start

    def _corrected(self, model: pyo.Block, solver: Solver, start: Start, x: np.ndarray, gap: float) -> Solution:
        """The exact optimum under the linear model's integer decisions, or under any if those break a limit."""
        decisions = [start.compiled.variables[k] for k in np.flatnonzero(start.compiled.program.integer)]
        if decisions:
            try:
                with fixed(decisions):
                    solution = self.guide(model, solver)
                if solution.excess.max(initial=0) <= 2 * TOLERANCE_PU and not solution.conflicts:
                    return replace(solution, mip_gap=max(gap, solution.mip_gap))
            except (ConflictError, SolveError):
                start.compiled.load(x)
        return self.guide(model, solver)
