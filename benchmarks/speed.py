"""Prints the table of docs/performance.md. Name some rows, such as `day year`, to measure only those.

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


def paired(measure):
    """For work of under a second: of five turns, each with a baseline run of its own, the one with the median ratio."""
    turns = [(run_baseline(), measure()) for _ in range(5)]
    ratios = sorted(((other / figures[0], figures) for other, figures in turns), key=lambda turn: turn[0])
    return *ratios[2], f"B/{ratios[2][0]:.1f} (B/{ratios[0][0]:.1f} to B/{ratios[-1][0]:.1f}; {ratios[2][1][0]:.2f} s)"


def replayed(name, repeats):
    with tempfile.TemporaryDirectory() as out:
        figures = work("acceptance", name, out, repeats)
        ok = python(ACCEPTANCE / "replay.py", ACCEPTANCE / f"{name}.toml", out, check=False).returncode == 0
    return figures["seconds"], figures["peak_mb"], ok, f"`replay.py` {'ok' if ok else 'FAILS'}"


def day():
    ratio, (_, mb, ok, verdict), shown = paired(lambda: replayed("ieee123_day", 5))
    yield "`ieee123_day`", "B/10, 500 MB", f"{shown}, {mb:.0f} MB, {verdict}", ok and ratio >= 10 and mb < 500


def quarter_hours():
    (seconds, _, ok, verdict), other = replayed("ieee123_15min", 3), baseline("ieee123_15min")
    measured = f"{other / seconds:.1f} times ({seconds:.2f} s against {other:.1f} s), {verdict}"
    yield "`ieee123_15min`", "15 times as fast as its baseline", measured, ok and other >= 15 * seconds


def ieee8500():
    seconds, mb, ok, verdict = replayed("ieee8500_day", 1)
    measured = f"{seconds / baseline():.1f} B ({seconds:.0f} s), {mb:.0f} MB, {verdict}"
    yield "`ieee8500_day`", "6 B, 2 GB", measured, ok and seconds <= 6 * baseline() and mb <= 2000


def year():
    run = work("year")
    ratio, ok = run["seconds"] / baseline(), (run["status"], run["periods"]) == ("optimal", 8760)
    measured = (
        f"{ratio:.1f} B ({run['seconds']:.0f} s), {run['peak_mb']:.0f} MB, {run['periods']} hours {run['status']}"
    )
    yield (
        "IEEE 123, a year, 48-hour windows, 24-hour control",
        "40 B, 1 GB",
        measured,
        ok and ratio <= 40 and run["peak_mb"] <= 1000,
    )


def closed_loop():
    ratio, _, shown = paired(lambda: [work("closed_loop")["seconds"]])
    yield "A warm 24-hour window in the closed loop", "B/30", shown, ratio >= 30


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


ROWS = [day, quarter_hours, ieee8500, year, closed_loop, scaling, distopf, runopp, help_imports]

if __name__ == "__main__":
    names = {row.__name__: row for row in ROWS}
    if unknown := set(sys.argv[1:]) - set(names):
        sys.exit(f"There is no row {', '.join(unknown)}. Choose from: {', '.join(names)}.")
    print(f"B = {baseline():.1f} s\n\n| Work | Target | Measured | Met |\n|---|---|---|---|")
    for name in sys.argv[1:] or names:
        for *cells, met in names[name]():
            print(f"| {' | '.join(cells)} | {'yes' if met else 'NO'} |", flush=True)
