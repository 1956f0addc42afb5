"""Giraldo et al. (2021): the linear model's errors against N and Θ on 25 buses, and against unbalance on IEEE 123.

Ratings, prices and limits are the paper's. It gives no profiles: those are made up. The 25-bus system's loads are a
language model's recollection of the literature, and are not checked against a source.
With "all" on the command line, every variant of the model is run at every unbalance.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pp_unbalanced_ems as ems

HERE = Path(__file__).resolve().parent
UNIT = {"pf_min": 0.9, "cost_per_kwh": 0.04}
PAPER_BY_PLANES = {12: (1.7619, 517.03), 24: (0.5272, 525.96), 32: (0.4547, 529.91), 64: (0.4547, 529.95)}
PAPER_BY_RANGE = {1: (0.0280, 0.9500), 5: (0.0688, 0.9505), 10: (0.2866, 0.9524)}


def study_of(network, edits, load, limits, generators):
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder) / "edited.dss"
        script.write_text("\n".join([f'redirect "{network}"', *edits]))
        keys = {"grid": ems.Grid(price=0.03), "loads": ems.Loads(scale="load"), "regulators": "fixed"}
        return ems.Study(
            script, pd.DataFrame({"load": load}), step_minutes=60, limits=limits, generator=generators, **keys
        )


def bus25(limits):
    units = [
        ems.Generator(name=bus, bus=bus, kva=780, kw=700, ramp_kw_per_hour=350, **UNIT) for bus in ("13", "19", "25")
    ]
    edits = ["batchedit line..* normamps=530"]
    return study_of(HERE.parent / "networks" / "bus25.dss", edits, [0.6, 0.8, 1.0, 1.1, 0.9], limits, units)


def ieee123(unbalance=1.0):
    """Without regulators and capacitors, and with the single-phase loads on phase a scaled."""
    network, edits = HERE / "networks" / "ieee123_neutral.dss", ["batchedit line..* normamps=500"]
    edits.append("batchedit capacitor..* enabled=no")
    for line in (HERE.parent / "networks" / "ieee123.dss").read_text().splitlines():
        if line.startswith("new load.") and (name := line.split()[1]).endswith("a") and "conn=wye" in line:
            keys = dict(word.split("=") for word in line.split() if "=" in word)
            edits.append(f"edit {name} kw={unbalance * float(keys['kw'])} kvar={unbalance * float(keys['kvar'])}")
    hours = np.arange(24)
    load = 0.45 + 0.55 * np.exp(-((hours - 19) ** 2) / 10) + 0.2 * np.exp(-((hours - 9) ** 2) / 12)
    units = [ems.Generator(name=bus, bus=bus, kva=1670, kw=1500, kw_min=150, **UNIT) for bus in ("250", "300", "450")]
    return study_of(network, edits, load, ems.Limits(v_min_pu=0.9, v_max_pu=1.1, max_loading_percent=100), units)


def linear(study, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ems.EmsWarning)  # a limit that the model's error breaks shows in the tables
        return study.solve(formulation={"name": "linear_iv", **options})


def errors_percent(result, optimum):
    """In voltage, current and cost."""
    voltage = 100 * result.validation.max_voltage_error_pu / result.periods.v_min_pu.min()
    return voltage, result.validation.max_current_error_percent, 100 * abs(result.cost / optimum - 1)


def main(everything=False):
    print("25 buses, current limits only\n   N  error % (paper)   largest A (paper)     cost")
    study = bus25(ems.Limits(max_loading_percent=100))
    for planes, (error, amps) in PAPER_BY_PLANES.items():
        result = linear(study, planes=planes, passes=3)
        found = result.validation.max_current_error_percent, 5.3 * result.validation.max_loading_percent
        print(f"{planes:4}  {found[0]:.4f} ({error:.4f})   {found[1]:.2f} ({amps:.2f})     {result.cost:.2f}")

    print("\n25 buses, voltage limits only\n   Θ  error % (paper)   lowest pu (paper)     cost")
    study = bus25(ems.Limits(v_min_pu=0.95, v_max_pu=1.05))
    for degrees, (error, lowest) in PAPER_BY_RANGE.items():
        result = linear(study, range_degrees=degrees, rotation="nominal", passes=3)
        found = errors_percent(result, result.cost)[0], result.periods.v_min_pu.min()
        print(f"{degrees:4}  {found[0]:.4f} ({error:.4f})   {found[1]:.4f} ({lowest:.4f})     {result.cost:.2f}")

    print("\nIEEE 123, N = 32; the paper has 0.018, 0.83 and 0.12 % at an unbalance of 1")
    print("unbalance  rotation     Θ  passes  voltage %  current %  cost %")
    for unbalance, wider in ((1.0, 3), (1.3, 4), (1.5, 4.5), (1.65, 5)):
        study, runs = ieee123(unbalance), [("nominal", 2, 4)]
        optimum = study.solve().cost
        runs += [("estimate", 2, 4), ("nominal", 2, 1)] if unbalance == 1 or everything else []
        runs += [("nominal", wider, 4)] if everything else []
        for rotation, degrees, passes in runs:
            result = linear(study, rotation=rotation, range_degrees=degrees, passes=passes)
            errors = "{:9.4f}  {:9.2f}  {:6.3f}".format(*errors_percent(result, optimum))
            print(f"{unbalance:9}  {rotation:8}  {degrees:4}  {passes:6}  {errors}")


if __name__ == "__main__":
    main(everything=sys.argv[1:] == ["all"])
