"""The duals of a program's constraints at a solution, whichever method found it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo
import scipy.sparse as sp

from ..feeder.arrays import RealArray
from .compiler import Compiled
from .highs import solve_by_highs
from .options import Budget, untimed
from .program import Program, row_sizes

Duals = Sequence[tuple[Any, float]]  # each constraint, and the rise of the minimised cost as its bound rises by one

_BINDING = 1e-4  # of a row's or a variable's typical size
_STEP = 1e-2  # of a variable's typical size


def duals_at(program: Program, x: RealArray, further_cost: RealArray | float = 0.0) -> tuple[RealArray, RealArray]:
    """Of the rows and of the cones, as `Answer.duals` has them, with the integers as they are.

    They are those of the linear program in a short step from x, under the constraints that bind there.
    """
    tangents = sp.csr_array(program.cone_squares @ sp.diags_array(2 * x) + program.cone_rows)
    rows = sp.vstack([program.rows, tangents], format="csr")
    activity = program.rows @ x
    above_lower = np.append(activity - program.row_lower, np.full(tangents.shape[0], np.inf))
    in_cones = program.cone_upper - program.cone_squares @ x**2 - program.cone_rows @ x
    below_upper = np.append(program.row_upper - activity, in_cones)
    near = _BINDING * row_sizes(rows, program.scale * ~program.integer)
    step = _STEP * program.scale * ~program.integer
    none = sp.csr_array((0, len(x)))
    linear = replace(
        program,
        cost=program.cost + program.curvature * x + further_cost,
        curvature=np.zeros(len(x)),
        offset=0.0,
        lower=np.where(x - program.lower < _BINDING * program.scale, 0.0, -step),
        upper=np.where(program.upper - x < _BINDING * program.scale, 0.0, step),
        integer=np.zeros(len(x), dtype=bool),
        centre=np.zeros(len(x)),
        rows=rows,
        row_lower=np.where(above_lower < near, 0.0, -np.inf),
        row_upper=np.where(below_upper < near, 0.0, np.inf),
        cone_squares=none,
        cone_rows=none,
        cone_upper=np.zeros(0),
    )
    with untimed():
        answer = solve_by_highs(linear, Budget(0.0))
    assert answer is not None  # no step at all is feasible
    return answer.duals[: len(activity)], answer.duals[len(activity) :]


def by_constraint(compiled: Compiled, of_rows: RealArray, of_cones: RealArray) -> Duals:
    """The rows that define a cone's or the objective's squares are the compiler's, and are left out."""
    owners = list(compiled.constraints)
    duals = {
        id(owner): (owner, -dual)
        for owner, dual in zip(owners, of_rows[: len(owners)].tolist(), strict=True)
        if owner.ctype is pyo.Constraint
    }
    for cone, dual in zip(compiled.cones, of_cones.tolist(), strict=True):
        duals[id(cone)] = (cone, -dual if cone.has_ub() else dual)
    return list(duals.values())
