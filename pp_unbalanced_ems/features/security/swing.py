"""The swing equation after a sudden loss of the grid: (2·E/f₀)·df/dτ = -lost + Σ R·min(τ/T, 1).

E is the kinetic energy of what runs, and each device ramps up its room R in its response time T. Load damping is left
out, which is on the safe side.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...feeder.arrays import RealArray

_TIME_RATIO = 1.2  # between the instants at which the deviation is bounded; it overstates that by under 1 %
_FIRST_INSTANT = 0.05  # of the shortest response time


@dataclass(frozen=True)
class Swing:
    """What follows a loss of the grid in each period. The frequency falls, and the signs are negative, on import."""

    lost_kw: RealArray
    inertia_kws: RealArray
    response_kw: RealArray
    rocof_hz_per_s: RealArray
    deviation_hz: RealArray  # infinite where the response is less than the loss


def swing(
    lost_kw: RealArray,
    inertia_kws: RealArray,
    rooms_kw: RealArray,
    times_s: RealArray,
    nominal_hz: float,
    slack_kw: float,
) -> Swing:
    """In closed form, from the (devices, periods) rooms. A loss or a shortfall below `slack_kw` is none."""
    size_kw = np.where(np.abs(lost_kw) > slack_kw, np.abs(lost_kw), 0.0)
    response_kw = rooms_kw.sum(axis=0)
    missing_kws = np.where(size_kw > response_kw + slack_kw, np.inf, 0.0)
    knots_s = np.append(0.0, np.unique(times_s))
    given_kw = np.minimum(knots_s[:, None] / times_s, 1) @ rooms_kw  # (knots, periods)
    for t in np.flatnonzero((size_kw > 0) & (missing_kws == 0)):
        rising = np.append(True, np.diff(given_kw[:, t]) > 0)
        turn_s = np.interp(size_kw[t], given_kw[rising, t], knots_s[rising])
        missing_kws[t] = size_kw[t] * turn_s - _delivered_s(turn_s, times_s) @ rooms_kw[:, t]
    with np.errstate(divide="ignore", invalid="ignore"):
        hz_per_kws = -np.sign(lost_kw) * nominal_hz / (2 * inertia_kws.round(6))
        rocof_hz_per_s = np.where(size_kw > 0, hz_per_kws * size_kw, 0.0)
        deviation_hz = np.where(missing_kws > 0, hz_per_kws * missing_kws, 0.0)
    return Swing(lost_kw, inertia_kws, response_kw, rocof_hz_per_s, deviation_hz)


def envelope(times_s: RealArray) -> tuple[list[float], list[list[float]]]:
    """Instants τ, and for each the mean share of every response given by then, that bound the deviation at all times.

    The energy missing by τ is linear in the loss and the rooms, and a concave parabola in τ between response times. Two
    neighbouring tangents meet midway and above it, so bounding those corners bounds it all. The last instant is ∞.
    """
    first_s = _FIRST_INSTANT * times_s[0]
    count = int(np.ceil(np.log(times_s[-1] / first_s) / np.log(_TIME_RATIO)))
    knots_s = np.unique(np.concatenate([[0.0], np.geomspace(first_s, times_s[-1], count + 1)[:-1], times_s]))
    starts_s = knots_s[:-1, None]
    halves_s = np.diff(knots_s)[:, None] / 2
    corners_s = _delivered_s(starts_s, times_s) + np.minimum(starts_s / times_s, 1) * halves_s
    instants_s = starts_s + halves_s
    return [*instants_s[:, 0].tolist(), np.inf], [*(corners_s / instants_s).tolist(), [1.0] * len(times_s)]


def _delivered_s(tau_s: Any, times_s: RealArray) -> RealArray:
    """∫ min(τ/T, 1) dτ: the energy that each kW of room has given by then."""
    return np.where(tau_s < times_s, tau_s**2 / (2 * times_s), tau_s - times_s / 2)
