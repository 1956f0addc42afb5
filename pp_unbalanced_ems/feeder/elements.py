"""The passive parts of a feeder, in per unit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from .arrays import BoolArray, ComplexArray, IntArray, RealArray

NEUTRAL = 4  # node number
_PHASE_NAMES = {1: "a", 2: "b", 3: "c", NEUTRAL: "n"}


@dataclass(frozen=True)
class Nodes:
    bus: list[str]
    number: IntArray  # 1, 2, 3 for the phases
    base_volts: RealArray  # line to neutral

    def __len__(self) -> int:
        return len(self.bus)

    @cached_property
    def phase(self) -> list[str]:
        return [_PHASE_NAMES.get(number, str(number)) for number in self.number.tolist()]

    @cached_property
    def by_bus(self) -> dict[str, dict[int, int]]:
        """Bus name → node number → node index."""
        table: dict[str, dict[int, int]] = {}
        for index, (bus, number) in enumerate(zip(self.bus, self.number.tolist(), strict=True)):
            table.setdefault(bus, {})[number] = index
        return table


@dataclass(frozen=True)
class Branch:
    """Any linear element. The current into its conductors is `admittance @ v[nodes] - norton`."""

    name: str
    kind: Literal["line", "transformer", "capacitor", "grid", "current_source", "former", "machine"]
    nodes: IntArray  # (conductors,), terminal after terminal
    admittance: ComplexArray  # (conductors, conductors)
    base_amps: RealArray  # (conductors,)
    rated_amps: RealArray  # (conductors,), inf where unrated
    terminals: int
    norton: ComplexArray | None = None  # (conductors,)


@dataclass(frozen=True)
class Tap:
    """A winding whose ratio a regulator may change."""

    transformer: str
    winding: int
    branch: int
    conductors: BoolArray  # (conductors,), those of the winding
    untapped: ComplexArray  # (conductors, conductors), the part of the admittance that no tap changes
    initial_pu: float
    min_pu: float
    max_pu: float
    step_pu: float
    of_source: bool = False  # it moves freely in every study, and the source's voltage is its square

    @property
    def neutral_pu(self) -> float:
        return min(max(1.0, self.min_pu), self.max_pu)


@dataclass(frozen=True)
class CapacitorBank:
    """A capacitor that a control may switch."""

    name: str
    branch: int
    admittances: ComplexArray  # (steps + 1, conductors, conductors), by the number of steps in service
    initial_steps: int

    @cached_property
    def steps(self) -> int:
        return int(np.shape(self.admittances)[0]) - 1


@dataclass(frozen=True)
class Held:
    """Where gens hold the voltage of a balanced network."""

    nodes: BoolArray  # (nodes,)
    voltages: ComplexArray  # (nodes,), of the network as it stands
    gain_pu: float  # reactive power for each pu of voltage: a droop that is stiff beside the gens' size


@dataclass(frozen=True)
class Switch:
    """Takes a branch out of service, with its Norton current. Its setting is 1 when closed and 0 when open."""

    branch: int
    initially_closed: bool
    open_admittance: ComplexArray  # (conductors, conductors), a trace that keeps the matrix regular
