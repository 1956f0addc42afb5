"""A schedule as the long tables that users see."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..feeder.arrays import GROUND, ComplexArray, RealArray
from ..feeder.network import Feeder
from .schedule import DeviceSchedule, Schedule


def long_table(labels: Mapping[str, Any], values: Mapping[str, RealArray]) -> pd.DataFrame:
    """One row for each period and item, from the items' labels and their (items, periods) values."""
    items, periods = next(iter(values.values())).shape
    columns = {"period": np.repeat(np.arange(periods), items)}
    for key, label in labels.items():
        columns[key] = np.tile(
            np.array(label, dtype=object if not label or isinstance(label[0], str) else None), periods
        )
    return pd.DataFrame({**columns, **{key: value.T.ravel() for key, value in values.items()}})


def voltage_table(feeder: Feeder, voltages: ComplexArray) -> pd.DataFrame:
    labels = {"bus": feeder.nodes.bus, "phase": feeder.nodes.phase}
    return long_table(labels, {"vm_pu": np.abs(voltages), "va_degree": np.angle(voltages, deg=True)})


def setpoint_table(feeder: Feeder, schedule: Schedule) -> pd.DataFrame:
    rows = [
        (device.placed, node, power_kva)
        for device in schedule.devices
        for node, power_kva in _by_conductor(feeder, device, schedule.voltages).items()
    ]
    labels = {
        "device": [placed.device.name for placed, _, _ in rows],
        "bus": [placed.shown_bus or feeder.nodes.bus[node] for placed, node, _ in rows],
        "phase": [feeder.nodes.phase[node] for _, node, _ in rows],
    }
    power_kva = np.array([power for _, _, power in rows], dtype=complex).reshape(len(rows), schedule.periods)
    return long_table(labels, {"p_kw": power_kva.real + 0.0, "q_kvar": power_kva.imag + 0.0})


def tap_table(feeder: Feeder, schedule: Schedule) -> pd.DataFrame:
    taps = feeder.transformer_taps
    labels = {"transformer": [tap.transformer for tap in taps], "winding": [tap.winding for tap in taps]}
    return long_table(labels, {"tap_pu": schedule.settings[: len(taps)]})


def capacitor_table(feeder: Feeder, schedule: Schedule) -> pd.DataFrame:
    steps = np.round(schedule.settings[len(feeder.taps) :][: len(feeder.capacitors)]).astype(int)
    return long_table({"capacitor": [bank.name for bank in feeder.capacitors]}, {"steps": steps})


def _by_conductor(feeder: Feeder, device: DeviceSchedule, voltages: ComplexArray) -> dict[int, ComplexArray]:
    """The power into each phase. A pair between two phases parts its power as their voltages to ground do."""
    powers: dict[int, Any] = {}
    for (first, second), power_kva in zip(device.placed.pairs.tolist(), device.power_kva, strict=True):
        share = 1.0
        if second != GROUND and feeder.nodes.number[second] in (1, 2, 3):
            share = voltages[first] / (voltages[first] - voltages[second])
        powers[first] = powers.get(first, 0) + share * power_kva
        if not isinstance(share, float):
            powers[second] = powers.get(second, 0) + (1 - share) * power_kva
    if device.formed_kva is not None:
        for node, power_kva in zip(device.placed.pairs[:, 0].tolist(), device.formed_kva, strict=True):
            powers[node] = powers[node] + power_kva
    return powers
