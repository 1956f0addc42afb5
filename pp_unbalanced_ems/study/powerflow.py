"""One power flow of a network as it stands, by this package and by its simulator."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..feeder.voltages import voltage_view
from ..results.tables import voltage_table
from ..simulators.opening import open_network


@dataclass(frozen=True)
class PowerFlowCheck:
    simulator: str
    voltages: pd.DataFrame  # period, bus, phase, vm_pu, va_degree, by this package's power flow
    max_voltage_error_pu: float  # line to line where a section is ungrounded


def powerflow(network: Any) -> PowerFlowCheck:
    """Convert a network, solve it, and measure the distance from the simulator's own solution."""
    simulator = open_network(network)
    ours, native = (voltages[:, None] for voltages in simulator.power_flows())
    distance_pu = float(voltage_view(simulator.feeder).distance_pu(ours, native)[0])
    return PowerFlowCheck(simulator.name, voltage_table(simulator.feeder, ours).frame(), distance_pu)
