"""A schedule as the long tables that users see."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, get_type_hints

import numpy as np
import pandas as pd

from ..feeder.arrays import GROUND, ComplexArray, RealArray
from ..feeder.network import Feeder
from ..model.case import Case
from ..model.plan import Plan
from ..simulators.schedule import DeviceSchedule, Schedule
from ..validation.findings import NativeSeries
from .long_table import LongTable


def long_table(labels: Mapping[str, Any], values: Mapping[str, RealArray]) -> pd.DataFrame:
    """One row for each period and item, from the items' labels and their (items, periods) values."""
    return LongTable(labels, values).frame()


def voltage_table(feeder: Feeder, voltages: ComplexArray) -> LongTable:
    labels = {"bus": feeder.nodes.bus, "phase": feeder.nodes.phase}
    return LongTable(labels, {"vm_pu": np.abs(voltages), "va_degree": np.angle(voltages, deg=True)})


def setpoint_table(feeder: Feeder, schedule: Schedule) -> LongTable:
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
    return LongTable(labels, {"p_kw": power_kva.real + 0.0, "q_kvar": power_kva.imag + 0.0})


def empty_table(columns: Mapping[str, type]) -> pd.DataFrame:
    """With the dtypes that pandas gives to values of these types."""
    sample = pd.DataFrame({name: [kind()] for name, kind in columns.items()})
    return sample.iloc[:0].copy()


def table_of(kind: type, rows: Sequence[Any]) -> pd.DataFrame:
    """Of dataclasses."""
    if not rows:
        return empty_table(get_type_hints(kind))
    return pd.DataFrame([vars(row) for row in rows], columns=[field.name for field in fields(kind)])


def device_table(case: Case, plan: Plan) -> LongTable:
    accounts = [account for account in case.accounts if account.role != "hidden"]
    plans = [plan.assets[account.name] for account in accounts]
    power_kva = np.array([planned.power_kva.sum(axis=0) for planned in plans])
    nothing = np.full(plan.periods, np.nan)
    energy_kwh = np.array([planned.series.get("energy_kwh", nothing) for planned in plans])
    capacity_kwh = np.array([account.nameplate.kwh or np.nan for account in accounts])
    values = {
        "p_kw": power_kva.real,
        "q_kvar": power_kva.imag,
        "cost": np.array([planned.cost for planned in plans]),
        "co2_kg": np.array([planned.co2_kg for planned in plans]),
        "energy_kwh": energy_kwh,
        "soc": energy_kwh / capacity_kwh[:, None],
        "on": np.round([planned.series.get("on", nothing) for planned in plans]),
    }
    labels = {"device": [account.name for account in accounts], "kind": [account.kind for account in accounts]}
    return LongTable(labels, values)


def substation_table(series: NativeSeries) -> pd.DataFrame:
    kva = np.array(list(series.phase_kva.values())).reshape(-1, len(series.grid_kva))
    return long_table({"phase": list(series.phase_kva)}, {"p_kw": kva.real, "q_kvar": kva.imag})


def loading_table(series: NativeSeries) -> LongTable:
    return LongTable({"branch": series.rated_branches}, {"loading_percent": series.loading_percent})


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
