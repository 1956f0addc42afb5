"""The answer to a study."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..errors import InputError, SolveError
from ..feeder.quantities import power_into_kva
from ..model.case import Case
from ..model.diagnosis import all_unproven
from ..model.objective import term_values
from ..model.plan import Plan
from ..model.uncontrolled import uncontrolled_flows
from ..simulators.schedule import Schedule
from ..validation.findings import Validation
from . import microgrids, operation, report, tables
from .folder import PARTIAL, Content, place_for_partial, write_run
from .long_table import LongTable
from .prices import price_table, wants_prices, why_no_prices


class Writer(Protocol):
    """The part of a simulator that a result needs."""

    coordinates: Mapping[str, tuple[float, float]]

    def apply(self, target: Any, schedule: Schedule, period: int) -> Any: ...

    def files(self, schedule: Schedule) -> dict[str, str]: ...


@dataclass(frozen=True)
class Uncontrolled:
    """The same periods with storage idle, generators off and renewables uncurtailed, by the feeder's power flow."""

    cost: float
    losses_kwh: float
    max_violation_pu: float


class Result:
    """Tables count periods from 0, and positive power goes into the network."""

    def __init__(
        self, case: Case, plan: Plan, schedule: Schedule, validation: Validation, writer: Writer, seconds: float
    ) -> None:
        self._case = case
        self._plan = plan
        self._schedule = schedule
        self._writer = writer
        self.validation = validation
        self.seconds = seconds
        self.formulation = case.formulation.kind
        self.cost = plan.cost
        self.co2_kg = plan.co2_kg
        self.losses_kwh = float(validation.series.losses_kw.sum()) * case.profiles.step_hours
        self.faults = [*microgrids.failures(plan), *plan.faults, *validation.faults, *filter(None, [plan.stopped])]

    def __repr__(self) -> str:
        return f"<Result: {self.status}, cost {self.cost:.6g}, {self._plan.periods} periods, {self.formulation}>"

    @property
    def status(self) -> str:
        """ "optimal"; "feasible" if the search stopped early; "infeasible"; "failed validation"; "partial"; or
        "not converged", if ADMM did not, or the search stopped while it still broke a limit.
        """
        if self._plan.stopped:
            return PARTIAL
        if microgrids.failures(self._plan):
            return microgrids.NOT_CONVERGED
        if self.faults:
            return self._status_with_faults()
        return "optimal" if self._plan.converged else "feasible"

    def _status_with_faults(self) -> str:
        if not self._plan.faults:
            return "failed validation"
        return microgrids.NOT_CONVERGED if all_unproven(self._plan.faults) else "infeasible"

    @cached_property
    def terms(self) -> dict[str, float]:
        """The value of each term of `Objective`, whatever its weight."""
        return term_values(self._case, self._plan)

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """period, device, bus, phase, p_kw, q_kvar."""
        return tables.setpoint_table(self._case.feeder, self._schedule).frame()

    @cached_property
    def voltages(self) -> pd.DataFrame:
        """period, bus, phase, vm_pu, va_degree: to ground, as the optimisation model sees them."""
        return tables.voltage_table(self._case.feeder, self._schedule.voltages).frame()

    @cached_property
    def taps(self) -> pd.DataFrame:
        """period, transformer, winding, tap_pu."""
        return tables.tap_table(self._case.feeder, self._schedule)

    @cached_property
    def capacitors(self) -> pd.DataFrame:
        """period, capacitor, steps."""
        return tables.capacitor_table(self._case.feeder, self._schedule)

    @cached_property
    def devices(self) -> pd.DataFrame:
        """period, device, kind, p_kw, q_kvar, cost, co2_kg, and where they apply energy_kwh, soc and on.

        Totals over the phases, the grid included. Energy is that at the period's end.
        """
        return tables.device_table(self._case, self._plan).frame()

    @cached_property
    def shedding(self) -> pd.DataFrame:
        """period, device, load, bus, demand_kw, shed_kw, shed_kvar: each sheddable load at rated voltage."""
        return operation.shedding_table(self._case, self._plan)

    @cached_property
    def relaxed(self) -> pd.DataFrame:
        """period, device, cap, subject, relaxation, excess_kwh: the demand-response caps that had to give way."""
        return operation.relaxed_table(self._plan)

    @cached_property
    def frequency(self) -> pd.DataFrame:
        """period, lost_kw, inertia_kws, response_kw, rocof_hz_per_s, deviation_hz: if the grid were lost then."""
        return operation.frequency_table(self._case, self._plan, self.validation)

    @cached_property
    def reserve(self) -> pd.DataFrame:
        """period, required_kw, available_kw."""
        return operation.reserve_table(self._case, self._plan)

    @cached_property
    def power_factors(self) -> pd.DataFrame:
        """period, branch, p_kw, q_kvar, power_factor: into each watched line's first terminal, in the simulator."""
        return operation.power_factor_table(self._case, self.validation)

    @cached_property
    def substation(self) -> pd.DataFrame:
        """period, phase, p_kw, q_kvar: what the sources deliver, in the simulator."""
        return operation.substation_table(self.validation)

    @cached_property
    def microgrids(self) -> pd.DataFrame:
        """period, microgrid, phase, p_kw, q_kvar in the simulator; from ADMM p_price_per_kwh, q_price_per_kvarh."""
        return microgrids.exchange_table(self._case, self._plan, self.validation)

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """window, iteration, stage, primal_kva, dual_per_kwh, penalty: ADMM's. Without it there are no rows."""
        return microgrids.residual_table(self._plan)

    @cached_property
    def periods(self) -> pd.DataFrame:
        """period, start, cost; and from the simulator grid_p_kw, grid_q_kvar, losses_kw, v_min_pu, v_max_pu."""
        series = self.validation.series
        profiles = self._case.profiles
        starts = [profiles.label(t) for t in range(self._plan.periods)] if profiles.times is None else profiles.times
        return pd.DataFrame(
            {
                "period": np.arange(self._plan.periods),
                "start": starts[: self._plan.periods],
                "cost": sum(asset.cost for asset in self._plan.assets.values()),
                "grid_p_kw": series.grid_kva.real,
                "grid_q_kvar": series.grid_kva.imag,
                "losses_kw": series.losses_kw,
                "v_min_pu": series.lowest_pu,
                "v_max_pu": series.highest_pu,
            }
        )

    @cached_property
    def loading(self) -> pd.DataFrame:
        """period, branch, loading_percent: each rated branch's most loaded conductor, in the simulator."""
        return tables.loading_table(self.validation.series).frame()

    @cached_property
    def prices(self) -> pd.DataFrame:
        """period, bus, phase, p_price_per_kwh, q_price_per_kvarh, and the energy, losses and congestion in each."""
        return self._price_table.frame()

    @cached_property
    def _price_table(self) -> LongTable:
        if reason := why_no_prices(self._case, self._plan):
            raise InputError(reason)
        return price_table(self._case, self._plan, self._schedule)

    @cached_property
    def uncontrolled(self) -> Uncontrolled | None:
        """None if the network has no power flow without control, as an island has none."""
        case = self._case
        start = self._case.first_carry.controls
        if any(island.islanded[: self._plan.periods].any() for island in case.islanding.islands):
            return None
        on_voltage = np.array([limit.family == "voltage" for limit in case.limits], dtype=bool)
        wires = case.feeder.conductors_of_kind("line", "transformer")
        cost = 0.0
        losses_kw = 0.0
        violation_pu = 0.0
        for first in range(0, self._plan.periods, 96):
            window = case.window(first, min(96, self._plan.periods - first))
            try:
                points, start = uncontrolled_flows(case, window, start)
            except SolveError:
                return None
            if len(points.diverged):
                return None
            states = case.flow.states(points.voltages, points.settings)
            powers = [placed.device.uncontrolled_kva(window) for placed in case.placed]
            powers += [case.exchange_kva(grid, states) for grid in case.grids]
            for asset, power_kva in zip(case.assets, powers, strict=True):
                committed = "on" in self._plan.assets[asset.name].series
                cost += float(asset.priced(power_kva, window, 1.0 * (power_kva != 0) if committed else 1.0).sum())
            losses_kw += float(power_into_kva(case.feeder, wires, states).real.sum())
            violation_pu = float(case.limit_set.excess_of(states)[on_voltage].max(initial=violation_pu))
        return Uncontrolled(cost, losses_kw * case.profiles.step_hours, violation_pu)

    @property
    def plot(self) -> Any:
        """The report's figures, by Plotly: `plot.dispatch()` and the others that `plot.names` lists."""
        return report.result_plots(self)

    def summary(self) -> dict[str, Any]:
        """The figures of `summary.json`."""
        validation = self.validation
        idle = self.uncontrolled
        return {
            "status": self.status,
            "formulation": self.formulation,
            "simulator": validation.simulator,
            "periods": self._plan.periods,
            "step_minutes": self._case.profiles.step_minutes,
            "cost": self.cost,
            "native_cost": validation.native_cost,
            "uncontrolled_cost": None if idle is None else idle.cost,
            "co2_kg": self.co2_kg,
            **operation.figures(self._case, self._plan),
            **microgrids.figures(self._case, self._plan),
            "losses_kwh": self.losses_kwh,
            "v_min_pu": float(validation.series.lowest_pu.min()),
            "v_max_pu": float(validation.series.highest_pu.max()),
            "max_voltage_error_pu": validation.max_voltage_error_pu,
            "max_current_error_a": validation.max_current_error_a,
            "max_power_error_kva": validation.max_power_error_kva,
            "max_violation_pu": validation.max_violation_pu,
            "max_loading_percent": validation.max_loading_percent,
            "overloads": list(validation.overloads),
            "mip_gap": self._plan.mip_gap if np.isfinite(self._plan.mip_gap) else None,
            "faults": self.faults,
            "seconds": self.seconds,
        }

    def apply(self, network: Any, period: int = 0) -> Any:
        """Put one period's loads, taps and setpoints onto the user's own network, and return it. Nothing is solved."""
        if isinstance(period, bool) or not isinstance(period, int | np.integer) or not 0 <= period < self._plan.periods:
            raise InputError(f"period must be a whole number from 0 to {self._plan.periods - 1}, not {period!r}.")
        return self._writer.apply(network, self._schedule, int(period))

    def save(self, folder: str | os.PathLike[str], *, prices: bool | None = None) -> Path:
        """Write the run folder, whole or not at all. By default it has prices.csv unless that would be large.

        Returns the folder: a partial result does not replace a complete run, but goes into "partial" inside it.
        """
        target = place_for_partial(Path(folder)) if self._plan.stopped else Path(folder)
        write_run(target, self.summary(), self._files(prices))
        return target

    def _files(self, prices: bool | None = None) -> dict[str, Content]:
        feeder = self._case.feeder
        always = {
            "setpoints": tables.setpoint_table(feeder, self._schedule),
            "voltages": tables.voltage_table(feeder, self._schedule.voltages),
            "devices": tables.device_table(self._case, self._plan),
            "periods": self.periods,
        }
        where_they_apply = {
            "taps": self.taps,
            "capacitors": self.capacitors,
            "loading": tables.loading_table(self.validation.series),
            **{name: getattr(self, name) for name in (*operation.TABLES, *microgrids.TABLES)},
        }
        saved = always | {name: table for name, table in where_they_apply.items() if len(table)}
        if wants_prices(self._case, self._plan) if prices is None else prices:
            saved["prices"] = self._price_table
        files = {f"{name}.csv": table for name, table in saved.items()} | self._writer.files(self._schedule)
        return files | report.page_file(self, files)
