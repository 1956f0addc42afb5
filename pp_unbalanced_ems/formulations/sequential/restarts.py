"""Further starting points for the periods in which losses earn money.

At a negative price the objective is concave in reactive power, so each way of pushing it is a local optimum.
"""

from dataclasses import replace

import numpy as np

from ...feeder.arrays import BASE_KVA, RealArray
from ...feeder.sensitivity import Sensitivity
from .search import Iterate, Search

_GUIDE = 30.0  # looseness of the trials


def try_other_optima(search: Search, found: Iterate) -> Iterate:
    """`found`, or a better optimum reached from other reactive powers."""
    if not search.plant.problem.explore:
        return found
    rewarded = found.weights[: search.links.quantity.max(initial=-1) + 1].any(axis=0)
    periods = np.flatnonzero(found.concave & rewarded)
    if not len(periods) or not search.plant.reactive_columns.size or not search.is_feasible(found):
        return found
    columns = search.plant.reactive_columns[:, periods]
    program = search.program
    trials = [found]
    for reactive in _pushes(search, found, periods):
        if not search.budget.seconds_left:
            break
        x = found.point.x.copy()
        x[columns] = np.clip(reactive, program.lower[columns], program.upper[columns])
        point, _ = search.move(found, x)
        trials.append(search.converge(replace(found, point=point), looseness=_GUIDE))

    # Periods hardly affect each other's reactive power, so each takes its own best trial.
    x = found.point.x.copy()
    for t in periods.tolist():
        controls = search.plant.columns[t]
        active = search.plant.active_columns[:, t]
        linked = search.links.quantity[search.links.period == t]
        weights = found.weights[linked, t]
        sensitivity = Sensitivity(search.plant.problem.flow, found.point.flows, t)
        worth_per_kw = sensitivity.by_injections(search.plant.quantities, linked, weights).real / BASE_KVA
        scores = [weights @ trial.point.values[linked, t] - worth_per_kw @ trial.point.x[active] for trial in trials]
        broken = [search.violation(trial)[:, t].max(initial=0) > 1e-4 for trial in trials]
        x[controls] = trials[int(np.argmin(np.where(broken, np.inf, scores)))].point.x[controls]
    mixed = search.converge(replace(found, point=search.move(found, x)[0]))
    best = min(trials, key=lambda trial: program.objective(trial.point.x))
    if program.objective(best.point.x) < search.merit(mixed) and best is not found:
        mixed = min(mixed, search.converge(best), key=search.merit)
    return min(found, mixed, key=search.merit)


def _pushes(search: Search, found: Iterate, periods: np.ndarray) -> list[RealArray]:
    columns = search.plant.reactive_columns[:, periods]
    half = search.program.scale[columns] / 2
    return [half, -half, -found.point.x[columns] / 2]
