"""A dispatchable generator."""

from typing import ClassVar

import pyomo.core as pyo

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import NonNegative, Positive, PositiveShare, Series
from .base import Device, State
from .rules import add_kva_limit, add_one_way_flow, add_power_factor_limit, add_rate, tighten
from .window import Window


class Generator(Device):
    kind: ClassVar[str] = "generator"
    required: ClassVar[tuple[str, ...]] = ("kva",)

    kva: Positive | None = None
    kw: NonNegative | None = None
    pf_min: PositiveShare | None = None
    cost_per_kwh: Series = 0.0
    co2_kg_per_kwh: Series = 0.0

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        assert self.kva is not None
        add_kva_limit(block, self.kva, window)
        add_one_way_flow(block)
        tighten(block.p_kw, upper=self.kw)
        if self.pf_min is not None:
            add_power_factor_limit(block, self.pf_min, block.p_kw, window)
        add_rate(block.cost, self.series(window, "cost_per_kwh", "price"), block.p_kw, window)
        add_rate(block.co2_kg, self.series(window, "co2_kg_per_kwh", "emissions"), block.p_kw, window)

    def running_cost(self, power_kva: ComplexArray, window: Window) -> RealArray:
        return self.series(window, "cost_per_kwh", "price") * power_kva.real * window.step_hours
