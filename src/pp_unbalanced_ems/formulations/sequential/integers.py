"""Integer decisions: choose them on the local model, fix them, converge, and repeat while they change."""

from dataclasses import replace

import numpy as np

from ...feeder.arrays import RealArray
from ...solvers.mixed import relative_gap, solve_mixed
from ...solvers.rounding import rounded
from .iteration import Iterate, Search

_MOST_CHOICES = 12


def settle_integers(search: Search, relaxed: Iterate) -> tuple[Iterate, float]:
    """The best whole solution found from a relaxed optimum, and its gap to the bound on the local model about it."""
    program = search.program
    whole = np.flatnonzero(program.integer)
    x, unsettled = rounded(program, relaxed.point.x)
    is_control = np.isin(np.arange(len(x)), search.plant.columns)
    if not unsettled.any() and not (is_control & program.integer).any():
        return replace(relaxed, point=replace(relaxed.point, x=x)), 0.0

    found: dict[bytes, Iterate] = {}
    current, floor, gap = relaxed, search.merit(relaxed), np.inf
    for _ in range(_MOST_CHOICES):
        best = min(found.values(), key=search.merit, default=None)
        choice, bound, kept = _choose(search, current, best)
        if best is not None:
            gap = relative_gap(search.merit(best), max(bound, floor), program)
            if (choice[whole] + 0.0).tobytes() in found or gap <= search.budget.mip_gap:
                break
        point, _ = search.move(current, choice)
        current = search.converge(replace(current, point=point, kept=kept), program.fixed(whole, choice[whole]))
        found[(choice[whole] + 0.0).tobytes()] = current
        gap = relative_gap(min(map(search.merit, found.values())), floor, program)
        if gap <= search.budget.mip_gap or not search.budget.seconds_left:
            break
    return min(found.values(), key=search.merit), gap


def _choose(search: Search, about: Iterate, best: Iterate | None) -> tuple[RealArray, float, np.ndarray]:
    """The local model's best choice, its bound, and the limits that the model holds."""
    models, kept = search.local_models(about, search.program), about.kept.copy()
    for t, model in enumerate(models):
        kept[model.limits, t] = True
    while True:
        subproblem = search.subproblem(about, search.program, models)
        answer = solve_mixed(subproblem.program, search.budget, None if best is None else best.point.x)
        if answer is not None:
            return subproblem.step(answer).x, answer.bound, kept
        search.loosen_links()
