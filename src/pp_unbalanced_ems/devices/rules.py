"""Constraints that several devices share."""

import math
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..feeder.arrays import RealArray
from .window import Window


def tighten(variable: pyo.Var, lower: RealArray | float | None = None, upper: RealArray | float | None = None) -> None:
    """Narrow the bounds of a variable over time; never widen them."""
    count = len(variable)
    if lower is not None:
        for entry, bound in zip(variable.values(), np.broadcast_to(lower, count).tolist(), strict=True):
            entry.lower = bound if entry.lower is None else max(bound, entry.lb)
    if upper is not None:
        for entry, bound in zip(variable.values(), np.broadcast_to(upper, count).tolist(), strict=True):
            entry.upper = bound if entry.upper is None else min(bound, entry.ub)


def add_kva_limit(block: pyo.Block, kva: float, window: Window) -> None:
    """p² + q² ≤ kva²; with free phase powers, each phase has its share of the rating."""
    tighten(block.p_kw, -kva, kva)
    tighten(block.q_kvar, -kva, kva)
    if block.component("phase_p_kw") is None:
        p, q, square = block.p_kw, block.q_kvar, kva**2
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


def add_power_factor_limit(block: pyo.Block, pf_min: float, size_kw: Any, window: Window) -> None:
    """|q| ≤ tan(acos(pf_min))·|p|, where `size_kw[t]` is |p|."""
    if pf_min == 1:
        tighten(block.q_kvar, 0.0, 0.0)
        return
    ratio = math.tan(math.acos(pf_min))

    @block.Constraint((-1, 1), window.periods)
    def power_factor(b: pyo.Block, sign: int, t: int) -> Any:
        return sign * b.q_kvar[t] <= ratio * size_kw[t]


def add_rate(total: pyo.Expression, per_kwh: RealArray, power_kw: Any, window: Window) -> None:
    """total[t] += rate[t]·power[t]·Δt."""
    for t, rate in enumerate((per_kwh * window.step_hours).tolist()):
        if rate:
            total[t] += rate * power_kw[t]
