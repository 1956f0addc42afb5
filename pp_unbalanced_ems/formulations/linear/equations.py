"""A linear network in full, as sparse Pyomo constraints: what a user's own solver and a written file get."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
import scipy.sparse as sp

from ...solvers.delegation import linear_expressions
from ..explicit import Link
from .network import LinearNetwork
from .rows import link_rows, polygons


class Equations:
    """`block.real[k, t]` and `block.imag[k, t]` are the circuit's unknowns."""

    def __init__(self, block: pyo.Block, network: LinearNetwork, replaceable: Sequence[Any] | None) -> None:
        """Polygons stand in for the model's discs: for all, or for those that are `replaceable`."""
        self._block = block
        self._network = network
        compiled = network.start.compiled
        controls = [[compiled.variables[k] for k in period.columns] for period in network.periods]
        solved = [
            period.solve(np.array([variable.value for variable in in_period]))[: period.unknowns]
            .reshape(2, -1)
            .tolist()
            for period, in_period in zip(network.periods, controls, strict=True)
        ]
        index = [(k, t) for t, (real, _) in enumerate(solved) for k in range(len(real))]
        block.real = pyo.Var(index, initialize=lambda _, k, t: solved[t][0][k])
        block.imag = pyo.Var(index, initialize=lambda _, k, t: solved[t][1][k])
        self._y = [
            [part[k, t] for part in (block.real, block.imag) for k in range(len(real))] + controls[t]
            for t, (real, _) in enumerate(solved)
        ]
        block.current_balance, block.limits, block.links, block.ratings = (pyo.ConstraintList() for _ in range(4))
        for t, period in enumerate(network.periods):
            for body in linear_expressions(period.equations, self._y[t]):
                block.current_balance.add(body == 0)
            self._add_limits(t)

        # A disc about a sum of variables has a helper of the compiler's; the model gets one in its place.
        helpers = [k for k, variable in enumerate(compiled.variables) if variable is None]
        block.helper = pyo.Var(helpers, dense=False)
        discs, rows, disc_of_row = polygons(compiled.program, network.formulation.planes)
        if replaceable is not None:
            known = set(map(id, replaceable))
            discs = discs[np.array([id(compiled.cones[k]) in known for k in discs], dtype=bool)]
            rows = rows[np.isin(disc_of_row, discs)]
        used = np.intersect1d(rows.indices, helpers).astype(int)
        variables = [block.helper[k] if k in used else variable for k, variable in enumerate(compiled.variables)]
        defining = np.unique(compiled.program.rows[:, used].tocoo().row)
        for body in linear_expressions(compiled.program.rows[defining], variables):
            block.ratings.add(body == 0)
        for body in linear_expressions(rows, variables):
            block.ratings.add(body <= 1.0)
        self.replaced = [compiled.cones[k] for k in discs]

    def add_link(self, link: Link) -> None:
        network = self._network
        t = link.period
        add = self._block.links.add
        if network.is_losses(link.quantity):
            losses = network.losses(t)
            controls = self._y[t][network.periods[t].unknowns :]
            slope, *roots = linear_expressions(sp.csr_array(np.vstack([losses.row, losses.roots])), controls)
            add(link.size * (slope + sum(root**2 for root in roots)) <= link.variable)
            return
        rows, _, at_least = link_rows(network, [link], t)
        for body in linear_expressions(rows, self._y[t]):
            add(body <= link.variable if at_least[0] else body == link.variable)

    def _add_limits(self, t: int) -> None:
        """Every plane of the quantity that a limit caps."""
        network = self._network
        limits = self._network.limits
        capped = limits.weights.argmax(axis=1)
        counts = network.fans[t].count[limits.at[np.arange(len(limits)), capped]]
        counts = np.where(limits.weights.max(axis=1, initial=0) > 0, counts, 1) * np.isfinite(limits.upper[:, t])
        chosen = np.repeat(np.arange(len(limits)), counts)
        if not len(chosen):
            return
        planes = network.resting[t][limits.at[chosen]]
        turning = np.flatnonzero(counts[chosen] > 1)
        planes[turning, capped[chosen][turning]] = (np.arange(len(chosen)) - np.searchsorted(chosen, chosen))[turning]
        rows, upper = network.limit_rows(t, chosen, planes)
        bodies: list[Any] = linear_expressions(rows, self._y[t])
        for body, bound in zip(bodies, upper.tolist(), strict=True):
            self._block.limits.add(body <= bound)
