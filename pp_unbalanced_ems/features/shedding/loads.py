"""Which loads each scheme covers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import suggest
from ...feeder.arrays import BASE_KVA, ComplexArray, IntArray
from ...feeder.loads import Demand
from ...feeder.network import Feeder
from ...feeder.terminals import find_bus
from ...model.quantities import consumers
from .options import Shedding

TOGETHER = "its loads"


@dataclass(frozen=True)
class Sheddable:
    """A scheme together with its loads."""

    scheme: Shedding
    loads: Mapping[str, IntArray]  # the feeder's load branches, by the name of their load

    @property
    def name(self) -> str:
        return self.scheme.name

    @property
    def groups(self) -> dict[str, list[str]]:
        """The loads that lose the same share."""
        return {TOGETHER: list(self.loads)} if self.scheme.together else {load: [load] for load in self.loads}

    def branches(self, loads: Sequence[str]) -> IntArray:
        return np.concatenate([self.loads[load] for load in loads])

    def demand_kva(self, demand: Demand, periods: slice, groups: Mapping[str, list[str]] | None = None) -> ComplexArray:
        """The nominal (loads, periods) demand, or that of `groups`."""
        by_branch = BASE_KVA * demand.during(periods)
        parts = self.loads.values() if groups is None else map(self.branches, groups.values())
        return np.array([by_branch[branches].sum(axis=0) for branches in parts])


def find_loads(schemes: Sequence[Shedding], feeder: Feeder, bus_named: Callable[[str], str]) -> list[Sheddable]:
    """A load belongs to the scheme that names it, else to the one that names its bus, else to one that names none."""
    branches = consumers(feeder)

    def named(scheme: Shedding) -> list[str]:
        return [_find_load(name, list(branches), scheme) for name in scheme.loads]

    def at_buses(scheme: Shedding) -> list[str]:
        found = []
        for bus in scheme.buses:
            nodes = list(find_bus(feeder, bus_named(str(bus)), scheme.title).values())
            here = [load for load, members in branches.items() if np.isin(feeder.loads.pairs[members], nodes).any()]
            if not here:
                raise scheme.refuse(f'bus "{bus}" has no load.')
            found += here
        return found

    owner: dict[str, Shedding] = {}
    for covered in (named, at_buses, lambda scheme: [] if scheme.loads or scheme.buses else list(branches)):
        claims: dict[str, Shedding] = {}
        for scheme in schemes:
            for load in covered(scheme):
                if load not in owner and claims.setdefault(load, scheme) is not scheme:
                    raise scheme.refuse(f"{load} already belongs to {claims[load].title}. A load can be in only one.")
        owner |= claims
    found = [
        Sheddable(scheme, {load: np.array(members) for load, members in branches.items() if owner.get(load) is scheme})
        for scheme in schemes
    ]
    for sheddable in found:
        if not sheddable.loads:
            raise sheddable.scheme.refuse("the network has no load left for it.")
    return found


def _find_load(name: str, loads: list[str], scheme: Shedding) -> str:
    found = [load for load in loads if load.lower() == name.lower()]
    found = found or [load for load in loads if load.lower().partition(".")[2] == name.lower()]
    if len(found) > 1:
        raise scheme.refuse(f'"{name}" could be {" or ".join(found)}. Give its full name.')
    if not found:
        spelled = loads if "." in name else [load.partition(".")[2] for load in loads]
        raise scheme.refuse(f'load "{name}" is not in the network.{suggest(name, spelled)}')
    return found[0]
