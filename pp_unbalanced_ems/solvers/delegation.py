"""Hands programs to the solver that the user named, in place of the built-in ones."""

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo
import scipy.sparse as sp
from pyomo.core.expr import LinearExpression

from ..errors import EmsWarning, SolveError
from .named import NamedSolver
from .options import Budget, OutOfTimeError, Solver, check_time
from .program import Answer, Program, row_sizes

_FEASIBLE = 1e-5  # of a row's typical size
_HANDOVER = 4.0  # how long Pyomo takes to pass a model to a solver, against the time to build it


class Delegate:
    def __init__(self, solver: Solver) -> None:
        assert solver.name is not None
        self.solver = NamedSolver(solver.name, solver.options)
        self.used = False
        self.solver.warn_of_unknown_limits(solver.time_limit_s is not None, solver.mip_gap is not None)

    def solve(self, program: Program, budget: Budget | None = None) -> Answer | None:
        """None if it is infeasible. Without a `budget` the integers are relaxed."""
        self.used = True
        if (program.lower > program.upper + 1e-7 * program.scale).any():
            return None
        integer = program.integer & (budget is not None)
        scale = np.where(integer, 1.0, program.scale)
        row_scale = row_sizes(program.rows, scale)
        cost_scale = program.cost_scale / 100
        started = time.monotonic()
        model = _as_pyomo(program, integer, scale, row_scale, cost_scale)
        handover_s = _HANDOVER * (time.monotonic() - started)
        check_time(-handover_s)  # it cannot be stopped
        if not integer.any():
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        # Half a continuous solve is of no use, and a search that has no time left still owes a first choice.
        if budget is None or not integer.any():
            budget = (budget or Budget(0.0)).until_cutoff(handover_s)
        elif budget.seconds_left > handover_s:
            budget = replace(budget, deadline=budget.deadline - handover_s)
        else:
            budget = budget.until_cutoff(handover_s).portion(0.5)
        outcome = self.solver.run(model, budget)
        if outcome.status == "infeasible":
            return None
        x = np.clip(np.array([variable.value for variable in model.x.values()]) * scale, program.lower, program.upper)
        x[integer] = np.round(x[integer])
        activity = program.rows @ x
        missed = (np.maximum(activity - program.row_upper, program.row_lower - activity) / row_scale).max(initial=0)
        if outcome.status == "failed" or (outcome.status == "stopped" and (missed > _FEASIBLE or not integer.any())):
            if not budget.seconds_left:
                raise OutOfTimeError
            raise SolveError(f'The solver "{self.solver.name}" found no solution: {outcome.message}.')
        duals = np.zeros(len(row_scale))
        objective = program.objective(x)
        if not integer.any():
            duals[list(model.rows)] = [-model.dual.get(row, 0.0) for row in model.rows.values()]
        bound = outcome.bound * cost_scale
        if outcome.status == "optimal" and not np.isfinite(bound):
            bound = objective - budget.mip_gap * abs(objective)
        return Answer(x, duals * cost_scale / row_scale, objective, min(bound, objective))


_current: ContextVar[Delegate | None] = ContextVar("delegate", default=None)


@contextmanager
def delegating(solver: Solver) -> Iterator[None]:
    """Within it, every program that the named solver can take goes to that solver."""
    delegate = None if solver.name is None else Delegate(solver)
    token = _current.set(delegate)
    try:
        yield
    finally:
        _current.reset(token)
    if delegate is not None and not delegate.used:
        warnings.warn(
            f'The solver "{solver.name}" takes linear problems only, and all of this model\'s were quadratic: the '
            'built-in solver took them. With formulation="linear_iv" and linear costs they are linear.',
            EmsWarning,
            stacklevel=3,
        )


def is_delegating() -> bool:
    return _current.get() is not None


def delegate_for(program: Program, integers: bool) -> Delegate | None:
    delegate = _current.get()
    if delegate is None:
        return None
    curved = program.curvature.any() or len(program.cone_upper) or any(bowl.matrix.any() for bowl in program.bowls)
    return delegate if delegate.solver.takes("quadratic" if curved else "linear", integers) else None


def linear_expressions(matrix: sp.csr_array, variables: Sequence[Any]) -> list[Any]:
    """One for each row. A column beyond the variables holds the constants."""
    columns = matrix.indices.tolist()
    entries = matrix.data.tolist()
    starts = matrix.indptr.tolist()
    count = len(variables)
    expressions = []
    for first, end in pairwise(starts):
        used = [k for k in range(first, end) if columns[k] < count and entries[k]]
        constant = sum(entries[k] for k in range(first, end) if columns[k] == count)
        terms = {"linear_coefs": [entries[k] for k in used], "linear_vars": [variables[columns[k]] for k in used]}
        expressions.append(LinearExpression(constant=constant, **terms))
    return expressions


def _as_pyomo(program: Program, integer: np.ndarray, scale: Any, row_scale: Any, cost_scale: float) -> Any:
    """In variables, rows and costs near one."""
    program = replace(program, upper=np.maximum(program.lower, program.upper))
    model = pyo.ConcreteModel()
    stretch = sp.diags_array(scale)
    start = np.clip(np.where(integer, np.round(program.centre), program.centre), program.lower, program.upper) / scale
    model.x = pyo.Var(
        range(len(scale)),
        within=lambda _, k: pyo.Integers if integer[k] else pyo.Reals,
        bounds=lambda _, k: (float(program.lower[k] / scale[k]), float(program.upper[k] / scale[k])),
        initialize=lambda _, k: float(start[k]),
    )
    x = list(model.x.values())
    bodies = linear_expressions((sp.diags_array(1 / row_scale) @ program.rows @ stretch).tocsr(), x)
    lower = (program.row_lower / row_scale).tolist()
    upper = (program.row_upper / row_scale).tolist()
    rows = {
        k: body == upper[k] if lower[k] == upper[k] else (lower[k], body, upper[k])
        for k, body in enumerate(bodies)
        if np.isfinite([lower[k], upper[k]]).any()
    }
    model.rows = pyo.Constraint(list(rows), rule=rows)

    check_time()
    sizes = row_sizes(program.cone_squares, scale**2)
    shrink = sp.diags_array(1 / sizes)
    squares = (shrink @ program.cone_squares @ stretch @ stretch).tocoo()
    cones = linear_expressions((shrink @ program.cone_rows @ stretch).tocsr(), x)
    for k, column, entry in zip(squares.row.tolist(), squares.col.tolist(), squares.data.tolist(), strict=True):
        cones[k] = cones[k] + entry * x[column] ** 2
    model.cones = pyo.Constraint(range(len(cones)), rule=lambda _, k: cones[k] <= program.cone_upper[k] / sizes[k])

    cost = program.cost.copy()
    offset = program.offset
    bends = [program.curvature[k] * scale[k] ** 2 / 2 * x[k] ** 2 for k in np.flatnonzero(program.curvature)]
    for bowl in program.bowls:
        check_time()
        centre = program.centre[bowl.columns]
        sizes = scale[bowl.columns]
        cost[bowl.columns] -= bowl.matrix @ centre
        offset += centre @ bowl.matrix @ centre / 2
        half = sp.coo_array((np.triu(bowl.matrix) - np.diag(bowl.matrix.diagonal()) / 2) * np.outer(sizes, sizes))
        pairs = zip(half.data.tolist(), bowl.columns[half.row], bowl.columns[half.col], strict=True)
        bends += [entry * x[first] * x[second] for entry, first, second in pairs]
    slope = linear_expressions(sp.csr_array(np.append(cost * scale, offset)[None]), x)[0]
    model.objective = pyo.Objective(expr=(slope + pyo.quicksum(bends)) / cost_scale)
    return model
