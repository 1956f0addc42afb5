"""The search for small studies: solve the local model, run the exact power flow there, and repeat.

The local model holds the devices' variables alone, so it is dense in them, and a round's time goes with their cube.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...feeder.arrays import BoolArray, RealArray
from ...solvers.convex import solve_convex
from ...solvers.options import OutOfTimeError
from ...solvers.program import Program
from ...solvers.warm import DualMemory
from .local_model import TOLERANCE_PU, LocalModel
from .plant import Point
from .search import BINDING, KEPT_PU, Iterate, Search
from .subproblem import Step

_log = logging.getLogger(__name__)

_MOST_ROUNDS = 60
_FREE_ROUNDS = 3  # before the multipliers have settled, an error of the model says little about its curvature
_PATIENT_ROUNDS = 20


def converge_by_rounds(search: Search, iterate: Iterate, program: Program, looseness: float) -> Iterate:
    """Returns its last point if the time runs out after the first round."""
    damping = np.zeros(len(search.plant.problem.periods))
    ever_dropped = np.zeros_like(iterate.kept)
    link_slack = iterate.link_slack
    memory = DualMemory()
    for done in range(_MOST_ROUNDS):
        try:
            models = search.local_models(iterate, program, damping)
            step = _step(search, iterate, program, models, memory)
        except OutOfTimeError:
            if not done:
                raise
            break
        point, diverged = search.move(iterate, step.x)
        before = iterate
        iterate = _next(search, point, step, models, ever_dropped)
        search.count_round(point.x, search.violation(iterate).max(initial=0))

        error, bowl = _model_error(search, before, iterate, models, step.limit_duals)
        link_error = np.abs(point.x - step.x)[search.links.column] - np.abs(step.link_slack)
        link_error = (link_error / program.scale[search.links.column])[search.bound_links].max(initial=0)
        missed = (search.violation(iterate) - step.slack * (1 + 1e-3)).max(axis=0, initial=0)
        size = _size(search, step)
        _log.debug(
            "round %d: objective %.6f, model error %.1e, excess %.1e, link error %.1e, %d limits, %d damped",
            *(search.rounds, program.objective(point.x), np.abs(error).sum() / size, missed.max(), link_error),
            *(sum(len(model.limits) for model in models), np.count_nonzero(damping)),
        )
        tolerance = TOLERANCE_PU * looseness
        exact = max(missed.max(), link_error) <= tolerance and not diverged.any()
        link_slack = step.link_slack if exact else (point.x - step.x)[search.links.column] * search.bound_links
        if exact:
            search.remember(iterate)
        if exact and np.abs(error).sum() <= 10 * tolerance * size:
            return replace(iterate, converged=True)
        if exact and not search.budget.seconds_left:
            break

        wrong = (error > bowl / 2) & (error > tolerance * size / len(error)) & (done >= _FREE_ROUNDS)
        wrong |= diverged | ((missed > tolerance) & (done >= _PATIENT_ROUNDS))
        moved = np.abs((point.x - before.point.x) / program.scale)[search.plant.columns].max(axis=1, initial=0)
        needed = np.maximum(np.abs(error) / np.maximum(moved, 1e-3) ** 2, 1e-3 * program.cost_scale)
        damping = np.where(wrong, np.maximum(4 * damping, needed), damping / (3 if done < _PATIENT_ROUNDS else 1.2))
        damping[damping < 1e-5 * program.cost_scale] = 0
    return replace(iterate, link_slack=link_slack)


def _step(search: Search, iterate: Iterate, program: Program, models: Sequence[LocalModel], memory: DualMemory) -> Step:
    while True:
        subproblem = search.subproblem(iterate, program, models)
        if (answer := solve_convex(subproblem.program, subproblem.warm_start(memory))) is not None:
            return subproblem.step(answer)
        search.loosen_links()


def _size(search: Search, step: Step) -> float:
    """What an error of the model is held against. Penalties magnify the power flow's rounding, so they count."""
    pressure = np.abs(step.link_duals) @ search.program.scale[search.links.column] / 100
    broken = search.penalties.limits @ step.slack.sum(axis=1) + np.abs(step.link_duals) @ np.abs(step.link_slack)
    return float(len(search.plant.problem.periods) * search.program.cost_scale / 10 + pressure + 10 * broken)


def _next(search: Search, point: Point, step: Step, models: Sequence[LocalModel], ever_dropped: BoolArray) -> Iterate:
    weights = np.zeros(point.values.shape)
    kept = np.zeros_like(ever_dropped)
    weights[search.links.quantity, search.links.period] = step.link_duals
    excess = search.limits.excess(point.values)
    for t, (model, duals) in enumerate(zip(models, step.limit_duals, strict=True)):
        rows = model.limits
        binding = duals > BINDING * search.program.cost_scale
        np.add.at(weights[:, t], search.limits.at[rows], (duals * binding)[:, None] * search.limits.weights[rows])
        # A limit that came back after it was dropped stays, or the two could alternate.
        kept[rows, t] = (excess[rows, t] > -KEPT_PU) | binding | ever_dropped[rows, t]
        ever_dropped[rows, t] |= ~kept[rows, t]
    concave = np.array([model.concave for model in models])
    return Iterate(point, weights, kept, step.link_slack, concave, models=models)


def _model_error(
    search: Search, before: Iterate, after: Iterate, models: Sequence[LocalModel], limit_duals: Sequence[RealArray]
) -> RealArray:
    """By period: how much more the Lagrangian bent over the step than its model, and how much the model bent."""
    change = after.point.values - before.point.values
    errors = np.zeros((2, len(models)))
    for t, model in enumerate(models):
        step = (after.point.x - before.point.x)[search.plant.columns[t]]
        linked = search.links.quantity[model.links]
        bent = after.weights[linked, t] @ (change[linked, t] - model.link_gradients @ step)
        limit_change = (search.limits.weights[model.limits] * change[search.limits.at[model.limits], t]).sum(axis=1)
        bent += limit_duals[t] @ (limit_change - model.limit_gradients @ step)
        bowl = step @ model.hessian @ step / 2
        errors[:, t] = bent - bowl - model.tilt(before.point.x[search.plant.columns[t]]) @ step, bowl
    return errors
