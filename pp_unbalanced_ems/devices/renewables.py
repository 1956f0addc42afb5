"""PV systems and wind turbines: sources whose power the weather caps."""

import math
from typing import ClassVar, NamedTuple

import numpy as np
import pyomo.core as pyo

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import Positive, PositiveShare, Series
from .base import State
from .rules import PowerFactor, add_kva_limit, add_one_way_flow, add_power_factor_limit, add_rate, tighten
from .templated import Templated
from .window import Steps, Window


class _Numbers(NamedTuple):
    kva: float
    available_kw: RealArray
    curtailable: bool
    power_factor: PowerFactor
    cost_per_kwh: RealArray | None
    curtailment_cost_per_kwh: RealArray | None


class Renewable(Templated):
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

    def window_numbers(self, window: Window, state: State) -> _Numbers:
        def price(key: str) -> RealArray | None:
            return self.series(window, key, "price") if getattr(self, key) else None

        return _Numbers(
            kva=self.rating_kva,
            available_kw=self.available_kw(window),
            curtailable=self.curtailable,
            power_factor=PowerFactor.of(self.pf_min),
            cost_per_kwh=price("cost_per_kwh"),
            curtailment_cost_per_kwh=price("curtailment_cost_per_kwh"),
        )

    @staticmethod
    def add_rules(block: pyo.Block, numbers: _Numbers, steps: Steps) -> None:
        available_kw = numbers.available_kw
        add_kva_limit(block, numbers.kva, steps)
        add_one_way_flow(block)
        tighten(block.p_kw, None if numbers.curtailable else available_kw, available_kw)
        add_power_factor_limit(block, numbers.power_factor, block.p_kw, steps)
        if numbers.cost_per_kwh is not None:
            add_rate(block.cost, numbers.cost_per_kwh, block.p_kw, steps)
        if numbers.curtailment_cost_per_kwh is not None:
            curtailed_kw = [kw - block.p_kw[t] for t, kw in enumerate(available_kw.tolist())]
            add_rate(block.cost, numbers.curtailment_cost_per_kwh, curtailed_kw, steps)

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
