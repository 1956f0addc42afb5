"""Finds the constraints to blame when a program is infeasible."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .compiler import Compiled
from .mixed import solve_mixed
from .options import Budget, check_time
from .program import row_sizes


@dataclass(frozen=True)
class Conflict:
    component: Any  # a Pyomo constraint or variable
    amount: float  # by how much it is missed at best, in its own unit


def crossed_bounds(compiled: Compiled) -> list[Conflict]:
    program = compiled.program
    crossed = np.flatnonzero(program.lower - program.upper > 1e-6 * program.scale)
    return [Conflict(compiled.variables[k], float(program.lower[k] - program.upper[k])) for k in crossed]


def find_conflicts(compiled: Compiled, budget: Budget) -> list[Conflict]:
    """The fewest constraints that must give way, worst first. Equations, which mostly are physics, give way last."""
    program = compiled.program
    crossed = crossed_bounds(compiled)
    if crossed:
        return crossed
    count = len(program.row_lower)
    sizes = row_sizes(program.rows, program.scale)
    entries = np.diff(program.rows.indptr)
    # A row on one variable is a plain demand, such as a final charge; one that joins several is a rule.
    weights = np.where(entries <= 1, 1.0, np.where(program.row_lower == program.row_upper, 1e3, 30.0)) / sizes
    zeros = np.zeros(len(program.cost))
    elastic = replace(program, cost=zeros, curvature=zeros, offset=0.0, cost_scale=1.0)
    elastic = elastic.with_variables(np.tile(weights, 2), np.tile(sizes, 2))
    unit = sp.eye_array(count)
    answer = solve_mixed(replace(elastic, rows=sp.hstack([program.rows, unit, -unit], format="csr")), budget)
    check_time()  # a search that was cut short blames constraints that could hold
    if answer is None:
        nearest = np.clip(0.0, program.lower, program.upper)
        excess = program.cone_squares @ nearest**2 + program.cone_rows @ nearest - program.cone_upper
        return [Conflict(compiled.cones[k], np.nan) for k in np.argsort(-excess) if excess[k] > 0]
    missed = answer.x[len(zeros) :].reshape(2, count).sum(axis=0)
    worst_first = np.argsort(-missed / sizes)
    return [Conflict(compiled.constraints[k], float(missed[k])) for k in worst_first if missed[k] > 1e-6 * sizes[k]]
