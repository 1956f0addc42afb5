"""Prints the second table of docs/performance.md. Name some rows, such as `runopp`, to measure only those.

It needs the reference folder (PP_EMS_SHARED) for the studies, the plain NLP that is the baseline, and `replay.py`.
"""

import json
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from workloads import ACCEPTANCE

HERE = Path(__file__).parent
HEAVY = {"pyomo", "highspy", "clarabel", "dss", "opendssdirect", "pandapower", "plotly", "matplotlib", "numpy"}


def python(*arguments, check=True):
    return subprocess.run([sys.executable, "-B", *map(str, arguments)], check=check, capture_output=True, text=True)


def work(*arguments):
    return json.loads(python(HERE / "workloads.py", *arguments).stdout.splitlines()[-1])


def run_baseline(name="ieee123_day"):
    with tempfile.TemporaryDirectory() as out:
        printed = python(ACCEPTANCE / "baseline_nlp.py", ACCEPTANCE / f"{name}.toml", out).stdout
    return json.loads(printed.splitlines()[-1])["seconds"]


baseline = cache(run_baseline)


def replayed(name, repeats):
    with tempfile.TemporaryDirectory() as out:
        figures = work("acceptance", name, out, repeats)
        ok = python(ACCEPTANCE / "replay.py", ACCEPTANCE / f"{name}.toml", out, check=False).returncode == 0
    return figures["seconds"], figures["peak_mb"], ok, f"`replay.py` {'ok' if ok else 'FAILS'}"


def quarter_hours():
    (seconds, _, ok, verdict), other = replayed("ieee123_15min", 3), baseline("ieee123_15min")
    measured = f"{other / seconds:.1f} times ({seconds:.2f} s against {other:.1f} s), {verdict}"
    yield "`ieee123_15min`", "15 times as fast as its baseline", measured, ok and other >= 15 * seconds


def scaling():
    for title, kind, size in (("periods, 24 to 240", "periods", 1), ("nodes, 303 to 3003", "nodes", 50)):
        small, large = work(kind, size), work(kind, 10 * size)
        time, memory = (large[key] / small[key] for key in ("seconds", "peak_mb"))
        measured = f"{time:.1f} times the time, {memory:.1f} times the memory"
        met = time <= 15 and memory <= 10 and small["status"] == large["status"] == "optimal"
        yield f"Ten times the {title}", "15 times the time, 10 times the memory", measured, met


def distopf():
    run = json.loads(python(HERE / "against_distopf.py").stdout)
    ratio = run["distopf_seconds"] / run["seconds"]
    measured = (
        f"{ratio:.1f} times ({run['seconds']:.2f} s against {run['distopf_seconds']:.2f} s); "
        f"{run['error_pu']:.0e} pu from OpenDSS, against its {run['distopf_error_pu']:.4f} pu"
    )
    yield (
        "distopf 1.0.2, LinDistFlow, its IEEE 123 battery case",
        "4 times as fast",
        measured,
        ratio >= 4 and run["status"] == "optimal",
    )


def runopp():
    for net, run in json.loads(python(HERE / "runopp.py").stdout).items():
        measured = f"{run['speedup']:.1f} times, cost {run['cost_difference_percent']:+.5f} %"
        met = run["speedup"] >= 5 and run["status"] == "optimal" and round(run["cost_difference_percent"], 4) <= 0
        yield f"`runopp` for each hour of a day, `{net}`", "5 times as fast, at no higher cost", measured, met


def help_imports():
    lines = python("-X", "importtime", "-m", "pp_unbalanced_ems", "--help").stderr.splitlines()
    heavy = HEAVY & {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    yield "`pp-ems --help`", "no solver, simulator or plotting library", ", ".join(sorted(heavy)) or "none", not heavy


def print_table(rows):
    names = {row.__name__: row for row in rows}
    if unknown := set(sys.argv[1:]) - set(names):
        sys.exit(f"There is no row {', '.join(unknown)}. Choose from: {', '.join(names)}.")
    print(f"B = {baseline():.1f} s\n\n| Work | Target | Measured | Met |\n|---|---|---|---|")
    for name in sys.argv[1:] or names:
        for *cells, met in names[name]():
            print(f"| {' | '.join(cells)} | {'yes' if met else 'NO'} |", flush=True)


if __name__ == "__main__":
    print_table([quarter_hours, scaling, distopf, runopp, help_imports])
