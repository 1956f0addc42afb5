"""The network when nobody schedules its devices."""

import numpy as np

from ..devices.window import Window
from ..feeder.arrays import BASE_KVA, ComplexArray, RealArray
from ..feeder.droop import HoldingFlow
from ..feeder.powerflow import OperatingPoints
from ..feeder.settling import ControlState, settle
from .system import System


def uncontrolled_flows(system: System, window: Window, start: ControlState) -> tuple[OperatingPoints, ControlState]:
    """Storage idle, generators off, renewables uncurtailed; the local controls act unless they are fixed."""
    flow = system.flow
    network = system.network
    rows: list[ComplexArray] = []
    held_pu: dict[int, RealArray] = {}
    for placed in system.placed:
        count = len(placed.injections)
        voltage_pu = placed.device.uncontrolled_pu(window)
        if voltage_pu is not None:
            held_pu |= dict.fromkeys(range(len(rows), len(rows) + count), voltage_pu)
        rows += [placed.device.uncontrolled_kva(window) / BASE_KVA / count * ~placed.is_source(window)] * count
    injections = np.array(rows, dtype=complex).reshape(-1, window.length)
    if held_pu and system.feeder.held is not None:
        flow = HoldingFlow(flow, held_pu)
        injections[list(held_pu)] = injections[list(held_pu)].real + 1j * np.array(list(held_pu.values()))
    demand = system.demand.during(window.span)
    settings = network.settings(start.settings, window)
    if network.regulators == "fixed" or not network.controls:
        return flow.solve(demand, injections, settings), start
    hours = window.clock_hours + window.step_hours
    history = settle(flow, network.controls, start, demand, injections, hours, settings)
    return history.points, history.states[-1]
