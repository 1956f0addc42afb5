"""A change of variables for networks that depend on their gens' voltage support.

The search moves the nominal Q of a droop at each such gen, and the gen's real Q follows from that and from its
voltage. The optimum is the same, but the steps no longer pass the nose of the power flow.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ...feeder.arrays import BASE_KVA
from ...feeder.droop import DroopFlow
from ...feeder.quantities import Magnitude
from ..base import Problem, Solution

_SWING_PU = 0.1  # the order of a change in a gen's voltage


class Drooping:
    """Fills `block`. `problem` is the plain one in the new variables; `block.voltage_pu` stands for `quantities`."""

    def __init__(self, block: pyo.Block, plain: Problem) -> None:
        flow = self._flow = DroopFlow(plain.flow)
        self._block = block
        gain_kvar = BASE_KVA * flow.gain_pu
        periods = plain.periods
        gens = range(len(flow.drooping))
        standing_pu = flow.standing_pu[:, 0].tolist()
        self._real_kvar = real_kvar = [plain.q_kvar[k] for k in flow.drooping]
        block.nominal_kvar = pyo.Var(gens, periods, initialize=lambda _, g, t: real_kvar[g][t].value)
        block.voltage_pu = pyo.Var(gens, periods, initialize=lambda _, g, t: standing_pu[g])

        @block.Constraint(gens, periods)
        def droop(b: pyo.Block, g: int, t: int) -> Any:
            return real_kvar[g][t] == b.nominal_kvar[g, t] - gain_kvar * (b.voltage_pu[g, t] - standing_pu[g])

        q_kvar = list(plain.q_kvar)
        for g, k in enumerate(flow.drooping.tolist()):
            q_kvar[k] = [block.nominal_kvar[g, t] for t in periods]
        self.problem = replace(plain, flow=flow, q_kvar=q_kvar)
        self.quantities = [Magnitude((node,), (1.0,)) for node in flow.nodes.tolist()]
        self.sizes = {id(variable): _SWING_PU for variable in block.voltage_pu.values()}
        self.sizes |= {id(variable): _SWING_PU * gain_kvar for variable in block.nominal_kvar.values()}

    def plain_solution(self, solution: Solution) -> Solution:
        """A droop that had to give way is a gen that cannot keep the limits on its Q."""
        conflicts = [
            replace(conflict, component=self._real_kvar[conflict.component.index()[0]][conflict.component.index()[1]])
            if conflict.component.parent_block() is self._block
            else conflict
            for conflict in solution.conflicts
        ]
        multipliers = solution.multipliers
        assert multipliers is not None
        # The droop's share of the plant's Jacobian and the multipliers of its links cancel in the adjoint.
        held_voltages = np.arange(multipliers.linked - len(self.quantities), multipliers.linked)
        weights = multipliers.weights.copy()
        weights[held_voltages] = 0
        points = self._flow.plain_points(solution.points)
        return replace(solution, points=points, conflicts=conflicts, multipliers=replace(multipliers, weights=weights))
