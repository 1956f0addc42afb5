"""A user's constraint on a network quantity, while regulators answer every move of the devices."""

import itertools
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from simulators.opendss.plain_opendss import plain

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.solvers.nearest import following
from pp_unbalanced_ems.solvers.program import Program

IEEE13 = Path(__file__).parents[2] / "networks" / "ieee13.dss"
DAY = pd.DataFrame({"price": [0.06, 0.09, 0.24, 0.11], "load": [0.5, 0.7, 1.0, 0.8]})
KVA = 500


def voltage_611_pu(engine):
    engine.Circuit.SetActiveBus("611")
    return engine.Bus.puVmagAngle()[0]


@pytest.fixture(scope="module")
def highest_pu():
    """The most that OpenDSS gives bus 611 at the peak, over the battery's circle, with its own regulators acting."""
    battery = "new generator.ess bus1=671 kv=4.16 kw=0 kvar=0 vminpu=0.8"
    found = []
    with plain(f'redirect "{IEEE13}"', battery, "set tolerance=1e-9 maxiterations=100") as engine:
        for share, degrees in itertools.product((0.8, 0.9, 1.0), range(0, 91, 3)):
            engine.Text.Commands("generator.ess.kw=0 kvar=0\nset loadmult=0.7\nsolve")
            kw = share * KVA * math.cos(math.radians(degrees))
            kvar = share * KVA * math.sin(math.radians(degrees))
            engine.Text.Commands(f"generator.ess.kw={kw} kvar={kvar}\nset loadmult=1\nsolve")
            found.append(voltage_611_pu(engine))
    return max(found)


def solve_with_floor(floor_pu):
    study = ems.Study("ieee13", DAY, grid=ems.Grid(price="price"), loads=ems.Loads(scale="load"))
    study.add(ems.Storage(name="ess", bus="671", kva=KVA, kwh=2 * KVA))
    model = study.build()
    model.firm = pyo.Constraint(expr=model.network.voltage_pu["611", "c", 2] >= floor_pu)
    return study.solve(model)


def test_a_voltage_that_the_regulators_allow_is_reached(highest_pu):
    floor_pu = highest_pu - 5e-4
    result = solve_with_floor(floor_pu)
    assert result.status == "optimal"
    assert result.validation.ok
    engine = result.apply("ieee13", period=2)
    engine.Text.Command("set tolerance=1e-9 maxiterations=100")
    engine.Solution.Solve()
    assert voltage_611_pu(engine) >= floor_pu - 1e-5


@pytest.mark.parametrize("beyond_pu", [0.002, 0.006])
def test_a_voltage_that_the_regulators_take_away_again_is_missed_by_the_least(highest_pu, beyond_pu):
    with pytest.raises(ems.InfeasibleError, match="firm") as raised:
        solve_with_floor(highest_pu + beyond_pu)
    missed_pu = float(re.search(r"misses it by (\d\.\d+)", str(raised.value))[1])
    assert missed_pu == pytest.approx(beyond_pu, abs=3e-4)


@pytest.mark.parametrize(("import_kw", "peak_kw", "missed_kw"), [(40, 45, 0), (70, 75, 0), (110, 100, 15)])
def test_a_peak_follows_the_import_that_other_taps_give(import_kw, peak_kw, missed_kw):
    """The variables are a held power of 5, the import, and a peak of at most 100 above their sum."""
    program = Program(
        cost=np.array([-1.0, 0.0, 1.0]),
        curvature=np.zeros(3),
        offset=0.0,
        lower=np.array([0, -np.inf, 0]),
        upper=np.array([10, np.inf, 100]),
        integer=np.zeros(3, dtype=bool),
        scale=np.full(3, 100.0),
        centre=np.zeros(3),
        rows=sp.csr_array([[1.0, 1.0, -1.0]]),
        row_lower=np.array([-np.inf]),
        row_upper=np.zeros(1),
        cone_squares=sp.csr_array((0, 3)),
        cone_rows=sp.csr_array((0, 3)),
        cone_upper=np.zeros(0),
        cost_scale=100.0,
    )
    x, missed = following(program, np.array([5.0, import_kw, 55.0]), np.array([0]), np.array([1]), np.array([1e3]))
    assert x == pytest.approx([5, import_kw, peak_kw], abs=1e-4)
    assert missed == pytest.approx([missed_kw], abs=1e-4)
