"""The connection to the upstream grid."""

from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import Name, Positive, PositiveShare, Series
from .base import Asset, State
from .power_factor import add_two_way_power_factor, excess_kvar
from .rules import add_rate
from .window import Window


class Grid(Asset):
    """The power that the network's sources deliver at their terminals: all of them, or the one named `source`.

    Its block has `reach_kw`, a power that the exchange cannot exceed either way.
    """

    kind: ClassVar[str] = "grid"

    name: Name = "grid"
    source: Name | None = None
    price: Series = 1.0
    export_price: Series | None = None  # defaults to price
    co2_kg_per_kwh: Series = 0.0  # of imports
    kva: Positive | None = None
    max_import_kw: Series | None = None
    max_export_kw: Series | None = None
    pf_min: PositiveShare | None = None  # leading or lagging, on import and on export

    @property
    def title(self) -> str:
        return "grid" if self.name == "grid" else super().title

    def prices(self, window: Window) -> tuple[RealArray, RealArray]:
        """Per kWh imported, and per kWh exported."""
        price = self.series(window, "price", "price")
        return price, price if self.export_price is None else self.series(window, "export_price", "price")

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        price, export_price = self.prices(window)
        co2 = self.series(window, "co2_kg_per_kwh", "emissions", least=0.0)
        add_rate(block.cost, price, block.p_kw, window)
        add_rate(block.co2_kg, co2, block.p_kw, window)
        if (price != export_price).any() or co2.any():
            _add_export(block, window, np.flatnonzero(export_price > price).tolist())
            add_rate(block.cost, price - export_price, block.export_kw, window)
            add_rate(block.co2_kg, co2, block.export_kw, window)
        if self.kva is not None:
            square = self.kva**2
            block.kva = pyo.Constraint(window.periods, rule=lambda b, t: b.p_kw[t] ** 2 + b.q_kvar[t] ** 2 <= square)
        if self.max_import_kw is not None:
            import_kw = self.series(window, "max_import_kw", "power", least=0.0).tolist()
            block.max_import_kw = pyo.Constraint(window.periods, rule=lambda b, t: b.p_kw[t] <= import_kw[t])
        if self.max_export_kw is not None:
            export_kw = self.series(window, "max_export_kw", "power", least=0.0).tolist()
            block.max_export_kw = pyo.Constraint(window.periods, rule=lambda b, t: -b.p_kw[t] <= export_kw[t])
        if self.pf_min is not None:
            p_kw, q_kvar = ([power[t] for t in window.periods] for power in (block.p_kw, block.q_kvar))
            directions = [int(self.max_export_kw == 0)] * window.length
            add_two_way_power_factor(block, p_kw, q_kvar, self.pf_min, directions, block.reach_kw)

    def running_cost(self, power_kva: ComplexArray, window: Window) -> RealArray:
        return np.where(power_kva.real >= 0, *self.prices(window)) * power_kva.real * window.step_hours

    def excess_kva(self, power_kva: ComplexArray, window: Window) -> RealArray:
        excess = super().excess_kva(power_kva, window)
        for key, used in (
            ("kva", np.abs(power_kva)),
            ("max_import_kw", power_kva.real),
            ("max_export_kw", -power_kva.real),
        ):
            if getattr(self, key) is not None:
                excess = np.maximum(excess, used - self.series(window, key, "power"))
        return excess if self.pf_min is None else np.maximum(excess, excess_kvar(power_kva, self.pf_min))


def _add_export(block: pyo.Block, window: Window, dearer: list[int]) -> None:
    """export = max(-p, 0). In the `dearer` periods export pays more than import costs, so it takes a binary."""
    block.export_kw = pyo.Var(window.periods, bounds=(0, block.reach_kw), initialize=0)
    block.exporting = pyo.Var(dearer, within=pyo.Binary, initialize=0)
    block.import_is_positive = pyo.Constraint(window.periods, rule=lambda b, t: b.p_kw[t] + b.export_kw[t] >= 0)

    @block.Constraint(dearer)
    def exports_only_if_exporting(b: pyo.Block, t: int) -> Any:
        return b.export_kw[t] <= b.reach_kw * b.exporting[t]

    @block.Constraint(dearer)
    def imports_only_if_not(b: pyo.Block, t: int) -> Any:
        return b.p_kw[t] + b.export_kw[t] <= b.reach_kw * (1 - b.exporting[t])
