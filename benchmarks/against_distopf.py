"""distopf's LinDistFlow on its own IEEE 123 battery case, against the same devices here.

distopf is installed from PyPI into a temporary environment, unless DISTOPF_PYTHON names a Python that has it.
"""

import json
import os
import re
import subprocess
import tempfile
import time
import venv
from pathlib import Path

import opendssdirect as dss
import pandas as pd

import pp_unbalanced_ems as ems

PHASES = ["a", "b", "c"]
BAND = "vminpu=0.6 vmaxpu=1.5"


def run_distopf(folder):
    python = os.environ.get("DISTOPF_PYTHON")
    if not python:
        venv.create(folder / "venv", with_pip=True)
        python = folder / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"
        subprocess.run([python, "-m", "pip", "install", "--quiet", "distopf==1.0.2"], check=True)
    side = Path(__file__).with_name("distopf_side.py")
    printed = subprocess.run([python, side], check=True, capture_output=True, text=True).stdout
    answer = json.loads(printed.splitlines()[-1])
    return answer["seconds"], answer["master"], {key: pd.DataFrame(own) for key, own in answer["tables"].items()}


def circuit(master, tables):
    """The OpenDSS feeder that the case was made from, with the case's taps and constant-power loads."""
    lines = [f'redirect "{master}"', "set controlmode=off", f"batchedit load..* model=1 {BAND}"]
    for _, row in tables["reg_data"].merge(tables["branch_data"][["fb", "tb", "name"]]).iterrows():
        for name, phase in re.findall(r"(reg\d([abc]))", row["name"]):
            lines.append(f"edit transformer.{name} wdg=2 tap={1 + 0.00625 * row[f'tap_{phase}']}")
    return "\n".join(lines)


def study(path, tables):
    pv = [
        ems.PV(
            name=f"pv_{row.name}", bus=row.name, kw=3e3 * row.p_a, kva=3e3 * row.s_a_max, available="PV", q_max_kvar=0
        )
        for row in tables["gen_data"].itertuples()
    ]
    storage = [
        ems.Storage(
            **{"name": f"ess_{row.name}", "bus": row.name, "kva": 1e3 * row.s_max, "kwh": 1e3 * row.energy_capacity},
            **{"charge_efficiency": row.charge_efficiency, "discharge_efficiency": row.discharge_efficiency},
            **{"soc_initial": row.start_soc, "soc_final": 0, "q_min_kvar": 0, "q_max_kvar": 0},
        )
        for row in tables["bat_data"].itertuples()
    ]
    profiles = tables["schedules"][["PV", "default"]].assign(price=tables["schedules"].price / 1e3)
    keys = {"grid": ems.Grid(price="price"), "loads": ems.Loads(scale="default"), "regulators": "fixed"}
    return ems.Study(path, profiles, limits=ems.Limits(v_min_pu=0.95, v_max_pu=1.05), pv=pv, storage=storage, **keys)


def distopf_error_pu(script, tables):
    """The largest distance of its voltages from OpenDSS's under its own setpoints. Bus 610 is ungrounded."""

    def by_node(key):
        return tables[key].astype({"name": str}).set_index(["t", "name"])[PHASES].stack().dropna()

    p_kw = 1e3 * by_node("active_power_generation").add(by_node("battery_active_power"), fill_value=0)
    q_kvar, claimed, error_pu = 1e3 * by_node("reactive_power_generation"), by_node("voltages"), 0.0
    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands(script + "\nset tolerance=1e-9 maxiterations=100")
    for bus, phase in p_kw[0].index:
        node = f"{bus}.{PHASES.index(phase) + 1}"
        dss.Text.Command(f"new load.unit{bus}{phase} bus1={node} phases=1 kv=2.4 status=fixed {BAND}")
    for t, scale in enumerate(tables["schedules"]["default"]):
        for (bus, phase), kw in p_kw[t].items():
            dss.Text.Command(f"edit load.unit{bus}{phase} kw={-kw} kvar={-q_kvar[t, bus, phase]}")
        dss.Text.Commands(f"set loadmult={scale}\nsolve")
        native = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        for (bus, phase), vm_pu in claimed[t].sort_index().drop("610").items():
            error_pu = max(error_pu, abs(vm_pu - native[f"{bus}.{PHASES.index(phase) + 1}"]))
    return error_pu


def measure() -> dict:
    with tempfile.TemporaryDirectory() as name:
        their_seconds, master, tables = run_distopf(Path(name))
        path, seconds = Path(name, "circuit.dss"), []
        path.write_text(circuit(master, tables))
        for _ in range(4):
            started = time.perf_counter()
            result = study(path, tables).solve()
            seconds.append(time.perf_counter() - started)
        return {
            "status": result.status,
            "seconds": min(seconds[1:]),
            "distopf_seconds": their_seconds,
            "error_pu": result.validation.max_voltage_error_pu,
            "distopf_error_pu": distopf_error_pu(path.read_text(), tables),
        }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
