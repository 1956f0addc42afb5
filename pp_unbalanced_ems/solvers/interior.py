"""Mehrotra's predictor-corrector method, on the period structure that a general solver does not use.

It proves nothing about a program that it cannot solve: that one goes to Clarabel.
"""

from contextlib import suppress

import numpy as np

from ..feeder.arrays import RealArray
from .bordered import Bordered, newton_system
from .constraints import Constraints
from .newton_system import NewtonSystem, UnsuitableError
from .options import check_time
from .program import Program
from .warm import WarmStart

_MOST_STEPS = 45
_PRIMAL_TOLERANCE = 1e-9
_DUAL_TOLERANCE = 1e-8
_GAP_TOLERANCE = 1e-8  # for each period
_SOFTNESS = 1e-11  # keeps the weight of a binding row finite
_TO_EDGE = 0.995  # the share of the way to the boundary that a step may take
_FIRST_SLACK = 0.2
_FIRST_PRODUCT = 3e-3
_WARM_PRODUCT = 1e-3  # where the start breaks a row by one; it goes with the square of that
_LEAST_WARM_PRODUCT = 1e-8
_MOST_WARM_STEPS = 20


def solve_interior(program: Program, warm: WarmStart | None = None) -> tuple[RealArray, RealArray] | None:
    """The solution of a reduced program and its rows' duals; None if this method does not reach it."""
    constraints = Constraints(program)
    if not constraints.inequalities:
        return None
    earlier_duals = None if warm is None else warm.memory.recall(warm.keys_of(constraints))
    try:
        with np.errstate(all="ignore"):
            x, duals = _solve(program, constraints, earlier_duals)
    except UnsuitableError:
        return None
    if warm is not None:
        warm.memory.store(warm.keys_of(constraints), duals)
    row_duals = duals[len(duals) - len(constraints.source) :] * constraints.signs
    return x, np.bincount(constraints.source, row_duals, len(program.row_lower))


def _solve(program: Program, constraints: Constraints, earlier_duals: RealArray | None) -> tuple[RealArray, RealArray]:
    system = newton_system(constraints.rows, constraints.inequalities, constraints.curved, program.bowls)
    start = None if earlier_duals is None else _warm_slacks_and_duals(program, constraints, earlier_duals)
    if start is not None:
        with suppress(UnsuitableError):  # the optimum has moved too far
            return _follow_path(program, constraints, system, *start, _MOST_WARM_STEPS)
    return _follow_path(program, constraints, system, *_first_slacks_and_duals(program, constraints), _MOST_STEPS)


def _follow_path(
    program: Program,
    constraints: Constraints,
    system: NewtonSystem,
    slack: RealArray,
    duals: RealArray,
    most_steps: int,
) -> tuple[RealArray, RealArray]:
    m = constraints.inequalities
    n = len(program.cost)
    border = np.flatnonzero(system.is_border if isinstance(system, Bordered) else [])
    x = np.zeros(n)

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

    for steps in range(most_steps):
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
        primal_step = _reach(slack, d_slack / _TO_EDGE)
        dual_step = _reach(duals[:m], d_duals[:m] / _TO_EDGE)
        x = x + primal_step * dx
        slack = slack + primal_step * d_slack
        duals = duals + dual_step * d_duals
    raise UnsuitableError


def _first_slacks_and_duals(program: Program, constraints: Constraints) -> tuple[RealArray, RealArray]:
    rows = constraints.rows
    m = constraints.inequalities
    slack = np.maximum(-constraints.linearise(np.zeros(len(program.cost)))[:m], _FIRST_SLACK)
    duals = np.append(_FIRST_PRODUCT / slack, np.zeros(rows.shape[0] - m))
    pressure = _pressure(program, constraints)
    pressed = np.flatnonzero(pressure > 1)
    duals[pressed] = pressure[pressed]
    slack[pressed] = _FIRST_PRODUCT / pressure[pressed]
    return slack, duals


def _warm_slacks_and_duals(
    program: Program, constraints: Constraints, earlier_duals: RealArray
) -> tuple[RealArray, RealArray] | None:
    """The earlier optimum lies on the boundary, where no step is possible, so the smaller of each pair is raised.

    The more it breaks the new rows, the farther inside the path starts. None if it is no better than any other point.
    """
    m = constraints.inequalities
    values = constraints.linearise(np.zeros(len(program.cost)))
    broken = max(values.max(), -values[m:].min(initial=0), 0.0)
    if broken > 1:
        return None
    duals = earlier_duals.copy()
    pressure = _pressure(program, constraints)
    is_new_penalty = (duals[:m] == 0) & (pressure > 1)
    duals[:m][is_new_penalty] = pressure[is_new_penalty]
    product = max(_WARM_PRODUCT * broken**2, _LEAST_WARM_PRODUCT)
    slack = np.maximum(-values[:m], product / np.maximum(duals[:m], np.sqrt(product)))
    duals[:m] = np.maximum(duals[:m], product / slack)
    return slack, duals


def _pressure(program: Program, constraints: Constraints) -> RealArray:
    """The cost that pushes against each bound. A penalty is far above the others, so a dual meets it from the start."""
    rows = constraints.rows
    m = constraints.inequalities
    first = rows.indptr[:m]
    pressure = -program.cost[rows.indices[first]] * rows.data[first] * (np.diff(rows.indptr)[:m] == 1)
    pressure[constraints.curved] = 0
    return pressure


def _reach(values: RealArray, change: RealArray) -> float:
    """The longest step up to one that keeps the values positive."""
    return 1 / max(1.0, float((-change / values).max()))
