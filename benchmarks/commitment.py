"""A day with committed generators, storage, and optimised taps and capacitors, against the plain NLP without them.

Needs PP_EMS_SHARED, the folder with the reference studies and their baseline.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import pp_unbalanced_ems as ems

DEMOS = Path(ems.__file__).parent / "demos"
COMMITMENT = {"kw_min": 100, "startup_cost": 15, "min_up_hours": 3, "min_down_hours": 2, "ramp_kw_per_hour": 200}
UNITS = {"450": 0.14, "60": 0.12, "35": 0.16}  # by bus, the cost of a kWh
PRICED = {"taps": {"cost_per_operation": 0.05, "max_operations_per_day": 10}, "capacitors": {"cost_per_operation": 0.1}}


def reference():
    if not os.environ.get("PP_EMS_SHARED"):
        raise SystemExit("Set PP_EMS_SHARED to the folder with the reference studies.")
    return Path(os.environ["PP_EMS_SHARED"]).resolve() / "acceptance"


def keys_of(path):
    keys = tomllib.loads(path.read_text("utf-8"))
    keys.pop("format_version", None)
    network = path.parent / keys["network"]
    return keys | {"profiles": path.parent / keys["profiles"], "network": network if network.exists() else network.name}


def baseline_seconds():
    """What the baseline prints, times its share of a core, so that it compares with processor time under any load."""
    command = [sys.executable, "-B", reference() / "baseline_nlp.py", reference() / "ieee123_day.toml"]
    with tempfile.TemporaryDirectory() as folder:
        before, started = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
        output = subprocess.run([*command, folder], check=True, capture_output=True, text=True).stdout
        share = (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before) / (time.perf_counter() - started)
    return json.loads(output.splitlines()[-1])["seconds"] * min(share, 1.0)


def timed(keys):
    started = time.process_time()
    result = ems.Study(**keys).solve(workers=1)
    seconds, summary = time.process_time() - started, result.summary()
    return {key: summary[key] for key in ("status", "native_cost", "mip_gap", "max_violation_pu")} | {
        "seconds": seconds
    }


def measure():
    day = keys_of(reference() / "ieee123_day.toml") | {"regulators": "optimize", "capacitors": {"switched": True}}
    day["generator"] = [
        {"name": f"dg_{bus}", "bus": bus, "kva": 350, "pf_min": 0.9, "cost_per_kwh": cost, **COMMITMENT}
        for bus, cost in UNITS.items()
    ]
    priced = day | PRICED | {"capacitors": day["capacitors"] | PRICED["capacitors"]}
    figures = {"baseline_seconds": baseline_seconds()}
    for name, keys in (("ieee123", day), ("ieee123_priced_operations", priced)):
        figures[name] = timed(keys)
        figures[name]["times_baseline"] = figures[name]["seconds"] / figures["baseline_seconds"]
    for regulators in ("local", "optimize"):
        figures[f"ieee34_{regulators}"] = timed(keys_of(DEMOS / "ieee34.toml") | {"regulators": regulators})
    return figures


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
