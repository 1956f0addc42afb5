"""One window by ADMM: the operator asks, the microgrids offer, and the prices move with the difference.

Arrays are (P and Q, the phases of all couplings, periods).
"""

import logging
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial

import numpy as np

from ....errors import InfeasibleError
from ....feeder.arrays import RealArray
from ....model.case import Case
from ....model.plan import Plan
from ....model.system import CarriedState
from ....model.window_model import WindowModel
from ....runtime.clock import window_clock
from ....solvers.conflicts import find_conflicts
from ....solvers.options import Budget, OutOfTimeError, portion
from ....solvers.piecewise import linearised
from ....strategies.planning import Means, Planned
from ....strategies.windows import Span
from ....validation.diagnosis import broken_constraints, refuse_faults
from ..coupling import Coupling
from .averaging import Trail
from .closing import close
from .extending import OPERATOR, Additions
from .messages import Iteration, Negotiation, Terms
from .meter import Meter
from .offers import Bidder, Request, offer
from .operator import Operator
from .options import Admm
from .own_model import MicrogridModel, cut_off
from .penalty import Scales, adapted, overtime, rms
from .split import Parties, split

_log = logging.getLogger(__name__)

# of the time limit, by when each stage ends; the repair has the rest
_RELAXED_SHARE = 0.2
_AGREEING_SHARE = 0.5
_STEP_SHARE = 0.15  # of the time left, for the operator's search in one iteration
_RELAXED_LOOSENESS = 2.0
_MOST_INERTIA = 30.0
_WORST = 3.0  # tolerances, by which any one power may differ
_MOST_REPAIRS = 25
# of a push over the need: few of the phases that could help can move
_FIRST_GAIN = 3.0
_MOST_GAIN = 15.0
# of the tolerance
_UNMET = 3e-3
_LEAST_PUSH = 0.3
_OWN_WEIGHT = 1e-4  # of the operator's objective, while it looks for the nearest exchanges that it can carry


@dataclass(frozen=True)
class Standing:
    """All that an iteration hands to the next."""

    prices: RealArray
    penalty: RealArray
    asked: RealArray  # by the operator
    offered: RealArray  # by the microgrids
    corrections: RealArray
    bands: RealArray
    answers: Sequence[RealArray]  # each microgrid's own values
    passive: Sequence[RealArray]  # the operator's
    iterations: Sequence[Iteration] = ()
    trail: Trail | None = None
    strain: RealArray | None = None  # the recent primal and dual residuals
    whole: bool = False
    agreed: bool = False


class Coordinator:
    """The planner of a study under ADMM. A checkpoint keeps each iteration."""

    def __init__(self, couplings: Sequence[Coupling], options: Admm) -> None:
        self._couplings = couplings
        self._options = options
        self._split: tuple[Case, Parties] | None = None

    def __call__(self, case: Case, span: Span, state: CarriedState, _: WindowModel | None, means: Means) -> Planned:
        if self._split is None or self._split[0] is not case:
            self._split = case, split(case, self._couplings)
        parties = self._split[1]
        with window_clock([case], span.kept):
            operator = Operator(parties.operator, parties.seen, span, state)
            models = [
                MicrogridModel(part, coupling, span.window(part), state)
                for part, coupling in zip(parties.microgrids, self._couplings, strict=True)
            ]
            if case.extensions:
                additions = Additions(case, span.window(case), state, models)
                operator.extend = partial(additions.add_to, OPERATOR)
                for k, model in enumerate(models):
                    additions.add_to(k, model.model)
            for model in models:
                model.compile()
            return Negotiator(case, span, state, operator, models, self._options, means).settle()


class Negotiator:
    def __init__(
        self,
        case: Case,
        span: Span,
        state: CarriedState,
        operator: Operator,
        models: Sequence[MicrogridModel],
        options: Admm,
        means: Means,
    ) -> None:
        self._case = case
        self._span = span
        self._state = state
        self._operator = operator
        self._models = models
        self._couplings = [model.coupling for model in models]
        self._options = options
        self._means = means
        step_hours = case.profiles.step_hours
        self._bidders = [
            Bidder(linearised(model.compiled.program), model.exchange_columns, model.correction_columns, step_hours)
            for model in models
        ]
        self._meter = Meter(case, operator, models)
        self._ends = np.cumsum([len(coupling.nodes) for coupling in self._couplings])
        self._scales = Scales.of(self._operator, options)
        budget = Budget.of(case.method.solver)
        self._relaxing = budget.portion(_RELAXED_SHARE)
        self._agreeing = budget.portion(_AGREEING_SHARE)

    def settle(self) -> Planned:
        store = self._means.store
        name = f"admm-{self._span.start}{'-lenient' if self._span.lenient else ''}"
        most = self._options.max_iterations
        standing = store.load(name)
        if standing is None or standing.prices.shape[2] != self._span.length:  # a window may be planned anew, longer
            standing = self._opening()
        self._operator.passive = list(standing.passive)
        while not standing.agreed and len(standing.iterations) < most:
            standing = self._iterate(standing)
            store.save(name, standing)
            if self._means.progress is not None:
                guess = len(standing.iterations) / (len(standing.iterations) + 30)
                self._means.progress(self._span.start + int(guess * self._span.kept), self._case.profiles.periods)
            if not self._agreeing.seconds_left:
                break
        if standing.iterations[-1].stage == "relaxed":
            standing = self._with_offers(replace(standing, whole=True), standing.prices)
        if self._operator.solved is None or not standing.agreed:
            self._ask(standing)
        # A band that the operator cannot keep proves nothing: the microgrid might, by other means.
        priced = self._operator.solved
        has_bands = not np.isnan(standing.bands).all()
        unsolvable = [] if has_bands else self._operator.faults
        assert priced is not None and priced.solution is not None
        if self._agreeing.is_timed and not priced.solution.converged:
            unsolvable = []
        if unsolvable:
            refuse_faults(self._case, ["Whatever the microgrids exchange:", *unsolvable])
        whole, faults, repaired = self._repair(standing, 0 if unsolvable else _MOST_REPAIRS)
        if faults and not self._case.method.allow_violations and not Budget.of(self._case.method.solver).seconds_left:
            raise OutOfTimeError("ADMM found no exchanges that keep the limits within time_limit_s.")
        planned = Planned.of(whole, faults, self._span)
        prices = []
        for model, (p, q) in zip(self._models, self._each(standing.prices), strict=True):
            is_open = cut_off(self._case, model.coupling, model.window)
            prices.append(np.where(is_open, complex(np.nan, np.nan), p + 1j * q)[:, : self._span.kept])
        failure = self._failure(standing, bool(faults) and not unsolvable)
        record = Negotiation(self._span.start, repaired.iterations, prices, failure)
        # With integers, agreement proves no bound on the optimum.
        plan = replace(_priced_as(planned.plan, priced), converged=False, mip_gap=np.inf, records=[record])
        return replace(planned, plan=plan)

    def _opening(self) -> Standing:
        """The microgrids' answers to the grid's own price."""
        shape = (2, int(self._ends[-1]), self._span.length)
        prices = np.zeros(shape)
        nothing = np.zeros(shape)
        prices[0] = self._scales.opening_prices
        penalty = nothing + self._scales.first_penalty
        standing = Standing(
            prices, penalty / 10, nothing, nothing, nothing, nothing * np.nan, (), self._operator.passive
        )
        return replace(self._with_offers(standing, prices), penalty=penalty)

    def _iterate(self, before: Standing) -> Standing:
        trail = before.trail or Trail.starting_at(np.array([before.offered, before.prices]))
        offered, prices = trail.last
        now = replace(before, asked=self._ask(replace(before, offered=offered, prices=prices)))
        if not before.iterations:  # so that the first prices are already those of the network
            now = self._metered(now)
        now = self._with_offers(now, prices)
        apart = now.asked - now.offered
        moved = now.offered - offered
        now = self._metered(replace(now, prices=prices + before.penalty * apart))
        stage = "integer" if now.whole else "relaxed"
        record = Iteration(stage, rms(apart), rms(before.penalty * moved), float(np.exp(np.log(now.penalty).mean())))
        iterations = [*before.iterations, record]
        _log.debug("%d %s: primal %.3g, dual %.3g, penalty %.3g", len(iterations), *astuple(record))
        close_enough = self._scales.reached(iterations, now.prices, 1.0 if now.whole else _RELAXED_LOOSENESS)
        worst_kva = float(np.abs(now.asked - now.offered).max())  # a mean would hide one unit that has yet to start
        # The relaxation only finds prices to start from, and must leave iterations for the rest.
        long_enough = len(iterations) >= self._options.max_iterations // 3 or not self._relaxing.seconds_left
        penalty, strain = adapted(now.penalty, now.strain, apart, moved, now.prices, self._scales, iterations)
        return replace(
            now,
            penalty=penalty,
            strain=strain,
            trail=trail.extended(np.array([now.offered, now.prices]), now.penalty),
            passive=list(self._operator.passive),
            iterations=iterations,
            whole=now.whole or close_enough or long_enough,
            agreed=now.whole and close_enough and worst_kva <= _WORST * self._scales.tolerance_kva,
        )

    def _repair(self, standing: Standing, rounds: int) -> tuple[WindowModel, list[str], Standing]:
        """Until the network carries the offers as they are, move them past the nearest exchanges that it can carry.

        Merely projecting would reach the limits only in the end; overshooting gets inside them.
        """
        scales = self._scales
        agreed = self._operator.solved
        assert agreed is not None
        slack_kva = max(5 * scales.tolerance_kva, float(np.abs(standing.asked - standing.offered).max()))
        pushed = standing.offered - standing.corrections
        gain = np.full(self._span.length, _FIRST_GAIN)
        for done in range(rounds + 1):
            self._operator.leash = (agreed, slack_kva * 2 ** max(done - 8, 0)) if done < rounds else None
            whole, faults = close(self._case, self._state, self._operator, self._models, standing.answers, scales.price)
            _log.debug("closing: %s", faults)
            if not faults or done == rounds or not Budget.of(self._case.method.solver).seconds_left:
                break
            assert whole.solution is not None
            standing = self._metered(standing, whole)
            firm = replace(standing, prices=0 * standing.prices, penalty=0 * standing.penalty + scales.firm_penalty)
            needed = self._ask(firm, _OWN_WEIGHT) - standing.offered
            # A microgrid that forms an island has to meet its demand exactly.
            formed = np.vstack([np.tile(self._operator.formed_inside(c), (len(c.nodes), 1)) for c in self._couplings])
            size = np.abs(needed).max(axis=(0, 1))
            unmet = size > _UNMET * scales.tolerance_kva
            # The pushes add up and stay, or storage would shift an excess back into a period that was mended.
            least = _LEAST_PUSH * scales.tolerance_kva / np.where(unmet, size, np.inf)
            pushed = pushed + needed * np.maximum(gain, least)
            gain = np.where(unmet, np.minimum(1.5 * gain, _MOST_GAIN), gain)
            asked = np.where(formed, standing.offered + needed, pushed + standing.corrections)
            firm = replace(firm, asked=asked, penalty=30 * firm.penalty)
            firm = self._with_offers(firm, standing.prices, scales.tolerance_kva / 100)
            record = Iteration("repair", rms(needed), np.nan, np.nan)
            _log.debug("repair: up to %.3g kVA", np.abs(needed).max())
            standing = replace(firm, prices=standing.prices, iterations=[*standing.iterations, record])
        return whole, faults, standing

    def _each(self, values: RealArray) -> list[RealArray]:
        return np.split(values, self._ends[:-1], axis=1)

    def _terms(self, powers: RealArray, prices: RealArray, standing: Standing) -> list[Terms]:
        parts = zip(self._each(powers), self._each(prices), self._each(standing.penalty), strict=True)
        return [Terms(*part, standing.whole) for part in parts]

    def _ask(self, standing: Standing, own_weight: float = 1.0) -> RealArray:
        terms = self._terms(standing.offered, standing.prices, standing)
        with portion(_STEP_SHARE):
            return np.hstack(self._operator.ask(terms, self._meter.band_limits(standing.bands), own_weight))

    def _with_offers(self, standing: Standing, prices: RealArray, finest_kva: float | None = None) -> Standing:
        terms = self._terms(standing.asked, prices, standing)
        corrections = self._each(standing.corrections)
        finest_kva = finest_kva or self._scales.tolerance_kva / 2
        before = dict(enumerate(standing.answers))
        inertia = min(1.3 ** overtime(standing.iterations), _MOST_INERTIA)
        requests = [Request(k, terms[k], corrections[k], finest_kva, before.get(k), inertia) for k in range(len(terms))]
        found = list(self._means.workers.map(offer, self._bidders, requests))
        answers = [self._checked(k, x, corrections[k]) for k, x in enumerate(found)]
        offered = np.hstack([x[model.exchange_columns] for model, x in zip(self._models, answers, strict=True)])
        return replace(standing, answers=answers, offered=offered)

    def _metered(self, standing: Standing, whole: WindowModel | None = None) -> Standing:
        """With each microgrid's exchange corrected to that of a power flow."""
        solution = None if whole is None else whole.solution
        points = self._meter.flow(standing.answers) if solution is None else solution.points
        errors = self._meter.errors(points, standing.answers, None if solution is None else solution.own_flows)
        answers = [x.copy() for x in standing.answers]
        for model, x, error in zip(self._models, answers, errors, strict=True):
            x[model.exchange_columns] += error
        error = np.hstack(errors)
        bands = self._meter.bands(points, standing.bands)
        return replace(
            standing,
            corrections=standing.corrections + error,
            offered=standing.offered + error,
            answers=answers,
            bands=bands,
        )

    def _checked(self, k: int, x: RealArray | None, correction: RealArray) -> RealArray:
        if x is not None:
            return x
        model = self._models[k]
        program = model.compiled.program.fixed(model.correction_columns.ravel(), correction.ravel())
        conflicts = find_conflicts(replace(model.compiled, program=program), Budget(1e-2))
        reasons = " ".join(broken_constraints(model.case, model.window, self._state.controls, conflicts))
        reasons = reasons or "It needs the last 1 % of a kVA rating, which its linear model leaves out."
        raise InfeasibleError(f"At no price has {model.coupling.microgrid.title} a dispatch of its own. {reasons}")

    def _failure(self, standing: Standing, broken: bool) -> str | None:
        last = standing.iterations[-1]
        since = self._case.profiles.label(self._span.start)
        if standing.agreed:
            problem = "ADMM agreed on the exchanges, but its last step found none that keep every limit"
            return f'{problem}, in the window from {since}. Use coordination "central".' if broken else None
        if not broken and not self._agreeing.seconds_left:
            return None  # like any search that is stopped on time with a schedule
        count = len(standing.iterations)
        limit = "max_iterations under admm" if self._agreeing.seconds_left else "time_limit_s"
        apart = np.abs(standing.asked - standing.offered).max(axis=0)
        row, t = (int(index) for index in np.unravel_index(apart.argmax(), apart.shape))
        title = self._couplings[int(np.searchsorted(self._ends, row, side="right"))].microgrid.title
        return (
            f"ADMM did not converge in {count} iteration{'s' * (count > 1)}, in the window from {since}: the primal "
            f"residual is {last.primal_kva:.3g} kVA against a tolerance of {self._scales.tolerance_kva:.3g}, and the "
            f"dual residual {last.dual_per_kwh:.3g} per kWh. The sides are up to {apart.max():.3g} kVA apart, at "
            f"{title} at "
            f"{self._case.profiles.label(self._span.start + t)}. Raise {limit}, or see with "
            'coordination "central" whether any dispatch keeps the limits.'
        )


def _priced_as(plan: Plan, operator: WindowModel) -> Plan:
    """With the multipliers of the operator's last problem. In the closing one, no microgrid answers a price."""
    (closing,) = plan.marginals
    (operators,) = operator.plan(plan.periods).marginals
    if operators.multipliers is not None and operators.multipliers.points is None and not closing.tied:
        return replace(plan, marginals=[replace(closing, multipliers=operators.multipliers)])
    missing = "This ADMM result has prices only at the points of coupling, in result.microgrids."
    return replace(plan, marginals=[replace(closing, multipliers=None, missing=missing)])
