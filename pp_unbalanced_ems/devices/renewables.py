"""PV systems and wind turbines: sources whose power the weather caps."""

import math
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import Positive, PositiveShare, Series
from .base import State
from .nameplate import Nameplate, stock_of
from .power_factor import kvar_per_kw
from .realised import Realised
from .rules import PowerFactor, add_kva_limit, add_one_way_flow, add_power_factor_limit, add_rate, tighten
from .templated import Templated
from .window import Steps, Window

_UNCURTAILED = 1e-4  # of a rating: a setpoint this near the forecast means "all there is"
_ROUNDING = 1e-14  # of a rating: what a setpoint gains on its way to per unit and back


class _Numbers(NamedTuple):
    kva: float
    available_kw: RealArray
    curtailable: bool
    power_factor: PowerFactor
    cost_per_kwh: RealArray | None
    curtailment_cost_per_kwh: RealArray | None


class Renewable(Templated):
    required: ClassVar[tuple[str, ...]] = ("kw", "available")

    kw: Positive | None = Field(
        default=None, description="Its power when available is 1, in kW. Required unless the network gives it."
    )
    kva: Positive | None = Field(default=None, description="The inverter's rating, in kVA; by default kw.")
    available: Series | None = Field(
        default=None, description="What the weather gives, as a share of kw. A number or a profile column."
    )
    curtailable: bool = Field(default=True, description="Whether it may give less than is available.")
    pf_min: PositiveShare | None = Field(default=None, description="The lowest power factor, leading or lagging.")
    cost_per_kwh: Series = Field(
        default=0.0, description="The cost of each kWh produced. A number or a profile column."
    )
    curtailment_cost_per_kwh: Series = Field(
        default=0.0, description="The cost of each kWh left unused. A number or a profile column."
    )

    @property
    def rating_kva(self) -> float:
        return self.kva or self.kw or math.inf

    @property
    def nameplate(self) -> Nameplate:
        stock = stock_of(type(self), "pv" if self.kind == "pv" else "generator")
        return Nameplate(kva=self.rating_kva, kw=self.kw, stock=stock, available=self.available)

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

    def power_range_kw(self, window: Window) -> tuple[float, RealArray]:
        return 0.0, self.available_kw(window)

    def kw_from_weather(self, window: Window) -> RealArray:
        return self.available_kw(window)

    def under_weather(self, column: str) -> Self:
        return self.replace(available=column)

    def delivered_kva(
        self, setpoint_kva: ComplexArray, expected_kw: RealArray | None, actual: Window, state: State
    ) -> ComplexArray:
        """What there is, unless the plan curtails it."""
        assert expected_kw is not None
        kva = self.rating_kva
        available_kw = self.available_kw(actual)
        changed = available_kw != expected_kw
        planned_kw = setpoint_kva.real
        kvar = setpoint_kva.imag
        if not (changed | (planned_kw > available_kw + _ROUNDING * kva)).any():
            return setpoint_kva
        uncurtailed = planned_kw >= expected_kw - _UNCURTAILED * kva
        kw = np.where(changed & uncurtailed, available_kw, np.minimum(planned_kw, available_kw))
        if self.curtailable:  # the reactive power that the plan relies on goes first
            beside_kvar_kw = np.sqrt(np.maximum(kva**2 - kvar**2, 0))
            kw = np.minimum(kw, np.maximum(beside_kvar_kw, planned_kw))
        most_kvar = np.sqrt(np.maximum(kva**2 - kw**2, 0))
        if self.pf_min is not None:
            most_kvar = np.minimum(most_kvar, kvar_per_kw(self.pf_min) * kw)
        return kw + 1j * np.where(changed, np.clip(kvar, -most_kvar, most_kvar), kvar)

    def realise(self, power_kva: ComplexArray, actual: Window, state: State, planned: State) -> Realised:
        return Realised(planned)


class PV(Renewable):
    """A PV system, which gives up to what the sun makes `available`."""

    kind: ClassVar[str] = "pv"


class Wind(Renewable):
    """A wind turbine, which gives up to what the wind makes `available`."""

    kind: ClassVar[str] = "wind"
