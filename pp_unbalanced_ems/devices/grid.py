"""The connection to the upstream grid."""

from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import Name, Positive, PositiveShare, Series, shown
from .base import Asset, State, unit_of
from .power_factor import add_two_way_power_factor, excess_kvar
from .rules import add_rate
from .window import Window

_LIMIT_TITLES = {
    "max_import_kw": "Import ≤ {}",
    "max_export_kw": "Export ≤ {}",
    "kva": "Exchange ≤ {}",
    "p_max_kw": "Power ≤ {}",
    "p_min_kw": "Power ≥ {}",
    "q_max_kvar": "Reactive power ≤ {}",
    "q_min_kvar": "Reactive power ≥ {}",
    "pf_min": "Power factor ≥ {}",
}


class Grid(Asset):
    """The power that the network's sources deliver at their terminals: all of them, or the one named `source`.

    Its block has `reach_kw`, a power that the exchange cannot exceed either way.
    """

    kind: ClassVar[str] = "grid"

    name: Name = Field(default="grid", description="Its name in the tables.")
    source: Name | None = Field(
        default=None, description="The one source that it stands for; by default all that no other grid names."
    )
    price: Series = Field(
        default=1.0,
        description="The price of each kWh imported. With the default, the cost counts kWh. A number or a profile "
        "column.",
    )
    export_price: Series | None = Field(
        default=None, description="The pay for each kWh exported; by default price. A number or a profile column."
    )
    co2_kg_per_kwh: Series = Field(
        default=0.0, description="kg of CO2 for each kWh imported. A number or a profile column."
    )
    kva: Positive | None = Field(default=None, description="The most apparent power of all phases together, in kVA.")
    max_import_kw: Series | None = Field(
        default=None, description="The most import of all phases together, in kW. A number or a profile column."
    )
    max_export_kw: Series | None = Field(
        default=None, description="The most export of all phases together, in kW. A number or a profile column."
    )
    pf_min: PositiveShare | None = Field(
        default=None, description="The lowest power factor: leading or lagging, on import and on export."
    )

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

    def running_co2_kg(self, power_kva: ComplexArray, window: Window) -> RealArray:
        return self.series(window, "co2_kg_per_kwh", "emissions") * power_kva.real.clip(0) * window.step_hours

    def settle_block(self, block: pyo.Block) -> None:
        super().settle_block(block)
        # Unless the objective prices it, the export is only bounded from below.
        for t, export_kw in (block.component("export_kw") or {}).items():
            export_kw.set_value(max(-pyo.value(block.p_kw[t]), 0.0), skip_validation=True)

    def excess_by_key(self, power_kva: ComplexArray, window: Window) -> dict[str, RealArray]:
        used = {"max_import_kw": power_kva.real, "max_export_kw": -power_kva.real, "kva": np.abs(power_kva)}
        given = [key for key in used if getattr(self, key) is not None]
        excess = {key: used[key] - self.series(window, key, "power") for key in given}
        excess |= super().excess_by_key(power_kva, window)
        if self.pf_min is not None:
            excess["pf_min"] = excess_kvar(power_kva, self.pf_min)
        return excess

    def limit_title(self, key: str) -> str:
        """As the report shows one of its limits."""
        return _LIMIT_TITLES[key].format(shown(getattr(self, key), unit_of(key)))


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
