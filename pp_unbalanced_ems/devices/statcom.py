"""Continuous var support: a STATCOM or a static var compensator."""

from typing import ClassVar

import pyomo.core as pyo
from pydantic import Field

from ..feeder.arrays import ComplexArray
from ..parameters import Positive
from .base import Device, State
from .realised import Realised
from .rules import tighten
from .window import Window


class Statcom(Device):
    """Continuous var support.

    p = 0 and |q| ≤ kva. `q_min_kvar` and `q_max_kvar` narrow the range, and `reactive_cost_curve` prices it."""

    kind: ClassVar[str] = "statcom"
    required: ClassVar[tuple[str, ...]] = ("kva",)

    kva: Positive | None = Field(default=None, description="The most reactive power either way, in kvar. Required.")

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        assert self.kva is not None
        tighten(block.p_kw, 0.0, 0.0)
        tighten(block.q_kvar, -self.kva, self.kva)
        if self.phase_power == "free":
            phase_kva = self.kva / len(block.phases)
            tighten(block.phase_p_kw, 0.0, 0.0)
            tighten(block.phase_q_kvar, -phase_kva, phase_kva)

    def realise(self, power_kva: ComplexArray, actual: Window, state: State, planned: State) -> Realised:
        return Realised(planned)
