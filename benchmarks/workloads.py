"""The work that the benchmarks measure. Each runs in a process of its own, so that its peak memory is its own."""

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
    return result, figures | {"status": result.status, "periods": len(result.periods), "cost": result.cost}


def acceptance(name, out, repeats):
    result, figures = timed(lambda: ems.Study.from_file(ACCEPTANCE / f"{name}.toml").solve(), int(repeats))
    result.save(out)
    return figures


def keys_of(name):
    keys = tomllib.loads((ACCEPTANCE / f"{name}.toml").read_text())
    return keys | {"network": ACCEPTANCE / keys["network"], "profiles": ACCEPTANCE / keys["profiles"]}


def varied(name, variant):
    keys = keys_of(name)
    if variant == "local":
        master = ACCEPTANCE.parent / "feeders" / "8500-Node" / "Master-unbal.dss"
        return keys | {"network": master, "regulators": "local", "limits": keys["limits"] | {"v_max_pu": 1.08}}
    if variant == "power_factor":  # with twice the PV, so that the feeder exports at noon
        doubled = [pv | {"kw": 2 * pv["kw"], "kva": 2 * pv["kva"]} for pv in keys["pv"]]
        return keys | {"grid": keys["grid"] | {"pf_min": 0.95}, "pv": doubled}
    return keys | {"regulators": variant}


def first_solve(name, variant, out):
    """The first solve of this process: what the library imports or loads on the way counts."""
    study_class, keys = ems.Study, None if variant == "plain" else varied(name, variant)
    started = time.perf_counter()
    study = study_class.from_file(ACCEPTANCE / f"{name}.toml") if keys is None else study_class(**keys)
    result = study.solve(allow_violations=True)
    figures = {"seconds": time.perf_counter() - started, "peak_mb": peak_mb(), "status": result.status}
    figures |= {"cost": result.cost, "validated": result.validation.ok, "mip_gap": result.summary()["mip_gap"]}
    if keys is None:
        result.save(out)
    return figures | {"violation_pu": result.validation.max_violation_pu}


def compile_kernels():
    """Fills Numba's cache, if it is empty."""
    return {"status": ems.Study.from_file(ACCEPTANCE / "roofs_two_hours.toml").solve().status}


def peak_of(keys, periods, count):
    """The peak memory of a study over so many periods of the reference day, and `count` for each of them."""
    day = pd.read_csv(ACCEPTANCE / "day_light.csv")
    hours = np.arange(int(periods)) * max(24 // int(periods), 1) % 24
    ems.Study(**keys | {"profiles": day.iloc[hours].reset_index(drop=True)}).solve(workers=1)
    return {"peak_mb": peak_mb(), "count": count * int(periods)}


def many_devices(periods):
    """A third as many batteries as PV systems, as on the roofs of IEEE 8500, on a feeder that is small."""
    buses = ["611.3", "646", "652.1", "671", "675", "680"]
    pv = [ems.PV(name=f"pv{k}", bus=buses[k % 6], kw=1 + k / 1e3, available="sun") for k in range(900)]
    storage = [ems.Storage(name=f"ess{k}", bus=buses[k % 6], kva=1, kwh=3, charge_efficiency=0.9) for k in range(300)]
    keys = {"network": "ieee13", "regulators": "fixed", "grid": ems.Grid(price="price"), "pv": pv, "storage": storage}
    return peak_of(keys, periods, len(pv) + len(storage))


def many_nodes(periods):
    return peak_of(keys_of("ieee8500_day"), periods, 8531)


def nodes_in_the_model(periods):
    return peak_of(keys_of("ieee123_day") | {"formulation": "ivr"}, periods, 278)


def long_study(periods):
    keys = keys_of("ieee123_day") | {"generator": [], "storage": [], "pv": [], "limits": {}}
    return peak_of(keys | {"horizon": ems.Horizon(window_hours=240)}, periods, 278)


def ieee123_keys(days):
    """The devices and limits of `ieee123_day`, over days that differ in load, cloud and price."""
    profiles, draw = (
        pd.concat([pd.read_csv(ACCEPTANCE / "day.csv")] * days, ignore_index=True),
        np.random.default_rng(0),
    )
    for column, lowest, highest in (("load", 0.8, 1.0), ("sun", 0.3, 1.0), ("price", 0.7, 1.3)):
        profiles[column] *= draw.uniform(lowest, highest, days).repeat(24)
    return keys_of("ieee123_day") | {"profiles": profiles}


def year():
    keys = ieee123_keys(365) | {"horizon": ems.Horizon(window_hours=48, control_hours=24)}
    return timed(lambda: ems.Study(**keys).solve())[1]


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
