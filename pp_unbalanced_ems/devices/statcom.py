"""Continuous var support: a STATCOM or a static var compensator."""

from typing import ClassVar

import pyomo.core as pyo

from ..parameters import Positive
from .base import Device, State
from .rules import tighten
from .window import Window


class Statcom(Device):
    """p = 0 and |q| ≤ kva. `q_min_kvar` and `q_max_kvar` narrow the range, and `reactive_cost_curve` prices it."""

    kind: ClassVar[str] = "statcom"
    required: ClassVar[tuple[str, ...]] = ("kva",)

    kva: Positive | None = None

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        assert self.kva is not None
        tighten(block.p_kw, 0.0, 0.0)
        tighten(block.q_kvar, -self.kva, self.kva)
        if self.phase_power == "free":
            phase_kva = self.kva / len(block.phases)
            tighten(block.phase_p_kw, 0.0, 0.0)
            tighten(block.phase_q_kvar, -phase_kva, phase_kva)
