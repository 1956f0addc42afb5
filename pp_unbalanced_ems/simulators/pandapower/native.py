"""pandapower's own power flow and controllers on a net of our own, and what they give."""

from collections.abc import Collection, Sequence

import numpy as np

from ...errors import SolveError
from ...feeder.arrays import BASE_KVA, ComplexArray, RealArray
from ...feeder.powerflow import PowerFlow
from ...feeder.settling import MAX_CONTROL_ROUNDS
from ..base import NativeState
from ..schedule import DeviceSchedule, Schedule
from .buses import ENDS
from .controllers import Controllers
from .converging import Converging
from .powers import TABLES, drawn_mva, times, voltage_factors
from .reading import Reading
from .record import COMPANIONS, OWNER
from .series import Values
from .tables import PHASES, Net, numbers, texts

_CURRENT_ENDS = {
    **{table: [end.removesuffix("_bus") for end in ends] for table, ends in ENDS.items()},
    "switch": ["from", "to"],
}


class Native:
    """Owns `net`, which has had `Changes.prepare`."""

    def __init__(self, reading: Reading, net: Net, local_controls: bool = False) -> None:
        self._controllers = Controllers(reading, net, local_controls)
        self._converging = Converging(reading, net)
        self._reading = reading
        self._net = net
        self._solved_taps = self._taps()
        self._flow = PowerFlow(reading.feeder)
        self._hubs = {table: reading.buses.hub[net.bus.index.get_indexer(net[table].bus)] for table in (*TABLES, "gen")}

    def solve(self, when: str, expected: ComplexArray, changed: Collection[tuple[str, str]] = ()) -> ComplexArray:
        """The (nodes,) voltages at rest. `changed` are the tables and columns that differ from the last call's."""
        for _ in range(MAX_CONTROL_ROUNDS):
            if not np.array_equal(self._solved_taps, self._taps(), equal_nan=True):
                changed = [*changed, ("trafo", "tap_pos")]
            self._solved_taps = self._taps()
            voltages = self._converging.solve(when, expected, changed)
            if not self._controllers.act(voltages):
                return voltages
        raise SolveError(f"pandapower's tap controllers never come to rest {when}. Widen their bands.")

    def solve_period(self, schedule: Schedule, period: int, changed: Collection[tuple[str, str]]) -> ComplexArray:
        """The controllers go on from the taps of the period before."""
        when = f"at {schedule.profiles.label(period)}"
        expected = schedule.voltages[:, period]
        planned = schedule.settings[:, period]
        before = schedule.settings[:, period - 1] if period else self._reading.feeder.initial_settings
        self._controllers.begin_period(before, planned, schedule.islanding.blocked_at(period))
        voltages = self.solve(when, expected, changed)
        if self._controllers.keep_planned(planned):
            return self.solve(when, expected)
        return voltages

    def state(
        self, voltages: ComplexArray, devices: Sequence[DeviceSchedule], period: int, opened: Collection[int] = ()
    ) -> NativeState:
        """`opened` are the branches that islands have taken out of service."""
        reading = self._reading
        net = self._net
        dials = reading.branches.dials
        settings = np.array([dial.setting(net[dial.table][dial.column].iat[dial.row]) for dial in dials])
        # The result tables echo the inputs whether or not the power flow saw them, so the inputs are read.
        values = Values(net)
        factors = voltage_factors(reading.shares, np.abs(voltages[: 3 * len(net.bus) : 3, None]))[:, 0]
        injected = {
            table: times(-1000 * drawn_mva(values, table).sum(axis=(1, 2)), factors[self._hubs[table]])
            for table in TABLES
        }
        injected["gen"] = self._gen_kva(devices, period)
        by_owner: dict[str, complex] = {}
        for owner, kva in zip(texts(net[COMPANIONS], OWNER).tolist(), injected[COMPANIONS].tolist(), strict=True):
            by_owner[owner] = by_owner.get(owner, 0) + kva
        drawn_kva = self._drawn_by_branches_kva(voltages, settings, opened)
        device_kva = np.zeros(len(devices), dtype=complex)
        for k, placed in enumerate(scheduled.placed for scheduled in devices):
            device_kva[k] = by_owner.get(placed.element or placed.device.name, 0)
            if placed.element in reading.units.rows:
                table, row = reading.units.rows[placed.element]
                device_kva[k] += injected[table][row]
            elif placed.element in reading.units.inner:
                device_kva[k] = drawn_kva[reading.units.inner[placed.element]]
        return NativeState(
            voltages, self._currents(), settings, device_kva, self._source_kva(drawn_kva, injected, opened)
        )

    def _taps(self) -> RealArray:
        return np.append(numbers(self._net.trafo, "tap_pos"), numbers(self._net.trafo3w, "tap_pos"))

    def _currents(self) -> RealArray:
        reading = self._reading
        feeder = self._reading.feeder
        amps = np.full(len(feeder.conductor_nodes), np.nan)
        for table, ends in _CURRENT_ENDS.items():
            rows = reading.branches.rows.get(table, ())
            results = self._net.get(f"res_{table}_3ph" if reading.three_phase else f"res_{table}")
            if len(rows) and results is not None and len(results):
                keys = [
                    f"i_{phase}_{end}_ka" if reading.three_phase else f"i_{end}_ka" for end in ends for phase in PHASES
                ]
                by_key = {key: numbers(results, key)[rows] for key in set(keys)}
                first = feeder.first_conductor[reading.branches.first[table]]
                amps[first : first + len(rows) * len(keys)] = (
                    1000 * np.column_stack([by_key[key] for key in keys]).ravel()
                )
        return amps / feeder.base_amps

    def _gen_kva(self, devices: Sequence[DeviceSchedule], period: int) -> ComplexArray:
        """runpp gives the reactive power of a bus. How its gens and a slack share it is the schedule's choice."""
        reading = self._reading
        hubs = self._hubs["gen"]
        kva = np.zeros(len(hubs), dtype=complex)
        running = np.zeros(len(hubs), dtype=bool)
        for scheduled in devices:
            table, row = reading.units.rows.get(scheduled.placed.element or "", ("", 0))
            if table == "gen" and self._net.gen.in_service.iat[row]:
                kva[row] = scheduled.power_kva[:, period].sum()
                running[row] = True
        if not running.any():
            return kva
        native_kw, native_kvar = (1000 * numbers(self._net.res_gen, key, 0) for key in ("p_mw", "q_mvar"))
        holding = running & ~np.isin(hubs, reading.buses.slack)
        surplus_kvar = np.bincount(hubs, holding * (native_kvar - kva.imag)) / np.maximum(np.bincount(hubs, holding), 1)
        return running * (native_kw + 1j * (kva.imag + surplus_kvar[hubs]))

    def _drawn_by_branches_kva(
        self, voltages: ComplexArray, settings: RealArray, opened: Collection[int]
    ) -> ComplexArray:
        """From each bus, at pandapower's voltages."""
        feeder = self._reading.feeder
        currents = self._flow.states(voltages[:, None], settings[:, None])[len(voltages) :, 0]
        conductors = feeder.conductors_of_kind("line", "transformer", "capacitor")
        conductors = conductors[~np.isin(feeder.conductor_branch[conductors], list(opened))]
        nodes = feeder.conductor_nodes[conductors]
        drawn_kva = np.zeros(len(voltages) // 3, dtype=complex)
        np.add.at(drawn_kva, nodes // 3, BASE_KVA * voltages[nodes] * currents[conductors].conj())
        return drawn_kva

    def _source_kva(
        self, drawn_kva: ComplexArray, injected: dict[str, ComplexArray], opened: Collection[int]
    ) -> ComplexArray:
        """The balance of each slack bus.

        `res_ext_grid_3ph` leaves out the load on that bus, and counts a grid's own zero-sequence current in part.
        """
        slack = self._reading.buses.slack
        missing_kva = drawn_kva.copy()
        for table, kva in injected.items():
            np.subtract.at(missing_kva, self._hubs[table], kva)
        working = [k not in opened for k, branch in enumerate(self._reading.feeder.branches) if branch.kind == "grid"]
        return np.asarray(working * missing_kva[slack] / np.maximum(np.bincount(slack, working), 1)[slack])
