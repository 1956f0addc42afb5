"""Integer decisions of a large study: round some, let all else make up for it, and repeat.

A local model of thousands of devices is too dense to branch on, so each choice is priced by the search itself.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...errors import SolveError
from ...feeder.arrays import IntArray, RealArray
from ...solvers.mixed import relative_gap
from ...solvers.options import OutOfTimeError
from ...solvers.program import Program
from ...solvers.rounding import rounded
from .search import DevicesInfeasibleError, Iterate, Search

_GUIDE = 300.0  # looseness of an optimum that is only there to be rounded further
_PASSES = 3  # in which the taps and capacitors are fixed
_NEARLY_WHOLE = 0.02


def fix_integers(search: Search, relaxed: Iterate) -> tuple[Iterate, float]:
    """The best whole solution found from a relaxed optimum, and its gap to that optimum."""
    found: list[Iterate] = []

    def best() -> Iterate:
        return min(found, key=search.merit)

    def gap() -> float:
        return relative_gap(
            search.merit(best()), search.merit(relaxed) if relaxed.converged else -np.inf, search.program
        )

    for program, guide, leaning in _attempts(search, relaxed):
        with suppress(SolveError, DevicesInfeasibleError):
            found.append(_with_whole_integers(search, program, guide, leaning))
        has_steps = search.program.integer[search.plant.position_columns].any()
        # The taps as they stand are always tried, so that choosing them is never the dearer way.
        is_done = found and gap() <= search.budget.mip_gap and (len(found) > 1 or not has_steps)
        if is_done or not search.budget.seconds_left or (found and not search.is_feasible(relaxed)):
            break
    if not found and not search.budget.seconds_left:
        raise OutOfTimeError
    if not found:
        raise SolveError("No choice of the integer variables was found that keeps the constraints.")
    # Where even the relaxation breaks a limit, the gap is one of penalties and says nothing more.
    is_close = gap() <= search.budget.mip_gap or not search.is_feasible(relaxed)
    return replace(best(), converged=best().converged and relaxed.converged and is_close), gap()


def _attempts(search: Search, relaxed: Iterate) -> Iterator[tuple[Program, Iterate, float]]:
    """Each is the program with its taps and capacitors fixed, an optimum of that, and a leaning for the rest."""
    program = search.program
    guide = relaxed
    steps = search.plant.position_columns.ravel()
    steps = np.unique(steps[program.integer[steps]])
    if len(steps):
        with suppress(SolveError, DevicesInfeasibleError):
            program, guide = _fix_steps(search, relaxed, steps)
            yield program, guide, 0.0
        standing = search.program.fixed(steps, search.program.centre[steps])
        with suppress(SolveError, DevicesInfeasibleError):
            start = search.start(search.move(relaxed, search.program.centre)[0])
            yield standing, search.converge(start, standing), 0.0
    else:
        yield program, guide, 0.0
    if (rounded(program, guide.point.x)[1] & (program.upper > program.lower)).any():
        yield program, guide, 0.48
        yield program, guide, -0.25


def _fix_steps(search: Search, relaxed: Iterate, steps: IntArray) -> tuple[Program, Iterate]:
    """Capacitors go first, since a step of theirs is large. Of the taps, those that are nearest to a step do."""
    plant = search.plant
    program = search.program
    current = relaxed
    is_tap = np.array([choice.setting < len(plant.problem.flow.feeder.taps) for choice in plant.problem.chosen])
    is_coarse = np.isin(steps, plant.position_columns[~is_tap])
    for left in range(_PASSES, 0, -1):
        x = _nearest(search, program, current.point.x, only=steps)
        distance = np.abs(x - current.point.x)[steps]
        is_open = program.upper[steps] > program.lower[steps]
        farthest = np.quantile(distance[is_open], 1 / left) if is_open.any() else 0.0
        chosen = steps[is_coarse | (distance <= max(farthest, _NEARLY_WHOLE))]
        program = program.fixed(chosen, x[chosen])
        is_last = len(chosen) == len(steps)
        start = replace(current, point=search.move(current, np.clip(current.point.x, program.lower, program.upper))[0])
        current = search.converge(start, program, 1.0 if is_last else _GUIDE)
        if is_last:
            break
    return program, current


def _with_whole_integers(search: Search, program: Program, guide: Iterate, leaning: float) -> Iterate:
    """An integer that is not settled is rounded as if it were larger by the `leaning`."""
    if (settled := search.made_whole(guide)) is not None:
        return settled
    x, unsettled = rounded(program, guide.point.x)
    if leaning:
        x = np.where(unsettled, np.round(guide.point.x + leaning), x)
        program = program.fixed(np.flatnonzero(unsettled), x[unsettled])
    x = _nearest(search, program, x)
    whole = np.flatnonzero(program.integer)
    return search.converge(replace(guide, point=search.move(guide, x)[0]), program.fixed(whole, x[whole]))


def _nearest(search: Search, program: Program, x: RealArray, only: IntArray | None = None) -> RealArray:
    if only is not None:
        program = replace(program, integer=np.isin(np.arange(len(x)), only))
    nearest = search.nearest_whole(x, program)
    if nearest is None:
        raise DevicesInfeasibleError
    return nearest
