"""Frequency security on a sudden loss of the grid.

The swing equation is (2·E/f₀)·df/dτ = -lost + Σ R·min(τ/T, 1): E is the kinetic energy of what runs, and each device
ramps up its room R in its response time T. Load damping is left out, which is on the safe side.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.core as pyo

from ..devices.base import State
from ..devices.responsive import Responsive
from ..devices.window import Window
from ..feeder.arrays import RealArray
from ..feeder.islands import fed_by
from ..parameters import NonNegative, Parameters, Positive
from .headroom import add_room, block_values, plan_values, responsive_devices, room_kw
from .plan import Plan

if TYPE_CHECKING:
    from .case import Case

_DIRECTIONS = (-1, 1)  # of the response: up after an import is lost, and down after an export
_TIME_RATIO = 1.2  # between the instants at which the deviation is bounded; it overstates that by under 1 %
_FIRST_INSTANT = 0.05  # of the shortest response time


class Frequency(Parameters):
    """Limits that must hold if the grid is lost in any period. Without any, the result only reports the frequency."""

    max_rocof_hz_per_s: Positive | None = None
    max_deviation_hz: Positive | None = None
    nominal_hz: Positive | None = None  # by default, the network's
    hold_minutes: NonNegative = 5.0  # storage responds with what it can keep up so long

    def inertial_kw(self, device: Responsive) -> float:
        """What an inverter must keep free, both ways, to give its inertia at the largest rate of change."""
        assert device.kva is not None and self.nominal_hz is not None
        rate = (self.max_rocof_hz_per_s or 0.0) * device.virtual_inertia
        return 2 * device.inertia_s * device.kva * rate / self.nominal_hz

    def check_devices(self, devices: Sequence[Responsive]) -> None:
        if (self.max_rocof_hz_per_s or self.max_deviation_hz) and not any(device.inertia_s for device in devices):
            raise self.refuse("no generator or storage has inertia. Give some an inertia_s.")
        for device in devices:
            if device.virtual_inertia and device.inertia_s and self.max_deviation_hz and not self.max_rocof_hz_per_s:
                raise self.refuse(f"give max_rocof_hz_per_s too: it sets the power that {device.title} keeps free.")


@dataclass(frozen=True)
class Swing:
    """What follows a loss of the grid in each period. The frequency falls, and the signs are negative, on import."""

    lost_kw: RealArray
    inertia_kws: RealArray
    response_kw: RealArray
    rocof_hz_per_s: RealArray
    deviation_hz: RealArray  # infinite where the response is less than the loss


def add_frequency_limits(
    block: pyo.Block, frequency: Frequency, model: Any, case: "Case", window: Window, states: Mapping[str, State]
) -> None:
    assert frequency.nominal_hz is not None
    devices = responsive_devices(case)
    frequency.check_devices(devices)
    rocof = frequency.max_rocof_hz_per_s
    deviation_hz = frequency.max_deviation_hz
    if rocof is None and deviation_hz is None:
        return
    values = {device.name: block_values(model.device[device.name], window) for device in devices}
    joined = {device.name: _on_grid(case, device.name, window) for device in devices}
    lost_kw = [sum(model.device[grid.name].p_kw[t] for grid in case.grids) for t in window.periods]
    inertia_kws: Any = sum(device.inertia_kws(values[device.name]) * joined[device.name] for device in devices)
    kws_per_hz = 2 / frequency.nominal_hz * inertia_kws

    responding = [device for device in devices if deviation_hz or frequency.inertial_kw(device)]
    block.unit = pyo.Block([device.name for device in responding], _DIRECTIONS)
    response_kw: dict[int, dict[float, Any]] = {direction: {} for direction in _DIRECTIONS}  # by response time
    for device in responding:
        for direction, by_time in response_kw.items():
            name = device.name
            hours = frequency.hold_minutes / 60
            taken_kw = frequency.inertial_kw(device)
            own = block.unit[name, direction]
            held_kw = add_room(own, device, values[name], window, states.get(name, {}), direction, hours, taken_kw)
            by_time[device.response_s] = by_time.get(device.response_s, 0) + np.fromiter(held_kw, object) * joined[name]

    if rocof is not None:

        @block.Constraint(_DIRECTIONS, window.periods)
        def max_rocof_hz_per_s(_: pyo.Block, direction: int, t: int) -> Any:
            return direction * lost_kw[t] <= rocof * kws_per_hz[t]

    if deviation_hz is not None:
        times_s = sorted(response_kw[1])
        instants_s, shares = _envelope(np.array(times_s))

        @block.Constraint(_DIRECTIONS, range(len(instants_s)), window.periods)
        def max_deviation_hz(_: pyo.Block, direction: int, k: int, t: int) -> Any:
            given_kw = sum(share * response_kw[direction][s][t] for s, share in zip(times_s, shares[k], strict=True))
            return direction * lost_kw[t] <= given_kw + deviation_hz / instants_s[k] * kws_per_hz[t]


def _on_grid(case: "Case", device: str, window: Window) -> RealArray:
    """1 in the periods in which a device is joined to the grid, and 0 while it is in an island."""
    if not case.islanding:
        return np.ones(window.length)
    node = next(placed.pairs.max() for placed in case.placed if placed.device.name == device)
    settings = case.islanding.settings(case.feeder.initial_settings.tolist(), window.span)
    distinct, back = np.unique(settings, axis=1, return_inverse=True)
    reached = [fed_by(case.feeder, column) for column in distinct.T]
    return np.array([any(nodes[k][node] for k in case.sources if k in nodes) for nodes in reached], float)[back.ravel()]


def _delivered_s(tau_s: Any, times_s: RealArray) -> RealArray:
    """∫ min(τ/T, 1) dτ: the energy that each kW of room has given by then."""
    return np.where(tau_s < times_s, tau_s**2 / (2 * times_s), tau_s - times_s / 2)


def _envelope(times_s: RealArray) -> tuple[list[float], list[list[float]]]:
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


def swing(frequency: Frequency, case: "Case", plan: Plan, lost_kw: RealArray, slack_kw: float) -> Swing:
    """In closed form, with all the room that the plan leaves. A loss or a shortfall below `slack_kw` is none."""
    assert frequency.nominal_hz is not None
    devices = responsive_devices(case)
    window = case.window(0, plan.periods)
    times_s = np.array([device.response_s for device in devices])
    inertia_kws = np.zeros(plan.periods)
    rooms_kw = np.zeros((len(devices), plan.periods))
    for k, device in enumerate(devices):
        values = plan_values(plan.assets[device.name])
        joined = _on_grid(case, device.name, window)
        inertia_kws += device.inertia_kws(values) * joined
        down_kw, up_kw = (
            room_kw(device, values, window, direction, frequency.hold_minutes / 60, frequency.inertial_kw(device))
            for direction in _DIRECTIONS
        )
        rooms_kw[k] = np.where(lost_kw >= 0, up_kw, down_kw) * joined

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
        hz_per_kws = -np.sign(lost_kw) * frequency.nominal_hz / (2 * inertia_kws.round(6))
        rocof, deviation_hz = (np.where(part > 0, hz_per_kws * part, 0.0) for part in (size_kw, missing_kws))
    return Swing(lost_kw, inertia_kws, response_kw, rocof, deviation_hz)
