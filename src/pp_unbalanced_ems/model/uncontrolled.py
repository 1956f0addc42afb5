"""The network when nobody schedules its devices."""

import numpy as np

from ..devices.window import Window
from ..feeder.arrays import BASE_KVA
from ..feeder.powerflow import OperatingPoints
from ..feeder.settling import Controls, ControlState, settle
from .case import Case


def uncontrolled_flows(case: Case, window: Window, start: ControlState) -> tuple[OperatingPoints, ControlState]:
    """Storage idle, generators off, renewables uncurtailed; the local controls act unless they are fixed."""
    injections = np.array(
        [
            placed.device.uncontrolled_kva(window)
            / BASE_KVA
            / len(placed.injections)
            * ~case.islanding.forming(placed.device.name, window.span)
            for placed in case.placed
            for _ in placed.injections
        ],
        dtype=complex,
    ).reshape(-1, window.length)
    demand, controls = case.demand.during(window.span), Controls() if case.regulators == "fixed" else case.controls
    settings = case.islanding.settings(start.settings, window.span)
    if controls:
        history = settle(
            case.flow, controls, start, demand, injections, window.clock_hours + window.step_hours, settings
        )
        return history.points, history.states[-1]
    return case.flow.solve(demand, injections, settings), start
