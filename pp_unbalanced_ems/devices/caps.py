"""Caps on demand response, which an infeasible rolling window may relax."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..feeder.arrays import IntArray
from .window import Window

_STEERING = 10.0  # a kWh beyond a cap costs this many of the dearest, so that no more is taken than is needed
_NOTHING_KWH = 1e-3


@dataclass(frozen=True)
class Cap:
    """spent_kwh + Σ kwh[t] ≤ limit_kwh."""

    subject: str  # what it caps, such as "load.671"
    kwh: Mapping[int, Any]  # by period of the window
    limit_kwh: float
    most_kwh: float  # what could be taken without it
    spent_kwh: float = 0.0  # in earlier windows

    def left_kwh(self, relaxation: float = 0.0) -> float:
        return max(self.limit_kwh + relaxation * (self.most_kwh - self.limit_kwh) - self.spent_kwh, 0.0)


@dataclass(frozen=True)
class Relaxed:
    """A cap that a period exceeds."""

    period: int  # of the study
    device: str
    cap: str
    subject: str
    relaxation: float  # how far the window's caps had been moved towards none, from 0 to 1
    excess_kwh: float


def days_of(window: Window) -> IntArray:
    """The day of each period, counted from the study's first."""
    return np.floor(window.clock_hours / 24 + 1e-9).astype(int)


def add_caps(block: pyo.Block, name: str, caps: Sequence[Cap], window: Window, price: float, firm: bool) -> None:
    """The constraint `name`, which gives way by `window.relaxation` unless it is `firm`. `price` is per kWh taken."""
    caps = [cap for cap in caps if cap.limit_kwh < cap.most_kwh]
    beyond_kwh: Any = [0.0] * len(caps)
    if window.relaxation and not firm:
        room = [cap.left_kwh(window.relaxation) - cap.left_kwh() for cap in caps]
        beyond_kwh = pyo.Var([name], range(len(caps)), bounds=lambda _, __, k: (0, room[k]), initialize=0)
        block.add_component(f"beyond_{name}", beyond_kwh)
        beyond_kwh = list(beyond_kwh.values())
        block.steering_cost.expr += _STEERING * max(price, window.energy_price_per_kwh) * sum(beyond_kwh)
    # The last index is a period, as in every constraint, so that a message can say when.
    rows = {(k, max(cap.kwh)): sum(cap.kwh.values()) <= cap.left_kwh() + beyond_kwh[k] for k, cap in enumerate(caps)}
    block.add_component(name, pyo.Constraint(list(rows), rule=rows))
    block.caps = {**getattr(block, "caps", {}), name: caps}


def exceeded_caps(device: str, block: pyo.Block, window: Window, periods: int) -> Iterator[Relaxed]:
    """In the first `periods` of a solved window."""
    for name, caps in getattr(block, "caps", {}).items() if window.relaxation else ():
        for cap in caps:
            left_kwh = cap.left_kwh()
            for t in (t for t in cap.kwh if t < periods):
                excess_kwh = float(pyo.value(cap.kwh[t])) - left_kwh
                left_kwh = max(-excess_kwh, 0.0)
                if excess_kwh > _NOTHING_KWH:
                    yield Relaxed(window.start + t, device, name, cap.subject, window.relaxation, excess_kwh)
