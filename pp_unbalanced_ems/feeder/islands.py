"""Islands as a simulator gets them: branches that open, and the voltage sources behind those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from . import topology
from .arrays import GROUND, BoolArray, ComplexArray, IntArray, RealArray
from .elements import Branch
from .network import Feeder


@dataclass(frozen=True)
class FormedIsland:
    former: str  # the device's name
    phase_kva: float  # its rating on each phase
    source: Branch  # stands for it while islanded; the first terminal's conductors are its phases
    conductors: IntArray  # those of `source` in the feeder
    opened: Sequence[int]  # branches
    islanded: BoolArray  # (periods,)

    @property
    def phases(self) -> IntArray:
        return self.source.nodes[: len(self.conductors) // 2]

    @property
    def impedance_pu(self) -> complex:
        return complex(1 / self.source.admittance[0, 0])

    @property
    def voltages_pu(self) -> ComplexArray:
        assert self.source.norton is not None
        return self.source.norton[: len(self.phases)] * self.impedance_pu


@dataclass(frozen=True)
class Islanding:
    """A study's islands, and the (switches, periods) states that they give the feeder."""

    islands: Sequence[FormedIsland] = ()
    closed: RealArray = field(default_factory=lambda: np.zeros((0, 0)))
    blocked: Mapping[tuple[float, ...], frozenset[str]] = field(default_factory=dict)  # as in `Controls`

    def __bool__(self) -> bool:
        return bool(self.islands)

    def since(self, period: int) -> "Islanding":
        """With that period as its first."""
        islands = [replace(island, islanded=island.islanded[period:]) for island in self.islands]
        return replace(self, islands=islands, closed=self.closed[:, period:])

    def opened_at(self, period: int) -> set[int]:
        return {branch for island in self.islands if island.islanded[period] for branch in island.opened}

    def blocked_at(self, period: int) -> frozenset[str]:
        return self.blocked.get(tuple(self.closed[:, period].tolist()), frozenset()) if self.islands else frozenset()


def fed_by(feeder: Feeder, settings: RealArray) -> dict[int, BoolArray]:
    """For each source that is in service, by branch: the nodes that it reaches."""
    out = {switch.branch for switch in feeder.open_switches(settings)}
    admittance = feeder.admittance(settings)
    return {
        k: topology.reached(admittance, branch.nodes[branch.nodes != GROUND], feeder.loads.pairs)
        for k, branch in enumerate(feeder.branches)
        if branch.kind in ("grid", "former") and k not in out
    }
