"""A point of coupling, and the limits on the power that passes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from ...devices.base import unit_of
from ...devices.window import Window
from ...feeder.arrays import BASE_KVA, GROUND, BoolArray, ComplexArray, IntArray
from ...feeder.network import Feeder
from ...feeder.quantities import Power, Quantity
from ...formulations.base import Physics
from ...model.explaining import explained
from .options import Microgrid


@dataclass(frozen=True)
class Coupling:
    """A microgrid together with its place in a feeder. Its exchange is positive into the network."""

    microgrid: Microgrid
    inside: BoolArray  # (nodes,)
    nodes: IntArray  # (phases,), at the point of coupling
    conductors: Sequence[IntArray]  # for each phase, those that lead out
    branch: int | None = None

    @property
    def name(self) -> str:
        return self.microgrid.name

    def holds(self, nodes: IntArray) -> Any:
        """Whether the element with these nodes, along the last axis, is inside."""
        return self.inside[np.max(nodes, axis=-1)]

    def hides(self, feeder: Feeder, quantity: Quantity) -> bool:
        """Whether a quantity reads a bus beyond that of the point of coupling, or a branch that touches one."""
        if isinstance(quantity, Power):
            nodes = np.zeros(0, dtype=int)
            conductors = quantity.conductors
        else:
            places = np.array(quantity.at, dtype=int)
            nodes = places[places < len(feeder.nodes)]
            conductors = places[places >= len(feeder.nodes)] - len(feeder.nodes)
        of_its_branches = np.isin(feeder.conductor_branch, feeder.conductor_branch[conductors])
        nodes = np.append(nodes, feeder.conductor_nodes[of_its_branches])
        nodes = nodes[nodes != GROUND]
        own_bus = feeder.nodes.bus[self.nodes[0]]
        return any(feeder.nodes.bus[node] != own_bus for node in nodes[self.inside[nodes]])

    def passing_kva(self, into_kva: ComplexArray) -> ComplexArray:
        """Its (phases, periods) exchange, from the power into each of the feeder's (conductors, periods)."""
        return np.array([into_kva[conductors].sum(axis=0) for conductors in self.conductors])

    def express(self, physics: Physics) -> list[Callable[[int, int], Any]]:
        """Its P and its Q in a model, by phase and period."""

        def part(unit: complex) -> Callable[[int, int], Any]:
            powers = [Power(conductors, BASE_KVA * unit) for conductors in self.conductors]
            return lambda k, t: physics.express(powers[k], t)

        return [part(1), part(-1j)]


def add_couplings(model: Any, couplings: Sequence[Coupling], physics: Physics, window: Window) -> None:
    """`model.microgrid[name]` has `phase_p_kw[k, t]` and `phase_q_kvar[k, t]`, each built when it is first used."""
    model.microgrid = pyo.Block([coupling.name for coupling in couplings])
    for coupling in couplings:
        block = model.microgrid[coupling.name]
        block.phases = pyo.RangeSet(0, len(coupling.nodes) - 1)
        for key, power in zip(("phase_p_kw", "phase_q_kvar"), coupling.express(physics), strict=True):
            block.add_component(key, pyo.Expression(pyo.Any, rule=partial(_on_demand, power)))
        add_coupling_limits(block, coupling.microgrid, window)


def add_coupling_limits(block: pyo.Block, microgrid: Microgrid, window: Window, share: float = 1.0) -> None:
    """-import ≤ Σ p[k] ≤ export, |p[k]| ≤ phase_kw, p[k]² + q[k]² ≤ phase_kva²; each limit times `share`."""
    p = block.phase_p_kw
    q = block.phase_q_kvar
    phases = block.phases
    for key, limit in microgrid.limits(window).items():
        most = list(enumerate((share * limit).tolist()))
        rows: dict[Any, Any]
        if key == "max_phase_kva":
            rows = {(k, t): p[k, t] ** 2 + q[k, t] ** 2 <= kva**2 for k in phases for t, kva in most}
        elif key == "max_phase_kw":
            rows = {(sign, k, t): sign * p[k, t] <= kw for sign in (-1, 1) for k in phases for t, kw in most}
        else:
            sign = 1 if key == "max_export_kw" else -1
            rows = {t: sign * sum(p[k, t] for k in phases) <= kw for t, kw in most}
        block.add_component(key, pyo.Constraint(list(rows), rule=rows))
        explained(block.component(key), partial(_explain, microgrid.title, key))


def _on_demand(power: Callable[[int, int], Any], _: pyo.Block, k: int, t: int) -> Any:
    return power(k, t)


def _explain(title: str, key: str, amount: float, during: str) -> str:
    by = f"; the best misses it by {amount:.5g} {unit_of(key)}" if np.isfinite(amount) else ""
    return f"No dispatch keeps {title} within {key}{during}{by}."
