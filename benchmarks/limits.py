"""How long a solve takes against its time limit, and how long after Ctrl-C its process is gone.

Each is the first solve of a new process. Arguments pick cases by name. Needs PP_EMS_SHARED and a POSIX system.
"""

import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

from commitment import COMMITMENT, PRICED, keys_of, reference

import pp_unbalanced_ems as ems

MOST_OVERRUN = 1.2
MOST_DELAY_S = 2.0
MICROGRIDS = Path(__file__).parents[1] / "examples" / "microgrids.toml"


def day(name="ieee123_day", **changes):
    return keys_of(reference() / f"{name}.toml") | changes


def with_integers(**changes):
    """Committed generators, and taps and capacitors with a price, to a gap that is out of reach."""
    keys = day(regulators="optimize", taps=PRICED["taps"], capacitors={"switched": True, **PRICED["capacitors"]})
    generators = [generator | COMMITMENT for generator in keys["generator"]]
    return keys | {"generator": generators, "solver": {"mip_gap": 0}} | changes


def with_scenarios(**changes):
    keys = day(scenario={"name": "drawn", "load_p": (0.9, 1.0), "draws": 6})
    return keys | {"generator": [generator | COMMITMENT for generator in keys["generator"]]} | changes


# The time limit in seconds, which is also when Ctrl-C comes, and the study's keys.
CASES = {
    "sequential": (5, lambda: day("ieee8500_day")),
    "sequential_roofs": (5, lambda: day("roofs_all")),
    "sequential_integers": (5, with_integers),
    "ivr": (5, lambda: day(formulation="ivr")),
    "ivr_building": (5, lambda: day("ieee8500_day", formulation="ivr")),
    "ivr_guided": (5, lambda: day("ieee123_15min", formulation="ivr", regulators="local", limits={})),
    "linear_iv": (5, lambda: day("ieee8500_day", formulation="linear_iv")),
    "linear_iv_integers": (5, lambda: with_integers(formulation="linear_iv")),
    "lindist3flow": (5, lambda: day("ieee8500_day", formulation="lindist3flow")),
    "lindist3flow_integers": (5, lambda: with_integers(formulation="lindist3flow")),
    "named_highs": (8, lambda: with_integers(formulation="linear_iv", solver={"name": "highs", "mip_gap": 0})),
    "named_pounce": (5, lambda: day(solver={"name": "pounce"})),
    "scenarios": (10, with_scenarios),
    "scenarios_on_workers": (10, with_scenarios),
    "knee": (5, lambda: day(knee={"objectives": ["cost", "losses"], "points": 21})),
    "admm": (5, lambda: keys_of(MICROGRIDS) | {"coordination": "admm"}),
}


def solve(name, limited):
    """A child's side. It prints a line when the solve starts, and another when that has ended."""
    limit_s, make_keys = CASES[name]
    keys = make_keys()
    solver = keys.get("solver", {}) | ({"time_limit_s": limit_s} if limited else {})
    warnings.simplefilter("ignore", ems.EmsWarning)
    study = ems.Study(**keys | {"solver": solver})
    print(flush=True)
    started = time.perf_counter()
    try:
        outcome = study.solve(workers=2 if name.endswith("workers") else 1).status
    except (ems.SolveError, KeyboardInterrupt) as error:
        outcome = type(error).__name__
    print(time.perf_counter() - started, outcome, flush=True)


def start(name, mode):
    command = [sys.executable, __file__, mode, name]
    child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True)
    child.stdout.readline()
    return child


def against_the_limit(name):
    printed, complaints = start(name, "--limited").communicate()
    if not printed:
        raise SystemExit(complaints)
    seconds, outcome = printed.strip().split(maxsplit=1)
    return float(seconds) / CASES[name][0], outcome


def after_ctrl_c(name):
    """The seconds until the process and all that share its pipes have ended, and what it had to say."""
    child = start(name, "--unlimited")
    time.sleep(CASES[name][0])
    if child.poll() is not None:
        return 0.0, "had finished"
    os.killpg(child.pid, signal.SIGINT)  # as a terminal does
    sent = time.perf_counter()
    printed, complaints = child.communicate()
    return time.perf_counter() - sent, " ".join([*printed.split()[1:], *complaints.strip().splitlines()[-1:]])


def main():
    held = True
    print(f"{'case':24}{'limit':>6}{'took':>8}  {'outcome':20}{'Ctrl-C':>7}")
    for name in sys.argv[1:] or CASES:
        (share, outcome), (delay_s, ending) = against_the_limit(name), after_ctrl_c(name)
        print(f"{name:24}{CASES[name][0]:4} s{share:8.0%}  {outcome:20}{delay_s:5.2f} s  {ending}", flush=True)
        held &= share <= MOST_OVERRUN and delay_s <= MOST_DELAY_S
    return 0 if held else 1


if __name__ == "__main__":
    if sys.argv[1:2] in (["--limited"], ["--unlimited"]):
        solve(sys.argv[2], sys.argv[1] == "--limited")
    else:
        sys.exit(main())
