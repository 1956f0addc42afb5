"""Which taps and capacitors a study may move, and which of them move together."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import EmsWarning, InputError, some_of, suggest
from ...feeder.network import Feeder
from ...simulators.base import Simulator
from .options import Capacitors, SourceVoltages, Stepped, Taps

_ROUNDING = 1e-6  # of a step


@dataclass(frozen=True)
class Gang:
    """Some of the feeder's settings, each of which is zero + step·position."""

    name: str  # that of its first member
    settings: Sequence[int]
    zero: float
    step: float
    lowest: float
    highest: float
    whole: bool = True  # otherwise it moves freely

    def position(self, settings: Sequence[float]) -> float:
        position = (float(np.mean([settings[k] for k in self.settings])) - self.zero) / self.step
        return min(max(round(position) if self.whole else position, self.lowest), self.highest)


@dataclass(frozen=True)
class Movable:
    """All taps, or all capacitors. It has a block and a plan like an asset's."""

    rules: Stepped
    gangs: Sequence[Gang]

    @property
    def name(self) -> str:
        return self.rules.kind


def switch_capacitors(simulator: Simulator, capacitors: Capacitors | None) -> Simulator:
    """The simulator with the capacitors that the study names among its feeder's banks."""
    if capacitors is None or not capacitors.switched:
        return simulator
    feeder = simulator.feeder
    names = [branch.name for branch in feeder.branches if branch.kind == "capacitor"]
    names = [name for name in names if not name.startswith(("ward.", "xward."))]
    if capacitors.switched is not True:
        names = [names[_find(names, name, capacitors, "switched")] for name in capacitors.switched]
    switched = simulator.with_banks(names)
    banks = {switched.feeder.branches[bank.branch].name for bank in switched.feeder.capacitors}
    partly = [name for name in names if name not in banks]
    if partly:
        raise capacitors.refuse(f"{some_of(partly)} stands between two of its steps, or is open on some phases only.")
    return switched


def movable_equipment(
    feeder: Feeder, regulators: str, taps: Taps | None, capacitors: Capacitors | None
) -> list[Movable]:
    ranges = [
        Gang(tap.transformer, [k], 0.0, 1.0, tap.min_pu, tap.max_pu, whole=False)
        for k, tap in enumerate(feeder.taps)
        if tap.of_source
    ]
    sources = [Movable(SourceVoltages(), ranges)] if ranges else []
    if regulators != "optimize":
        for rules in filter(None, (taps, capacitors)):
            raise rules.refuse(f'it takes effect only with regulators = "optimize", and that is "{regulators}".')
        return sources
    windings = []
    for k, tap in enumerate(feeder.taps):
        twice = sum(other.branch == tap.branch for other in feeder.taps) > 1
        name = f"{tap.transformer}.{tap.winding}" if twice else tap.transformer
        if tap.step_pu > 0:
            lowest = round((tap.min_pu - tap.neutral_pu) / tap.step_pu)
            highest = lowest + math.floor((tap.max_pu - tap.min_pu) / tap.step_pu + _ROUNDING)
            zero = round(tap.min_pu - lowest * tap.step_pu, 12)
            windings.append(Gang(name, [k], zero, tap.step_pu, lowest, highest))
    banks = [
        Gang(bank.name, [k], 0.0, 1.0, 0, bank.steps) for k, bank in enumerate(feeder.capacitors, len(feeder.taps))
    ]
    both = ((taps or Taps(), windings), (capacitors or Capacitors(), banks))
    movable = [Movable(rules, gangs) for rules, units in both if (gangs := _gangs(feeder, rules, units))]
    if not movable:
        warnings.warn(
            'regulators = "optimize" has nothing to move: the network has no free tap changer or switched capacitor. '
            "Name capacitors under capacitors.switched.",
            EmsWarning,
            stacklevel=3,
        )
    return movable + sources


def _gangs(feeder: Feeder, rules: Stepped, units: Sequence[Gang]) -> list[Gang]:
    names = [unit.name for unit in units]
    fixed = {_find(names, name, rules, "fixed") for name in rules.fixed}
    groups: list[list[int]] = []
    if rules.ganged is True:
        by_buses: dict[frozenset[str], list[int]] = {}
        for k in (k for k in range(len(units)) if k not in fixed):
            branch = feeder.branches[feeder.branch_of_setting(units[k].settings[0])]
            by_buses.setdefault(frozenset(feeder.nodes.bus[n] for n in branch.nodes if n >= 0), []).append(k)
        groups = list(by_buses.values())
    elif rules.ganged:
        groups = [[_find(names, name, rules, "ganged") for name in group] for group in rules.ganged if group]
    listed = [*fixed, *(k for group in groups for k in group)]
    twice = [names[k] for k in dict.fromkeys(listed) if listed.count(k) > 1]
    if twice:
        raise rules.refuse(f"{some_of(twice)} stands more than once in fixed and ganged.")
    groups += [[k] for k in range(len(units)) if k not in listed]
    gangs = [_joined(rules, [units[k] for k in group]) for group in sorted(groups)]
    return [gang for gang in gangs if gang.highest > gang.lowest]


def _joined(rules: Stepped, members: Sequence[Gang]) -> Gang:
    first = members[0]
    lowest = max(unit.lowest for unit in members)
    highest = min(unit.highest for unit in members)
    alike = all(math.isclose(unit.step, first.step) and math.isclose(unit.zero, first.zero) for unit in members)
    if not alike or (len(members) > 1 and highest <= lowest):
        raise rules.refuse(f"{some_of(unit.name for unit in members)} have different steps, and cannot be ganged.")
    return replace(first, settings=[unit.settings[0] for unit in members], lowest=lowest, highest=highest)


def _find(names: Sequence[str], wanted: str, rules: Stepped, key: str) -> int:
    """With or without the element's class, such as "transformer."."""
    text = wanted.lower()
    for k, name in enumerate(map(str.lower, names)):
        if text in (name, name.partition(".")[2], f"transformer.{name}", f"capacitor.{name}"):
            return k
    raise InputError(
        f'{rules.title}, {key}: "{wanted}" is not among the network\'s {rules.kind}.{suggest(text, names)}'
    )
