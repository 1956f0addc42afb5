"""Islands resolved against the network, and checked."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...devices.base import Device
from ...devices.window import Window
from ...errors import InputError, some_of, suggest
from ...feeder.arrays import BASE_KVA, GROUND, ComplexArray, RealArray
from ...feeder.islands import FormedIsland, Islanding, fed_by
from ...feeder.network import Feeder
from ...feeder.powerflow import PowerFlow
from ...feeder.voltages import energised_phases, voltage_view
from ...model.limits import find_branch
from ...model.system import Network, System
from ...profiles.table import Profiles
from .options import Island
from .switches import fed_from_behind, source_branch, with_islands

_PHASES = (1, 2, 3)
_UNBOUNDED_KVA = 1e7
_ANGLE_SLACK = np.radians(20)


def formed_islands(islands: Sequence[Island], system: System, keep_unused: bool) -> list[FormedIsland]:
    """Scenarios share one feeder, so they `keep_unused` the islands that only others of them form."""
    feeder = system.feeder
    no_load = PowerFlow(feeder).matrices(feeder.initial_settings).open_circuit
    formed: list[FormedIsland] = []
    for island in islands:
        first_conductor = len(feeder.conductor_nodes) + sum(len(other.conductors) for other in formed)
        candidate = _form(island, system, no_load, first_conductor)
        if keep_unused or candidate.islanded.any():
            formed.append(candidate)
    return formed


def switched_network(system: System, formed: Sequence[FormedIsland]) -> tuple[Network, Islanding]:
    """With the islands' sources and switches. Refuses any period in which a node has no one source."""
    feeder, closed = with_islands(system.feeder, formed)
    network = replace(system.network, feeder=feeder, closed=closed)
    blocked = {}
    for t in np.sort(np.unique(closed, axis=1, return_index=True)[1]).tolist():
        settings = network.settings(feeder.initial_settings.tolist(), Window(system.profiles, t, 1))[:, 0]
        if not np.array_equal(settings, feeder.initial_settings):
            _check_state(feeder, settings, system.profiles.label(t))
            regulators = fed_from_behind(feeder, network.controls, settings) if network.controls.regulators else None
            if regulators:
                blocked[tuple(closed[:, t].tolist())] = regulators
    return replace(network, controls=replace(network.controls, blocked=blocked)), Islanding(formed, closed, blocked)


def _form(island: Island, system: System, no_load: ComplexArray, first: int) -> FormedIsland:
    feeder = system.feeder
    profiles = system.profiles
    by_name = {placed.name.lower(): placed for placed in system.placed}
    placed = by_name.get(island.former.lower())
    if placed is None:
        raise island.refuse(f"the study has no device of that name.{suggest(island.former, by_name)}")
    device = placed.device
    phases, ends = placed.pairs.T
    kva = device.nameplate.kva or _box_kva(device, profiles)
    if not kva:
        raise island.refuse(
            f"{device.title} has neither kva nor bounds on P and Q, and so no rating within which to form a grid."
        )
    bus = feeder.nodes.by_bus[feeder.nodes.bus[phases[0]]]
    live = [bus[number] for number in _PHASES if number in bus and feeder.live[bus[number]]]
    if sorted(phases.tolist()) != sorted(live):
        raise island.refuse(f"{device.title} must have a connection of its own for each phase of its bus.")

    lag = np.mod(-np.angle(no_load[phases] / no_load[phases[0]]) + _ANGLE_SLACK, 2 * np.pi) - _ANGLE_SLACK
    order = np.argsort(lag)
    even = 2 * np.pi / len(phases) * np.arange(len(phases))
    if np.abs(lag[order] - even).max() > _ANGLE_SLACK:
        raise island.refuse(f"{device.title} must be at a three-phase, single-phase or split-phase bus.")
    angle = np.angle((no_load[phases[order]] * np.exp(1j * even)).sum())
    stars = np.where(np.isin(ends, phases), GROUND, ends)
    source = source_branch(
        f"former.{device.name}",
        np.append(phases[order], stars[order]),
        island.v_pu * np.exp(1j * (angle - even)),
        kva / len(phases) / BASE_KVA,
        1e3 * BASE_KVA / feeder.nodes.base_volts[phases[0]],
    )
    conductors = first + np.arange(len(source.nodes))
    opened = _opened(island, feeder)
    return FormedIsland(device.name, kva / len(phases), source, conductors, opened, island.islanded(profiles))


def _box_kva(device: Device, profiles: Profiles) -> float | None:
    """The rating that its bounds imply, if it has all four, as a pandapower gen may."""
    box = [
        np.inf if bound is None else np.abs(bound).max() for bound in device.box(Window(profiles, 0, profiles.periods))
    ]
    kva = float(np.hypot(max(box[:2]), max(box[2:])))
    return kva if kva < _UNBOUNDED_KVA else None


def _opened(island: Island, feeder: Feeder) -> list[int]:
    opened = [find_branch(feeder, name, f"{island.title}, open") for name in island.open]
    for branch in (feeder.branches[k] for k in opened):
        if branch.kind not in ("line", "transformer", "grid"):
            raise island.refuse(f"open takes lines, transformers and sources, not {branch.name}.")
    return opened or [k for k, branch in enumerate(feeder.branches) if branch.kind == "grid"]


def _check_state(feeder: Feeder, settings: RealArray, when: str) -> None:
    reach = fed_by(feeder, settings)
    names = [branch.name for branch in feeder.branches]
    for k, nodes in reach.items():
        others = [other for other, theirs in reach.items() if other != k and (nodes & theirs).any()]
        if feeder.branches[k].kind == "former" and others:
            raise InputError(
                f'island of "{names[k].removeprefix("former.")}": at {when} it is still joined to '
                f"{some_of(names[other] for other in others)}. An island has one source: "
                "name in open every branch that joins it to the rest, and choose a former behind them."
            )
    dark = feeder.live & ~np.any(list(reach.values()), axis=0)
    if dark.any():
        buses = dict.fromkeys(feeder.nodes.bus[node] for node in np.flatnonzero(dark))
        raise InputError(
            f"island: at {when} no source reaches bus {some_of(buses)}. Give that part an island with a former of its "
            "own, or open other branches."
        )
    view = voltage_view(feeder)
    voltages_pu = view.magnitudes(PowerFlow(feeder).matrices(settings).open_circuit)
    weak = np.flatnonzero(energised_phases(feeder) & ~(voltages_pu > 0.45))
    if len(weak):
        voltage = view.voltages[weak[0]]
        raise InputError(
            f"island: at {when} no former feeds bus {voltage.bus} phase {voltage.phase}. "
            "A former needs every phase that its island has."
        )
