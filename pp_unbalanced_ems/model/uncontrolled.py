"""The network when nobody schedules its devices."""

import numpy as np

from ..devices.window import Window
from ..feeder.arrays import BASE_KVA
from ..feeder.droop import HoldingFlow
from ..feeder.powerflow import OperatingPoints
from ..feeder.settling import Controls, ControlState, settle
from .case import Case


def uncontrolled_flows(case: Case, window: Window, start: ControlState) -> tuple[OperatingPoints, ControlState]:
    """Storage idle, generators off, renewables uncurtailed; the local controls act unless they are fixed."""
    flow = case.flow
    devices = [placed.device for placed in case.placed for _ in placed.injections]
    formers = {island.former for island in case.islanding.islands}
    injections = np.zeros((len(devices), window.length), dtype=complex)
    first = 0
    for placed in case.placed:
        rows = injections[first : first + len(placed.injections)]
        rows[:] = placed.device.uncontrolled_kva(window) / BASE_KVA / len(rows)
        if placed.device.name in formers:
            rows[:, case.islanding.forming(placed.device.name, window.span)] = 0
        first += len(rows)
    held_pu = {k: pu for k, device in enumerate(devices) if (pu := device.uncontrolled_pu(window)) is not None}
    if held_pu and case.feeder.held is not None:
        flow = HoldingFlow(flow, held_pu)
        injections[list(held_pu)] = injections[list(held_pu)].real + 1j * np.array(list(held_pu.values()))
    demand = case.demand.during(window.span)
    controls = Controls() if case.regulators == "fixed" else case.controls
    settings = case.islanding.settings(start.settings, window.span)
    if controls:
        history = settle(flow, controls, start, demand, injections, window.clock_hours + window.step_hours, settings)
        return history.points, history.states[-1]
    return flow.solve(demand, injections, settings), start
