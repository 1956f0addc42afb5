"""Giraldo et al. (2019): a day on IEEE 123 with 2 generators, 3 batteries and 30 PV systems, under 3 machine models.

Ratings, impedances and limits are the paper's. It gives no profiles, no prices and few sites: those are made up.
Name a formulation on the command line; "ivr" is the paper's, and has the same optimum as the default.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import pp_unbalanced_ems as ems

NETWORK = Path(__file__).parent / "networks" / "ieee123_neutral.dss"
PV_SITES = (
    "1.1 2.2 6.3 10.1 16.3 19.1 22.2 24.3 29.1 32.3 37.1 39.2 41.3 46.1 50.3 "
    "56.2 59.2 62.3 66.3 70.1 75.3 80.2 85.3 88.1 96.2 100.3 104.3 107.2 111.1 114.1"
)
MACHINES = {
    "Model 1": ems.Machine(x1_pu=1.1, x2_pu=0.2),
    "Model 2": None,
    "Model 3": ems.Machine(model="positive_sequence", x1_pu=1.1),
}
PAPER = {"No limits": (1571.08, 849.79), "Model 1": (1985.85, 706.67), "Model 2": (1647.90, 777.81)}
PAPER["Model 3"] = (1707.81, 775.28)


def day():
    hours = np.arange(24)
    evening, morning = np.exp(-((hours - 19) ** 2) / 10), np.exp(-((hours - 9) ** 2) / 12)
    sun = np.clip(np.sin(np.pi * (hours - 6) / 12), 0, None) ** 1.5
    return pd.DataFrame({"load": 0.45 + 0.55 * evening + 0.2 * morning, "sun": sun, "price": 0.03 + 0.04 * evening})


def study(case):
    limited = case != "No limits"
    made = ems.Study(
        NETWORK,
        day(),
        step_minutes=60,
        regulators="fixed",
        loads=ems.Loads(scale="load"),
        grid=ems.Grid(price="price", kva=3000 if limited else None),
        limits=ems.Limits(v_min_pu=0.95, v_max_pu=1.05, max_loading_percent=100) if limited else None,
    )
    for bus in PV_SITES.split():
        made.add(ems.PV(name=f"pv_{bus}", bus=bus, kw=66, available="sun", curtailable=False, pf_min=1))
    if limited:
        for bus in ("450", "60"):
            made.add(
                ems.Generator(name=f"dg_{bus}", bus=bus, kva=350, pf_min=0.9, cost_per_kwh=0.14, machine=MACHINES[case])
            )
        battery = {"kva": 200, "kwh": 1000, "soc_initial": 0.98, "soc_min": 0.1, "self_discharge_per_hour": 0.01}
        battery |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95, "phase_power": "balanced_current"}
        made.add(*(ems.Storage(name=f"ess_{bus}", bus=bus, **battery) for bus in ("47", "76", "108")))
    return made


def main(formulation="sequential"):
    results = {case: study(case).solve(formulation=formulation) for case in PAPER}
    print("Table II   cost (paper)         losses in kWh (paper)  generated kWh  lowest pu  seconds")
    for case, result in results.items():
        assert result.validation.ok
        generated_kwh = result.devices.query("kind == 'generator'").p_kw.sum()
        print(
            f"{case:10} {result.cost:7.2f} ({PAPER[case][0]:7.2f})    {result.losses_kwh:7.2f} ({PAPER[case][1]:6.2f})"
            f"       {generated_kwh:13.1f}  {result.periods.v_min_pu.min():9.4f}  {result.seconds:7.1f}"
        )
    print("\nThe generator at bus 450 at the peak, by phase")
    peak = {case: results[case].setpoints.query("device == 'dg_450' and period == 19") for case in MACHINES}
    table = pd.concat({case: rows.set_index("phase")[["p_kw", "q_kvar"]].T for case, rows in peak.items()})
    print(table.round(1).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
