"""Three-phase LinDistFlow: lossless flows and squared voltages, on a radial network."""

from typing import ClassVar

import numpy as np
import pyomo.core as pyo

from ..errors import InputError
from ..feeder.arrays import RealArray
from ..feeder.network import Feeder
from ..feeder.powerflow import OperatingPoints
from .base import Physics, Problem
from .linear.period import About, NoLoad
from .linear.physics import LinearFormulation

_OPEN_PU = 1e-6


class LinDist3Flow(LinearFormulation):
    """With V₀ the voltages at no load, a power S makes the current conj(S/V₀), and u = |V₀|² + 2·Re(conj(V₀)·ΔV).

    Along a line that is u_j = u_i + Mᴾ·P + Mᵠ·Q, and it holds for any transformer or connection as well.
    """

    kind: ClassVar[str] = "lindist3flow"
    lossless: ClassVar[bool] = True

    def attach(self, block: pyo.Block, problem: Problem) -> Physics:
        feeder = problem.flow.feeder
        for settings in np.unique(problem.settings, axis=1).T if len(problem.settings) else [problem.settings[:, 0]]:
            if (branch := _closes_a_loop(feeder, settings)) is not None:
                raise InputError(
                    f"The lindist3flow formulation needs a radial network with one source, and {branch} closes a "
                    'mesh. Open it, or use formulation="linear_iv".'
                )
        pairs = feeder.loads.pairs
        adrift = np.append(feeder.dangling, False)[pairs].any(axis=1)
        adrift |= np.append(feeder.ungrounded, False)[pairs].sum(axis=1) == 1
        if adrift.any():
            raise InputError(
                f"The lindist3flow formulation cannot take {feeder.loads.names[int(adrift.argmax())]}: nothing but "
                'loads holds the voltage of its star point. Use formulation="linear_iv".'
            )
        return super().attach(block, problem)

    def about(self, problem: Problem, points: OperatingPoints, t: int, no_load: NoLoad) -> About:
        """A load's power is linear in u, with the value and the slope that it has at its rated voltage."""
        flow = problem.flow
        span = slice(t, t + 1)
        loads = problem.flow.feeder.loads
        rated = np.append(loads.rated_pu, np.ones(len(flow.shares)))[:, None] + 0j
        squares = np.abs(flow.port_voltages(no_load.voltages[:, None]) / rated)[:, 0] ** 2

        def at_no_load(demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            power, slope, _ = flow.port_powers(rated, demand[:, span], points.injections[:, span], order=2)
            return power[:, 0] + slope[:, 0] * (squares - 1) / 2, slope[:, 0] * squares

        power, slope = at_no_load(points.demand)
        state = np.append(no_load.voltages, np.zeros(len(flow.feeder.conductor_nodes)))
        return About(state, power, slope, 0 * power, at_no_load(problem.demand)[0], no_load.shunts)


def _closes_a_loop(feeder: Feeder, settings: RealArray) -> str | None:
    """The first branch that joins two phase nodes which are joined already. All sources count as one node."""
    root = list(range(len(feeder.nodes) + 1))
    is_phase = np.append(np.isin(feeder.nodes.number, (1, 2, 3)) & feeder.live, False)
    out_of_service = {switch.branch for switch in feeder.open_switches(settings)}

    def find(node: int) -> int:
        while root[node] != node:
            root[node] = root[root[node]]
            node = root[node]
        return node

    for k, branch in enumerate(feeder.branches):
        ends = branch.nodes.reshape(branch.terminals, -1)
        width = len(branch.nodes) // branch.terminals
        if k in out_of_service:
            continue
        if branch.kind in ("grid", "former"):
            pairs = [(node, len(root) - 1) for node in ends[0].tolist() if is_phase[node]]
        elif branch.kind in ("line", "transformer"):
            # A winding's last conductor is its return, and a delta's phases close no loop between buses.
            used = range(width if branch.kind == "line" else max(width - 1, 1))
            pairs = [
                (int(ends[0, c]), int(ends[end, c]))
                for end in range(1, branch.terminals)
                for c in used
                if is_phase[ends[[0, end], c]].all() and abs(branch.admittance[c, end * width + c]) > _OPEN_PU
            ]
        else:
            continue
        for first, second in pairs:
            if find(first) == find(second):
                return branch.name
            root[find(first)] = find(second)
    return None
