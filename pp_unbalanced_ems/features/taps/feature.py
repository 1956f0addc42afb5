"""Taps and capacitors as a study meets them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from pydantic import Field

from ...devices.base import State
from ...model.feature import Account, Decisions, Draft, Feature, Keys
from ...model.plan import AssetPlan
from ...model.system import Regulators
from ...simulators.base import Simulator
from .equipment import Movable, movable_equipment, switch_capacitors
from .options import Capacitors, Taps
from .positions import add_positions, operated, start_from


class TapsKeys(Keys):
    regulators: Regulators = Field(
        default="local", description="Who moves taps and capacitors: their own controls, nobody, or the study."
    )
    taps: Taps | None = Field(default=None, description='How taps may move, with regulators = "optimize".')
    capacitors: Capacitors | None = Field(
        default=None, description='How capacitors may switch, with regulators = "optimize".'
    )


@dataclass(frozen=True)
class TapsFeature(Feature):
    keys = TapsKeys

    equipment: Sequence[Movable]

    @classmethod
    def prepare(cls, keys: TapsKeys, simulator: Simulator) -> tuple[TapsKeys, Simulator]:
        return keys, switch_capacitors(simulator, keys.capacitors)

    @classmethod
    def read(cls, keys: TapsKeys, simulator: Simulator) -> Self | None:
        equipment = movable_equipment(simulator.feeder, keys.regulators, keys.taps, keys.capacitors)
        return cls(equipment) if equipment else None

    @property
    def accounts(self) -> list[Account]:
        return [
            Account(movable.name, movable.name, "charge" if movable.rules.cost_per_operation else "hidden", decisions=0)
            for movable in self.equipment
        ]

    def decide(self, draft: Draft, earlier: Draft | None) -> Decisions:
        chosen = []
        for movable in self.equipment:
            block = draft.model.device[movable.name]
            settings = draft.state.controls.settings
            chosen += add_positions(block, movable, draft.window, settings, draft.state.of(movable.name))
            if earlier is not None:
                start_from(block, earlier.model.device[movable.name], draft.window.start - earlier.window.start)
        return Decisions(chosen=chosen)

    def read_back(self, draft: Draft, periods: int) -> dict[str, tuple[AssetPlan, State]]:
        return {movable.name: operated(draft, movable, periods) for movable in self.equipment}
