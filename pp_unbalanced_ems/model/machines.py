"""Joins the devices whose phases are tied by a law, such as synchronous machines, to a window's network."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pyomo.core as pyo

from ..devices.placement import Placed
from ..devices.window import Window
from ..feeder.arrays import BASE_KVA
from ..feeder.ties import Tie, TiedFlow
from ..formulations.base import Physics, Problem
from ..formulations.tied import TiedPhysics

if TYPE_CHECKING:
    from .case import Case


def tied_flow(case: "Case") -> TiedFlow | None:
    """None if no device has such a law."""
    ties = []
    formers = {island.former for island in case.islanding.islands}
    for first, placed in _tied(case.placed):
        device = placed.device
        zero_kva, negative_kva = device.sequence_admittances_kva or (0, 0)
        switched = bool(zero_kva or negative_kva) and (getattr(device, "committed", False) or device.name in formers)
        ties.append(Tie(first, zero_kva / BASE_KVA, negative_kva / BASE_KVA, switched))
    return TiedFlow(case.flow, ties) if ties else None


def attach_network(model: Any, case: "Case", problem: Problem, attach: Any = None) -> Physics:
    """`attach` stands in for `physics_of`."""
    tied = case.tied_flow
    connected = {}
    for k, (_, placed) in enumerate(_tied(case.placed)):
        if tied is not None and k in tied.settings:
            block = model.device[placed.device.name]
            block.connected = pyo.Var(problem.periods, within=pyo.Binary, initialize=1)
            connected[k] = list(block.connected.values())
    return (attach or physics_of)(model.network, case, problem, connected)


def physics_of(block: pyo.Block, case: "Case", problem: Problem, connected: dict[int, Any]) -> Physics:
    if case.tied_flow is None:
        return case.formulation.attach(block, problem)
    return TiedPhysics(case.formulation, block, problem, case.tied_flow, connected)


def connect_machines(model: Any, case: "Case", window: Window) -> None:
    """A machine is connected while it is on, except where an island's source stands in for it."""
    for _, placed in _tied(case.placed):
        block = model.device[placed.device.name]
        if block.component("connected") is not None:
            forming = case.islanding.forming(placed.device.name, window.span)
            on = block.component("on")
            status = [0 if forming[t] else 1 if on is None else on[t] for t in window.periods]
            rows = {t: block.connected[t] == status[t] for t in window.periods}
            block.connected_while_on = pyo.Constraint(window.periods, rule=rows)


def _tied(devices: Sequence[Placed]) -> Iterator[tuple[int, Placed]]:
    """Each with the number of its first injection."""
    first = 0
    for placed in devices:
        if placed.tied:
            yield first, placed
        first += len(placed.injections)
