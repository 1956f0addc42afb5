"""ADMM against the central solve on examples/microgrids.toml: grid-connected, islanded, and with γ halved.

Liu, Ferrari and Chen report gaps of 4.15 % and 3.24 % on their own system. Arguments pick cases by name.
"""

import contextlib
import sys
import time
import tomllib
from pathlib import Path

import pandas as pd

import pp_unbalanced_ems as ems

STUDY = Path(__file__).parents[1] / "examples" / "microgrids.toml"
MOST_GAP_PERCENT = 0.5


def variants():
    keys = tomllib.loads(STUDY.read_text(encoding="utf-8"))
    del keys["format_version"]
    halved = {**keys["limits"], "max_phase_difference_kw": keys["limits"]["max_phase_difference_kw"] / 2}
    yield "grid-connected", keys
    yield "islanded", {**keys, "island": {"former": "plant"}}
    yield "halved", {**keys, "limits": halved}


def by_phase(result):
    """The substation's powers in the period of the highest load, and the mean prices at the couplings."""
    peak = result.substation.groupby("period").p_kw.sum().idxmax()
    return {
        "kW at the peak": result.substation.query(f"period == {peak}").set_index("phase").p_kw,
        "mean price": result.microgrids.groupby("phase").p_price_per_kwh.mean(),
    }


def main():
    rows, phases = {}, {}
    for name, keys in variants():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        with contextlib.chdir(STUDY.parent):
            study = ems.Study(**keys)
        started = time.process_time()
        central = study.solve(coordination="central", workers=1)
        between = time.process_time()
        admm = study.solve(coordination="admm", workers=1)
        devices = admm.devices.groupby("device").p_kw.sum()
        rows[name] = {
            "central": central.cost,
            "ADMM": admm.cost,
            "gap %": 100 * (admm.cost / central.cost - 1),
            "iterations": len(admm.residuals),
            "time / central": (time.process_time() - between) / (between - started),
            "faults": len(central.faults + admm.faults),
            "phases apart kW": admm.substation.groupby("period").p_kw.agg(lambda kw: kw.max() - kw.min()).max(),
            "phase a units kWh": devices[["campus_a", "factory_a"]].sum(),
        }
        print(f"{name}: {central.status} as one model, {admm.status} by ADMM", flush=True)
        if name != "islanded":
            phases |= {(name, key): values for key, values in by_phase(admm).items()}
    table = pd.DataFrame(rows).T
    print(table.round(2).to_string(), pd.DataFrame(phases).T.round(4).to_string(), sep="\n\n")
    if table["faults"].any() or table["gap %"].max() > MOST_GAP_PERCENT:
        raise SystemExit(f"A run has faults, or a gap above {MOST_GAP_PERCENT} %.")


if __name__ == "__main__":
    main()
