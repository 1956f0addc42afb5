"""The few multipliers of a solved window from which its nodal prices can be worked out later."""

from dataclasses import dataclass, replace

import numpy as np

from ..feeder.arrays import ComplexArray
from ..formulations.base import Multipliers, Solution


@dataclass(frozen=True)
class Marginals:
    multipliers: Multipliers | None  # only the quantities that have any; None if the formulation gives none
    injections: ComplexArray  # (injections, periods), per unit


def marginals_of(solution: Solution, periods: int) -> Marginals:
    """Of the first `periods`."""
    multipliers = solution.multipliers
    if multipliers is not None:
        rows = np.flatnonzero(multipliers.weights[:, :periods].any(axis=1))
        quantities = [multipliers.quantities[row] for row in rows]
        weights, linked = multipliers.weights[rows, :periods], int((rows < multipliers.linked).sum())
        multipliers = replace(multipliers, quantities=quantities, weights=weights, linked=linked)
    return Marginals(multipliers, solution.points.injections[:, :periods].copy())
