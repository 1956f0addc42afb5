"""Microgrids: what lies behind each point of coupling, and the limits on the power that passes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import pyomo.core as pyo

from ..devices.window import Window
from ..feeder.arrays import BASE_KVA, BoolArray, ComplexArray, IntArray, RealArray
from ..feeder.network import Feeder
from ..feeder.quantities import Power, power_into_kva
from ..formulations.base import Physics
from ..parameters import Name, Parameters, Series
from ..solvers.conflicts import Conflict

LIMIT_KEYS = ("max_import_kw", "max_export_kw", "max_phase_kw", "max_phase_kva")


class Microgrid(Parameters):
    """All devices and loads at one `bus`, or all that the `branch` feeds. They have one owner."""

    kind: ClassVar[str] = "microgrid"

    name: Name
    bus: Name | None = None
    branch: Name | None = None
    max_import_kw: Series | None = None  # of all phases together
    max_export_kw: Series | None = None
    max_phase_kw: Series | None = None  # on each phase, either way
    max_phase_kva: Series | None = None
    islanded: Literal[True, False] | Name = False  # always, or while a profile column is 1
    former: Name | None = None  # the device that holds its voltage then

    def check(self) -> None:
        if (self.bus is None) == (self.branch is None):
            raise self.refuse("give either its bus, or the branch that it lies behind.")
        if self.islanded and self.branch is None:
            raise self.refuse("to be islanded it needs a branch to open. Give that in place of its bus.")
        if self.islanded and self.former is None:
            raise self.refuse("to be islanded it needs a former: the name of the device that holds its voltage.")

    def limits(self, window: Window) -> dict[str, RealArray]:
        """Those that are given, in each period."""
        return {
            key: window.series(getattr(self, key), f"{self.title}, {key}", "power", least=0.0)
            for key in LIMIT_KEYS
            if getattr(self, key) is not None
        }

    def excess_kva(self, exchange_kva: ComplexArray, window: Window) -> dict[str, RealArray]:
        """How far a (phases, periods) exchange lies beyond each limit."""
        total_kw = exchange_kva.real.sum(axis=0)
        used = (-total_kw, total_kw, np.abs(exchange_kva.real).max(axis=0), np.abs(exchange_kva).max(axis=0))
        return {key: used[LIMIT_KEYS.index(key)] - most for key, most in self.limits(window).items()}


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

    def exchange_kva(self, feeder: Feeder, states: ComplexArray) -> ComplexArray:
        """By (phases, periods)."""
        return np.array([power_into_kva(feeder, conductors, states) for conductors in self.conductors])

    def passing_kva(self, into_kva: ComplexArray) -> ComplexArray:
        """The same, from the power into each of the feeder's (conductors, periods)."""
        return np.array([into_kva[conductors].sum(axis=0) for conductors in self.conductors])

    def express(self, physics: Physics) -> list[Callable[[int, int], Any]]:
        """Its P and its Q in a model, by phase and period."""

        def part(unit: complex) -> Callable[[int, int], Any]:
            powers = [Power(conductors, BASE_KVA * unit) for conductors in self.conductors]
            return lambda k, t: physics.express(powers[k], t)

        return [part(1), part(-1j)]


@dataclass(frozen=True)
class Iteration:
    """Where one round of ADMM ended. Each figure is a root mean square over microgrids, phases and periods."""

    stage: str
    primal_kva: float  # between what the operator asks for and what the microgrids offer
    dual_per_kwh: float  # the penalty times the change in the offers
    penalty: float  # per kWh, for each kW apart


@dataclass(frozen=True)
class Negotiation:
    """How one window was coordinated."""

    start: int
    iterations: Sequence[Iteration]
    prices: Sequence[ComplexArray]  # for each microgrid (phases, periods): per kWh, and j times per kvarh
    failure: str | None = None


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
        block.add_component(key, constraint := pyo.Constraint(list(rows), rule=rows))
        constraint.explain = partial(_explain, microgrid.title, key)


def _on_demand(power: Callable[[int, int], Any], _: pyo.Block, k: int, t: int) -> Any:
    return power(k, t)


def _explain(title: str, key: str, conflicts: Sequence[Conflict], during: str) -> str:
    amount = max(conflict.amount for conflict in conflicts)
    unit = "kVA" if key.endswith("kva") else "kW"
    by = f"; the best misses it by {amount:.5g} {unit}" if np.isfinite(amount) else ""
    return f"No dispatch keeps {title} within {key}{during}{by}."
