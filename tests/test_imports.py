import subprocess
import sys


def printed_by(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return done.stdout.strip()


def test_a_study_imports_no_library_that_it_does_not_use():
    script = """
import gc, sys, pp_unbalanced_ems as ems
ems.Study("ieee13").solve().summary()
print(gc.isenabled(), *sorted({"scipy.stats", "scipy.spatial", "scipy.optimize", "pyomo.environ"} & set(sys.modules)))
"""
    assert printed_by(script) == "True"


def test_nor_does_the_command(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "pp_unbalanced_ems", "demo", "ieee13", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "scipy.sparse" in imported
    assert not imported & {"scipy.stats", "pandapower", "plotly", "loky"}


def test_pyomo_still_finds_scipy_and_a_collector_that_was_off_stays_off():
    script = """
import gc, pp_unbalanced_ems as ems
gc.disable()
ems.Study
from pyomo.common.dependencies import scipy
print(gc.isenabled(), scipy.stats.norm.cdf(0))
"""
    assert printed_by(script) == "False 0.5"
