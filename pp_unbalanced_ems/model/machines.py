"""Joins the devices whose phases are tied by a law, such as synchronous machines, to a window's network."""

from collections.abc import Callable
from typing import Any

import pyomo.core as pyo

from ..devices.window import Window
from ..formulations.base import Physics, Problem
from ..formulations.tied import TiedPhysics
from .case import Case
from .system import System

Connections = dict[int, Any]  # by tie: whether it is connected, in each period
Attach = Callable[[pyo.Block, Case, Problem, Connections], Physics]


def physics_of(block: pyo.Block, case: Case, problem: Problem, connected: Connections) -> Physics:
    if case.tied_flow is None:
        return case.method.formulation.attach(block, problem)
    return TiedPhysics(case.method.formulation, block, problem, case.tied_flow, connected)


def add_connections(model: Any, system: System, window: Window) -> Connections:
    connected = {}
    for k, (_, placed) in enumerate(system.tied_devices()):
        if system.tied_flow is not None and k in system.tied_flow.settings:
            block = model.device[placed.name]
            block.connected = pyo.Var(window.periods, within=pyo.Binary, initialize=1)
            connected[k] = list(block.connected.values())
    return connected


def connect_machines(model: Any, system: System, window: Window) -> None:
    """A machine is connected while it is on, except where a voltage source stands in for it."""
    for _, placed in system.tied_devices():
        block = model.device[placed.name]
        if block.component("connected") is not None:
            is_source = placed.is_source(window)
            on = block.component("on") or [1] * window.length
            rows = {t: block.connected[t] == (0 if is_source[t] else on[t]) for t in window.periods}
            block.connected_while_on = pyo.Constraint(window.periods, rule=rows)
