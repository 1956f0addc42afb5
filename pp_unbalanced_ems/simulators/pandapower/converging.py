"""Brings pandapower's own power flow to a tight solution, or gives up about as soon as pandapower would."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...errors import EmsWarning, InputError, SolveError
from ...feeder.arrays import ComplexArray
from .reading import Reading
from .sequences import ROTATION
from .series import POWER_COLUMNS
from .tables import PHASES, Net, numbers, phasors, texts

_TOLERANCE = 1e-8  # pandapower's default, which it takes as per unit of net.sn_mva
_ROUNDING = 2e-14  # of the largest admittance: no mismatch can be brought much below this
_BALANCED_ITERATIONS = 200  # runpp follows voltage-dependent loads slowly
# runpp_3ph has one limit for two nested loops, so a divergence takes its square. It gets more only in short runs.
_FIRST_ITERATIONS = 30  # its default
_FURTHER_ITERATIONS = 10
_FURTHER_RUNS = 200
_ASTRAY_PU = 0.2  # from the expected voltages
_STILL_PU = 1e-9


class Converging:
    """Owns `net`."""

    def __init__(self, reading: Reading, net: Net) -> None:
        self._reading = reading
        self._net = net
        self._three_phase = reading.three_phase
        self._function = "runpp_3ph" if reading.three_phase else "runpp"
        self._is_solved = False
        self._needs_a_start = False
        net.user_pf_options = {}
        self._tolerance_mva = max(_ROUNDING * reading.branches.stiffest_mva, 1e-11)
        # Only a small base tightens the outer loop of runpp_3ph, but a Yzn transformer's admittance depends on it.
        self._keeps_base = reading.three_phase and "yzn" in np.char.lower(texts(net.trafo, "vector_group"))
        if reading.three_phase and not self._keeps_base:
            net.sn_mva = self._tolerance_mva / _TOLERANCE

    def solve(self, when: str, expected: ComplexArray, changed: Collection[tuple[str, str]]) -> ComplexArray:
        """The (nodes,) voltages. `changed` are the tables and columns that differ from the last call's.

        It starts from the `expected` voltages only where pandapower finds no solution from its own start.
        """
        only_powers = all(
            column in POWER_COLUMNS.get(table, ()) and column != "in_service" for table, column in changed
        )
        is_warm = self._is_solved and only_powers
        voltages = None
        if is_warm:
            voltages = self._rest(_recycling(any(table == "gen" for table, _ in changed)), expected)
        elif not self._needs_a_start:
            voltages = self._rest({}, expected)
        if voltages is None:
            voltages = self._rest(self._start_at(expected), expected, _FURTHER_ITERATIONS)
            if voltages is None:
                raise SolveError(
                    f"pandapower's {self._function} does not converge {when}, neither from its own start nor from the "
                    "study's voltages. Look for a load near the most that the net can carry."
                )
            if not is_warm and not self._needs_a_start:
                self._needs_a_start = True
                self._warn_of_start(when)
        self._is_solved = True
        return voltages

    def _warn_of_start(self, when: str) -> None:
        warnings.warn(
            f"pandapower's {self._function} does not converge {when} from its own start, so it was started from the "
            "study's voltages. A plain call will fail on this net. One cause is a tap on a transformer with almost no "
            "impedance.",
            EmsWarning,
            stacklevel=2,
        )

    def _rest(
        self, start: dict[str, Any], expected: ComplexArray, iterations: int = _FIRST_ITERATIONS
    ) -> ComplexArray | None:
        """None if it diverges from this start."""
        voltages, converged = self._run(start, iterations if self._three_phase else _BALANCED_ITERATIONS)
        if converged and not self._keeps_base:
            return voltages
        if not converged and not (self._three_phase and np.abs(voltages - expected).max() < _ASTRAY_PU):
            return None
        last_move_pu = np.inf
        for _ in range(_FURTHER_RUNS):
            before = voltages
            voltages, converged = self._run(_recycling(False), _FURTHER_ITERATIONS)
            move_pu = np.abs(voltages - before).max()
            if converged and (move_pu <= _STILL_PU or not self._keeps_base):
                break
            if not converged and not move_pu < last_move_pu / 2:
                break
            last_move_pu = np.inf if converged else move_pu
        return voltages if converged else None

    def _start_at(self, voltages: ComplexArray) -> dict[str, Any]:
        net = self._net
        by_bus = np.where(voltages == 0, 1, voltages).reshape(-1, 3)[: len(net.bus)]
        if not self._three_phase:
            return {"init_vm_pu": np.abs(by_bus[:, 0]), "init_va_degree": np.angle(by_bus[:, 0], deg=True)}
        columns = {}
        for phase, of_phase in zip(PHASES, by_bus.T, strict=True):
            columns[f"vm_{phase}_pu"] = np.abs(of_phase)
            columns[f"va_{phase}_degree"] = np.angle(of_phase, deg=True)
        net.res_bus_3ph = pd.DataFrame(columns, net.bus.index).reindex(columns=net._empty_res_bus_3ph.columns)
        return {"init": "results"}

    def _run(self, start: dict[str, Any], iterations: int) -> tuple[ComplexArray, bool]:
        """The last voltages, and whether they have converged."""
        net = self._net
        options = {"numba": False, "max_iteration": iterations, "tolerance_mva": self._tolerance_mva / net.sn_mva}
        converged = True
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # on the way to divergence, and about dead buses
                getattr(pp, self._function)(net, **options, **start)
        except (pp.LoadflowNotConverged, FloatingPointError):
            converged = False
        except (UserWarning, ValueError, KeyError, IndexError, NotImplementedError) as error:
            raise InputError(f"pandapower's own power flow fails on this net: {error!r}.") from error
        voltages = self._voltages()
        return voltages, converged and not np.isnan(voltages).any()

    def _voltages(self) -> ComplexArray:
        net = self._net
        live = self._reading.feeder.live
        if len(net.res_bus_3ph if self._three_phase else net.res_bus) != len(net.bus):
            return np.full(len(live), np.nan, dtype=complex)
        if self._three_phase:
            by_bus = np.column_stack([_phasors(net.res_bus_3ph, f"_{phase}") for phase in PHASES])
        else:
            inner = _phasors(net.res_xward, "_internal")[self._reading.buses.xward_rows]
            by_bus = np.outer(np.append(_phasors(net.res_bus, ""), inner), ROTATION)
        return np.where(live, by_bus.ravel(), 0)


def _recycling(gens_changed: bool) -> dict[str, Any]:
    return {"recycle": {"bus_pq": True, "gen": gens_changed, "trafo": False, "Ybus": False}}


def _phasors(results: Net, kind: str) -> ComplexArray:
    return phasors(numbers(results, f"vm{kind}_pu"), np.radians(numbers(results, f"va{kind}_degree")))
