"""Limits on the lines' power factor, on the substation's phase powers, and on voltage unbalance."""

from collections.abc import Callable, Sequence
from itertools import permutations
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.core as pyo
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..devices.power_factor import add_two_way_power_factor
from ..devices.window import Window
from ..errors import InputError
from ..feeder.arrays import BASE_KVA, GROUND, IntArray, RealArray
from ..feeder.limits import Limit
from ..feeder.network import Feeder
from ..feeder.powerflow import PowerFlow
from ..feeder.quantities import Magnitude
from ..feeder.terminals import find_bus
from .limits import Limits, find_branch

if TYPE_CHECKING:
    from .case import Case

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
_THREE_PHASE_PU = 0.5  # of positive sequence at no load; a bus with less has a dead or a doubled phase
_SURELY_DRAWN = 0.5  # of a load's nominal power, at any voltage that a study would accept


def unbalance_limits(feeder: Feeder, limits: Limits, bus_named: Callable[[str], str]) -> list[Limit]:
    """|V₂| ≤ factor·|V₁| at every three-phase bus."""
    if limits.max_voltage_unbalance_percent is None:
        return []
    excluded = {min(find_bus(feeder, bus_named(bus), "limits, exclude_buses").values()) for bus in limits.exclude_buses}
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


def watched_lines(feeder: Feeder, limits: Limits) -> list[int]:
    """The branches whose power factor is limited or reported."""
    if limits.pf_lines:
        return list(dict.fromkeys(find_branch(feeder, name, "limits, pf_lines") for name in limits.pf_lines))
    if limits.line_pf_min is None:
        return []
    excluded = {find_branch(feeder, name, "limits, exclude_branches") for name in limits.exclude_branches}
    return [k for k, branch in enumerate(feeder.branches) if branch.name.startswith("line.") and k not in excluded]


def first_terminal(feeder: Feeder, branch: int) -> IntArray:
    """Its conductors at the end where its power is measured."""
    return feeder.first_conductor[branch] + np.arange(
        len(feeder.branches[branch].nodes) // feeder.branches[branch].terminals
    )


def substation_phases(feeder: Feeder) -> dict[str, IntArray]:
    """The sources' conductors, by phase."""
    conductors = feeder.conductors_of_kind("grid")
    numbers = feeder.nodes.number[feeder.conductor_nodes[conductors]]
    return {phase: conductors[numbers == k] for k, phase in enumerate("abc", 1) if (numbers == k).any()}


def phase_difference_kw(limits: Limits, window: Window) -> RealArray:
    assert limits.max_phase_difference_kw is not None
    return window.series(limits.max_phase_difference_kw, "limits, max_phase_difference_kw", "power", least=0.0)


def add_phase_difference(block: pyo.Block, limits: Limits, model: Any, feeder: Feeder, window: Window) -> None:
    """p[φ] - p[φ'] ≤ gamma for every two phases of the substation."""
    pairs = list(permutations(substation_phases(feeder), 2))
    if not pairs:
        raise InputError("limits: max_phase_difference_kw needs a source with more than one phase.")
    gamma_kw = phase_difference_kw(limits, window).tolist()
    p_kw = model.network.grid_p_kw

    @block.Constraint(pairs, window.periods)
    def max_phase_difference_kw(_: pyo.Block, first: str, second: str, t: int) -> Any:
        return p_kw[first, t] - p_kw[second, t] <= gamma_kw[t]


def add_line_power_factors(
    block: pyo.Block, limits: Limits, lines: Sequence[int], model: Any, case: "Case", window: Window
) -> None:
    assert limits.line_pf_min is not None
    names = [case.feeder.branches[k].name for k in lines]
    directions = _Directions(model, case, window)
    block.line = pyo.Block(names)
    for k, name in zip(lines, names, strict=True):
        p_kw, q_kvar = ([part[name, t] for t in window.periods] for part in (model.network.p_kw, model.network.q_kvar))
        add_two_way_power_factor(
            block.line[name], p_kw, q_kvar, limits.line_pf_min, directions.of(k), case.reach_kw, limits.pf_free_kvar
        )


class _Directions:
    """Which way a branch's power must flow, where the network behind it cannot export. That saves binaries."""

    def __init__(self, model: Any, case: "Case", window: Window) -> None:
        feeder = self._feeder = case.feeder
        self._bus = np.unique(feeder.nodes.bus, return_inverse=True)[1]  # by node
        self._ends = np.flatnonzero(feeder.conductor_nodes != GROUND)
        self._sources = self._bus[feeder.conductor_nodes[feeder.conductors_of_kind("grid", "current_source")]]
        drawn_kw = BASE_KVA * case.demand.during(window.span).real
        share = np.full(len(drawn_kw), _SURELY_DRAWN)
        for own in case.shedding:
            share[own.branches(list(own.loads))] = 0.0
        self._export_kw = np.zeros((self._bus.max() + 1, window.length))  # the most that each bus can
        at = self._bus[feeder.loads.pairs.max(axis=1)]
        np.add.at(self._export_kw, at, -drawn_kw * np.where(drawn_kw > 0, share[:, None], 1 / _SURELY_DRAWN))
        for placed in case.placed:
            tops = [variable.ub for variable in model.device[placed.device.name].p_kw.values()]
            self._export_kw[self._bus[placed.pairs.max()]] += [np.inf if top is None else top for top in tops]

    def of(self, branch: int) -> list[int]:
        """1 where it flows into the first terminal, -1 where out of it, and 0 where either may be."""
        feeder = self._feeder
        buses = len(self._export_kw)
        ends = self._ends[feeder.conductor_branch[self._ends] != branch]
        edges = (self._bus[feeder.conductor_nodes[ends]], buses + feeder.conductor_branch[ends])
        graph = sp.csr_array((np.ones(len(ends)), edges), shape=(buses + len(feeder.branches),) * 2)
        part = connected_components(graph, directed=False)[1][:buses]
        near = part[self._bus[feeder.conductor_nodes[first_terminal(feeder, branch)].max()]]
        nodes = feeder.branches[branch].nodes
        far = np.setdiff1d(part[self._bus[nodes[nodes != GROUND]]], [near])
        for direction, behind in ((1, far), (-1, np.array([near]))) if len(far) else ():
            if not np.isin(part[self._sources], behind).any():
                return (direction * (self._export_kw[np.isin(part, behind)].sum(axis=0) <= 0)).tolist()
        return [0] * self._export_kw.shape[1]
