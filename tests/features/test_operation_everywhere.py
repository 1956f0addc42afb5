"""All of an operator's decisions and limits at once, in every formulation."""

import pytest
from small_microgrid import series, small_study

UNIT = {"kva": 700, "kw": 600, "kw_min": 50, "startup_cost": 3, "min_up_hours": 2, "inertia_s": 5}
EVERYTHING = {
    "generator": [
        {"name": "gas", "bus": "middle", "cost_per_kwh": 0.15, "ramp_kw_per_hour": 600, **UNIT},
        {"name": "diesel", "bus": "end", "cost_per_kwh": 0.6, **UNIT},
    ],
    "storage": [{"name": "battery", "bus": "end", "kva": 300, "kwh": 400, "phase_power": "free", "inertia_s": 3}],
    "appliance": [{"name": "kiln", "bus": "middle", "kw": 80, "run_hours": 1}],
    "shiftable": [{"name": "tank", "bus": "end.3", "kw": 30, "daily_kwh": 40}],
    "shedding": [
        {"name": "pump", "loads": ["pump"], "price": 0.12, "on_off": True, "max_daily_kwh": 70},
        {"name": "rest", "price": 0.2, "max_share": 0.1},
    ],
    "grid": {"pf_min": 0.95},
    "limits": {"line_pf_min": 0.9, "pf_lines": ["trunk"], "max_phase_difference_kw": 40}
    | {"max_voltage_unbalance_percent": 0.4},
    "reserve": {"kw": 150},
    "frequency": {"max_rocof_hz_per_s": 2, "max_deviation_hz": 0.8},
}


def solve(tmp_path, formulation):
    return small_study(tmp_path, [0.05, 0.3, 0.1], [0.6, 1.0, 0.8], **EVERYTHING).solve(formulation=formulation)


@pytest.fixture(scope="module")
def sequential(tmp_path_factory):
    return solve(tmp_path_factory.mktemp("sequential"), "sequential")


def test_exact_formulations_agree_and_pass_validation(tmp_path, sequential):
    result = solve(tmp_path, "ivr")
    assert (result.status, sequential.status) == ("optimal", "optimal")
    assert result.cost == pytest.approx(sequential.cost, rel=1e-4)


@pytest.mark.filterwarnings("ignore:The schedule failed validation")  # their own error may break a limit
@pytest.mark.parametrize("formulation", ["linear_iv", "lindist3flow"])
def test_linear_formulations_make_the_same_decisions_within_the_limits(tmp_path, sequential, formulation):
    result = solve(tmp_path, formulation)
    for name in ("gas", "diesel", "kiln"):
        assert series(result, name, "on").tolist() == series(sequential, name, "on").tolist()
    grid_kw, grid_kvar = series(result, "grid"), series(result, "grid", "q_kvar")  # as the model sees them
    assert (abs(grid_kw) <= 2 * 2 * result.frequency.inertia_kws / 60 + 0.01).all()
    assert (abs(grid_kw) >= 0.95 * abs(grid_kw + 1j * grid_kvar) - 0.01).all()


def test_loads_switched_off_whole_keep_the_network_exact_in_ivr(tmp_path):
    study = small_study(tmp_path, [0.1], grid={"max_import_kw": 700}, shedding={"price": 2, "on_off": True})
    result = study.solve(formulation="ivr")
    assert (result.status, result.cost) == ("optimal", pytest.approx(study.solve().cost, rel=1e-6))
