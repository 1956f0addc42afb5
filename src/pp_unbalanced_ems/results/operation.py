"""The tables of demand response."""

from collections import defaultdict
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd

from ..devices.caps import Relaxed
from ..model.case import Case
from ..model.plan import Plan
from .tables import long_table

TABLES = ("shedding", "relaxed")  # saved where they have rows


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


def shedding_table(case: Case, plan: Plan) -> pd.DataFrame:
    feeder, nothing = case.feeder, np.zeros((0, plan.periods))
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
