"""The devices that stand for a pandapower net's controllable elements."""

import math
from typing import Any, ClassVar, NamedTuple

import pyomo.core as pyo
from pydantic import Field

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import Positive, Series
from .base import Device, State
from .generator import Generator
from .realised import Realised
from .rules import add_kva_limit, add_rate
from .storage import Storage
from .window import Steps, Window


class Unit(Device):
    """An sgen, gen or load: a power within bounds, as `runopp` sees it."""

    kind: ClassVar[str] = "unit"

    kva: Positive | None = Field(default=None, description="Its rating, in kVA.")
    cost_per_kwh: Series = Field(
        default=0.0, description="The cost of each kWh into the network. A number or a profile column."
    )
    voltage_pu: Series | None = Field(
        default=None, description="The voltage that it holds, in per unit. A number or a profile column."
    )
    standing_kw: Series = Field(
        default=0.0, description="Its active power in a plain power flow, in kW. A number or a profile column."
    )
    standing_kvar: Series = Field(
        default=0.0, description="Its reactive power there, in kvar. A number or a profile column."
    )
    standing_pu: Series | None = Field(
        default=None, description="The voltage that a gen holds there, in per unit. A number or a profile column."
    )

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        if self.kva is not None:
            add_kva_limit(block, self.kva, window)
        if self.voltage_pu is not None:
            held_pu = self.series(window, "voltage_pu").tolist()
            block.holds_voltage = pyo.Constraint(window.periods, rule=lambda b, t: b.voltage_pu[0, t] == held_pu[t])
        add_rate(block.cost, self.series(window, "cost_per_kwh", "price"), block.p_kw, window)

    def running_cost(self, power_kva: ComplexArray, window: Window) -> RealArray:
        return self.series(window, "cost_per_kwh", "price") * power_kva.real * window.step_hours

    def uncontrolled_kva(self, window: Window) -> ComplexArray:
        return self.series(window, "standing_kw") + 1j * self.series(window, "standing_kvar")

    def uncontrolled_pu(self, window: Window) -> RealArray | None:
        return None if self.standing_pu is None else self.series(window, "standing_pu")

    def realise(self, power_kva: ComplexArray, actual: Window, state: State, planned: State) -> Realised:
        return Realised(planned)

    def as_generator(self, kva: float | None) -> Generator:
        """With the same bounds and costs, for a study that commits it. Without a rating, one that its bounds fit in."""
        if self.voltage_pu is not None:
            raise self.refuse("it holds its voltage, which a generator that may stop cannot. Set controllable to True.")
        if isinstance(self.p_min_kw, float) and self.p_min_kw < 0:
            raise self.refuse("it may draw power, which a generator cannot. Set its min_p_mw to 0 or more.")
        keys = {key: value for key, value in self.given().items() if key in Generator.model_fields}
        bounds = (self.p_max_kw, self.q_min_kvar, self.q_max_kvar)
        sizes = [abs(size) for size in bounds if isinstance(size, float) and abs(size) < 1e8]
        if self.kva is None and kva is None and len(sizes) == 3:
            keys["kva"] = math.hypot(sizes[0], max(sizes[1:])) or None
        return Generator(**keys)


class _Traded(NamedTuple):
    battery: Any
    cost_per_kwh: RealArray


class NetStorage(Storage):
    """A row of `net.storage`. In a study of one period it need not end as full as it began, as in `runopp`."""

    cost_per_kwh: Series = Field(
        default=0.0, description="The cost of each kWh into the network, either way. A number or a profile column."
    )

    def window_numbers(self, window: Window, state: State) -> Any:
        is_snapshot = window.profiles.periods == 1 and self.soc_final is None
        battery = Storage.window_numbers(self.replace(soc_final=0.0) if is_snapshot else self, window, state)
        return _Traded(battery, self.series(window, "cost_per_kwh", "price"))

    @staticmethod
    def add_rules(block: pyo.Block, numbers: Any, steps: Steps) -> None:
        Storage.add_rules(block, numbers.battery, steps)
        add_rate(block.cost, numbers.cost_per_kwh, block.p_kw, steps)

    def running_cost(self, power_kva: ComplexArray, window: Window) -> RealArray:
        traded = self.series(window, "cost_per_kwh", "price") * power_kva.real * window.step_hours
        return super().running_cost(power_kva, window) + traded
