"""Constraints that several devices share. Their numbers may be a template's parameters, which have no value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import NPV_MaxExpression, NPV_MinExpression
from pyomo.core.expr.numvalue import NumericValue

from ..feeder.arrays import RealArray
from .power_factor import kvar_per_kw
from .window import Steps, Window


class PowerFactor(NamedTuple):
    """A `pf_min` as a device's rules take it."""

    unity: bool
    kvar_per_kw: float | None  # None if there is no limit, or no reactive power at all

    @classmethod
    def of(cls, pf_min: float | None) -> "PowerFactor":
        return cls(pf_min == 1, None if pf_min is None or pf_min == 1 else kvar_per_kw(pf_min))


def tighten(variable: pyo.Var, lower: RealArray | float | None = None, upper: RealArray | float | None = None) -> None:
    """Narrow the bounds of a variable over time; never widen them."""
    count = len(variable)
    if lower is not None:
        for entry, bound in zip(variable.values(), np.broadcast_to(lower, count).tolist(), strict=True):
            entry.lower = _narrower(bound, entry.lower, max, NPV_MaxExpression)
    if upper is not None:
        for entry, bound in zip(variable.values(), np.broadcast_to(upper, count).tolist(), strict=True):
            entry.upper = _narrower(bound, entry.upper, min, NPV_MinExpression)


def _narrower(bound: Any, present: Any, of_numbers: Callable[[float, float], float], of_parameters: type) -> Any:
    if present is None:
        return bound
    if isinstance(bound, NumericValue) or isinstance(present, NumericValue):
        return of_parameters((bound, present))
    return of_numbers(bound, present)


def start_at(variable: pyo.Var, value: Any) -> None:
    """Give each entry its first value. A variable cannot hold a parameter, so a template notes it in its `start`."""
    for entry in variable.values():
        if isinstance(value, NumericValue):
            entry.parent_block().start[entry] = value
        else:
            entry.set_value(value, skip_validation=True)


def add_kva_limit(block: pyo.Block, kva: float, window: Window | Steps) -> None:
    """p² + q² ≤ kva²; with free phase powers, each phase has its share of the rating."""
    tighten(block.p_kw, -kva, kva)
    tighten(block.q_kvar, -kva, kva)
    if block.component("phase_p_kw") is None:
        p = block.p_kw
        q = block.q_kvar
        square = kva**2
        block.kva_limit = pyo.Constraint(window.periods, rule=lambda _, t: p[t] ** 2 + q[t] ** 2 <= square)
        return
    phase_kva = kva / len(block.phases)
    tighten(block.phase_p_kw, -phase_kva, phase_kva)
    tighten(block.phase_q_kvar, -phase_kva, phase_kva)

    @block.Constraint(block.phases, window.periods)
    def kva_limit(b: pyo.Block, k: int, t: int) -> Any:
        return b.phase_p_kw[k, t] ** 2 + b.phase_q_kvar[k, t] ** 2 <= phase_kva**2


def add_one_way_flow(block: pyo.Block) -> None:
    """A source that cannot absorb power does not do so on any single phase either."""
    tighten(block.p_kw, lower=0.0)
    if block.component("phase_p_kw") is not None:
        tighten(block.phase_p_kw, lower=0.0)


def add_power_factor_limit(block: pyo.Block, limit: PowerFactor, size_kw: Any, steps: Steps) -> None:
    """|q| ≤ tan(acos(pf_min))·|p|, where `size_kw[t]` is |p|."""
    if limit.unity:
        tighten(block.q_kvar, 0.0, 0.0)
    if limit.kvar_per_kw is None:
        return

    @block.Constraint((-1, 1), steps.periods)
    def power_factor(b: pyo.Block, sign: int, t: int) -> Any:
        return sign * b.q_kvar[t] <= limit.kvar_per_kw * size_kw[t]


def add_rate(total: pyo.Expression, per_kwh: RealArray, power_kw: Any, window: Window | Steps) -> None:
    """total[t] += rate[t]·power[t]·Δt."""
    for t, rate in enumerate((per_kwh * window.step_hours).tolist()):
        if isinstance(rate, NumericValue) or rate:
            total[t] += rate * power_kw[t]
