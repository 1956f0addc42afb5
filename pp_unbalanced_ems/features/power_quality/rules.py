"""The constraints on the lines' power factor and on the substation's phase powers."""

from collections.abc import Sequence
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np
import pyomo.core as pyo
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...devices.power_factor import add_two_way_power_factor
from ...devices.window import Window
from ...errors import InputError
from ...feeder.arrays import BASE_KVA, GROUND, RealArray
from ...feeder.network import Feeder
from ...formulations.base import ServedLoads
from ...model.explaining import explained
from ...model.feature import Draft
from ...model.limits import Limits, find_branch, first_terminal
from ...model.quantities import substation_phases

_SURELY_DRAWN = 0.5  # of a load's nominal power, at any voltage that a study would accept


def watched_lines(feeder: Feeder, limits: Limits) -> list[int]:
    """The branches whose power factor is limited or reported."""
    if limits.pf_lines:
        return list(dict.fromkeys(find_branch(feeder, name, "limits, pf_lines") for name in limits.pf_lines))
    if limits.line_pf_min is None:
        return []
    excluded = {find_branch(feeder, name, "limits, exclude_branches") for name in limits.exclude_branches}
    return [k for k, branch in enumerate(feeder.branches) if branch.name.startswith("line.") and k not in excluded]


def phase_difference_kw(limits: Limits, window: Window) -> RealArray:
    assert limits.max_phase_difference_kw is not None
    return window.series(limits.max_phase_difference_kw, "limits, max_phase_difference_kw", "power", least=0.0)


def add_phase_difference(draft: Draft, limits: Limits) -> None:
    """p[φ] - p[φ'] ≤ gamma for every two phases of the substation."""
    pairs = list(permutations(substation_phases(draft.system.feeder), 2))
    if not pairs:
        raise InputError("limits: max_phase_difference_kw needs a source with more than one phase.")
    gamma_kw = phase_difference_kw(limits, draft.window).tolist()
    p_kw = draft.model.network.grid_p_kw
    block = draft.model.operation.substation = pyo.Block()

    @block.Constraint(pairs, draft.window.periods)
    def max_phase_difference_kw(_: pyo.Block, first: str, second: str, t: int) -> Any:
        return p_kw[first, t] - p_kw[second, t] <= gamma_kw[t]

    explained(block.max_phase_difference_kw, _phases_apart)


def add_line_power_factors(draft: Draft, limits: Limits, lines: Sequence[int], served: Sequence[ServedLoads]) -> None:
    assert limits.line_pf_min is not None
    network = draft.model.network
    names = [draft.system.feeder.branches[k].name for k in lines]
    directions = _Directions(draft, served)
    blocks = draft.model.operation.line = pyo.Block(names)
    for k, name in zip(lines, names, strict=True):
        p_kw = [network.p_kw[name, t] for t in draft.window.periods]
        q_kvar = [network.q_kvar[name, t] for t in draft.window.periods]
        add_two_way_power_factor(
            blocks[name], p_kw, q_kvar, limits.line_pf_min, directions.of(k), draft.system.reach_kw, limits.pf_free_kvar
        )
        explained(blocks[name].pf_min, partial(_too_much_kvar, name, limits.line_pf_min))


def _too_much_kvar(line: str, pf_min: float, amount: float, during: str) -> str:
    return (
        f"No dispatch keeps the power factor of {line} above line_pf_min = {pf_min:g}{during}; "
        f"at best it carries {amount:.5g} kvar too much."
    )


def _phases_apart(amount: float, during: str) -> str:
    return (
        f"No dispatch keeps the substation's phase powers within max_phase_difference_kw of each other{during}; "
        f"the best misses it by {amount:.5g} kW."
    )


class _Directions:
    """Which way a branch's power must flow, where the network behind it cannot export. That saves binaries."""

    def __init__(self, draft: Draft, served: Sequence[ServedLoads]) -> None:
        system = draft.system
        window = draft.window
        feeder = self._feeder = system.feeder
        self._bus = np.unique(feeder.nodes.bus, return_inverse=True)[1]  # by node
        self._ends = np.flatnonzero(feeder.conductor_nodes != GROUND)
        self._sources = self._bus[feeder.conductor_nodes[feeder.conductors_of_kind("grid", "current_source")]]
        drawn_kw = BASE_KVA * system.demand.during(window.span).real
        share = np.full(len(drawn_kw), _SURELY_DRAWN)
        for group in served:
            share[group.loads] = 0.0
        self._export_kw = np.zeros((self._bus.max() + 1, window.length))  # the most that each bus can
        at = self._bus[feeder.loads.pairs.max(axis=1)]
        np.add.at(self._export_kw, at, -drawn_kw * np.where(drawn_kw > 0, share[:, None], 1 / _SURELY_DRAWN))
        for placed in system.placed:
            tops = [variable.ub for variable in draft.model.device[placed.name].p_kw.values()]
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
