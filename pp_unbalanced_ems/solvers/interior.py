"""Mehrotra's predictor-corrector method, on the period structure that a general solver does not use.

It proves nothing about a program that it cannot solve: that one goes to Clarabel.
"""

import numpy as np

from ..feeder.arrays import RealArray
from .bordered import Bordered, newton_system
from .constraints import Constraints
from .newton_system import UnsuitableError
from .options import check_time
from .program import Program

_MOST_STEPS = 45
_PRIMAL_TOLERANCE = 1e-9
_DUAL_TOLERANCE = 1e-8
_GAP_TOLERANCE = 1e-8  # for each period
_SOFTNESS = 1e-11  # keeps the weight of a binding row finite
_FIRST_SLACK = 0.2
_FIRST_PRODUCT = 3e-3


def solve_interior(program: Program) -> tuple[RealArray, RealArray] | None:
    """The solution of a reduced program and its rows' duals; None if this method does not reach it."""
    constraints = Constraints(program)
    if not constraints.inequalities:
        return None
    try:
        with np.errstate(all="ignore"):
            x, duals = _follow_path(program, constraints)
    except UnsuitableError:
        return None
    own = duals[len(duals) - len(constraints.source) :] * constraints.signs
    return x, np.bincount(constraints.source, own, len(program.row_lower))


def _follow_path(program: Program, constraints: Constraints) -> tuple[RealArray, RealArray]:
    m = constraints.inequalities
    n = len(program.cost)
    system = newton_system(constraints.rows, m, constraints.curved, program.bowls)
    border = np.flatnonzero(system.is_border if isinstance(system, Bordered) else [])
    x = np.zeros(n)
    slack, duals = _first_slacks_and_duals(program, constraints)

    def direction(primal: RealArray, centring: RealArray) -> tuple[RealArray, RealArray, RealArray]:
        pushed = np.zeros(len(duals))
        pushed[:m] = weights * (primal[:m] - centring / duals[:m])
        on_border = pushed[border]
        pushed[border] = 0.0
        side = np.append(-dual_error - constraints.transposed @ pushed, -primal[m:])
        if isinstance(system, Bordered):
            solved, on_border = system.step(side, on_border)
        else:
            solved = system.solve(side)
        dx = solved[:n]
        d_duals = np.append(weights * (constraints.rows @ dx)[:m] + pushed[:m], solved[n:])
        d_duals[border] = on_border
        return dx, d_duals, -(centring + slack * d_duals[:m]) / duals[:m]

    for steps in range(_MOST_STEPS):
        primal_error = constraints.linearise(x)
        # A step bends a cone's value, so a point that is well inside one takes its true slack.
        inside = np.flatnonzero(-primal_error[constraints.curved] > slack[constraints.curved] / 10 + (not steps))
        slack[inside] = -primal_error[inside]
        primal_error[:m] += slack
        dual_error = program.cost + program.curvature * x + system.curvature_times(x) + constraints.transposed @ duals
        products = slack * duals[:m]
        size = max(1.0, np.abs(duals).max() / 10)
        gap = products.sum()
        if (
            np.abs(primal_error).max() <= _PRIMAL_TOLERANCE
            and np.abs(dual_error).max() <= _DUAL_TOLERANCE * size
            and gap <= _GAP_TOLERANCE * len(program.bowls) * size
        ):
            return x, duals
        if not gap < 1e10:
            break
        check_time()
        weights = 1 / (slack / duals[:m] + _SOFTNESS)
        system.factorise(program.curvature + constraints.curvature(duals), weights)

        dx, d_duals, d_slack = direction(primal_error, products)
        primal_step = _reach(slack, d_slack)
        dual_step = _reach(duals[:m], d_duals[:m])
        reached = (slack + primal_step * d_slack) @ (duals[:m] + dual_step * d_duals[:m])
        target = max((reached / gap) ** 3 * gap, _GAP_TOLERANCE * len(program.bowls) / 10) / m
        second_order = min(primal_step, dual_step) * d_slack * d_duals[:m]
        dx, d_duals, d_slack = direction(primal_error, products + second_order - target)
        primal_step = _reach(slack, d_slack / 0.995)
        dual_step = _reach(duals[:m], d_duals[:m] / 0.995)
        x = x + primal_step * dx
        slack = slack + primal_step * d_slack
        duals = duals + dual_step * d_duals
    raise UnsuitableError


def _first_slacks_and_duals(program: Program, constraints: Constraints) -> tuple[RealArray, RealArray]:
    rows = constraints.rows
    m = constraints.inequalities
    slack = np.maximum(-constraints.linearise(np.zeros(len(program.cost)))[:m], _FIRST_SLACK)
    duals = np.append(_FIRST_PRODUCT / slack, np.zeros(rows.shape[0] - m))
    # A penalty is far above the other costs, so the dual of its variable's bound meets it from the start.
    first = rows.indptr[:m]
    pressure = -program.cost[rows.indices[first]] * rows.data[first] * (np.diff(rows.indptr)[:m] == 1)
    pressure[constraints.curved] = 0
    pressed = np.flatnonzero(pressure > 1)
    duals[pressed] = pressure[pressed]
    slack[pressed] = _FIRST_PRODUCT / pressure[pressed]
    return slack, duals


def _reach(values: RealArray, change: RealArray) -> float:
    """The longest step up to one that keeps the values positive."""
    return 1 / max(1.0, float((-change / values).max()))
