"""pandapower's own power flow, converged tightly, on a net of our own."""

import warnings
from collections.abc import Collection, Sequence

import numpy as np
import pandapower as pp

from ...errors import InputError, SolveError
from ...feeder.arrays import BASE_KVA, ComplexArray, RealArray
from ...feeder.powerflow import PowerFlow
from ...feeder.settling import MAX_CONTROL_ROUNDS
from ..base import NativeState
from ..schedule import DeviceSchedule
from .buses import ENDS
from .powers import TABLES, drawn_mva, times, voltage_factors
from .reading import Reading
from .record import COMPANIONS, OWNER
from .sequences import ROTATION
from .series import POWER_COLUMNS, Values
from .tables import PHASES, Net, numbers, phasors, texts
from .tap_controls import add_controllers

_TOLERANCE = 1e-8  # pandapower's default, which it takes as per unit of net.sn_mva
_ROUNDING = 2e-14  # of the largest admittance: no mismatch can be brought much below this
_ROUNDS = 200
_STILL_PU = 1e-9
_CURRENT_ENDS = {
    **{table: [end.removesuffix("_bus") for end in ends] for table, ends in ENDS.items()},
    "switch": ["from", "to"],
}


class Native:
    """Owns `net`, which has had `Changes.prepare`."""

    def __init__(self, reading: Reading, net: Net, local_controls: bool = False) -> None:
        self._controllers = add_controllers(net, reading.tap_controls.acting if local_controls else ())
        self._solved_taps = numbers(net.trafo, "tap_pos")
        self._reading = reading
        self._net = net
        self._warm = False
        self._flow = PowerFlow(reading.feeder)
        self._hubs = {table: reading.buses.hub[net.bus.index.get_indexer(net[table].bus)] for table in (*TABLES, "gen")}
        net.user_pf_options = {}
        self._tolerance_mva = max(_ROUNDING * reading.branches.stiffest_mva, 1e-11)
        # Only a small base tightens the outer loop of runpp_3ph, but a Yzn transformer's admittance depends on it.
        self._keeps_base = reading.three_phase and "yzn" in np.char.lower(texts(net.trafo, "vector_group"))
        if reading.three_phase and not self._keeps_base:
            net.sn_mva = self._tolerance_mva / _TOLERANCE

    def reset_taps(self, settings: RealArray) -> None:
        """Put the taps that controllers move where these settings have them."""
        trafo = self._net.trafo
        dials = self._reading.branches.dials
        for k in (regulator.setting for regulator in self._reading.tap_controls.controls.regulators):
            trafo.at[trafo.index[dials[k].row], "tap_pos"] = round(dials[k].cell(settings[k]))

    def solve(self, when: str, changed: Collection[tuple[str, str]] = ()) -> ComplexArray:
        """The (nodes,) voltages at rest. `changed` are the tables and columns that differ from the last call's."""
        net = self._net
        for _ in range(MAX_CONTROL_ROUNDS):
            before = self._solved_taps
            self._solved_taps = numbers(net.trafo, "tap_pos")
            self._warm &= np.array_equal(before, self._solved_taps, equal_nan=True)
            voltages = self._solve(when, changed)
            levels = zip(net.controller.level, self._controllers, strict=True)
            restless = [(level, controller) for level, controller in levels if not controller.is_converged(net)]
            if not restless:
                return voltages
            for level, controller in restless:
                if level == min(level for level, _ in restless):
                    controller.control_step(net)
        raise SolveError(f"pandapower's tap controllers never come to rest {when}. Widen their bands.")

    def _solve(self, when: str, changed: Collection[tuple[str, str]]) -> ComplexArray:
        reusable = all(column in POWER_COLUMNS.get(table, ()) and column != "in_service" for table, column in changed)
        gens_changed = any(table == "gen" for table, _ in changed)
        for warm in (True, False) if self._warm and reusable else (False,):
            voltages = self._run(warm, gens_changed)
            for _ in range(_ROUNDS if self._keeps_base else 0):
                before = voltages
                voltages = self._run(True, False)
                if not np.abs(voltages - before).max() > _STILL_PU:
                    break
            if not np.isnan(voltages).any():
                self._warm = True
                return voltages
        raise SolveError(
            f"pandapower's {'runpp_3ph' if self._reading.three_phase else 'runpp'} does not converge {when}."
        )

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
        factors = voltage_factors(reading.shares, np.abs(voltages[::3, None]))[:, 0]
        injected = {
            table: times(-1000 * drawn_mva(values, table).sum(axis=(1, 2)), factors[self._hubs[table]])
            for table in TABLES
        }
        injected["gen"] = self._gen_kva(devices, period)
        by_owner: dict[str, complex] = {}
        for owner, kva in zip(texts(net[COMPANIONS], OWNER).tolist(), injected[COMPANIONS].tolist(), strict=True):
            by_owner[owner] = by_owner.get(owner, 0) + kva
        device_kva = np.zeros(len(devices), dtype=complex)
        for k, placed in enumerate(scheduled.placed for scheduled in devices):
            device_kva[k] = by_owner.get(placed.element or placed.device.name, 0)
            if placed.element in reading.units.rows:
                table, row = reading.units.rows[placed.element]
                device_kva[k] += injected[table][row]
        return NativeState(
            voltages, self._currents(), settings, device_kva, self._source_kva(voltages, settings, injected, opened)
        )

    def _run(self, warm: bool, gens_changed: bool) -> ComplexArray:
        net = self._net
        live = self._reading.feeder.live
        options = {"numba": False, "max_iteration": _ROUNDS, "tolerance_mva": self._tolerance_mva / net.sn_mva}
        if warm:
            options["recycle"] = {"bus_pq": True, "gen": gens_changed, "trafo": False, "Ybus": False}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # on the way to divergence, and about dead buses
                (pp.runpp_3ph if self._reading.three_phase else pp.runpp)(net, **options)
        except (pp.LoadflowNotConverged, FloatingPointError):
            return np.full(len(live), np.nan, dtype=complex)
        except (UserWarning, ValueError, KeyError, IndexError, NotImplementedError) as error:
            raise InputError(f"pandapower's own power flow fails on this net: {error!r}.") from error
        if self._reading.three_phase:
            phases = [_phasors(net.res_bus_3ph, f"_{phase}") for phase in PHASES]
            return np.where(live, np.column_stack(phases).ravel(), 0)
        return np.where(live, np.outer(_phasors(net.res_bus, ""), ROTATION).ravel(), 0)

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

    def _source_kva(
        self, voltages: ComplexArray, settings: RealArray, injected: dict[str, ComplexArray], opened: Collection[int]
    ) -> ComplexArray:
        """The balance of each slack bus at pandapower's voltages.

        `res_ext_grid_3ph` leaves out the load on that bus, and counts a grid's own zero-sequence current in part.
        """
        feeder = self._reading.feeder
        slack = self._reading.buses.slack
        currents = self._flow.states(voltages[:, None], settings[:, None])[len(voltages) :, 0]
        conductors = feeder.conductors_of_kind("line", "transformer", "capacitor")
        conductors = conductors[~np.isin(feeder.conductor_branch[conductors], list(opened))]
        nodes = feeder.conductor_nodes[conductors]
        drawn = np.zeros(len(voltages) // 3, dtype=complex)
        np.add.at(drawn, nodes // 3, BASE_KVA * voltages[nodes] * currents[conductors].conj())
        for table, kva in injected.items():
            np.subtract.at(drawn, self._hubs[table], kva)
        working = [k not in opened for k, branch in enumerate(feeder.branches) if branch.kind == "grid"]
        return np.asarray(working * drawn[slack] / np.maximum(np.bincount(slack, working), 1)[slack])


def _phasors(results: Net, phase: str) -> ComplexArray:
    return phasors(numbers(results, f"vm{phase}_pu"), np.radians(numbers(results, f"va{phase}_degree")))
