"""Integer decisions: choose them on the local model, fix them, converge, and repeat while they change."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...feeder.arrays import BoolArray, RealArray
from ...solvers.mixed import relative_gap, solve_mixed
from ...solvers.options import Budget, OutOfTimeError
from ...solvers.program import Answer, Program
from ...solvers.rounding import rounded
from .local_model import TOLERANCE_PU, LocalModel
from .search import DevicesInfeasibleError, Iterate, Search
from .switching import WaySearch, on_program

_MOST_CHOICES = 16
_EDGE_PU = 1e-4
_MENDABLE_PU = 2e-3  # an excess that the devices are left to make up for
_MOST_SCREENINGS = 10
_FEW_SWITCHES = 12  # a tree tries all their combinations before long
_ROUGH_GAP = 1e-3  # will do while the model may still lack limits
# of the time left, for a choice: it is no schedule until it has converged
_FIRST_SHARE = 0.4
_LATER_SHARE = 0.75
_REACH_STEPS = 2  # a local model says little about a tap further away: regulators in series multiply


def settle_integers(search: Search, relaxed: Iterate) -> tuple[Iterate, float]:
    """The best whole solution found from a relaxed optimum, and its gap to a bound on all other choices.

    The bound is the relaxed optimum's, or a local model's. A search that ends above its gap has not converged.
    """
    program = search.program
    x, unsettled = rounded(program, relaxed.point.x)
    moves_network = program.integer[search.plant.columns].any()
    if not unsettled.any() and not moves_network:
        return replace(relaxed, point=replace(relaxed.point, x=x)), 0.0
    floor = search.merit(relaxed) if relaxed.converged else -np.inf
    if not moves_network and relaxed.converged and search.is_feasible(relaxed):
        ways = WaySearch(search)
        if ways.switches.are_worth_splitting and unsettled[ways.switches.columns].any():
            ways.run(relaxed)
            if (settled := _settle_the_rest(search, ways)) is not None:
                return settled
    return _settle_on_local_models(search, relaxed, floor)


def _settle_the_rest(search: Search, ways: WaySearch) -> tuple[Iterate, float] | None:
    """The integers that are no switches, under the best ways. None if those ways leave them no schedule."""
    if ways.best is None:
        return None
    switches = ways.switches
    program = search.program
    budget = search.budget
    held = on_program(search, program.fixed(switches.columns, switches.values(ways.best.ways)))
    try:
        found, _ = settle_integers(held, ways.best.iterate)
    except DevicesInfeasibleError:
        return None
    search.rounds, merit = held.rounds, search.merit(found)
    if not search.is_feasible(found):
        return None
    gap = relative_gap(merit, ways.bound, program)

    # Where the rest came at a cost, other ways may suit it better.
    narrowed = on_program(search, switches.within(ways.planes.bounds_of_all <= merit + _aim(budget) * abs(merit)))
    open_switches = (narrowed.program.upper > narrowed.program.lower)[switches.columns].sum()
    rest_matters = relative_gap(merit, ways.best.merit, program) > budget.mip_gap / 2 and gap > _aim(budget)
    if rest_matters and budget.seconds_left and (budget.insists or open_switches <= _FEW_SWITCHES):
        found, gap = _settle_on_local_models(narrowed, found, ways.bound, is_whole=True)
        search.rounds = narrowed.rounds
    return replace(found, converged=search.is_feasible(found) and gap <= _aim(budget)), gap


def _aim(budget: Budget) -> float:
    return 1.01 * budget.mip_gap + 1e-6  # with room for the convex solver's tolerance


def _settle_on_local_models(
    search: Search, start: Iterate, floor: float, is_whole: bool = False
) -> tuple[Iterate, float]:
    """No choice does better than `floor`. A start that `is_whole` is a choice itself."""
    program = search.program
    budget = search.budget
    aim = _aim(search.budget)
    whole = np.flatnonzero(program.integer)
    found = dict[bytes, Iterate]()
    # by the id of the best point at the time
    current = start
    bounds = dict[int, float]()
    doubts = _doubts(search)
    leeway_pu = None
    held = start.kept.copy()
    if is_whole:
        found[(start.point.x[whole].round() + 0.0).tobytes()] = start

    def best() -> Iterate:
        return min(found.values(), key=search.merit)

    def gap() -> float:
        return relative_gap(search.merit(best()), max(bounds.get(id(best()), floor), floor), program)

    def visit(about: Iterate, answer: Answer) -> Iterate:
        key = (answer.x[whole] + 0.0).tobytes()
        if key not in found:
            start = replace(about, point=search.move(about, answer.x)[0], kept=held.copy())
            found[key] = search.converge(start, program.fixed(whole, answer.x[whole]))
        return found[key]

    for _ in range(_MOST_CHOICES):
        try:
            answer = _choose(search, current, best() if found else None, leeway_pu, held)
            about = current
            current = visit(current, answer)
        except OutOfTimeError:
            if not found:
                raise
            break
        # A model's bound is no better than the model, whose error shows at the choice that it made.
        error = abs(search.merit(current) - answer.objective)
        seen = current is best()
        if about is best() or (seen and id(current) not in bounds):
            bounds[id(best())] = answer.bound - error
        if not budget.seconds_left:
            break
        if current is about and not seen:
            current = best()
            continue
        # Where the search gave up on an accurate model, it would give up on the next one too.
        gave_up = relative_gap(answer.objective, answer.bound, program) > aim
        stuck = gave_up and not budget.is_timed and seen and error < 0.1 * (answer.objective - answer.bound)
        if (current is about and not (gave_up and budget.is_timed)) or stuck or gap() <= budget.mip_gap:
            about = best()
            known = len(found)
            leeway_pu = 0.0
            with suppress(OutOfTimeError):
                while doubts and len(found) == known and budget.seconds_left:
                    current = visit(about, _choose(search, about, about, doubts.pop(0), held))
            if len(found) == known:
                break
    return replace(best(), converged=best().converged and gap() <= aim), gap()


def _doubts(search: Search) -> list[float]:
    """A local model may shut out a choice that is far away, or that just keeps a limit. Leeways to try them."""
    problem = search.plant.problem
    if not problem.chosen or problem.many_chosen:
        return []
    if _has_continuous_controls(search):
        return [0.0]  # at the edge of a limit, a device makes up for the model's error
    edge_pu = _EDGE_PU + 2 * max((c.step for c in problem.chosen if c.step < 1), default=0.0) ** 2
    return [5 * edge_pu, edge_pu, edge_pu / 5]


def _choose(search: Search, about: Iterate, best: Iterate | None, leeway_pu: float | None, held: BoolArray) -> Answer:
    """The local model's best choice near `about`. With a `leeway_pu` it may be anywhere, and the limits give way.

    The model holds few of the limits, and a step can break any. So a choice is tried on the power flow, and made again
    with those that it broke, which join the (limits, periods) that are `held`.
    """
    budget = search.budget.portion(_FIRST_SHARE if best is None else _LATER_SHARE)
    known = None if best is None else best.point.x
    near = _near(search, about, best or about) if leeway_pu is None else search.program
    harmless_pu = (leeway_pu or 0.0) + (_MENDABLE_PU if _has_continuous_controls(search) else 2 * TOLERANCE_PU)
    rough = budget if budget.mip_gap >= _ROUGH_GAP else replace(budget, mip_gap=_ROUGH_GAP)
    held |= about.kept
    for left in reversed(range(_MOST_SCREENINGS)):
        models = search.local_models(replace(about, kept=held), search.program)
        _hold(held, models)
        answer = _solve(search, about, near, models, leeway_pu or 0.0, rough if left else budget, known)
        there = replace(about, point=search.move(about, answer.x)[0], kept=np.zeros_like(held))
        broken = (search.limits.excess(there.point.values) > harmless_pu) & ~held
        count = held.sum()
        if broken.any() and left and budget.seconds_left:
            _hold(held, search.local_models(there, search.program), broken)
        if held.sum() > count:
            continue
        if rough is budget or not left or relative_gap(answer.objective, answer.bound, near) <= budget.mip_gap:
            break
        rough = budget
        known = answer.x
    return answer


def _hold(held: BoolArray, models: Sequence[LocalModel], among: BoolArray | None = None) -> None:
    for t, model in enumerate(models):
        held[model.limits, t] |= True if among is None else among[model.limits, t]


def _solve(
    search: Search,
    about: Iterate,
    near: Program,
    models: Sequence[LocalModel],
    leeway_pu: float,
    budget: Budget,
    known: RealArray | None,
) -> Answer:
    while True:
        subproblem = search.subproblem(about, near, models)
        program = subproblem.program
        is_limit = (np.arange(len(program.row_lower)) >= len(near.row_lower)) & np.isinf(program.row_lower)
        answer = solve_mixed(replace(program, row_upper=program.row_upper + leeway_pu * is_limit), budget, known)
        if answer is not None:
            return replace(answer, x=subproblem.step(answer).x)
        if near is search.program:
            search.loosen_links()
        near = search.program


def _has_continuous_controls(search: Search) -> bool:
    program = search.program
    return bool((~program.integer & (program.upper > program.lower))[search.plant.columns].any())


def _near(search: Search, about: Iterate, best: Iterate) -> Program:
    program = search.program
    x = np.round([about.point.x, best.point.x])
    columns = search.plant.columns[program.integer[search.plant.columns]]
    if not (program.upper - program.lower > _REACH_STEPS)[columns].any():
        return program
    lower = program.lower.copy()
    upper = program.upper.copy()
    lower[columns] = np.maximum(lower[columns], x.min(axis=0)[columns] - _REACH_STEPS)
    upper[columns] = np.minimum(upper[columns], x.max(axis=0)[columns] + _REACH_STEPS)
    return replace(program, lower=lower, upper=upper)
