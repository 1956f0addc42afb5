"""Prints the first table of docs/performance.md. Name some rows, such as `roofs_all year`, to measure only those.

It needs the reference folder (PP_EMS_SHARED) for the studies, the plain NLP that is the baseline, and `replay.py`.
"""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from speed import baseline, print_table, python, run_baseline, work
from workloads import ACCEPTANCE

import pp_unbalanced_ems as ems

TURNS = 5  # of work that takes a second or so, each beside a baseline run of its own


def first_solve(name, variant="plain"):
    """The figures of one run, with `replay.py`'s verdict if it can read the study."""
    with tempfile.TemporaryDirectory() as out:
        run = work("first_solve", name, variant, out)
        run["replays"] = None
        if variant == "plain" and run["status"] == "optimal":
            run["replays"] = (
                python(ACCEPTANCE / "replay.py", ACCEPTANCE / f"{name}.toml", out, check=False).returncode == 0
            )
    return run


def described(run):
    verdict = {None: "", True: ", `replay.py` ok", False: ", `replay.py` FAILS"}[run["replays"]]
    return f"{run['peak_mb']:.0f} MB, {run['status']}, cost {run['cost']:.2f}{verdict}"


def row(title, target, run, most_b, holds=True, remark=""):
    ratio = run["seconds"] / baseline()
    measured = f"{ratio:.2f} B ({run['seconds']:.1f} s), {described(run)}{remark}"
    return title, target, measured, ratio <= most_b and holds and run["replays"] is not False


def optimal(run):
    return run["status"] == "optimal"


def paired(measure):
    """The median of seconds over B in several turns, its range, and the last turn's figures."""
    ratios = []
    for _ in range(TURNS):
        figures = measure()
        ratios.append(figures["seconds"] / run_baseline())
    return statistics.median(ratios), min(ratios), max(ratios), figures


def roofs_all():
    run = first_solve("roofs_all")
    yield row("`roofs_all`", "6 B, 2 GB", run, 6, optimal(run) and run["peak_mb"] <= 2000)


def roofs_quarter():
    run = first_solve("roofs_quarter")
    yield row("`roofs_quarter`", "3 B", run, 3, optimal(run))


def roofs_two_hours():
    run = first_solve("roofs_two_hours")
    yield row("`roofs_two_hours`", "1.5 B", run, 1.5, optimal(run))


def roofs_too_few():
    run = first_solve("roofs_too_few")
    answered = run["status"] in ("optimal", "infeasible")
    yield row(
        "`roofs_too_few`", "an answer in 6 B", run, 6, answered, f", {run['violation_pu']:.4f} pu beyond its limit"
    )


def roofs_local():
    run = first_solve("roofs_all", "local")
    yield row("`roofs_all` under the feeder's own controls", "20 B, validated", run, 20, run["validated"])


def ieee8500():
    fixed, chosen = first_solve("ieee8500_day"), first_solve("ieee8500_day", "optimize")
    yield row("`ieee8500_day`", "2 B", fixed, 2, optimal(fixed))
    no_dearer = chosen["validated"] and chosen["cost"] <= fixed["cost"]
    yield row("`ieee8500_day` with chosen taps", "20 B, no dearer", chosen, 20, no_dearer)


def day():
    ratio, least, most, run = paired(lambda: first_solve("ieee123_day"))
    measured = f"B/{1 / ratio:.1f} (B/{1 / most:.1f} to B/{1 / least:.1f}), {described(run)}"
    yield "`ieee123_day`", "B/15", measured, ratio <= 1 / 15 and run["replays"]


def closed_loop():
    ratio, least, most, _ = paired(lambda: work("closed_loop"))
    measured = f"B/{1 / ratio:.1f} (B/{1 / most:.1f} to B/{1 / least:.1f})"
    yield "A warm 24-hour window in the closed loop", "B/50", measured, ratio <= 1 / 50


def year():
    run = work("year") | {"replays": None}
    yield row("A year of IEEE 123", "20 B", run, 20, optimal(run) and run["periods"] == 8760)


def power_factor():
    run = first_solve("ieee123_day", "power_factor")
    is_close = run["validated"] and run["mip_gap"] <= 1e-3
    yield row("IEEE 123 with a two-way `grid.pf_min`", "0.1 % in 5 B", run, 5, is_close, f", gap {run['mip_gap']:.0e}")


def demo():
    def whole_process(**environment):
        started = time.perf_counter()
        command = [sys.executable, "-m", "pp_unbalanced_ems", "demo"]
        subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
        return {"seconds": time.perf_counter() - started}

    whole_process()
    ratio, least, most, _ = paired(whole_process)
    yield "`pp-ems demo`, the whole process", "0.4 B", f"{ratio:.2f} B ({least:.2f} to {most:.2f})", ratio <= 0.4
    # pip leaves the bytecode behind, so only the kernels' cache is empty after an install.
    with tempfile.TemporaryDirectory() as empty:
        ratio = whole_process(NUMBA_CACHE_DIR=empty)["seconds"] / baseline()
    yield "The same, with nothing compiled", "1.5 B", f"{ratio:.2f} B", ratio <= 1.5


ROWS = [roofs_all, roofs_quarter, roofs_two_hours, roofs_too_few, roofs_local, ieee8500]
ROWS += [day, closed_loop, year, power_factor, demo]

if __name__ == "__main__":
    compileall.compile_dir(Path(ems.__file__).parent, quiet=1)  # as pip does
    work("compile_kernels")
    print_table(ROWS)
