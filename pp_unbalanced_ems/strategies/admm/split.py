"""Parts a case among its owners. The operator's part holds nothing of what is inside a microgrid but the wires."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo

from ...devices.base import Device, State
from ...devices.placement import Placed
from ...devices.rules import tighten
from ...devices.window import Window
from ...errors import InputError
from ...feeder.arrays import BASE_KVA, GROUND, BoolArray, ComplexArray
from ...feeder.elements import NEUTRAL
from ...feeder.islands import Islanding, source_branch
from ...feeder.limits import Limit
from ...feeder.loads import CONSTANT_IMPEDANCE, Demand, LoadBranch, LoadSet, VoltageLaw
from ...feeder.network import Feeder
from ...feeder.quantities import Magnitude
from ...model.case import Case
from ...model.microgrid_model import own_case, phase_shares
from ...model.microgrids import Coupling, Microgrid
from ...model.shedding import Sheddable
from ...parameters import Parameters, Positive
from ...profiles.table import Profiles
from ...profiles.units import find_column

_IMPEDANCE = VoltageLaw(active=(CONSTANT_IMPEDANCE,) * 4, reactive=(CONSTANT_IMPEDANCE,) * 4)
_INSTEAD = 'Or use coordination "central".'


class Exchange(Device):
    """A microgrid as the operator sees it: any power on each phase, at no cost."""

    kind: ClassVar[str] = "exchange"

    kva: Positive  # no exchange comes near it

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        for power in (block.phase_p_kw, block.phase_q_kvar):
            tighten(power, -self.kva, self.kva)


def split(case: Case) -> tuple[Case, list[Case]]:
    """The operator's case, whose last devices stand for the microgrids, and the case of each of those."""
    _check(case)
    pairs = case.feeder.loads.pairs
    own = [own_case(case, each, _shedding_of(case, each.holds(pairs))) for each in case.couplings]
    return _operator_case(case, [part.reach_kw for part in own]), own


def is_inside(case: Case, coupling: Coupling, limit: Limit) -> bool:
    """Whether a limit is on a bus or a branch beyond the point of coupling."""
    feeder = case.feeder
    quantity = limit.quantity
    assert isinstance(quantity, Magnitude)
    if (at := max(quantity.at)) >= len(feeder.nodes):
        return _is_behind(feeder, coupling, int(feeder.conductor_branch[at - len(feeder.nodes)]))
    return bool(coupling.inside[at]) and feeder.nodes.bus[at] != feeder.nodes.bus[coupling.nodes[0]]


def _is_behind(feeder: Feeder, coupling: Coupling, branch: int) -> bool:
    nodes = feeder.branches[branch].nodes
    return bool(coupling.inside[nodes[nodes != GROUND]].all())


def _check(case: Case) -> None:
    for coupling in case.couplings:
        if case.feeder.ungrounded[coupling.nodes].any():
            raise coupling.microgrid.refuse(
                "its point of coupling is ungrounded, so a phase has no power of its own to price. "
                'Use coordination "central".'
            )
        for branch in (k for island in case.islanding.islands for k in island.opened):
            if case.feeder.branches[branch].kind != "grid" and _is_behind(case.feeder, coupling, branch):
                raise coupling.microgrid.refuse(
                    f'an island opens {case.feeder.branches[branch].name} inside it, but coordination "admm" takes a '
                    f"microgrid as one bus. Make that part a microgrid of its own. {_INSTEAD}"
                )


def _shedding_of(case: Case, owned: BoolArray) -> list[Sheddable]:
    """Each scheme with those of its loads that one party has."""
    parts = []
    for sheddable in case.shedding:
        loads = {load: branches for load, branches in sheddable.loads.items() if owned[branches].all()}
        scheme = sheddable.scheme
        shared = [key for key in ("max_kw", "max_daily_kwh") if getattr(scheme, key) is not None]
        shared += ["together"] * scheme.together
        if shared and 0 < len(loads) < len(sheddable.loads):
            raise scheme.refuse(
                f'{shared[0]} joins the loads of several owners, which coordination "admm" keeps apart. '
                f"Give each owner a scheme of its own, by buses or loads. {_INSTEAD}"
            )
        if loads:
            parts.append(Sheddable(scheme.model_copy(update={"loads": tuple(loads), "buses": ()}), loads))
    return parts


def _operator_case(case: Case, reaches_kw: Sequence[float]) -> Case:
    couplings = case.couplings
    whole = case.feeder
    outside = ~np.any([coupling.inside for coupling in couplings], axis=0)
    owned = outside[whole.loads.pairs.max(axis=1)]
    kept = np.flatnonzero(owned)
    renumbered = np.cumsum(owned) - 1
    rows, row_of = np.unique(case.demand.rows[kept], return_inverse=True)
    shedding = [
        Sheddable(own.scheme, {load: renumbered[branches] for load, branches in own.loads.items()})
        for own in _shedding_of(case, owned)
    ]
    placed = [placed for placed in case.placed if outside[placed.pairs.max()]]
    exchanges = [_exchange(whole, coupling, reach) for coupling, reach in zip(couplings, reaches_kw, strict=True)]
    islanding = _without_formers(case, exchanges)
    branches = [*whole.branches[: len(whole.branches) - len(islanding.islands)], *(i.source for i in islanding.islands)]
    equivalents, multipliers = _voltage_dependence(case, exchanges)
    loads = LoadSet([*(whole.loads.branches[k] for k in kept.tolist()), *equivalents])
    demand = Demand(
        np.append(case.demand.power_pu[kept], [own.power_pu for own in equivalents]),
        np.append(row_of, len(rows) + np.arange(len(equivalents))),
        np.vstack([case.demand.multipliers[rows], *multipliers]),
    )
    feeder = Feeder(whole.nodes, branches, loads, whole.taps, whole.capacitors, whole.switches)
    feeder.ungrounded = whole.ungrounded & feeder.live
    feeder.held = whole.held
    lines = [k for k in case.operation.lines if not any(_is_behind(whole, each, k) for each in couplings)]
    parameters = [*case.grids, case.operation.limits, *(own.device for own in placed)]
    parameters += [*(own.scheme for own in shedding), *(own.rules for own in case.movable)]
    return Case(
        feeder=feeder,
        controls=case.controls,
        regulators=case.regulators,
        profiles=_named_columns(case.profiles, parameters),
        demand=demand,
        placed=[*placed, *exchanges],
        grids=case.grids,
        limits=[limit for limit in case.limits if not any(is_inside(case, each, limit) for each in couplings)],
        formulation=case.formulation,
        solver=case.solver,
        objective=case.objective,
        movable=case.movable,
        islanding=islanding,
        shedding=shedding,
        operation=replace(case.operation, lines=lines),
        couplings=[replace(each, microgrid=Microgrid(name=each.name, bus="its own")) for each in couplings],
    )


def _exchange(feeder: Feeder, coupling: Coupling, reach_kw: float) -> Placed:
    """Of a microgrid's size the operator learns the next power of two."""
    star = feeder.nodes.by_bus[feeder.nodes.bus[coupling.nodes[0]]].get(NEUTRAL, GROUND)
    device = Exchange(name=coupling.microgrid.title, phase_power="free", kva=2.0 ** np.ceil(np.log2(reach_kw / 2)))
    return Placed(device, np.column_stack([coupling.nodes, np.full(len(coupling.nodes), star)]))


def _voltage_dependence(case: Case, exchanges: Sequence[Placed]) -> tuple[list[LoadBranch], list[ComplexArray]]:
    """For each phase of each coupling, the constant impedance whose power moves with the voltage as the exchange does.

    Without it the operator would not see what its voltages do to the microgrids' demand. Each has a power by period.
    """
    loads = case.feeder.loads
    equivalents = []
    powers_pu = []
    demand = case.demand.during(slice(None))
    slopes = loads.drawn(demand, loads.rated_pu[:, None] + 0 * demand.real, order=2)[1]
    for coupling, exchange in zip(case.couplings, exchanges, strict=True):
        shares = phase_shares(case, coupling, loads.pairs) * coupling.holds(loads.pairs)
        for (node, star), power_pu in zip(exchange.pairs.tolist(), shares @ slopes / 2, strict=True):
            if power_pu.any():
                size = float(np.abs(power_pu).max())
                name = f"exchange.{coupling.name}"
                equivalents.append(LoadBranch(name, (node, star), 1.0, size * (1 + 1j), _IMPEDANCE))
                powers_pu.append(power_pu / size)
    return equivalents, powers_pu


def _without_formers(case: Case, exchanges: Sequence[Placed]) -> Islanding:
    """A microgrid's former stays as a source of voltage, without its name and its rating."""
    islands = list(case.islanding.islands)
    for k, island in enumerate(islands):
        for coupling, exchange in zip(case.couplings, exchanges, strict=True):
            if coupling.holds(island.phases) and isinstance(exchange.device, Exchange):
                name = f"former of {exchange.device.name}"
                kva = exchange.device.kva
                old = island.source
                source = source_branch(name, old.nodes, island.voltages_pu.round(12), kva / BASE_KVA, old.base_amps[0])
                islands[k] = replace(island, former=name, phase_kva=kva, source=source)
    return replace(case.islanding, islands=islands)


def _named_columns(profiles: Profiles, parameters: Sequence[Any]) -> Profiles:
    names = set()
    for text in _texts(parameters):
        with suppress(InputError):
            names.add(find_column(text, profiles.columns, ""))
    return replace(profiles, columns={name: column for name, column in profiles.columns.items() if name in names})


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Parameters):
        yield from _texts([own for key, own in value if key not in ("name", "bus", "loads", "buses")])
    elif isinstance(value, list | tuple | dict):
        for member in value.values() if isinstance(value, dict) else value:
            yield from _texts(member)
