"""A validated plan as the tables and figures that users see."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..devices.caps import Relaxed
from ..errors import InputError
from ..feeder.arrays import BASE_KVA
from ..model.case import Case
from ..model.checks import Observed
from ..model.feature import Output
from ..model.objective import term_values
from ..model.plan import Plan
from ..model.quantities import consumers
from ..simulators.base import Simulator
from ..simulators.schedule import Schedule
from ..validation.diagnosis import all_unproven
from ..validation.findings import Validation
from . import tables
from .folder import PARTIAL, Content
from .long_table import LongTable
from .prices import price_table, wants_prices, why_no_prices
from .relaxed import relaxed_totals
from .tables import table_of
from .uncontrolled import Uncontrolled, without_control

NOT_CONVERGED = "not converged"


def _floats(*names: str) -> dict[str, type]:
    return dict.fromkeys(names, float)


_FEATURE_COLUMNS: dict[str, dict[str, type]] = {
    "shedding": {"period": int, "device": str, "load": str, "bus": str, **_floats("demand_kw", "shed_kw", "shed_kvar")},
    "frequency": {"period": int, **_floats("lost_kw", "inertia_kws", "response_kw", "rocof_hz_per_s", "deviation_hz")},
    "reserve": {"period": int, **_floats("required_kw", "available_kw")},
    "power_factors": {"period": int, "branch": str, **_floats("p_kw", "q_kvar", "power_factor")},
    "microgrids": {
        "period": int,
        "microgrid": str,
        "phase": str,
        **_floats("p_kw", "q_kvar", "p_price_per_kwh", "q_price_per_kvarh"),
    },
    "residuals": {"window": int, "iteration": int, "stage": str, **_floats("primal_kva", "dual_per_kwh", "penalty")},
}


class Answer:
    """All of a `Result` that the report reads."""

    def __init__(
        self, case: Case, plan: Plan, schedule: Schedule, validation: Validation, simulator: Simulator, seconds: float
    ) -> None:
        self._case = case
        self._plan = plan
        self._schedule = schedule
        self._simulator = simulator
        self.validation = validation
        self.seconds = seconds
        self.formulation = case.method.formulation.kind
        self.cost = plan.cost
        self.co2_kg = plan.co2_kg
        self.losses_kwh = float(validation.series.losses_kw.sum()) * case.profiles.step_hours
        self._failures = [failure for output in self._outputs() for failure in output.failures]
        self.faults = self._found_faults()

    def __repr__(self) -> str:
        return f"<Result: {self.status}, cost {self.cost:.6g}, {self._plan.periods} periods, {self.formulation}>"

    @property
    def status(self) -> str:
        """ "optimal"; "feasible" if the search stopped early; "infeasible"; "failed validation"; "partial"; or
        "not converged", if ADMM did not, or the search stopped while it still broke a limit.
        """
        if self._plan.stopped:
            return PARTIAL
        if self._failures:
            return NOT_CONVERGED
        if self._plan.faults:
            return NOT_CONVERGED if all_unproven(self._plan.faults) else "infeasible"
        if self.faults:
            return "failed validation"
        return "optimal" if self._plan.converged else "feasible"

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
        return self._of_feature("shedding")

    @cached_property
    def relaxed(self) -> pd.DataFrame:
        """period, device, cap, subject, relaxation, excess_kwh: the demand-response caps that had to give way."""
        return table_of(Relaxed, sorted(self._plan.relaxed, key=lambda relaxed: relaxed.period))

    @cached_property
    def frequency(self) -> pd.DataFrame:
        """period, lost_kw, inertia_kws, response_kw, rocof_hz_per_s, deviation_hz: if the grid were lost then."""
        return self._of_feature("frequency")

    @cached_property
    def reserve(self) -> pd.DataFrame:
        """period, required_kw, available_kw."""
        return self._of_feature("reserve")

    @cached_property
    def power_factors(self) -> pd.DataFrame:
        """period, branch, p_kw, q_kvar, power_factor: into each watched line's first terminal, in the simulator."""
        return self._of_feature("power_factors")

    @cached_property
    def substation(self) -> pd.DataFrame:
        """period, phase, p_kw, q_kvar: what the sources deliver, in the simulator."""
        return tables.substation_table(self.validation.series)

    @cached_property
    def microgrids(self) -> pd.DataFrame:
        """period, microgrid, phase, p_kw, q_kvar in the simulator; from ADMM p_price_per_kwh, q_price_per_kvarh."""
        return self._of_feature("microgrids")

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """window, iteration, stage, primal_kva, dual_per_kwh, penalty: ADMM's. Without it there are no rows."""
        return self._of_feature("residuals")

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
        reason = why_no_prices(self._case, self._plan)
        if reason:
            raise InputError(reason)
        return price_table(self._case, self._plan, self._schedule)

    @cached_property
    def uncontrolled(self) -> Uncontrolled | None:
        """None if the network has no power flow without control, as an island has none."""
        return without_control(self._case, self._plan)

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
            "shed_kwh": 0.0,
            "unreached_kwh": self._unreached_kwh(),
            "relaxed": relaxed_totals(self._plan),
            **{key: value for output in self._outputs() for key, value in output.figures.items()},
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

    def _unreached_kwh(self) -> float:
        case = self._case
        loads = [k for branches in consumers(case.feeder).values() for k in branches]
        dark = [k for k in loads if case.live_demand.power_pu[k] != case.demand.power_pu[k]]
        multipliers = case.demand.multipliers[case.demand.rows[dark], : self._plan.periods].real
        return BASE_KVA * case.profiles.step_hours * float(case.demand.power_pu[dark].real @ multipliers.sum(axis=1))

    def _observed(self) -> Observed:
        window = self._case.window(0, self._plan.periods)
        return Observed(self.validation.simulator, self._case, window, self._plan, self.validation.powers)

    def _outputs(self) -> list[Output]:
        return [feature.output(self._observed()) for feature in self._case.features]

    def _found_faults(self) -> list[str]:
        return [*self._failures, *self._plan.faults, *self.validation.faults, *filter(None, [self._plan.stopped])]

    def _of_feature(self, name: str) -> pd.DataFrame:
        """Without the feature, it has its columns and no rows."""
        for output in self._outputs():
            if name in output.tables:
                return output.tables[name]()
        return tables.empty_table(_FEATURE_COLUMNS[name])

    def _tables(self, prices: bool | None) -> dict[str, Content]:
        """By file name."""
        feeder = self._case.feeder
        saved: dict[str, Any] = {
            "setpoints": tables.setpoint_table(feeder, self._schedule),
            "voltages": tables.voltage_table(feeder, self._schedule.voltages),
            "devices": tables.device_table(self._case, self._plan),
            "periods": self.periods,
        }
        where_they_apply = {
            "taps": self.taps,
            "capacitors": self.capacitors,
            "loading": tables.loading_table(self.validation.series),
            "relaxed": self.relaxed,
            "substation": self.substation,
            **{name: table() for output in self._outputs() for name, table in output.tables.items()},
        }
        saved |= {name: table for name, table in where_they_apply.items() if len(table)}
        if wants_prices(self._case, self._plan) if prices is None else prices:
            saved["prices"] = self._price_table
        return {f"{name}.csv": table for name, table in saved.items()}
