"""The timed work of `speed.py`. Each runs in a process of its own, so that its peak memory is its own."""

import json
import os
import resource
import statistics
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import pp_unbalanced_ems as ems

ACCEPTANCE = Path(os.environ.get("PP_EMS_SHARED", Path(__file__).parents[2] / "shared")).resolve() / "acceptance"


def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def timed(solve, repeats=1):
    """The median time, and the memory. A small study goes first, so that imports are not counted."""
    ems.Study("ieee13", storage=[ems.Storage(name="ess", bus="671", kva=1, kwh=1)]).solve()
    idle_mb, seconds = peak_mb(), []
    for _ in range(repeats):
        started = time.perf_counter()
        result = solve()
        seconds.append(time.perf_counter() - started)
    figures = {"seconds": statistics.median(seconds), "peak_mb": peak_mb(), "added_mb": peak_mb() - idle_mb}
    return result, figures | {"status": result.status, "periods": len(result.periods)}


def acceptance(name, out, repeats):
    result, figures = timed(lambda: ems.Study.from_file(ACCEPTANCE / f"{name}.toml").solve(), int(repeats))
    result.save(out)
    return figures


def ieee123_keys(days):
    """The devices and limits of `ieee123_day`, over days that differ in load, cloud and price."""
    keys = tomllib.loads((ACCEPTANCE / "ieee123_day.toml").read_text())
    profiles, draw = (
        pd.concat([pd.read_csv(ACCEPTANCE / "day.csv")] * days, ignore_index=True),
        np.random.default_rng(0),
    )
    for column, lowest, highest in (("load", 0.8, 1.0), ("sun", 0.3, 1.0), ("price", 0.7, 1.3)):
        profiles[column] *= draw.uniform(lowest, highest, days).repeat(24)
    return keys | {"network": ACCEPTANCE / keys["network"], "profiles": profiles}


def year():
    keys = ieee123_keys(365) | {"horizon": ems.Horizon(window_hours=48, control_hours=24)}
    return timed(lambda: ems.Study(**keys).solve(workers=1))[1]


def closed_loop():
    """Hourly steps with a 24-hour window, each planned, carried out in OpenDSS and read back."""
    loop = ems.Study(**ieee123_keys(3), horizon=ems.Horizon(window_hours=24, control_hours=1)).closed_loop()
    seconds = []
    for _ in range(25):
        started = time.perf_counter()
        loop.step()
        seconds.append(time.perf_counter() - started)
    return {"seconds": statistics.median(seconds[1:])}


def periods(days):
    keys = ieee123_keys(int(days))
    return timed(lambda: ems.Study(**keys).solve(), 3)[1]


def nodes(sections):
    """The same load and 20 devices on one feeder, cut into this many sections with a lateral each."""
    sections = int(sections)
    lines = ["new circuit.c basekv=12.47 bus1=t0", "new linecode.w r1=0.3 x1=0.6 r0=0.7 x0=1.9 units=km"]
    for k in range(1, sections + 1):
        lines += [
            f"new line.t{k} bus1=t{k - 1} bus2=t{k} linecode=w length={12 / sections} units=km",
            f"new line.s{k} bus1=t{k} bus2=s{k} linecode=w length=0.2 units=km",
            f"new load.s{k} bus1=s{k}.{k % 3 + 1} phases=1 kv=7.2 kw={3000 / sections} pf=0.93 vminpu=0.7",
        ]
    sites = [f"t{sections * k // 10}" for k in range(1, 11)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "feeder.dss").write_text("\n".join([*lines, "set voltagebases=[12.47]", "calcvoltagebases"]))
        keys = ieee123_keys(1) | {
            "network": Path(folder, "feeder.dss"),
            "limits": ems.Limits(v_min_pu=0.97, v_max_pu=1.03),
            "generator": [],
            "pv": [ems.PV(name=f"pv_{bus}", bus=bus, kw=200, kva=220, available="sun") for bus in sites],
            "storage": [
                ems.Storage(name=f"ess_{bus}", bus=bus, kva=80, kwh=240, charge_efficiency=0.9) for bus in sites
            ],
        }
        return timed(lambda: ems.Study(**keys).solve(), 3)[1]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
