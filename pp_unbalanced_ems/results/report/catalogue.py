"""Every chart by name, in the order of the page."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from . import devices, geography, many, network, strategies
from .chart import Chart

Drawings: TypeAlias = Mapping[str, Callable[[Any], Chart | None]]

OF_RESULT: Drawings = {
    "dispatch": devices.dispatch,
    "closed_loop": strategies.closed_loop,
    "microgrids": strategies.microgrids,
    "admm": strategies.admm,
    "state_of_charge": devices.state_of_charge,
    "commitment": devices.commitment,
    "voltage_band": network.voltage_band,
    "voltage_profile": geography.voltage_profile,
    "voltage_map": geography.voltage_map,
    "loading": network.loading,
    "taps": devices.taps,
    "power_factor": network.power_factor,
    "substation": network.substation,
    "frequency": network.frequency,
    "reserve": network.reserve,
    "prices": network.prices,
    "validation": network.validation,
}
OF_SCENARIOS: Drawings = {
    "costs": many.costs,
    "commitment": many.shared_commitment,
    "voltage_band": many.voltage_band,
    "exchange": many.exchange,
}
OF_FRONT: Drawings = {"front": many.front}

# What a result must have for a chart that does not always apply
NEEDS = {
    "closed_loop": "a closed loop",
    "microgrids": "a microgrid in the study",
    "admm": "microgrids coordinated by ADMM",
    "state_of_charge": "storage",
    "commitment": "a unit that is switched on and off",
    "voltage_profile": "more than one bus",
    "voltage_map": "the coordinates of the buses",
    "loading": "a branch with a rating",
    "taps": "a tap that moves",
    "power_factor": "line_pf_min or pf_lines in the study's limits",
    "substation": "max_phase_difference_kw in the study's limits",
    "frequency": "frequency in the study",
    "reserve": "reserve in the study",
    "prices": "nodal prices; result.prices says why there are none",
}
