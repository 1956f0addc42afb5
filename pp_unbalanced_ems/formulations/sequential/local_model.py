"""The convex model of the network about one power flow: linear in its quantities, with the Lagrangian's curvature."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...feeder.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ...feeder.limits import LimitSet
from .plant import Expansion

TOLERANCE_PU = 1e-6
_NEAR_PU = 0.02  # a limit further away than this is not looked at
_CANDIDATES = 400
_NEW_ROWS = 12  # in each round and period, besides one for every ten controls
_PARALLEL = 0.999
_SAME_CONTROL = 5e-3
_SAME_PU = 1e-4


@dataclass(frozen=True)
class Links:
    """The model's variables that stand for quantities."""

    quantity: IntArray
    period: IntArray
    column: IntArray


@dataclass(frozen=True)
class Anchor:
    """Where in one period a local model was made."""

    controls: RealArray
    reach: RealArray
    voltages: ComplexArray
    values: RealArray  # (quantities,)
    weights: RealArray
    linked: IntArray  # the quantities that the model uses

    def is_near(self, other: "Anchor") -> bool:
        """Whether the derivatives there differ too little to matter. Values are always taken afresh."""
        if not (np.array_equal(self.reach, other.reach) and np.array_equal(self.linked, other.linked)):
            return False
        of_limits = np.delete(self.weights, self.linked), np.delete(other.weights, self.linked)
        return bool(
            (np.abs(self.controls - other.controls) <= _SAME_CONTROL * self.reach).all()
            and np.abs(self.voltages - other.voltages).max() <= _SAME_PU
            and (np.abs(self.values - other.values) <= 10 * _SAME_PU * np.maximum(np.abs(self.values), 1)).all()
            and (np.abs(self.weights - other.weights) <= 0.1 * np.abs(self.weights))[self.linked].all()
            and np.abs(of_limits[0] - of_limits[1]).sum() <= 0.3 * np.abs(of_limits[0]).sum()
        )


@dataclass(frozen=True)
class LocalModel:
    """One period."""

    links: IntArray  # which of all links
    link_gradients: RealArray  # (links, controls)
    limits: IntArray  # which of all limits
    limit_gradients: RealArray  # (limits, controls)
    hessian: RealArray  # (controls, controls), positive semidefinite
    concave: bool  # the true one is far from that
    anchor: Anchor | None  # None if it is damped

    def tilt(self, controls: RealArray) -> RealArray:
        """What the Lagrangian's gradient has gained between the anchor and here."""
        return self.hessian @ (controls - (controls if self.anchor is None else self.anchor.controls))


def limit_gradients(expansion: Expansion, limits: LimitSet, chosen: IntArray) -> RealArray:
    at = limits.at[chosen]
    weights = limits.weights[chosen]
    gradients = weights[:, :1] * expansion.gradients(at[:, 0])
    return gradients + weights[:, 1:] * expansion.gradients(at[:, 1]) if weights[:, 1].any() else gradients


def choose_limits(
    expansion: Expansion, limits: LimitSet, excess: RealArray, kept: BoolArray, reach: RealArray
) -> tuple[IntArray, RealArray]:
    """The `kept` limits and the worst of the others, with their gradients. `reach` is how far each control can move.

    Neighbouring nodes give nearly the same row, so a limit that a worse one stands for is left out.
    """
    near = np.flatnonzero((excess > -_NEAR_PU) & ~kept)
    near = near[np.argsort(-excess[near])]
    if len(near) > _CANDIDATES:  # the worst, and a sample of the rest so that other regions are seen
        sample = np.linspace(_CANDIDATES // 2, len(near) - 1, _CANDIDATES // 2).astype(int)
        near = np.append(near[: _CANDIDATES // 2], near[sample])
    candidates = np.append(np.flatnonzero(kept), near)
    candidates = candidates[np.argsort(-excess[candidates], kind="stable")]
    gradients = limit_gradients(expansion, limits, candidates)
    moves = gradients * reach
    sizes = np.abs(moves).sum(axis=1)
    directions = moves / np.maximum(np.linalg.norm(moves, axis=1), 1e-300)[:, None]
    wanted = excess[candidates] + sizes > TOLERANCE_PU / 2
    taken = wanted & kept[candidates]
    family = limits.family[candidates]
    room = _NEW_ROWS + len(reach) // 10
    is_moved = sizes >= TOLERANCE_PU
    has_families = bool((family != family[:1]).any())
    while room and wanted.any():
        k = int(wanted.argmax())
        room -= not taken[k]
        taken[k] = True
        differs = directions @ directions[k] <= _PARALLEL
        if not is_moved[k]:
            differs &= is_moved
        if has_families:
            differs |= family != family[k]
        wanted &= differs
        wanted[k] = False
    return candidates[taken], gradients[taken]


def convex_part(hessian: RealArray, reach: RealArray, cost_scale: float) -> tuple[RealArray, bool]:
    """The Hessian without its negative curvature, and whether there was enough of it to make several optima."""
    free = np.flatnonzero(reach)
    sizes = np.outer(reach[free], reach[free])
    scaled = hessian[free][:, free] * sizes
    result = np.zeros_like(hessian)
    concave = False
    floor = 1e-9 * cost_scale * np.eye(len(free))
    if len(free) and scipy.linalg.lapack.dpotrf(scaled + floor)[1]:
        weights, directions = scipy.linalg.eigh(scaled, driver="evd", check_finite=False)
        scaled = (directions * np.maximum(weights, 0)) @ directions.T
        concave = bool(weights[0] < -max(1e-6 * cost_scale, 0.2 * weights[-1]))
    result[np.ix_(free, free)] = (scaled + floor) / sizes
    return result, concave
