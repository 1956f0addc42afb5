"""The tables of demand response and of the operator's limits."""

from collections import defaultdict
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd

from ..devices.caps import Relaxed
from ..errors import some_of
from ..model.case import Case
from ..model.frequency import Swing, swing
from ..model.plan import Plan
from ..validation.findings import Validation
from .tables import long_table

TABLES = ("shedding", "relaxed", "frequency", "reserve", "power_factors", "substation")  # saved where they have rows


def figures(case: Case, plan: Plan) -> dict[str, Any]:
    """For the summary: the energy shed, and the energy beyond each cap that was relaxed."""
    shed_kw = sum(float(plan.assets[own.name].power_kva.real.sum()) for own in case.shedding)
    beyond_kwh: dict[tuple[str, str], float] = defaultdict(float)
    for relaxed in plan.relaxed:
        beyond_kwh[relaxed.device, relaxed.cap] += relaxed.excess_kwh
    return {
        "shed_kwh": shed_kw * case.profiles.step_hours,
        "relaxed": [{"device": device, "cap": cap, "excess_kwh": kwh} for (device, cap), kwh in beyond_kwh.items()],
    }


def relaxation_note(case: Case, plan: Plan) -> str:
    caps = some_of(
        f'{own["cap"]} of "{own["device"]}" by {own["excess_kwh"]:.4g} kWh' for own in figures(case, plan)["relaxed"]
    )
    first = case.profiles.label(min(relaxed.period for relaxed in plan.relaxed))
    return f"No dispatch keeps the caps on demand response. From {first} on, the schedule exceeds {caps}."


def shedding_table(case: Case, plan: Plan) -> pd.DataFrame:
    feeder = case.feeder
    nothing = np.zeros((0, plan.periods))
    rows = [(own.name, load, branches) for own in case.shedding for load, branches in own.loads.items()]
    labels = {
        "device": [name for name, _, _ in rows],
        "load": [load for _, load, _ in rows],
        "bus": [feeder.nodes.bus[feeder.loads.pairs[branches[0]].max()] for _, _, branches in rows],
    }
    demand_kva = np.vstack([nothing, *(own.demand_kva(case.demand, slice(plan.periods)) for own in case.shedding)])
    shed_kva = demand_kva * (1 - np.vstack([nothing, *(plan.assets[name].series[load] for name, load, _ in rows)]))
    return long_table(
        labels, {"demand_kw": demand_kva.real, "shed_kw": shed_kva.real + 0.0, "shed_kvar": shed_kva.imag + 0.0}
    )


def relaxed_table(plan: Plan) -> pd.DataFrame:
    rows = [asdict(relaxed) for relaxed in sorted(plan.relaxed, key=lambda relaxed: relaxed.period)]
    return pd.DataFrame(rows, columns=[field.name for field in fields(Relaxed)])


def frequency_table(case: Case, plan: Plan, validation: Validation) -> pd.DataFrame:
    if (frequency := case.operation.frequency) is None:
        return pd.DataFrame(columns=["period", *(field.name for field in fields(Swing))])
    after = swing(frequency, case, plan, validation.series.grid_kva.real, case.slack_kw)
    return pd.DataFrame({"period": np.arange(plan.periods), **asdict(after)})


def reserve_table(case: Case, plan: Plan) -> pd.DataFrame:
    if (reserve := case.operation.reserve) is None:
        return pd.DataFrame(columns=["period", "required_kw", "available_kw"])
    required_kw = reserve.required_kw(case, case.window(0, plan.periods))
    available_kw = reserve.available_kw(case, plan)
    return pd.DataFrame({"period": np.arange(plan.periods), "required_kw": required_kw, "available_kw": available_kw})


def power_factor_table(case: Case, validation: Validation) -> pd.DataFrame:
    kva = validation.flows.line_kva
    factors = np.abs(kva.real) / np.where(np.abs(kva) > case.slack_kw, np.abs(kva), np.nan)
    labels = {"branch": [case.feeder.branches[k].name for k in case.operation.lines]}
    return long_table(labels, {"p_kw": kva.real, "q_kvar": kva.imag, "power_factor": factors})


def substation_table(validation: Validation) -> pd.DataFrame:
    flows = validation.flows
    return long_table({"phase": flows.phases}, {"p_kw": flows.phase_kva.real, "q_kvar": flows.phase_kva.imag})
