"""A microgrid's answer to prices: a mixed-integer linear program for HiGHS."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....feeder.arrays import IntArray, RealArray
from ....solvers.highs import solve_linear
from ....solvers.mixed import solve_mixed
from ....solvers.options import Budget
from ....solvers.piecewise import is_linear, with_chords
from ....solvers.program import Answer, Program
from ....solvers.rounding import rounded
from .messages import Terms

_KNOT_RATIO = 1.6
_GAP = 2e-4  # of a period's typical cost, for each period
_NODES = 300


@dataclass(frozen=True)
class Bidder:
    """A microgrid's own problem."""

    program: Program
    exchange: IntArray  # (2, phases, periods) columns
    correction: IntArray
    step_hours: float


@dataclass(frozen=True)
class Request:
    bidder: int
    terms: Terms
    correction: RealArray  # (2, phases, periods), what its exchange has beyond its own model
    finest_kva: float  # the first chord of the penalty
    before: RealArray | None  # its last answer
    inertia: float = 1.0  # scales the gain for which it changes its integers


def offer(bidders: Sequence[Bidder], request: Request) -> RealArray | None:
    """The values that minimise its own cost, less the prices' pay, plus the penalty. None if it has no dispatch."""
    bidder = bidders[request.bidder]
    terms = request.terms
    program = bidder.program.fixed(bidder.correction.ravel(), request.correction.ravel())
    columns = bidder.exchange.ravel()
    cost = program.cost.copy()
    cost[columns] -= bidder.step_hours * terms.prices.ravel()
    # Chords that lengthen with the distance are equally good, relatively, at every size of the residual.
    count = max(int(np.log(program.scale[columns].max() / request.finest_kva) / np.log(_KNOT_RATIO)), 2)
    knots = np.append(0, request.finest_kva * _KNOT_RATIO ** np.arange(count))
    worth = bidder.step_hours * float(np.abs(terms.prices).ravel() @ program.scale[columns]) / 30
    program = replace(program, cost=cost, cost_scale=max(program.cost_scale, worth / bidder.exchange.shape[2]))
    program = with_chords(program, columns, terms.powers.ravel(), bidder.step_hours * terms.penalty.ravel(), knots)
    allowance = request.inertia * _GAP * program.cost_scale * bidder.exchange.shape[2]
    answer = _solve(program, terms.whole, request.before, allowance)
    return None if answer is None else answer.x[: len(bidder.program.cost)]


def _solve(program: Program, whole: bool, before: RealArray | None, allowance: float) -> Answer | None:
    """It keeps its last integers unless others are better by the allowance, which damps their cycling."""

    def continuous(narrowed: Program) -> Answer | None:
        narrowed = replace(narrowed, integer=np.zeros_like(narrowed.integer))
        return solve_linear(narrowed, Budget(0.0)) if is_linear(narrowed) else solve_mixed(narrowed, Budget(0.0))

    relaxed = continuous(program)
    if relaxed is None or not whole:
        return relaxed
    x, unsettled = rounded(program, relaxed.x)
    if not unsettled.any():
        return replace(relaxed, x=x)
    integers = np.flatnonzero(program.integer)
    guess = x if before is None else np.where(unsettled[: len(before)], before.round(), x[: len(before)])
    known = continuous(program.fixed(integers, guess[integers]))
    if known is not None and known.objective - relaxed.objective <= allowance:
        return known
    if is_linear(program):
        start = None if known is None else known.x
        found = solve_linear(program, Budget(0.0), start, allowance, None if known is None else _NODES, lean=True)
    else:  # a user's device with a constraint that is neither linear nor a circle
        found = solve_mixed(program, Budget(_GAP))
    if found is None or (known is not None and known.objective - found.objective <= allowance / 2):
        return known
    return continuous(program.fixed(integers, found.x[integers])) or found
