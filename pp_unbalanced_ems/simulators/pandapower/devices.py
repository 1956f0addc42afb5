"""The devices that stand for a net's controllable elements."""

import math
from typing import ClassVar

import pyomo.core as pyo

from ...devices.base import Device, State
from ...devices.generator import Generator
from ...devices.rules import add_kva_limit, add_rate
from ...devices.storage import Storage
from ...devices.window import Window
from ...feeder.arrays import ComplexArray, RealArray
from ...parameters import Positive, Series


class Unit(Device):
    """An sgen, gen or load: a power within bounds, as `runopp` sees it."""

    kind: ClassVar[str] = "unit"

    kva: Positive | None = None
    cost_per_kwh: Series = 0.0
    voltage_pu: Series | None = None  # which it holds
    standing_kw: Series = 0.0  # its power in a plain power flow
    standing_kvar: Series = 0.0
    standing_pu: Series | None = None  # which a gen holds there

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


class NetStorage(Storage):
    """A row of `net.storage`. In a study of one period it need not end as full as it began, as in `runopp`."""

    cost_per_kwh: Series = 0.0  # of the power into the network, either way

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        snapshot = window.profiles.periods == 1 and self.soc_final is None
        Storage.build(self.replace(soc_final=0.0) if snapshot else self, block, window, state)
        add_rate(block.cost, self.series(window, "cost_per_kwh", "price"), block.p_kw, window)

    def running_cost(self, power_kva: ComplexArray, window: Window) -> RealArray:
        traded = self.series(window, "cost_per_kwh", "price") * power_kva.real * window.step_hours
        return super().running_cost(power_kva, window) + traded
