"""Microgrids resolved against the network, and checked."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...errors import suggest
from ...feeder.arrays import GROUND, BoolArray, IntArray
from ...feeder.elements import NEUTRAL
from ...feeder.network import Feeder
from ...feeder.terminals import find_bus
from ...model.limits import find_branch
from ...model.system import System
from ..islanding.options import Island
from .coupling import Coupling
from .options import Microgrid


def resolve_microgrids(
    microgrids: Sequence[Microgrid], feeder: Feeder, bus_named: Callable[[str], str]
) -> list[Coupling]:
    couplings = [_resolve(microgrid, feeder, bus_named) for microgrid in microgrids]
    for first, second in combinations(couplings, 2):
        if first.name.lower() == second.name.lower():
            raise second.microgrid.refuse("the study already has a microgrid of that name.")
        shared = np.flatnonzero(first.inside & second.inside)
        if len(shared):
            raise second.microgrid.refuse(
                f'bus "{feeder.nodes.bus[shared[0]]}" is also in {first.microgrid.title}. A bus can be in only one.'
            )
    return couplings


def island_of(microgrid: Microgrid, feeder: Feeder) -> Island:
    assert microgrid.branch is not None and microgrid.former is not None
    branch = feeder.branches[find_branch(feeder, microgrid.branch, f"{microgrid.title}, branch")]
    during = microgrid.islanded if isinstance(microgrid.islanded, str) else None
    return Island(former=microgrid.former, open=[branch.name], during=during)


def check_former(coupling: Coupling, system: System) -> None:
    microgrid = coupling.microgrid
    members = [placed.name for placed in system.placed if coupling.holds(placed.pairs.ravel())]
    if microgrid.former is not None and microgrid.former.lower() not in map(str.lower, members):
        hint = suggest(microgrid.former, members)
        raise microgrid.refuse(f'its former "{microgrid.former}" is not one of its devices.{hint}')
    if isinstance(microgrid.islanded, str):
        system.profiles.series(microgrid.islanded, f"{microgrid.title}, islanded")


def _resolve(microgrid: Microgrid, feeder: Feeder, bus_named: Callable[[str], str]) -> Coupling:
    branch = None
    ends = np.flatnonzero(feeder.conductor_nodes != GROUND)
    if microgrid.branch is None:
        assert microgrid.bus is not None
        nodes = find_bus(feeder, bus_named(str(microgrid.bus)), microgrid.title)
        inside = np.isin(np.arange(len(feeder.nodes)), list(nodes.values()))
    else:
        branch = find_branch(feeder, microgrid.branch, f"{microgrid.title}, branch")
        inside = _behind(microgrid, feeder, branch, ends)
        ends = ends[feeder.conductor_branch[ends] == branch]
    at = feeder.conductor_nodes[ends]
    phases = np.unique(at[inside[at] & feeder.live[at] & (feeder.nodes.number[at] < NEUTRAL)])
    if not len(phases):
        raise microgrid.refuse("no source reaches it.")
    if len({feeder.nodes.bus[node] for node in phases}) > 1:
        raise microgrid.refuse(f"{microgrid.branch} feeds several buses. Name a branch with one far end.")
    phases = phases[np.argsort(feeder.nodes.number[phases])]
    return Coupling(microgrid, inside, phases, [ends[at == node] for node in phases], branch)


def _behind(microgrid: Microgrid, feeder: Feeder, branch: int, ends: IntArray) -> BoolArray:
    """The nodes that lose every source without the branch."""
    named = feeder.branches[branch]
    if named.kind not in ("line", "transformer"):
        raise microgrid.refuse(f"branch takes a line or a transformer, not {named.name}.")
    bus = np.unique(feeder.nodes.bus, return_inverse=True)[1]
    # Simulators leave a trace of admittance in an open conductor.
    closed = np.concatenate([np.abs(other.admittance.diagonal()) > 1e-9 for other in feeder.branches])
    ends = ends[closed[ends] & (feeder.conductor_branch[ends] != branch)]
    count = int(bus.max()) + 1
    edges = bus[feeder.conductor_nodes[ends]], count + feeder.conductor_branch[ends]
    graph = sp.csr_array((np.ones(len(ends)), edges), shape=(count + len(feeder.branches),) * 2)
    part = connected_components(graph, directed=False)[1][bus]
    fed = part[feeder.conductor_nodes[feeder.conductors_of_kind("grid")]]
    cut_off = np.setdiff1d(part[named.nodes[named.nodes != GROUND]], fed)
    if not len(cut_off):
        raise microgrid.refuse(
            f"both ends of {named.name} have another path to a source. A microgrid has one point of coupling: "
            "name the only branch that leads to it, or give its bus."
        )
    return np.isin(part, cut_off)
