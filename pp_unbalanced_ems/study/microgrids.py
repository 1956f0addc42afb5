"""Microgrids as the user describes them, resolved against the network and checked."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..devices.placement import Placed
from ..errors import InputError, suggest
from ..feeder.arrays import GROUND, BoolArray, IntArray
from ..feeder.elements import NEUTRAL
from ..feeder.network import Feeder
from ..feeder.terminals import find_bus
from ..model.limits import find_branch
from ..model.microgrids import Coupling, Microgrid
from ..profiles.table import Profiles
from .islands import Island
from .settings import Settings

_COORDINATIONS = ("central", "admm")


def resolve_microgrids(
    microgrids: Sequence[Microgrid], feeder: Feeder, bus_named: Callable[[str], str]
) -> list[Coupling]:
    couplings = [_resolve(microgrid, feeder, bus_named) for microgrid in microgrids]
    for first, second in combinations(couplings, 2):
        if first.name.lower() == second.name.lower():
            raise second.microgrid.refuse("the study already has a microgrid of that name.")
        if len(shared := np.flatnonzero(first.inside & second.inside)):
            raise second.microgrid.refuse(
                f'bus "{feeder.nodes.bus[shared[0]]}" is also in {first.microgrid.title}. A bus can be in only one.'
            )
    return couplings


def islands_of(
    couplings: Sequence[Coupling], feeder: Feeder, fleet: Sequence[Placed], profiles: Profiles
) -> list[Island]:
    """Those that the microgrids form behind their own branches."""
    islands = []
    for coupling in couplings:
        microgrid = coupling.microgrid
        members = [placed.device.name for placed in fleet if coupling.holds(placed.pairs.ravel())]
        if microgrid.former is not None and microgrid.former.lower() not in map(str.lower, members):
            hint = suggest(microgrid.former, members)
            raise microgrid.refuse(f'its former "{microgrid.former}" is not one of its devices.{hint}')
        if microgrid.islanded and microgrid.former and coupling.branch is not None:
            during = microgrid.islanded if isinstance(microgrid.islanded, str) else None
            profiles.series(during or 1.0, f"{microgrid.title}, islanded")
            islands.append(
                Island(former=microgrid.former, open=(feeder.branches[coupling.branch].name,), during=during)
            )
    return islands


def by_admm(settings: Settings, coordination: str | None) -> bool:
    """Whether that is the choice; `coordination` takes the place of the study's own."""
    chosen = settings.coordination if coordination is None else coordination
    if chosen not in _COORDINATIONS:
        raise InputError(f'coordination cannot be "{chosen}".{suggest(str(chosen), _COORDINATIONS)}')
    if chosen == "admm":
        if not settings.microgrid:
            raise InputError('coordination "admm" needs microgrids, and the study has none. Add a [[microgrid]].')
        for key in ("scenario", "knee", "actual", "reserve", "frequency"):
            if getattr(settings, key):
                raise refusal_of_admm(key)
    return chosen == "admm"


def refusal_of_admm(what: str) -> InputError:
    return InputError(
        f'coordination "admm" does not work with {what}, which needs one model of all devices. Use "central".'
    )


def _resolve(microgrid: Microgrid, feeder: Feeder, bus_named: Callable[[str], str]) -> Coupling:
    branch = None
    ends = np.flatnonzero(feeder.conductor_nodes != GROUND)
    if microgrid.branch is None:
        assert microgrid.bus is not None
        nodes = find_bus(feeder, bus_named(microgrid.bus), microgrid.title)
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
    own = feeder.branches[branch]
    if own.kind not in ("line", "transformer"):
        raise microgrid.refuse(f"branch takes a line or a transformer, not {own.name}.")
    bus = np.unique(feeder.nodes.bus, return_inverse=True)[1]
    # Simulators leave a trace of admittance in an open conductor.
    closed = np.concatenate([np.abs(each.admittance.diagonal()) > 1e-9 for each in feeder.branches])
    ends = ends[closed[ends] & (feeder.conductor_branch[ends] != branch)]
    count = int(bus.max()) + 1
    edges = bus[feeder.conductor_nodes[ends]], count + feeder.conductor_branch[ends]
    graph = sp.csr_array((np.ones(len(ends)), edges), shape=(count + len(feeder.branches),) * 2)
    part = connected_components(graph, directed=False)[1][bus]
    fed = part[feeder.conductor_nodes[feeder.conductors_of_kind("grid")]]
    cut_off = np.setdiff1d(part[own.nodes[own.nodes != GROUND]], fed)
    if not len(cut_off):
        raise microgrid.refuse(
            f"both ends of {own.name} have another path to a source. A microgrid has one point of coupling: "
            "name the only branch that leads to it, or give its bus."
        )
    return np.isin(part, cut_off)
