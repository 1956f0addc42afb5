"""What a solved model says about some consecutive periods, as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..devices.caps import Relaxed
from ..feeder.arrays import ComplexArray, RealArray
from .marginals import Marginals

R = TypeVar("R")


@dataclass(frozen=True)
class AssetPlan:
    power_kva: ComplexArray  # (pairs, periods), into the network; one row for a grid
    cost: RealArray  # (periods,)
    co2_kg: RealArray
    series: Mapping[str, RealArray]  # its block's other variables over time


@dataclass(frozen=True)
class Plan:
    assets: Mapping[str, AssetPlan]
    settings: RealArray  # (settings, periods)
    voltages: ComplexArray  # (nodes, periods)
    converged: bool
    mip_gap: float
    rounds: int
    faults: Sequence[str] = field(default_factory=tuple)  # the limits that even this, the best plan, breaks
    marginals: Sequence[Marginals] = field(default=(), kw_only=True)  # of each window
    records: Sequence[Any] = field(default=(), kw_only=True)  # what strategies note of each window, as dataclasses
    # A formulation's own (conductors, periods) magnitudes and its losses, unless they follow from the voltages
    currents: RealArray | None = field(default=None, kw_only=True)
    losses_kw: RealArray | None = field(default=None, kw_only=True)
    relaxed: Sequence[Relaxed] = ()  # the caps on demand response that it exceeds
    stopped: str | None = None  # why it ends before its study does

    @property
    def periods(self) -> int:
        return self.voltages.shape[1]

    @property
    def cost(self) -> float:
        return float(sum(asset.cost.sum() for asset in self.assets.values()))

    @property
    def co2_kg(self) -> float:
        return float(sum(asset.co2_kg.sum() for asset in self.assets.values()))

    def records_of(self, kind: type[R]) -> list[R]:
        return [record for record in self.records if isinstance(record, kind)]

    def last_period(self) -> "Plan":
        """Its setpoints and settings alone."""
        assets = {
            name: AssetPlan(
                asset.power_kva[:, -1:],
                asset.cost[-1:],
                asset.co2_kg[-1:],
                {key: values[-1:] for key, values in asset.series.items()},
            )
            for name, asset in self.assets.items()
        }
        return Plan(assets, self.settings[:, -1:], self.voltages[:, -1:], self.converged, self.mip_gap, self.rounds)


def join(plans: Sequence[Plan]) -> Plan:
    """One after the other."""
    return Plan(
        assets={name: _join_assets([plan.assets[name] for plan in plans]) for name in plans[0].assets},
        settings=np.hstack([plan.settings for plan in plans]),
        voltages=np.hstack([plan.voltages for plan in plans]),
        converged=all(plan.converged for plan in plans),
        mip_gap=max(plan.mip_gap for plan in plans),
        rounds=sum(plan.rounds for plan in plans),
        faults=[fault for plan in plans for fault in plan.faults],
        marginals=[window for plan in plans for window in plan.marginals],
        records=[record for plan in plans for record in plan.records],
        currents=_join_if_all([plan.currents for plan in plans]),
        losses_kw=_join_if_all([plan.losses_kw for plan in plans]),
        relaxed=[cap for plan in plans for cap in plan.relaxed],
    )


def _join_if_all(parts: Sequence[RealArray | None]) -> RealArray | None:
    given = [part for part in parts if part is not None]
    return np.hstack(given) if len(given) == len(parts) else None


def _join_assets(parts: Sequence[AssetPlan]) -> AssetPlan:
    def joined(name: str) -> RealArray:
        return np.concatenate([part.series[name] if name in part.series else part.cost * np.nan for part in parts])

    names = dict.fromkeys(name for part in parts for name in part.series)
    return AssetPlan(
        power_kva=np.concatenate([part.power_kva for part in parts], axis=1),
        cost=np.concatenate([part.cost for part in parts]),
        co2_kg=np.concatenate([part.co2_kg for part in parts]),
        series={name: joined(name) for name in names},
    )
