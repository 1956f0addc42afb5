"""Which limits the path holds: those that are near, and nearer than the same limit at any neighbouring node.

Thousands of nodes on one voltage profile say nearly the same, and all their barriers together would push the path far
from the optimum. If every local peak keeps its limit, so does the rest.
"""

import numpy as np

from ....feeder.arrays import GROUND, BoolArray, IntArray, RealArray
from ....feeder.limits import LimitSet
from ....feeder.network import Feeder
from ....solvers.sparse.kernels import kernel
from ..subproblem import SLACK_SCALE_PU
from .lifting import Lifted

_NEAR = 2.0  # in units of SLACK_SCALE_PU


class Watch:
    """The direct limits in units of `SLACK_SCALE_PU`: sign·quantity - upper - the family's slack ≤ 0.

    Its public arrays have an entry for each limit and period that it holds so far.
    """

    def __init__(self, feeder: Feeder, limits: LimitSet, lifted: Lifted) -> None:
        direct = lifted.direct
        periods = len(lifted.slack_columns)
        self._slack_columns = lifted.slack_columns
        self._quantity_count = limits.quantities.count
        self.all_quantities = limits.at[direct, 0]
        self.all_families = limits.family[direct]
        self._signs = limits.weights[direct, 0] / SLACK_SCALE_PU
        self._uppers = np.ascontiguousarray(limits.upper[direct].T) / SLACK_SCALE_PU  # (periods or 1, limits)
        self._neighbours = _neighbouring_limits(feeder, limits, direct)
        self._is_held = np.zeros((periods, len(direct)), dtype=bool)
        self.place: IntArray = np.zeros(0, dtype=int)  # in the flattened (periods, quantities)
        self.family: IntArray = np.zeros(0, dtype=int)
        self.slack_column: IntArray = np.zeros(0, dtype=int)
        self.sign: RealArray = np.zeros(0)
        self._upper: RealArray = np.zeros(0)
        self.violation_pu = 0.0

    def excess(self, values: RealArray, z: RealArray) -> RealArray:
        """From the (periods, quantities) values and the scaled variables."""
        return self.sign * values.reshape(-1)[self.place] - self._upper - z[self.slack_column]

    def worst(self, values: RealArray) -> RealArray:
        """The (periods, families) largest excess of all direct limits."""
        excess = self._signs * values[:, self.all_quantities] - self._uppers
        families = range(self._slack_columns.shape[1])
        by_family = [excess.max(axis=1, initial=-np.inf, where=self.all_families == family) for family in families]
        return np.reshape(by_family, (-1, len(values))).T

    def look(self, values: RealArray, z: RealArray) -> int:
        """Hold the peaks that have come near too, and return how many those are."""
        added = np.zeros(self._is_held.shape, dtype=bool)
        limits = self.all_quantities, self._signs, self._uppers, self.all_families
        worst = _find_peaks(values, *limits, z[self._slack_columns] - _NEAR, *self._neighbours, added)
        self.violation_pu = worst * SLACK_SCALE_PU
        periods, new = np.nonzero(added & ~self._is_held)
        self._is_held[periods, new] = True
        self.place = np.append(self.place, periods * self._quantity_count + self.all_quantities[new])
        self.family = np.append(self.family, self.all_families[new])
        self.slack_column = np.append(self.slack_column, self._slack_columns[periods, self.all_families[new]])
        self.sign = np.append(self.sign, self._signs[new])
        self._upper = np.append(self._upper, self._uppers[periods % len(self._uppers), new])
        return len(new)


def _neighbouring_limits(feeder: Feeder, limits: LimitSet, chosen: IntArray) -> tuple[IntArray, IntArray]:
    """Pairs among the chosen limits that are alike, on the voltages or the currents at two ends of one conductor."""
    widths = np.diff(feeder.first_conductor) // [branch.terminals for branch in feeder.branches]
    conductors = np.arange(len(feeder.conductor_nodes))
    first = feeder.first_conductor[feeder.conductor_branch]
    opposite = first + (conductors - first) % widths[feeder.conductor_branch]
    ends = np.array([conductors, opposite])[:, conductors != opposite]
    nodes = feeder.conductor_nodes[ends]
    in_state = np.hstack([nodes[:, (nodes != GROUND).all(axis=0)], len(feeder.nodes) + ends])

    phasors = limits.quantities.phasors
    quantities = limits.at[chosen, 0]
    terms = np.diff(phasors.indptr)[quantities]
    kinds = np.unique(
        (2 * limits.family[chosen] + (limits.weights[chosen, 0] > 0)) * 4 + terms.clip(0, 3), return_inverse=True
    )[1]
    limit_at = np.full((kinds.max(initial=0) + 1, feeder.state_size), -1)
    read = np.flatnonzero(terms)
    limit_at[kinds[read], phasors.indices[phasors.indptr[quantities[read]]]] = read
    pairs = limit_at[:, in_state].transpose(1, 0, 2).reshape(2, -1)
    pairs = pairs[:, (pairs >= 0).all(axis=0) & (pairs[0] != pairs[1])]
    # Of two equal neighbours the earlier one counts as the higher, so that no ring can hide all its members.
    return pairs.min(axis=0), pairs.max(axis=0)


@kernel
def _find_peaks(
    values: RealArray,
    quantities: IntArray,
    signs: RealArray,
    uppers: RealArray,
    families: IntArray,
    floors: RealArray,
    earlier: IntArray,
    later: IntArray,
    is_peak: BoolArray,
) -> float:
    """Marks the (periods, limits) peaks above their family's floor, and returns the worst excess."""
    excess = np.zeros(len(quantities))
    worst = 0.0
    for t in range(len(values)):
        upper = uppers[t % len(uppers)]
        for k in range(len(quantities)):
            excess[k] = signs[k] * values[t, quantities[k]] - upper[k]
            is_peak[t, k] = excess[k] > floors[t, families[k]]
            worst = max(worst, excess[k])
        for pair in range(len(earlier)):
            lower = later[pair] if excess[earlier[pair]] >= excess[later[pair]] else earlier[pair]
            is_peak[t, lower] = False
    return worst
