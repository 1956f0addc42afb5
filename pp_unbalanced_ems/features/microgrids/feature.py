"""Microgrids as a study meets them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

import numpy as np
from pydantic import Field

from ...devices.base import unit_of
from ...errors import InputError
from ...feeder.arrays import IntArray, RealArray
from ...feeder.network import Feeder
from ...formulations.base import Physics, Problem
from ...model.checks import Check, Observed
from ...model.feature import Draft, Feature, Output
from ...model.system import System
from ...parameters import Listed
from ...simulators.base import Simulator
from ...strategies.planning import Planner
from ..islanding.feature import IslandingKeys
from .admm.messages import Negotiation
from .admm.negotiation import Coordinator
from .admm.options import Admm
from .admm.split import refusal
from .charts import admm_chart, exchange_chart
from .coupling import Coupling, add_couplings
from .options import Microgrid
from .resolving import check_former, island_of, resolve_microgrids
from .tables import exchange_table, failures, residual_table

_NEAR = 1e-3  # of a microgrid's exchange: ADMM keeps a margin


class MicrogridKeys(IslandingKeys):
    microgrid: Listed[Microgrid] = Field(default=(), description="Groups of devices and loads with one owner.")
    coordination: Literal["central", "admm"] = Field(
        default="central", description="Whether the microgrids are planned as one model, or negotiate."
    )
    admm: Admm = Field(default=Admm(), description="How the microgrids negotiate.")


@dataclass(frozen=True)
class MicrogridsFeature(Feature):
    keys = MicrogridKeys

    couplings: Sequence[Coupling]
    admm: Admm | None  # None if they are planned as one model

    @classmethod
    def prepare(cls, keys: MicrogridKeys, simulator: Simulator) -> tuple[MicrogridKeys, Simulator]:
        """A microgrid that is islanded is an island behind its own branch."""
        islanded = [microgrid for microgrid in keys.microgrid if microgrid.islanded]
        islands = [island_of(microgrid, simulator.feeder) for microgrid in islanded]
        return keys.model_copy(update={"island": (*keys.island, *islands)}), simulator

    @classmethod
    def read(cls, keys: MicrogridKeys, simulator: Simulator) -> Self | None:
        admm = keys.admm if keys.coordination == "admm" else None
        if not keys.microgrid and admm is None:
            return None
        return cls(resolve_microgrids(keys.microgrid, simulator.feeder, simulator.find_bus), admm)

    def place(self, system: System, simulator: Simulator, varies: bool) -> tuple[Self | None, System]:
        for coupling in self.couplings:
            check_former(coupling, system)
        return self, system

    def planner(self, refused: str | None) -> Planner | None:
        if self.admm is None:
            return None
        if not self.couplings:
            raise InputError('coordination "admm" needs microgrids, and the study has none. Add a [[microgrid]].')
        if refused is not None:
            raise refusal(refused)
        return Coordinator(self.couplings, self.admm)

    def constrain(self, draft: Draft, problem: Problem, physics: Physics) -> None:
        add_couplings(draft.model, self.couplings, physics, draft.window)

    def meters(self, feeder: Feeder) -> dict[str, Sequence[IntArray]]:
        return {coupling.microgrid.title: coupling.conductors for coupling in self.couplings}

    def checks(self, observed: Observed) -> Iterator[Check]:
        excess: dict[str, dict[Microgrid, RealArray]] = defaultdict(dict)
        for coupling in self.couplings:
            microgrid = coupling.microgrid
            for key, beyond in microgrid.excess_kva(
                observed.powers.metered_kva[microgrid.title], observed.window
            ).items():
                excess[key][microgrid] = beyond
        for key, by_microgrid in excess.items():
            yield _check(observed, key, list(by_microgrid), np.array(list(by_microgrid.values())))

    def output(self, observed: Observed) -> Output:
        negotiations = observed.plan.records_of(Negotiation)
        iterations = sum(len(negotiation.iterations) for negotiation in negotiations)
        remark = f"ADMM coordinated the microgrids in {iterations:,} iteration{'' if iterations == 1 else 's'}."
        tables = {"microgrids": partial(exchange_table, self.couplings, observed)}
        if negotiations:
            tables["residuals"] = partial(residual_table, negotiations)
        return Output(
            tables=tables,
            charts={"microgrids": partial(exchange_chart, self.couplings), "admm": partial(admm_chart, negotiations)},
            figures={"coordination": "admm" if negotiations else "central", "admm_iterations": iterations},
            remarks=[remark] if negotiations else [],
            failures=failures(negotiations),
        )


def _check(observed: Observed, key: str, microgrids: Sequence[Microgrid], excess: RealArray) -> Check:
    def fault(k: int, t: int) -> str:
        at = observed.label(t)
        return f"In {observed.simulator}, {microgrids[k].title} exceeds {key} by {excess[k, t]:.5g} at {at}."

    slack_kw = observed.system.slack_kw
    sizes_kva = np.array([np.abs(observed.powers.metered_kva[microgrid.title]).sum(axis=0) for microgrid in microgrids])
    names = [microgrid.name for microgrid in microgrids]
    return Check(
        "coupling", names, excess, unit_of(key), slack_kw, fault, f"Microgrid's {key}", slack_kw + _NEAR * sizes_kva
    )
