"""Islands as the user describes them, resolved against the network and checked."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from ..devices.base import Device
from ..devices.placement import Placed
from ..devices.window import Window
from ..errors import InputError, some_of, suggest
from ..feeder.arrays import BASE_KVA, GROUND, BoolArray, ComplexArray, RealArray
from ..feeder.islands import FormedIsland, Islanding, fed_by, fed_from_behind, source_branch, with_islands
from ..feeder.network import Feeder
from ..feeder.powerflow import PowerFlow
from ..feeder.settling import Controls
from ..feeder.voltages import energised_phases, voltage_view
from ..model.limits import find_branch
from ..parameters import Count, Name, Number, Parameters
from ..profiles.table import Profiles
from ..simulators.base import Simulator
from ..simulators.schedule import Schedule

_PHASES = (1, 2, 3)
_UNBOUNDED_KVA = 1e7
_ANGLE_SLACK = np.radians(20)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value.tolist() if isinstance(value, np.ndarray) else value


class Island(Parameters):
    """While it lasts, the branches in `open` are out of service and the device `former` holds the voltage."""

    kind: ClassVar[str] = "island"

    former: Name
    open: Annotated[tuple[Name, ...], BeforeValidator(_listed)] = ()  # by default, the network's sources
    periods: Annotated[tuple[Count, ...] | None, BeforeValidator(_listed)] = None  # by default, all
    during: Name | None = None  # a profile column that is 1 while islanded and otherwise 0
    v_pu: Annotated[Number, Field(ge=0.5, le=1.5)] = 1.0

    @property
    def title(self) -> str:
        return f'island of "{self.former}"'

    def check(self) -> None:
        if self.periods is not None and self.during is not None:
            raise self.refuse("give periods or during, not both.")

    def islanded(self, profiles: Profiles) -> BoolArray:
        if self.during is not None:
            # A period counts if the grid is away for any part of it, as resampling may leave it.
            values = profiles.series(self.during, f"{self.title}, during")
            if ((values < 0) | (values > 1)).any():
                raise self.refuse(f'column "{self.during}" must be 1 while islanded, and otherwise 0.')
            return values > 0
        if self.periods is None:
            return np.ones(profiles.periods, dtype=bool)
        if max(self.periods, default=0) >= profiles.periods:
            raise self.refuse(f"there is no period {max(self.periods)}: the study has 0 to {profiles.periods - 1}.")
        return np.isin(np.arange(profiles.periods), self.periods)


def named_as_in(simulator: Simulator, islands: Sequence[Island]) -> list[Island]:
    return [island.replace(open=[simulator.branch_opened_by(name) for name in island.open]) for island in islands]


def resolve_islands(
    islands: Sequence[Island],
    feeder: Feeder,
    controls: Controls,
    placed: Sequence[Placed],
    profiles: Profiles,
    keep_unused: bool = False,
) -> tuple[Feeder, Controls, Islanding]:
    """The feeder and its controls with the islands' switches. Refuses any period in which a node has no one source.

    Scenarios share one feeder, so they `keep_unused` the islands that only others of them form.
    """
    if not islands:
        return feeder, controls, Islanding()
    no_load = PowerFlow(feeder).matrices(feeder.initial_settings).open_circuit
    formed: list[FormedIsland] = []
    for island in islands:
        first = len(feeder.conductor_nodes) + sum(len(other.conductors) for other in formed)
        own = _form(island, feeder, placed, profiles, no_load, first)
        if keep_unused or own.islanded.any():
            formed.append(own)
    if not formed:
        return feeder, controls, Islanding()
    switched, closed = with_islands(feeder, formed)
    islanding = Islanding(formed, closed)
    blocked = {}
    for t in np.sort(np.unique(closed, axis=1, return_index=True)[1]).tolist():
        settings = islanding.settings(switched.initial_settings.tolist(), slice(t, t + 1))[:, 0]
        if not np.array_equal(settings, switched.initial_settings):
            _check_state(switched, settings, profiles.label(t))
            if controls.regulators and (names := fed_from_behind(switched, controls, settings)):
                blocked[tuple(closed[:, t].tolist())] = names
    return switched, replace(controls, blocked=blocked), replace(islanding, blocked=blocked)


def with_formers(schedule: Schedule, islanding: Islanding) -> Schedule:
    """A former's own object stands idle while the island's source gives its power."""
    devices = list(schedule.devices)
    for k, device in enumerate(devices if islanding else ()):
        if (forming := islanding.forming(device.placed.device.name, slice(0, schedule.periods))).any():
            devices[k] = replace(device, power_kva=device.power_kva * ~forming, formed_kva=device.power_kva * forming)
    return replace(schedule, devices=devices, islanding=islanding)


def _form(
    island: Island, feeder: Feeder, fleet: Sequence[Placed], profiles: Profiles, no_load: ComplexArray, first: int
) -> FormedIsland:
    by_name = {placed.device.name.lower(): placed for placed in fleet}
    if (placed := by_name.get(island.former.lower())) is None:
        raise island.refuse(f"the study has no device of that name.{suggest(island.former, by_name)}")
    device = placed.device
    phases, ends = placed.pairs.T
    kva = getattr(device, "rating_kva", None) or getattr(device, "kva", None) or _box_kva(device, profiles)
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
