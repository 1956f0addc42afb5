"""The network's quantities under the names that a model shows. Each enters the model when it is first used."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..errors import InputError, suggest
from ..feeder.arrays import BASE_KVA, GROUND, IntArray
from ..feeder.network import Feeder
from ..feeder.quantities import Magnitude, Power, Quantity
from ..feeder.terminals import find_bus
from ..feeder.voltages import between
from ..formulations.base import Physics
from .limits import find_branch, first_terminal, neutral_current_a
from .system import System

# weights of a `Power` that flows into its conductors
KW = complex(BASE_KVA)
KVAR = -1j * BASE_KVA


def on_demand(physics: Physics, periods: range, quantity_of: Callable[..., Quantity]) -> pyo.Expression:
    """An expression indexed by the arguments of `quantity_of` and then the period."""
    quantity_of = cache(quantity_of)

    def rule(_: pyo.Block, *index: Any) -> Any:
        *key, t = index
        if t not in periods:
            raise InputError(f"The last index of a network quantity is the period, from 0 to {periods[-1]}, not {t!r}.")
        return physics.express(quantity_of(*key), t)

    return pyo.Expression(pyo.Any, rule=rule)


def across(pair: IntArray, nodes_number: IntArray) -> Magnitude:
    """The voltage across a device's node pair, in per unit of its own nominal."""
    first, second = pair.tolist()
    if second != GROUND and nodes_number[second] in (1, 2, 3):
        return between(first, second)
    return Magnitude((first, second), (1.0, -1.0))


def consumers(feeder: Feeder) -> dict[str, list[int]]:
    """The branches of each load. Shunts and fixed generation are load branches too, but no loads."""
    branches: dict[str, list[int]] = {}
    for k, name in enumerate(feeder.loads.names):
        if name.partition(".")[0] in ("load", "asymmetric_load", "motor"):
            branches.setdefault(name, []).append(k)
    return branches


def substation_phases(feeder: Feeder) -> dict[str, IntArray]:
    """The sources' conductors, by phase."""
    conductors = feeder.conductors_of_kind("grid")
    numbers = feeder.nodes.number[feeder.conductor_nodes[conductors]]
    return {phase: conductors[numbers == k] for k, phase in enumerate("abc", 1) if (numbers == k).any()}


def add_network_quantities(block: pyo.Block, system: System, physics: Physics, periods: range) -> None:
    feeder = system.feeder
    names = system.feeder.nodes.phase
    owner = "model.network"

    def voltage(bus: str, phase: str) -> Quantity:
        nodes = {names[node]: node for node in find_bus(feeder, system.network.bus_named(str(bus)), owner).values()}
        wanted = [str(phase)] if str(phase) in nodes else list(str(phase))
        if not 1 <= len(wanted) <= 2 or not set(wanted) <= set(nodes):
            raise InputError(f'{owner}: bus "{bus}" has no phase "{phase}".{suggest(str(phase), nodes)}')
        return across(np.array([*(nodes[name] for name in wanted), GROUND][:2]), feeder.nodes.number)

    def on_phase(conductors: IntArray, phase: str | None, whose: str) -> IntArray:
        conductors = conductors[feeder.conductor_nodes[conductors] != GROUND]
        phases = [names[node] for node in feeder.conductor_nodes[conductors]]
        if phase is not None and phase not in phases:
            raise InputError(f'{owner}: {whose} has no phase "{phase}".{suggest(str(phase), phases)}')
        return conductors[[phase in (None, name) for name in phases]]

    def sending_end(branch: str, phase: str | None = None) -> IntArray:
        k = find_branch(feeder, branch, owner)
        return on_phase(first_terminal(feeder, k), phase, feeder.branches[k].name)

    def current(branch: str, phase: str) -> Quantity:
        if phase == "n":
            return neutral_current_a(feeder, find_branch(feeder, branch, owner))
        conductor = int(sending_end(branch, phase)[0])
        return Magnitude((len(feeder.nodes) + conductor,), (feeder.base_amps[conductor],))

    sources = feeder.conductors_of_kind("grid")
    quantities: dict[str, Callable[..., Quantity]] = {
        "voltage_pu": voltage,
        "current_a": current,
        "p_kw": lambda branch: Power(sending_end(branch), KW),
        "q_kvar": lambda branch: Power(sending_end(branch), KVAR),
        "phase_p_kw": lambda branch, phase: Power(sending_end(branch, phase), KW),
        "phase_q_kvar": lambda branch, phase: Power(sending_end(branch, phase), KVAR),
        "grid_p_kw": lambda phase: Power(on_phase(sources, phase, "the grid"), -KW),
        "grid_q_kvar": lambda phase: Power(on_phase(sources, phase, "the grid"), -KVAR),
        "losses_kw": lambda: Power(feeder.conductors_of_kind("line", "transformer"), KW),
    }
    for name, quantity_of in quantities.items():
        block.add_component(name, on_demand(physics, periods, quantity_of))
