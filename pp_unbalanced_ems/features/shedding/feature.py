"""Shedding as a study meets it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field

from ...devices.base import State
from ...feeder.arrays import ComplexArray
from ...model.checks import Observed
from ...model.feature import Account, Decisions, Draft, Feature, Keys, Output
from ...model.plan import AssetPlan, Plan
from ...parameters import Listed
from ...results.tables import long_table
from ...simulators.base import Simulator
from ...simulators.schedule import Schedule
from .block import add_shedding, shed
from .loads import Sheddable, find_loads
from .options import Shedding


class SheddingKeys(Keys):
    shedding: Listed[Shedding] = Field(default=(), description="Schemes by which the network's loads may draw less.")


@dataclass(frozen=True)
class SheddingFeature(Feature):
    keys = SheddingKeys
    added = (Shedding,)

    schemes: Sequence[Sheddable]

    @classmethod
    def read(cls, keys: SheddingKeys, simulator: Simulator) -> Self | None:
        return cls(find_loads(keys.shedding, simulator.feeder, simulator.find_bus)) if keys.shedding else None

    @property
    def accounts(self) -> list[Account]:
        return [
            Account(
                sheddable.name,
                "shedding",
                "supply",
                has_soft_caps=sheddable.scheme.has_soft_caps,
                decisions=len(sheddable.groups),
            )
            for sheddable in self.schemes
        ]

    def decide(self, draft: Draft, earlier: Draft | None) -> Decisions:
        return Decisions(served=[group for sheddable in self.schemes for group in add_shedding(draft, sheddable)])

    def read_back(self, draft: Draft, periods: int) -> dict[str, tuple[AssetPlan, State]]:
        return {sheddable.name: shed(draft, sheddable, periods) for sheddable in self.schemes}

    def write(self, schedule: Schedule, plan: Plan, start: int) -> Schedule:
        """Only a load that is shed gets multipliers of its own."""
        demand = schedule.demand
        rows = demand.rows.copy()
        multipliers = [demand.multipliers]
        count = len(demand.multipliers)
        for sheddable in self.schemes:
            for load, branches in sheddable.loads.items():
                share = plan.assets[sheddable.name].series[load]
                if (share < 1).any():
                    distinct, which = np.unique(demand.rows[branches], return_inverse=True)
                    multipliers.append(demand.multipliers[distinct])
                    multipliers[-1][:, : plan.periods] *= share
                    rows[branches] = count + which
                    count += len(distinct)
        if len(multipliers) == 1:
            return schedule
        return replace(schedule, demand=replace(demand, rows=rows, multipliers=np.vstack(multipliers)))

    def output(self, observed: Observed) -> Output:
        shed_kwh = float(self._powers_kva(observed)[1].real.sum()) * observed.window.step_hours
        remarks = [f"{shed_kwh:,.1f} kWh of load are shed."] if shed_kwh > 1e-3 else []
        return Output({"shedding": partial(self._table, observed)}, figures={"shed_kwh": shed_kwh}, remarks=remarks)

    def _table(self, observed: Observed) -> pd.DataFrame:
        feeder = observed.system.feeder
        rows = [
            (sheddable.name, load, branches[0])
            for sheddable in self.schemes
            for load, branches in sheddable.loads.items()
        ]
        labels = {
            "device": [name for name, _, _ in rows],
            "load": [load for _, load, _ in rows],
            "bus": [feeder.nodes.bus[feeder.loads.pairs[branch].max()] for _, _, branch in rows],
        }
        demand_kva, shed_kva = self._powers_kva(observed)
        values = {"demand_kw": demand_kva.real, "shed_kw": shed_kva.real + 0.0, "shed_kvar": shed_kva.imag + 0.0}
        return long_table(labels, values)

    def _powers_kva(self, observed: Observed) -> tuple[ComplexArray, ComplexArray]:
        """The (loads, periods) demand, and the part that is not served. That is all of it where no source reaches."""
        system = observed.system
        periods = observed.window.span
        demand_kva = np.vstack([sheddable.demand_kva(system.demand, periods) for sheddable in self.schemes])
        live_kva = np.vstack([sheddable.demand_kva(system.live_demand, periods) for sheddable in self.schemes])
        shed_kva = np.vstack([observed.plan.assets[sheddable.name].power_kva for sheddable in self.schemes])
        return demand_kva, demand_kva - live_kva + shed_kva
