"""From a start to the best schedule that can be had, whatever goes wrong on the way."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...errors import SolveError
from ...solvers.delegation import is_delegating
from ...solvers.options import OutOfTimeError
from .fixing import fix_integers
from .integers import settle_integers
from .methods import can_branch, in_full_space
from .restarts import try_other_optima
from .rounds import converge_by_rounds
from .search import DevicesInfeasibleError, Iterate, Search
from .starting import idle_iterate, judged

_SHARES_OF_THE_WAY = (0.9999, 0.999, 0.99, 0.9, 0.7, 0.4)


def optimise(search: Search, start: Iterate) -> tuple[Iterate, float]:
    """A whole schedule and its gap. It breaks a limit only if all that were seen do, the idle one among them."""
    relaxed = None
    try:
        relaxed = relaxed_optimum(search, start)
        with suppress(OutOfTimeError):
            relaxed = try_other_optima(search, relaxed)
        found, gap = _whole_optimum(search, relaxed)
    except (SolveError, DevicesInfeasibleError) as error:
        if is_delegating() and not isinstance(error, OutOfTimeError):
            raise  # the user has to hear of it if the solver that they named fails
        seen = _best_seen(search, relaxed)
        if seen is None:
            raise
        return seen, np.inf
    if found.converged and search.is_feasible(found):
        return found, gap
    if not search.is_feasible(found) and search.best_whole is not None:
        _approach(search, search.best_whole, found)
    seen = _best_seen(search, None) if not search.is_feasible(found) else search.best_whole
    if seen is None and relaxed.converged and not search.is_feasible(relaxed) and not search.is_feasible(found):
        return replace(found, converged=True), gap  # no choice of the integers keeps what their relaxation cannot
    if seen is not None and (not search.is_feasible(found) or search.merit(seen) < search.merit(found)):
        return seen, gap if search.is_feasible(found) else np.inf
    return found, gap


def relaxed_optimum(search: Search, start: Iterate, looseness: float = 1.0) -> Iterate:
    """A search that fails, or ends outside limits that idle devices keep, has lost its way. It starts again from those,
    by the other method if the study's size allows.
    """
    found = []
    failure = None
    try:
        found.append(search.converge(start, looseness=looseness))
    except OutOfTimeError:
        raise
    except SolveError as error:
        failure = error
    has_converged = bool(found) and found[0].converged
    if search.budget.seconds_left and not is_delegating() and not (has_converged and search.is_feasible(found[0])):
        idle = _idle(search)
        if not has_converged or search.best_whole is not None:
            is_small = can_branch(search.plant.problem)
            search.method = converge_by_rounds if search.method is in_full_space and is_small else in_full_space
            with suppress(SolveError):
                found.append(search.converge(idle or start, looseness=looseness))
    if failure is not None and not found:
        raise failure
    return min(
        found, key=lambda iterate: (not search.is_feasible(iterate), not iterate.converged, search.merit(iterate))
    )


def _whole_optimum(search: Search, relaxed: Iterate) -> tuple[Iterate, float]:
    """Where the dense local model is affordable, a tree on it finds better integers than rounding, and proves more."""
    if search.method is not in_full_space:
        return settle_integers(search, relaxed)
    if not search.program.integer[search.plant.columns].any() and (whole := search.made_whole(relaxed)) is not None:
        return whole, 0.0
    if can_branch(search.plant.problem):
        search.method = converge_by_rounds
        with suppress(SolveError):
            again = search.converge(relaxed)
            if again.converged and search.is_feasible(again) == search.is_feasible(relaxed):
                return settle_integers(search, again)
        search.method = in_full_space
    return fix_integers(search, relaxed)


def _approach(search: Search, sound: Iterate, broken: Iterate) -> None:
    """Remember a schedule on the straight way from one that keeps the limits to one that nearly does."""
    for share in _SHARES_OF_THE_WAY:
        with suppress(SolveError):
            x = search.nearest_whole(sound.point.x + share * (broken.point.x - sound.point.x))
            trial = None if x is None else judged(search, x, sound.point)
            if trial is not None and search.is_feasible(trial):
                search.remember(trial)
                return
        if not search.budget.seconds_left:
            return


def _idle(search: Search) -> Iterate | None:
    idle = None
    with suppress(SolveError):
        idle = idle_iterate(search)
    if idle is not None:
        search.remember(idle)
    return idle


def _best_seen(search: Search, relaxed: Iterate | None) -> Iterate | None:
    """Among the schedules that keep every limit. A relaxed one is made whole first."""
    if relaxed is not None and search.is_feasible(relaxed):
        with suppress(SolveError):
            x = search.nearest_whole(relaxed.point.x)
            if x is not None and (whole := judged(search, x, relaxed.point)) is not None:
                search.remember(replace(whole, weights=relaxed.weights))
    if search.best_whole is None:
        _idle(search)
    return search.best_whole
