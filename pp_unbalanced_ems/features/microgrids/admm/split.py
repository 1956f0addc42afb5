"""Parts a case among its owners. The operator's part holds nothing of what is inside a microgrid but the wires."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo

from ....devices.base import Device, State
from ....devices.placement import Placed
from ....devices.rules import tighten
from ....devices.window import Window
from ....errors import InputError
from ....feeder.arrays import BASE_KVA, GROUND, BoolArray, ComplexArray
from ....feeder.elements import NEUTRAL
from ....feeder.islands import Islanding
from ....feeder.limits import Limit
from ....feeder.loads import CONSTANT_IMPEDANCE, Demand, LoadBranch, LoadSet, VoltageLaw
from ....feeder.network import Feeder
from ....feeder.quantities import Magnitude
from ....formulations.base import Physics, Problem
from ....model.case import Case
from ....model.feature import Draft, Feature
from ....parameters import Parameters, Positive
from ....profiles.table import Profiles
from ....profiles.units import find_column
from ...islanding.feature import IslandingFeature
from ...islanding.switches import source_branch
from ...power_quality.feature import PowerQualityFeature
from ...shedding.feature import SheddingFeature
from ...shedding.loads import Sheddable
from ...taps.feature import TapsFeature
from ..coupling import Coupling, add_couplings
from ..options import Microgrid
from .own_model import islanding_of, phase_shares, schemes_of

_IMPEDANCE = VoltageLaw(active=(CONSTANT_IMPEDANCE,) * 4, reactive=(CONSTANT_IMPEDANCE,) * 4)
_PARTED = (IslandingFeature, PowerQualityFeature, SheddingFeature, TapsFeature)  # which it knows how to share out
_INSTEAD = 'Or use coordination "central".'


class Exchange(Device):
    """A microgrid as the operator sees it: any power on each phase, at no cost."""

    kind: ClassVar[str] = "exchange"

    kva: Positive  # no exchange comes near it

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        for power in (block.phase_p_kw, block.phase_q_kvar):
            tighten(power, -self.kva, self.kva)


@dataclass(frozen=True)
class Couplings(Feature):
    """The microgrids as the operator has them: points of coupling, without limits."""

    couplings: Sequence[Coupling]

    def constrain(self, draft: Draft, problem: Problem, physics: Physics) -> None:
        add_couplings(draft.model, self.couplings, physics, draft.window)


@dataclass(frozen=True)
class Parties:
    operator: Case  # its last devices stand for the microgrids
    seen: Sequence[Coupling]  # as the operator knows them
    microgrids: Sequence[Case]


def refusal(what: str) -> InputError:
    return InputError(
        f'coordination "admm" does not work with {what}, which needs one model of all devices. Use "central".'
    )


def split(case: Case, couplings: Sequence[Coupling]) -> Parties:
    _check(case, couplings)
    microgrids = [_microgrid_case(case, coupling) for coupling in couplings]
    seen = [replace(coupling, microgrid=Microgrid(name=coupling.name, bus="its own")) for coupling in couplings]
    return Parties(_operator_case(case, seen, [part.reach_kw for part in microgrids]), seen, microgrids)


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


def _check(case: Case, couplings: Sequence[Coupling]) -> None:
    for feature in case.features:
        if not isinstance(feature, _PARTED) and "microgrid" not in feature.keys.model_fields:
            raise refusal(next(iter(feature.keys.model_fields)))
    for coupling in couplings:
        if case.feeder.ungrounded[coupling.nodes].any():
            raise coupling.microgrid.refuse(
                "its point of coupling is ungrounded, so a phase has no power of its own to price. "
                'Use coordination "central".'
            )
        for branch in (k for island in islanding_of(case).islands for k in island.opened):
            if case.feeder.branches[branch].kind != "grid" and _is_behind(case.feeder, coupling, branch):
                raise coupling.microgrid.refuse(
                    f'an island opens {case.feeder.branches[branch].name} inside it, but coordination "admm" takes a '
                    f"microgrid as one bus. Make that part a microgrid of its own. {_INSTEAD}"
                )


def _shedding_of(case: Case, owned: BoolArray) -> list[Sheddable]:
    """Each scheme with those of its loads that one party has."""
    parts = []
    for sheddable in schemes_of(case):
        loads = {load: branches for load, branches in sheddable.loads.items() if owned[branches].all()}
        scheme = sheddable.scheme
        joint = {"max_kw": scheme.max_kw, "max_daily_kwh": scheme.max_daily_kwh, "together": scheme.together or None}
        shared = [key for key, value in joint.items() if value is not None]
        if shared and 0 < len(loads) < len(sheddable.loads):
            raise scheme.refuse(
                f'{shared[0]} joins the loads of several owners, which coordination "admm" keeps apart. '
                f"Give each owner a scheme of its own, by buses or loads. {_INSTEAD}"
            )
        if loads:
            parts.append(Sheddable(scheme.model_copy(update={"loads": tuple(loads), "buses": ()}), loads))
    return parts


def _microgrid_case(case: Case, coupling: Coupling) -> Case:
    """With its own devices, and no demand but its own."""
    owned = coupling.holds(case.feeder.loads.pairs)
    return replace(
        case,
        placed=[placed for placed in case.placed if coupling.holds(placed.pairs.ravel())],
        demand=replace(case.demand, power_pu=case.demand.power_pu * owned),
        features=[SheddingFeature(_shedding_of(case, owned)), IslandingFeature((), islanding_of(case))],
    )


def _operator_case(case: Case, couplings: Sequence[Coupling], reaches_kw: Sequence[float]) -> Case:
    whole = case.feeder
    outside = ~np.any([coupling.inside for coupling in couplings], axis=0)
    owned = outside[whole.loads.pairs.max(axis=1)]
    kept = np.flatnonzero(owned)
    placed = [placed for placed in case.placed if outside[placed.pairs.max()]]
    exchanges = [_exchange(whole, coupling, reach) for coupling, reach in zip(couplings, reaches_kw, strict=True)]
    islanding = _without_formers(case, couplings, exchanges)
    equivalents, multipliers = _voltage_dependence(case, couplings, exchanges)

    wires = whole.branches[: len(whole.branches) - len(islanding.islands)]
    branches = [*wires, *(island.source for island in islanding.islands)]
    loads = LoadSet([*(whole.loads.branches[k] for k in kept.tolist()), *equivalents])
    feeder = Feeder(whole.nodes, branches, loads, whole.taps, whole.capacitors, whole.switches)
    feeder.ungrounded = whole.ungrounded & feeder.live
    feeder.held = whole.held
    rows, row_of = np.unique(case.demand.rows[kept], return_inverse=True)
    demand = Demand(
        np.append(case.demand.power_pu[kept], [load.power_pu for load in equivalents]),
        np.append(row_of, len(rows) + np.arange(len(equivalents))),
        np.vstack([case.demand.multipliers[rows], *multipliers]),
    )
    features = [*_operators_features(case, couplings, owned), IslandingFeature((), islanding), Couplings(couplings)]
    return Case(
        network=replace(case.network, feeder=feeder, bus_named=str),
        profiles=_named_columns(case.profiles, [case.grids, [unit.device for unit in placed], features[:-2]]),
        demand=demand,
        load_scale=None,
        placed=[*placed, *exchanges],
        grids=case.grids,
        limits=[limit for limit in case.limits if not any(is_inside(case, coupling, limit) for coupling in couplings)],
        objective=case.objective,
        features=features,
        extensions=(),
        method=case.method,
    )


def _operators_features(case: Case, couplings: Sequence[Coupling], owned: BoolArray) -> Iterator[Feature]:
    renumbered = np.cumsum(owned) - 1
    yield SheddingFeature(
        [
            replace(sheddable, loads={load: renumbered[branches] for load, branches in sheddable.loads.items()})
            for sheddable in _shedding_of(case, owned)
        ]
    )
    taps = case.feature(TapsFeature)
    if taps is not None:
        yield taps
    quality = case.feature(PowerQualityFeature)
    if quality is not None:
        lines = [k for k in quality.lines if not any(_is_behind(case.feeder, coupling, k) for coupling in couplings)]
        yield replace(quality, lines=lines)


def _exchange(feeder: Feeder, coupling: Coupling, reach_kw: float) -> Placed:
    """Of a microgrid's size the operator learns the next power of two."""
    star = feeder.nodes.by_bus[feeder.nodes.bus[coupling.nodes[0]]].get(NEUTRAL, GROUND)
    device = Exchange(name=coupling.microgrid.title, phase_power="free", kva=2.0 ** np.ceil(np.log2(reach_kw / 2)))
    return Placed(device, np.column_stack([coupling.nodes, np.full(len(coupling.nodes), star)]))


def _voltage_dependence(
    case: Case, couplings: Sequence[Coupling], exchanges: Sequence[Placed]
) -> tuple[list[LoadBranch], list[ComplexArray]]:
    """For each phase of each coupling, the constant impedance whose power moves with the voltage as the exchange does.

    Without it the operator would not see what its voltages do to the microgrids' demand. Each has a power by period.
    """
    loads = case.feeder.loads
    equivalents = []
    powers_pu = []
    demand = case.demand.during(slice(None))
    slopes = loads.drawn(demand, loads.rated_pu[:, None] + 0 * demand.real, order=2)[1]
    for coupling, exchange in zip(couplings, exchanges, strict=True):
        shares = phase_shares(case, coupling, loads.pairs) * coupling.holds(loads.pairs)
        for (node, star), power_pu in zip(exchange.pairs.tolist(), shares @ slopes / 2, strict=True):
            if power_pu.any():
                size = float(np.abs(power_pu).max())
                name = f"exchange.{coupling.name}"
                equivalents.append(LoadBranch(name, (node, star), 1.0, size * (1 + 1j), _IMPEDANCE))
                powers_pu.append(power_pu / size)
    return equivalents, powers_pu


def _without_formers(case: Case, couplings: Sequence[Coupling], exchanges: Sequence[Placed]) -> Islanding:
    """A microgrid's former stays as a source of voltage, without its name and its rating."""
    islands = list(islanding_of(case).islands)
    for k, island in enumerate(islands):
        for coupling, exchange in zip(couplings, exchanges, strict=True):
            kva = exchange.device.nameplate.kva
            if kva and coupling.holds(island.phases):
                name = f"former of {exchange.device.name}"
                old = island.source
                source = source_branch(name, old.nodes, island.voltages_pu.round(12), kva / BASE_KVA, old.base_amps[0])
                islands[k] = replace(island, former=name, phase_kva=kva, source=source)
    return replace(islanding_of(case), islands=islands)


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
        yield from _texts([member for key, member in value if key not in ("name", "bus", "loads", "buses")])
    elif is_dataclass(value):
        yield from _texts(list(vars(value).values()))
    elif isinstance(value, list | tuple | dict):
        for member in value.values() if isinstance(value, dict) else value:
            yield from _texts(member)
