"""What happens around every formulation's search, so that the model is solved as it is written."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import pyomo.core as pyo
from pyomo.core.expr.visitor import identify_variables

from ..errors import EmsWarning, SolveError
from ..solvers.audit import Audit
from ..solvers.compiler import BeyondConvexError, beyond_convex
from ..solvers.conflicts import Conflict
from ..solvers.domains import is_irregular
from ..solvers.options import Budget, OutOfTimeError, Solver
from ..solvers.rewriting import Rewriting
from ..solvers.stamps import StampedVariables
from ..solvers.vetting import booleans_of, variables_of
from .base import ConflictError, Physics, Problem, Solution
from .extents import Attempt, Linked, extent_of, size_of

TOLERANCE_PU = 2e-6

Outcome = TypeVar("Outcome")


def keeps_limits(solution: Solution) -> bool:
    return solution.excess.max(initial=0) <= 2 * TOLERANCE_PU and not solution.conflicts


class CheckedPhysics(Physics):
    """No solution leaves it without conflicts unless the model's Pyomo components hold at the variables' values."""

    refuses_cones: ClassVar[bool] = True  # as they are written, so that they need to be looked for only then
    problem: Problem

    @abstractmethod
    def search(
        self, model: pyo.Block, solver: Solver, before: Solution | None, shift: int, attempt: Attempt
    ) -> Solution:
        """As `solve`, for a model that has been rewritten and whose solution will be checked."""

    @abstractmethod
    def linked(self) -> Linked:
        """The variables that `express` has given out."""

    def solve(self, model: pyo.Block, solver: Solver, before: Solution | None, shift: int) -> Solution:
        with self._as_built():
            suffixes = list(model.component_objects(pyo.Suffix, active=True))
        wants_duals = any(suffix.local_name == "dual" for suffix in suffixes)
        for suffix in filter(_is_imported, suffixes):
            suffix.clear()
        solve = partial(self._attempt, model, solver, before, shift)
        bold = Attempt(bold=True, wants_duals=wants_duals)
        try:
            solution = solve(bold)
        except OutOfTimeError:
            raise
        except (SolveError, ConflictError):
            if not bold.guessed:
                raise
            solution = solve(Attempt(wants_duals=wants_duals))
        else:
            if bold.guessed and not (keeps_limits(solution) and solution.converged) and Budget.of(solver).seconds_left:
                solution = solve(Attempt(wants_duals=wants_duals))
        _fill_suffixes(model, suffixes, solution)
        return replace(solution, duals=())

    def on_rewritten(self, model: pyo.Block, work: Callable[[Rewriting], Outcome]) -> Outcome:
        """Do the work while linear rules stand for the model's irregular domains and its cones."""
        with Rewriting(model, self._range_finder(), self.problem.reach_kw) as rewriting:
            with self._as_built():
                irregular = [variable for variable in variables_of(model) if is_irregular(variable)]
                booleans = list(booleans_of(model))
            for boolean in booleans:
                rewriting.follow_fixed(boolean)
            for variable in irregular:
                if not variable.fixed:
                    rewriting.hold_in_domain(variable)
            if not self.refuses_cones:
                self._rewrite_cones(model, rewriting)
            try:
                try:
                    return work(rewriting)
                except BeyondConvexError:
                    if not self._rewrite_cones(model, rewriting):
                        raise
                return work(rewriting)
            except ConflictError as error:
                raise ConflictError(rewriting.conflicts_as_written(error.conflicts)) from None

    def _attempt(
        self, model: pyo.Block, solver: Solver, before: Solution | None, shift: int, attempt: Attempt
    ) -> Solution:
        def search(rewriting: Rewriting) -> Solution:
            found = self.search(model, solver, before, shift, attempt)
            conflicts = rewriting.conflicts_as_written(found.conflicts)
            return replace(found, conflicts=conflicts, duals=rewriting.duals_as_written(found.duals))

        solution = self.on_rewritten(model, search)
        broken = [] if solution.conflicts else self._audit(model)
        if not broken:
            return solution
        # The search took the point for feasible, so it has not shown that no other is. A fixed value needs no search.
        is_proven = all(each.component.ctype is pyo.Var and each.component.fixed for each in broken)
        return replace(solution, conflicts=broken, converged=solution.converged and is_proven)

    def _audit(self, model: pyo.Block) -> list[Conflict]:
        problem = self.problem
        sizes = {id(variable): size_of(quantity, problem) for variable, quantity in self.linked()}
        for over_time in (*problem.p_kw, *problem.q_kvar):
            if not isinstance(over_time, StampedVariables) or over_time.built:
                sizes |= dict.fromkeys(map(id, over_time), problem.reach_kw)
        with self._as_built() as totals:
            values = {key: self._stamped_total(name) for key, name in totals.items()}
            conflicts = Audit(sizes, problem.reach_kw, values).conflicts(model, list(variables_of(model)))
            _update_booleans(model)
        return conflicts

    def _stamped_total(self, name: str) -> float:
        assert self.problem.stamped is not None
        return sum(float(stamp.expression(name)[:, ~stamp.built].sum()) for stamp in self.problem.stamped.stamps)

    def _rewrite_cones(self, model: pyo.Block, rewriting: Rewriting) -> bool:
        """Whether there were any."""
        with self._as_built() as totals:
            parts = beyond_convex(model)
            has_totals = any(id(variable) in totals for part in parts for variable in identify_variables(part.expr))
        if has_totals and self.problem.stamped is not None:
            self.problem.stamped.build_all()
        taken = [part for part in parts if rewriting.take_as_cone(part)]
        return bool(taken)

    def _range_finder(self) -> Callable[[Any], tuple[float, float]]:
        quantities = {id(variable): quantity for variable, quantity in self.linked()}

        def range_of(variable: Any) -> tuple[float, float]:
            if id(variable) in quantities:
                return extent_of(quantities[id(variable)], self.problem)
            lower, upper = variable.bounds
            return -math.inf if lower is None else lower, math.inf if upper is None else upper

        return range_of

    @contextmanager
    def _as_built(self) -> Iterator[Mapping[int, str]]:
        stamped = self.problem.stamped
        with nullcontext({}) if stamped is None else stamped.as_built() as totals:
            yield totals


def _update_booleans(model: pyo.Block) -> None:
    for boolean in booleans_of(model):
        binary = boolean.get_associated_binary()
        if binary is not None and binary.value is not None and not boolean.fixed:
            boolean.set_value(binary.value > 0.5)


def _is_imported(suffix: Any) -> bool:
    return bool(suffix.import_enabled() or suffix.local_name == "dual")


def _fill_suffixes(model: pyo.Block, suffixes: Sequence[Any], solution: Solution) -> None:
    """A `dual` gets the constraints within its block, and for each the objective's change per unit of its bound."""
    for suffix in filter(_is_imported, suffixes):
        if suffix.local_name == "dual":
            block = suffix.parent_block()
            inside = set(map(id, block.component_data_objects(pyo.Constraint, active=True)))
            sense = int(next(model.component_data_objects(pyo.Objective, active=True)).sense)
            suffix.clear()
            suffix.update((row, sense * dual + 0.0) for row, dual in solution.duals if id(row) in inside)
        if not len(suffix):
            warnings.warn(
                f'The suffix "{suffix.name}" stays empty. Only "dual" is filled, and not when a named solver takes '
                "the integers of ivr.",
                EmsWarning,
                stacklevel=2,
            )
