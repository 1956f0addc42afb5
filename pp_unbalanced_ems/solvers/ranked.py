"""The point nearest to a given one that meets wishes of different ranks, each as well as those before it allow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..feeder.arrays import BoolArray, RealArray

_TIE = 1e-9  # by which a later rank may worsen an earlier one


@dataclass(frozen=True)
class Wish:
    """lower ≤ slopes·x[columns] ≤ upper."""

    rank: int
    columns: Sequence[int]
    slopes: Sequence[float]
    lower: float
    upper: float

    def excess(self, point: RealArray) -> float:
        """Negative where it holds with room to spare."""
        value = float(np.dot(self.slopes, point[list(self.columns)]))
        return max(self.lower - value, value - self.upper)


class Moves(NamedTuple):
    """The price of each variable's way from the start."""

    rise: RealArray
    fall: RealArray


def nearest_by_rank(
    start: RealArray,
    bounds: RealArray,
    whole: BoolArray,
    wishes: Sequence[Wish],
    moves: Mapping[int, Moves],
) -> RealArray:
    """`bounds` (2, variables) always hold. `moves` are by rank."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    count = len(start)
    slopes = sp.lil_array((len(wishes), count))
    for row, wish in enumerate(wishes):
        slopes[row, wish.columns] = wish.slopes
    # Every row, a wish or "stay at the start", has a shortfall and an excess of its own.
    rows = sp.vstack([sp.eye_array(count), slopes])
    unit = sp.eye_array(rows.shape[0])
    lower = np.append(start, [wish.lower for wish in wishes])
    upper = np.append(start, [wish.upper for wish in wishes])
    constraints = [LinearConstraint(sp.hstack([rows, -unit, unit]), lower, upper)]
    misses = np.zeros(2 * rows.shape[0])
    limits = Bounds(np.append(bounds[0], misses), np.append(bounds[1], misses + np.inf))
    ranks = np.array([wish.rank for wish in wishes])
    point = start
    for rank in sorted({*ranks.tolist(), *moves}):
        rise, fall = moves.get(rank, (np.zeros(count), np.zeros(count)))
        cost = np.concatenate([np.zeros(count), rise, ranks == rank, fall, ranks == rank])
        found = milp(
            cost,
            constraints=constraints,
            integrality=np.append(whole, misses),
            bounds=limits,
            options={"mip_rel_gap": 0},
        )
        if found.x is None:  # the ties so far leave no room within the solver's tolerance
            break
        point = np.where(whole, found.x[:count].round(), found.x[:count])
        constraints.append(LinearConstraint(cost, ub=found.fun + _TIE * (1 + abs(found.fun))))
    return point
