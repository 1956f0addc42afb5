import pandas as pd
import pytest
from small_studies import study_of, two_bus_circuit

import pp_unbalanced_ems as ems

pytestmark = pytest.mark.filterwarnings("ignore:The schedule failed validation")

ONE_PASS = {"name": "linear_iv", "passes": 1}


def ieee13(grid_keys=None, **keys):
    day = pd.DataFrame({"price": [0.06, 0.09, 0.24, 0.11], "load": [0.5, 0.7, 1.0, 0.8]})
    grid = ems.Grid(price="price", **grid_keys or {})
    study = ems.Study("ieee13", day, step_minutes=60, grid=grid, loads={"scale": "load"}, regulators="fixed", **keys)
    return study.add(ems.Storage(name="ess", bus="671", kva=2000, kwh=6000))


def test_default_passes_come_within_a_thousandth_of_the_simulator_and_one_pass_does_not():
    assert ieee13().solve(formulation="linear_iv").validation.max_voltage_error_pu < 1e-3
    assert ieee13().solve(formulation=ONE_PASS).validation.max_voltage_error_pu > 3e-3


@pytest.mark.parametrize("keys", [{"limits": {"v_min_pu": 0.95}}, {"grid_keys": {"p_max_kw": 2900}}])
def test_default_passes_keep_a_binding_limit_in_the_simulator(keys):
    study = ieee13(**keys)
    assert not study.solve(formulation=ONE_PASS).validation.ok
    result = study.solve(formulation="linear_iv")
    assert result.validation.ok
    assert result.validation.native_cost == pytest.approx(study.solve().cost, rel=5e-3)


def test_default_passes_keep_an_upper_voltage_limit_that_the_fit_reads_too_low(tmp_path):
    unit = {"name": "g", "bus": "b", "kva": 3000, "pf_min": 1}
    study = study_of(tmp_path, two_bus_circuit(ohms=0.5), {"price": [0.1]}, generator=[unit], limits={"v_max_pu": 1.03})
    result = study.solve(formulation="linear_iv")
    assert result.validation.ok
    assert result.periods.v_max_pu[0] == pytest.approx(1.03, abs=1e-3)


def test_passes_that_cannot_reach_their_aim_say_so():
    with pytest.warns(ems.EmsWarning, match="still more than 0.001 pu from the power flow"):
        ieee13().solve(formulation={"name": "linear_iv", "rotation": "nominal", "range_degrees": 0.1})
