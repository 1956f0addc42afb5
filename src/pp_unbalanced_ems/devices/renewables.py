"""PV systems and wind turbines: sources whose power the weather caps."""

import math
from typing import ClassVar

import numpy as np
import pyomo.core as pyo

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import Positive, PositiveShare, Series
from .base import Device, State
from .rules import add_kva_limit, add_one_way_flow, add_power_factor_limit, add_rate, tighten
from .window import Window


class Renewable(Device):
    required: ClassVar[tuple[str, ...]] = ("kw", "available")

    kw: Positive | None = None
    kva: Positive | None = None  # defaults to kw
    available: Series | None = None  # as a share of kw
    curtailable: bool = True
    pf_min: PositiveShare | None = None
    cost_per_kwh: Series = 0.0
    curtailment_cost_per_kwh: Series = 0.0

    @property
    def rating_kva(self) -> float:
        return self.kva or self.kw or math.inf

    def available_kw(self, window: Window) -> RealArray:
        """What the weather gives, up to the inverter's rating."""
        assert self.kw is not None
        return np.minimum(self.kw * self.series(window, "available", "share", least=0.0), self.rating_kva)

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        available_kw = self.available_kw(window)
        add_kva_limit(block, self.rating_kva, window)
        add_one_way_flow(block)
        tighten(block.p_kw, None if self.curtailable else available_kw, available_kw)
        if self.pf_min is not None:
            add_power_factor_limit(block, self.pf_min, block.p_kw, window)
        add_rate(block.cost, self.series(window, "cost_per_kwh", "price"), block.p_kw, window)
        if self.curtailment_cost_per_kwh:
            curtailed_kw = [kw - block.p_kw[t] for t, kw in enumerate(available_kw.tolist())]
            add_rate(block.cost, self.series(window, "curtailment_cost_per_kwh", "price"), curtailed_kw, window)

    def running_cost(self, power_kva: ComplexArray, window: Window) -> RealArray:
        curtailed_kw = self.available_kw(window) - power_kva.real
        per_hour = self.series(window, "cost_per_kwh", "price") * power_kva.real
        return (per_hour + self.series(window, "curtailment_cost_per_kwh", "price") * curtailed_kw) * window.step_hours

    def uncontrolled_kva(self, window: Window) -> ComplexArray:
        return self.available_kw(window).astype(complex)


class PV(Renewable):
    kind: ClassVar[str] = "pv"


class Wind(Renewable):
    kind: ClassVar[str] = "wind"
