"""From a schedule to changes of the net, and those onto the user's own."""

import copy
from collections import defaultdict
from typing import Any

import numpy as np

from ...errors import InputError
from ...feeder.arrays import GROUND, ComplexArray, IntArray, RealArray
from ..schedule import DeviceSchedule, Schedule
from .changes import Changes, Companion
from .islands import Former, cell_of
from .loads import SCALED
from .powers import in_delta, times, voltage_factors
from .reading import Reading
from .record import take_back
from .series import POWER_COLUMNS, Values
from .tables import Net, named, open_net, refuse

_WRITTEN = (*POWER_COLUMNS, "trafo", "shunt", "ext_grid", "poly_cost", "line", "switch", "trafo3w", "impedance")


def changes_for(reading: Reading, values: Values, schedule: Schedule, periods: slice) -> Changes:
    """`values` cover the schedule's periods."""
    voltages_pu = np.abs(schedule.voltages[::3, periods])  # by bus
    changes = Changes(values.during(periods), reading.three_phase, voltages_pu.shape[1])
    for dial, setting in zip(reading.branches.dials, schedule.settings[:, periods], strict=False):
        rows = np.array([dial.row])
        cells = dial.cell(setting)
        if dial.column != "vm_pu":
            changes.set_input(dial.table, rows, dial.column, cells)
            continue
        changes.set(dial.table, rows, "vm_pu", cells)
        beside = reading.buses.of("gen") == reading.buses.of(dial.table)[dial.row]  # runpp wants them to agree
        changes.set("gen", np.flatnonzero(beside), "vm_pu", cells)

    for table, mva in reading.fixed.by_table(schedule.demand.during(periods)).items():
        if len(rows := reading.fixed.rows[table]):
            if table in SCALED:
                standing = reading.standing_scale[table][rows, None]
                changes.scale(table, rows, standing if schedule.load_scale is None else schedule.load_scale[periods])
            changes.draw(table, rows, mva, changes.standing_mva(table, rows))

    by_table: dict[str, dict[int, ComplexArray]] = defaultdict(dict)
    for scheduled in schedule.devices:
        placed = scheduled.placed
        if placed.element in reading.units.inner:
            continue  # pandapower finds its power by itself
        parts = _by_connection(reading, scheduled, periods, voltages_pu)
        if placed.element in reading.units.rows:
            table, row = reading.units.rows[placed.element]
            connection = (int(reading.buses.of(table)[row]), bool(in_delta(reading.net, table)[row]))
            by_table[table][row] = -parts.pop(connection, np.zeros((3, voltages_pu.shape[1]), dtype=complex))
        for (hub, delta), mva in parts.items():
            owner = placed.element or placed.device.name
            changes.companions.append(Companion(owner, reading.net.bus.index[hub], delta, mva))
    for table, drawn in by_table.items():
        rows = np.array(list(drawn))
        changes.draw(table, rows, np.array(list(drawn.values())), changes.standing_mva(table, rows))
        if table == "gen":
            hubs = reading.buses.of("gen")[rows]
            off_slack = ~np.isin(hubs, reading.buses.slack)
            changes.set("gen", rows[off_slack], "vm_pu", voltages_pu[hubs[off_slack]])
    _add_islands(reading, changes, schedule, periods)
    return changes


def _add_islands(reading: Reading, changes: Changes, schedule: Schedule, periods: slice) -> None:
    elements = {scheduled.placed.device.name: scheduled.placed.element for scheduled in schedule.devices}
    for island in schedule.islanding.islands:
        forming = island.islanded[periods]
        changes.formers.append(Former(island, reading.net.bus.index[island.phases[0] // 3], forming))
        out = [reading.feeder.branches[k].name for k in island.opened]
        # A gen would go on holding the voltage beside the ext_grid that stands for it.
        out += [name for name in [elements[island.former]] if name and name.startswith("gen.")]
        for table, row, flag in (cell_of(reading.net, name) for name in out):
            changes.clear(table, row, flag, forming)


def _by_connection(
    reading: Reading, scheduled: DeviceSchedule, periods: slice, voltages_pu: RealArray
) -> dict[tuple[int, bool], ComplexArray]:
    """A device's (3, periods) MVA on pandapower's ports, by bus and by whether they are in delta."""
    parts: dict[tuple[int, bool], ComplexArray] = {}
    for pair, kva in zip(scheduled.placed.pairs, scheduled.power_kva[:, periods], strict=True):
        hub, delta, port = port_of(pair)
        hub = int(reading.buses.hub[hub])
        # runpp lets all power on a bus follow the voltage as its loads do. The setpoint makes up for that.
        factors = voltage_factors(reading.shares[[hub]], voltages_pu[[hub]])[0]
        mva = times(kva / 1000, 1 / factors.real + 1j / factors.imag)
        parts.setdefault((hub, delta), np.zeros((3, len(kva)), dtype=complex))[port] += mva
    return parts


def port_of(pair: IntArray) -> tuple[int, bool, int]:
    """The bus of a node pair, whether it is in delta, and pandapower's port: a is ab, b is bc and c is ca."""
    bus, first = divmod(int(pair[0]), 3)
    if pair[1] == GROUND:
        return bus, False, first
    second = int(pair[1]) % 3
    return bus, True, first if (first + 1) % 3 == second else second


def apply_changes(reading: Reading, changes: Changes, target: Any) -> Net:
    """The one period of `changes`. It is written onto copies of the tables, which then replace the net's."""
    net = open_net(target)
    draft = copy.copy(net)
    draft.update({table: net[table].copy() for table in _WRITTEN})
    take_back(draft)
    for table in ("bus", *_WRITTEN):
        _require_same_rows(reading.net, draft, table)
    changes.prepare(draft)
    changes.write(draft, 0)
    changes.record(draft, 0)
    net.update({table: draft[table] for table in _WRITTEN})
    return net


def _require_same_rows(studied: Net, target: Net, table: str) -> None:
    advice = "Apply the result to the net that was studied, or study this one."
    if not target[table].index.is_unique:
        raise InputError(f"{named(target, table, target[table].index.duplicated())}: its index stands twice. {advice}")
    rows = target[table].index.get_indexer(studied[table].index)
    refuse(studied, table, rows < 0, f"it is in the result, but not in this net. {advice}")
    if "bus" in studied[table]:
        moved = target[table].bus.to_numpy()[rows] != studied[table].bus.to_numpy()
        refuse(studied, table, moved, f"it is on another bus in this net. {advice}")
