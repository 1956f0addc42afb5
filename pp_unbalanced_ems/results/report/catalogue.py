"""Every chart by name, in the order of the page."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from ...model.feature import Output
from . import devices, geography, many, network
from .chart import Chart

Drawings: TypeAlias = Mapping[str, Callable[[Any], Chart | None]]

# None keeps the place of a feature's chart. Any other that a feature brings comes last.
OF_RESULT: Mapping[str, Callable[[Any], Chart | None] | None] = {
    "dispatch": devices.dispatch,
    "closed_loop": devices.closed_loop,
    "microgrids": None,
    "admm": None,
    "state_of_charge": devices.state_of_charge,
    "commitment": devices.commitment,
    "voltage_band": network.voltage_band,
    "voltage_profile": geography.voltage_profile,
    "voltage_map": geography.voltage_map,
    "loading": network.loading,
    "taps": devices.taps,
    "power_factor": None,
    "substation": None,
    "frequency": None,
    "reserve": None,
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


def of_result(outputs: Sequence[Output]) -> Drawings:
    drawings = {name: draw or (lambda view: None) for name, draw in OF_RESULT.items()}
    return drawings | {name: draw for output in outputs for name, draw in output.charts.items()}
