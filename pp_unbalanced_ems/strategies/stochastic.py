"""A window under uncertainty: the decisions that all scenarios share, and then the best dispatch for each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from ..errors import EmsError, InfeasibleError, SolveError
from ..feeder.powerflow import DivergedError
from ..formulations.base import ConflictError
from ..model.case import Case
from ..model.joint_model import Choices, JointModel, hold_choices, shared_decisions
from ..model.objective import Objective, term_values
from ..model.plan import Plan
from ..model.system import CarriedState
from ..model.window_model import WindowModel
from ..parameters import Count, Many, Name, NonNegative, Parameters, Share
from ..runtime.clock import window_clock
from ..solvers.options import OutOfTimeError, portion
from .loop import Outcome
from .planning import Means, plan_centrally
from .windows import Span

_TIE_BREAK = 1e-4  # the least weight of the expected value, without which the good scenarios would have no optimum
_CAP_SLACK = 1e-6
_COMMITTING_SHARE = 0.5  # of a window's time; the dispatches have the rest


class Stochastic(Parameters):
    """How a study weighs its scenarios."""

    risk: Literal["expected", "cvar"] = Field(
        default="expected", description="What is minimised: the expected value, or the conditional value at risk."
    )
    confidence: Annotated[NonNegative, Field(lt=1)] = Field(
        default=0.9, description="CVaR is the mean of the worst outcomes, which have the probability 1 - confidence."
    )
    risk_weight: Share = Field(default=1.0, description="The weight of CVaR; the expected value has the rest.")
    shared: Many[Name] = Field(
        default=(), description='Decided once for all scenarios, besides every "on"; such as "battery.p_kw".'
    )
    seed: Count = Field(default=0, description="Of the scenarios' draws.")

    def check(self) -> None:
        if self.risk != "cvar" and "risk_weight" in self.given():
            raise self.refuse('risk_weight acts only with risk = "cvar".')


@dataclass(frozen=True)
class Outlook:
    """The ways that a study may turn out. One without scenarios has a single case, with an empty name."""

    cases: Sequence[Case]
    names: Sequence[str]
    probabilities: Sequence[float]
    stochastic: Stochastic

    @property
    def initial_states(self) -> list[CarriedState]:
        return [case.initial_state for case in self.cases]


@dataclass(frozen=True)
class Goal:
    """In place of the study's objective: weights by term, and a cap on the expected value of one term."""

    weights: Mapping[str, float]
    cap: tuple[str, float] | None = None


@dataclass(frozen=True)
class _Commitment:
    choices: Choices
    caps: Sequence[float]  # each scenario's part of a goal's cap
    mip_gap: float = 0.0
    converged: bool = True


def decide(
    outlook: Outlook,
    span: Span,
    states: Sequence[CarriedState],
    goal: Goal | None = None,
    means: Means | None = None,
    on_dispatch: Callable[[], object] | None = None,
) -> Outcome:
    """Each dispatch is solved again by itself: an unlikely scenario counts for little in the joint model."""
    means = means or Means()
    name = f"from-{span.start}"
    with window_clock(outlook.cases, span.kept):
        with portion(_COMMITTING_SHARE):
            (commitment,) = means.store.map(
                means.workers, _commit, outlook, {f"{name}-commitment": (span, states, goal)}
            )
        items = {f"{name}-scenario-{k}": (k, span, state, goal, commitment) for k, state in enumerate(states)}
        plans, after, values = zip(*means.store.map(means.workers, _dispatch, outlook, items, on_dispatch), strict=True)
    return Outcome(plans, after, expected(outlook, values))


def expected(outlook: Outlook, values: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {term: float(np.dot(outlook.probabilities, [terms[term] for terms in values])) for term in values[0]}


def _commit(outlook: Outlook, item: tuple[Span, Sequence[CarriedState], Goal | None]) -> _Commitment:
    span, states, goal = item
    cases = [_aimed(case, goal) for case in outlook.cases]
    named = outlook.stochastic.shared
    cap = None if goal is None else goal.cap
    if len(cases) == 1 and not named:
        return _Commitment({}, [cap[1]] if cap else [])
    if cap is None:
        alone = WindowModel(cases[0], span.window(cases[0]), states[0])
        if not shared_decisions(alone.model, named):
            return _Commitment({}, [])
    joint = JointModel(cases, span.start, span.length, states, named)
    _weigh(joint, outlook)
    capped = [scenario.model.term[cap[0]] for scenario in joint.scenarios] if cap else []
    if cap:
        joint.model.cap = _capping(sum(p * term for p, term in zip(outlook.probabilities, capped, strict=True)), cap[1])
    try:
        choices, solution = joint.solve()
    except (ConflictError, DivergedError) as error:
        for k, state in enumerate(states):  # one that fails by itself can say why
            _dispatch(outlook, (k, span, state, None, _Commitment({}, [])))
        if isinstance(error, DivergedError):
            raise SolveError("The power flow diverges in the model of all scenarios.") from None
        raise InfeasibleError(
            f"Each scenario has a schedule from {cases[0].profiles.label(span.start)} on, but no one choice of the "
            "shared decisions suits them all. Share less, or give the devices more room."
        ) from None
    caps = [value + _CAP_SLACK * max(abs(value), 1.0) for value in map(pyo.value, capped)]
    return _Commitment(choices, caps, solution.mip_gap, solution.converged)


def _weigh(joint: JointModel, outlook: Outlook) -> None:
    """CVaR = min over η of η + E[max(cost - η, 0)]/(1 - confidence), after Rockafellar and Uryasev."""
    model = joint.model
    stochastic = outlook.stochastic
    probabilities = outlook.probabilities
    mean = sum(p * objective for p, objective in zip(probabilities, joint.objectives, strict=True))
    if stochastic.risk == "expected":
        model.objective = pyo.Objective(expr=mean)
        return
    # The solvers take a free variable to be near 1, so these count in units of a typical scenario's cost.
    case = joint.scenarios[0].case
    window = joint.scenarios[0].window
    unit = case.reach_kw / 10 * window.step_hours * window.length * window.energy_price_per_kwh
    scenarios = range(len(probabilities))
    model.threshold = pyo.Var(initialize=0)
    model.beyond = pyo.Var(scenarios, bounds=(0, None), initialize=0)
    model.tail = pyo.Constraint(scenarios, rule=lambda m, k: joint.objectives[k] / unit <= m.threshold + m.beyond[k])
    tail = sum(p * model.beyond[k] for k, p in enumerate(probabilities)) / (1 - stochastic.confidence)
    weight = min(stochastic.risk_weight, 1 - _TIE_BREAK)
    model.objective = pyo.Objective(expr=(1 - weight) * mean + weight * unit * (model.threshold + tail))


def _dispatch(
    outlook: Outlook, item: tuple[int, Span, CarriedState, Goal | None, _Commitment]
) -> tuple[Plan, CarriedState, dict[str, float]]:
    k, span, state, goal, commitment = item
    case = _aimed(outlook.cases[k], goal)
    name = outlook.names[k]
    holds: list[Callable[[Any], object]] = []
    if commitment.choices:
        holds.append(partial(hold_choices, commitment.choices, outlook.stochastic.shared))
    if goal is not None and goal.cap is not None:
        holds.append(partial(_add_cap, goal.cap[0], commitment.caps[k]))
    case = replace(case, extensions=(*case.extensions, *holds)).reusing(case)
    try:
        planned = plan_centrally(case, span, state)
    except EmsError as error:
        if (
            isinstance(error, InfeasibleError)
            and not commitment.converged
            and case.method.solver.time_limit_s is not None
        ):
            raise OutOfTimeError(
                "No shared decisions that suit all scenarios were found within time_limit_s."
            ) from None
        if not name:
            raise
        under = ", under the decisions that suit all scenarios best" if holds and isinstance(error, SolveError) else ""
        raise type(error)(f'Scenario "{name}"{under}: {error}') from None
    plan = planned.plan
    plan = replace(plan, mip_gap=max(plan.mip_gap, commitment.mip_gap), converged=plan.converged & commitment.converged)
    if goal is None:
        return plan, planned.state, {}
    values = term_values(case, plan if span.kept == span.length else planned.model.plan(span.length))
    return plan, planned.state, values | {"peak_import": max(values["peak_import"], state.peak_import_kw)}


def _aimed(case: Case, goal: Goal | None) -> Case:
    if goal is None:
        return case
    return replace(case, objective=Objective(**{"cost": 0.0, **goal.weights})).reusing(case)


def _add_cap(term: str, most: float, model: Any) -> None:
    model.add_component(f"cap on {term}", _capping(model.term[term], most))


def _capping(expression: Any, most: float) -> pyo.Constraint:
    return pyo.Constraint(expr=expression <= most)
