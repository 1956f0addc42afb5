"""A minimum power factor on a flow that may run either way."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..feeder.arrays import ComplexArray, RealArray


def kvar_per_kw(power_factor: float) -> float:
    return math.tan(math.acos(power_factor))


def excess_kvar(power_kva: ComplexArray, pf_min: float) -> RealArray:
    """How far the reactive power lies above what the power factor allows."""
    return np.abs(power_kva.imag) - kvar_per_kw(pf_min) * np.abs(power_kva.real)


def add_two_way_power_factor(
    block: pyo.Block,
    p_kw: Sequence[Any],
    q_kvar: Sequence[Any],
    pf_min: float,
    directions: Sequence[int],
    reach_kw: float,
    free_kvar: float = 0.0,
) -> None:
    """|q| ≤ tan(acos(pf_min))·|p| + free_kvar.

    That is two wedges, so it takes a binary in each period whose direction is 0 and not a known sign of p.
    """
    ratio = kvar_per_kw(pf_min)
    unknown = [t for t, direction in enumerate(directions) if ratio and not direction]
    block.forward = pyo.Var(unknown, within=pyo.Binary, initialize=1)

    def rule(b: pyo.Block, way: int, sign: int, t: int) -> Any:
        allowed_kvar = way * ratio * p_kw[t] + free_kvar
        if t in b.forward:
            allowed_kvar += 2 * ratio * reach_kw * (1 - b.forward[t] if way > 0 else b.forward[t])
        elif way != (directions[t] or 1):
            return pyo.Constraint.Skip
        return sign * q_kvar[t] <= allowed_kvar

    block.pf_min = pyo.Constraint((-1, 1), (-1, 1), range(len(directions)), rule=rule)
