"""The study's limits on the network, and their translation into bounds on a feeder's quantities."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from pydantic import Field

from ..errors import InputError, suggest
from ..feeder.arrays import IntArray
from ..feeder.elements import NEUTRAL
from ..feeder.limits import Limit
from ..feeder.network import Feeder
from ..feeder.powerflow import PowerFlow
from ..feeder.quantities import Magnitude
from ..feeder.terminals import find_bus
from ..feeder.voltages import VoltageView, energised_phases
from ..parameters import BusName, Many, Name, NonNegative, Parameters, Positive, PositiveShare, Series

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
_THREE_PHASE_PU = 0.5  # of positive sequence at no load; a bus with less has a dead or a doubled phase


class Limits(Parameters):
    """Each is off unless it is given here or by the network."""

    v_min_pu: Positive | None = Field(default=None, description="The lowest voltage of any phase, in per unit.")
    v_max_pu: Positive | None = Field(default=None, description="The highest voltage of any phase, in per unit.")
    exclude_buses: Many[BusName] = Field(default=(), description="Buses without limits on voltage and unbalance.")
    max_loading_percent: Positive | None = Field(
        default=None, description="The most current in a line or transformer, in percent of its rating."
    )
    exclude_branches: Many[Name] = Field(default=(), description="Branches without limits on loading and power factor.")
    line_pf_min: PositiveShare | None = Field(
        default=None, description="The lowest power factor into each line's first terminal."
    )
    pf_lines: Many[Name] = Field(
        default=(), description="The branches that line_pf_min applies to; by default all lines."
    )
    pf_free_kvar: NonNegative = Field(
        default=0.0, description="Reactive power that a line may carry on top of that, in kvar."
    )
    max_phase_difference_kw: Series | None = Field(
        default=None,
        description="The most between any two phases of the substation, in kW. A number or a profile column.",
    )
    max_voltage_unbalance_percent: Positive | None = Field(
        default=None, description="The most negative over positive sequence at a bus, in percent."
    )
    max_neutral_current_a: Positive | dict[Name, Positive] | None = Field(
        default=None, description="The most current in the neutral, in A: of every line, or a table by branch."
    )

    def check(self) -> None:
        if self.v_min_pu is not None and self.v_max_pu is not None and self.v_min_pu > self.v_max_pu:
            raise self.refuse(f"v_min_pu ({self.v_min_pu:g}) is above v_max_pu ({self.v_max_pu:g}).")
        for key, value in (("v_min_pu", self.v_min_pu), ("v_max_pu", self.v_max_pu)):
            if value is not None and value > 10:
                raise self.refuse(f"{key} is in per unit, such as 0.95 or 1.05, not {value:g}.")


def find_branch(feeder: Feeder, name: str, owner: str) -> int:
    """By its full name, such as "line.l1", or by the part after the dot if that is unique."""
    names = [branch.name.lower() for branch in feeder.branches]
    wanted = str(name).lower()
    found = (
        [names.index(wanted)] if wanted in names else [k for k, n in enumerate(names) if n.partition(".")[2] == wanted]
    )
    if len(found) > 1:
        raise InputError(f'{owner}: "{name}" could be {" or ".join(names[k] for k in found)}. Give its full name.')
    if not found:
        raise InputError(f'{owner}: branch "{name}" is not in the network.{suggest(wanted, names)}')
    return found[0]


def first_terminal(feeder: Feeder, branch: int) -> IntArray:
    """Its conductors at the end where its power is measured."""
    return feeder.first_conductor[branch] + np.arange(
        len(feeder.branches[branch].nodes) // feeder.branches[branch].terminals
    )


def voltage_limits(
    feeder: Feeder,
    view: VoltageView,
    limits: Limits,
    lowest: Mapping[str, float],
    highest: Mapping[str, float],
    bus_named: Callable[[str], str],
) -> list[Limit]:
    """`lowest` and `highest` are the network's own limits by bus."""
    excluded = {
        feeder.nodes.bus[next(iter(find_bus(feeder, bus_named(str(name)), "limits, exclude_buses").values()))]
        for name in limits.exclude_buses
    }
    rows = []
    for voltage, energised in zip(view.voltages, energised_phases(feeder).tolist(), strict=True):
        if energised and not (excluded and bus_named(voltage.bus) in excluded):
            subject = f"bus {voltage.bus} phase {voltage.phase}"
            for sign, given, by_bus in ((-1, limits.v_min_pu, lowest), (1, limits.v_max_pu, highest)):
                bound = given or by_bus.get(voltage.bus)
                if bound is not None:
                    rows.append(Limit("voltage", subject, voltage.quantity, sign, bound))
    return rows


def loading_limits(feeder: Feeder, limits: Limits, network_percent: Mapping[str, float]) -> list[Limit]:
    excluded = {find_branch(feeder, name, "limits, exclude_branches") for name in limits.exclude_branches}
    rows = []
    for conductor in np.flatnonzero(np.isfinite(feeder.rated_pu) & (feeder.rated_pu > 0)).tolist():
        k = int(feeder.conductor_branch[conductor])
        node = feeder.conductor_nodes[conductor]
        percent = limits.max_loading_percent or network_percent.get(feeder.branches[k].name)
        if percent is not None and k not in excluded:
            loading = Magnitude((len(feeder.nodes) + conductor,), (1 / feeder.rated_pu[conductor],))
            subject = f"the loading of {feeder.branches[k].name}" + (
                f" phase {feeder.nodes.phase[node]}" * int(node >= 0)
            )
            rows.append(Limit("loading", subject, loading, 1, percent / 100, "%"))
    return rows


def unbalance_limits(feeder: Feeder, limits: Limits, bus_named: Callable[[str], str]) -> list[Limit]:
    """|V₂| ≤ factor·|V₁| at every three-phase bus."""
    if limits.max_voltage_unbalance_percent is None:
        return []
    excluded = {
        min(find_bus(feeder, bus_named(str(bus)), "limits, exclude_buses").values()) for bus in limits.exclude_buses
    }
    no_load = PowerFlow(feeder).matrices(feeder.initial_settings).open_circuit
    rows = []
    for bus, nodes in feeder.nodes.by_bus.items():
        if {1, 2, 3} <= nodes.keys() and min(nodes.values()) not in excluded:
            at = (nodes[1], nodes[2], nodes[3])
            # Whichever way the phases turn, the larger sequence is the positive one.
            negative, positive = sorted((_TURNS.conj(), _TURNS), key=lambda turns: abs(turns @ no_load[list(at)]))
            if abs(positive @ no_load[list(at)]) > _THREE_PHASE_PU > 2 * abs(negative @ no_load[list(at)]):
                share = limits.max_voltage_unbalance_percent / 100
                subject = f"the voltage unbalance at bus {bus}"
                small, large = (Magnitude(at, tuple(turns.tolist())) for turns in (negative, positive))
                rows.append(Limit("unbalance", subject, small, 1, share, "%", large))
    if not rows:
        raise limits.refuse("max_voltage_unbalance_percent needs a three-phase bus, and there is none.")
    return rows


def neutral_current_a(feeder: Feeder, branch: int) -> Magnitude:
    """At its first terminal. Without a neutral conductor of its own, it is what its phases' currents add up to."""
    conductors = first_terminal(feeder, branch)
    numbers = np.append(feeder.nodes.number, NEUTRAL)[feeder.conductor_nodes[conductors]]  # ground counts as one
    if (numbers == NEUTRAL).any():
        conductors = conductors[numbers == NEUTRAL]
    return Magnitude(tuple((len(feeder.nodes) + conductors).tolist()), tuple(feeder.base_amps[conductors].tolist()))


def neutral_limits(feeder: Feeder, limits: Limits) -> list[Limit]:
    given = limits.max_neutral_current_a
    if given is None:
        return []
    if isinstance(given, dict):
        most_a = {find_branch(feeder, name, "limits, max_neutral_current_a"): amps for name, amps in given.items()}
    else:
        excluded = {find_branch(feeder, name, "limits, exclude_branches") for name in limits.exclude_branches}
        most_a = {k: given for k, branch in enumerate(feeder.branches) if branch.kind == "line" and k not in excluded}
    rows = []
    for k, amps in most_a.items():
        current = neutral_current_a(feeder, k)
        share = replace(current, weights=tuple(weight / amps for weight in current.weights))
        subject = f"the neutral current of {feeder.branches[k].name} ({amps:g} A is 100 %)"
        rows.append(Limit("neutral_current", subject, share, 1, 1.0, "%"))
    return rows
