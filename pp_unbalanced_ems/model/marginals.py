"""The few multipliers of a solved window from which its nodal prices can be worked out later."""

from dataclasses import dataclass, fields

import numpy as np

from ..feeder.arrays import ComplexArray
from ..feeder.powerflow import OperatingPoints
from ..formulations.base import Multipliers, Solution


@dataclass(frozen=True)
class Marginals:
    multipliers: Multipliers | None  # only the quantities that have any; None if the formulation gives none
    injections: ComplexArray  # (injections, periods), per unit
    tied: bool  # the multipliers belong to the case's tied flow, which a plan must not hold: it is stored and sent
    missing: str | None = None  # why there are no multipliers, if that is not the formulation


def marginals_of(solution: Solution, periods: int) -> Marginals:
    """Of the first `periods`."""
    multipliers = solution.multipliers
    if multipliers is not None:
        rows = np.flatnonzero(multipliers.weights[:, :periods].any(axis=1))
        quantities = [multipliers.quantities[row] for row in rows.tolist()]
        weights = multipliers.weights[rows, :periods]
        linked = int((rows < multipliers.linked).sum())
        points = multipliers.points
        if points is not None:
            points = OperatingPoints(*(getattr(points, field.name)[:, :periods].copy() for field in fields(points)))
        multipliers = Multipliers(quantities, weights, linked, points=points)
    tied = solution.multipliers is not None and solution.multipliers.flow is not None
    return Marginals(multipliers, solution.points.injections[:, :periods].copy(), tied)
