"""Islands as changes to a net: branches go out of service, and each former gets an ext_grid of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError
from ...feeder.arrays import BoolArray
from ...feeder.islands import FormedIsland, Islanding
from .branches import VOLTAGE_FACTOR
from .reading import Reading
from .record import OWNER
from .tables import BASE_MVA, Net, numbers


class Former(NamedTuple):
    island: FormedIsland
    bus: int  # its index
    forming: BoolArray  # (periods,)


def branch_of_switch(net: Net, name: str) -> str:
    """A switch at the end of a line or a transformer stands for that. Any other name stays."""
    names = [f"switch.{index}" for index in net.switch.index]
    if name.lower() not in names:
        return name
    row = names.index(name.lower())
    if table := {"l": "line", "t": "trafo", "t3": "trafo3w"}.get(net.switch.et.iat[row]):
        return f"{table}.{net.switch.element.iat[row]}"
    if not numbers(net.switch, "z_ohm", 0)[row] > 0:
        raise InputError(f"island, open: {name} fuses its two buses into one. Give it a small z_ohm, such as 0.001.")
    return name


def cell_of(net: Net, branch: str) -> tuple[str, int, str]:
    """The table, the row and the flag that take a branch out of service."""
    table, _, index = branch.partition(".")
    if table == "bus":
        raise InputError(
            f"island, open: {branch} is fused to its neighbour by a switch. Give that switch a z_ohm and name it, "
            "or name a line or a transformer."
        )
    return (
        table,
        [str(label) for label in net[table].index].index(index),
        "closed" if table == "switch" else "in_service",
    )


def check_islands(reading: Reading, islanding: Islanding) -> None:
    buses = reading.buses
    shunted = [hub for table in ("shunt", "ward") for hub in buses.of(table)[buses.energised(table)]]
    for island in islanding.islands:
        for k in island.opened:
            cell_of(reading.net, reading.feeder.branches[k].name)
        if reading.three_phase and island.phases[0] // 3 in shunted:
            raise InputError(
                f'island of "{island.former}": runpp_3ph lets a shunt or a ward on its bus replace the zero-sequence '
                "admittance of a source. Move one of them behind a short line."
            )


def add_sources(net: Net, formers: Sequence[Former]) -> None:
    """They come last in `net.ext_grid`, out of service."""
    frame = net.ext_grid
    rows = [
        {
            "name": former.island.former,
            "bus": former.bus,
            "vm_pu": abs(voltage := former.island.voltages_pu[former.island.phases.argmin()]),
            "va_degree": float(np.angle(voltage, deg=True)),
            "slack_weight": 1.0,
            "in_service": False,
            "s_sc_max_mva": VOLTAGE_FACTOR * BASE_MVA / abs(former.island.impedance_pu),
            "rx_max": 0.0,
            "x0x_max": 1.0,
            "r0x0_max": 0.0,
            OWNER: former.island.former,
            **{column: False for column in frame if frame[column].dtype == bool},
        }
        for former in formers
    ]
    added = pd.DataFrame(rows, index=np.arange(len(rows)) + (frame.index.max() + 1 if len(frame) else 0))
    added = added.astype({"bus": frame.bus.dtype, "name": object, OWNER: object})
    net.ext_grid = (
        pd.concat([frame, added]) if len(frame) else added.reindex(columns=frame.columns.union(added.columns))
    )


def switch_sources(net: Net, formers: Sequence[Former], period: int) -> None:
    working = numbers(net.ext_grid, "in_service") > 0
    working[-len(formers) :] = [former.forming[period] for former in formers]
    net.ext_grid["in_service"] = working
