import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from small_microgrid import small_study
from small_studies import power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems

BATTERY = {"name": "b", "bus": "end", "kva": 200, "kwh": 400}


@pytest.mark.parametrize("name", ["ieee34_day", "ieee123_day"])
def test_reference_studies_reach_their_known_optima_in_an_independent_replay(shared, tmp_path, name):
    study = shared / "acceptance" / f"{name}.toml"
    ems.Study.from_file(study).solve(formulation="ivr").save(tmp_path)
    replay = subprocess.run([sys.executable, study.parent / "replay.py", study, tmp_path], capture_output=True)
    assert replay.returncode == 0, replay.stdout


@pytest.mark.parametrize(("script", "bus"), [("37Bus/ieee37.dss", "741"), ("123Bus/IEEE123Master.dss", "610")])
def test_unmodified_feeders_are_solved_with_a_device_on_their_ungrounded_part(shared, script, bus):
    generator = ems.Generator(name="g", bus=bus, kva=50, pf_min=1, cost_per_kwh=0.5)
    result = ems.Study(shared / "feeders" / script, regulators="fixed", generator=[generator]).solve(formulation="ivr")
    assert result.status == "optimal"
    assert result.validation.max_voltage_error_pu < 1e-6
    assert result.cost == pytest.approx(result.validation.native_cost, rel=1e-6)
    assert power_of(result, "g") == pytest.approx([50], abs=1e-2)


def test_local_controls_arrive_at_the_planned_taps_in_opendss():
    result = ems.Study("ieee13", loads={"scale": 0.4}, generator=[{"name": "g", "bus": "675", "kva": 500}]).solve(
        formulation="ivr"
    )
    assert result.validation.ok
    assert result.validation.max_voltage_error_pu < 1e-6
    assert result.taps.tap_pu.max() < 1.05  # the published taps, where it starts, are all higher


def test_load_that_crosses_its_voltage_band_follows_its_other_law(tmp_path):
    circuit = two_bus_circuit(ohms=1.5, load_kw=900, extra="edit load.b vminpu=0.95")
    cheap = {"name": "g", "bus": "b", "kva": 700, "cost_per_kwh": 0.1}
    result = study_of(tmp_path, circuit, generator=[cheap]).solve(formulation="ivr")
    assert study_of(tmp_path, circuit).solve().periods.v_min_pu[0] < 0.95 < result.periods.v_min_pu[0]
    assert result.validation.max_voltage_error_pu < 1e-7


def test_constraint_that_is_not_convex_is_kept_beside_a_commitment(tmp_path):
    unit = {"name": "g", "bus": "b", "kva": 100, "kw_min": 10, "cost_per_kwh": 2}
    study = study_of(tmp_path, two_bus_circuit(), generator=[unit])
    model = study.build("ivr")
    block = model.device["g"]
    block.p_kw[0].value = block.q_kvar[0].value = 50
    model.product = pyo.Constraint(expr=block.p_kw[0] * block.q_kvar[0] >= 2400)
    model.lagging = pyo.Constraint(expr=block.q_kvar[0] >= 1)
    result = study.solve(model)
    least_kw = np.sqrt((100**2 - np.sqrt(100**4 - 4 * 2400**2)) / 2)  # where the hyperbola meets the rating
    assert power_of(result, "g") == pytest.approx([least_kw], abs=1e-2)
    assert result.devices.query("device == 'g'").on.tolist() == [1]


def test_battery_does_not_burn_energy_at_a_negative_price(tmp_path):
    lossy = {**BATTERY, "bus": "b", "kwh": 100, "soc_initial": 1, "charge_efficiency": 0.8}
    result = study_of(tmp_path, two_bus_circuit(), {"price": [-1.0]}, storage=[lossy]).solve(formulation="ivr")
    assert power_of(result, "b") == pytest.approx([0], abs=1e-2)


def test_infeasible_limit_is_named_with_the_best_value(tmp_path):
    study = study_of(tmp_path, two_bus_circuit(ohms=1.0, load_kw=900), limits={"v_min_pu": 0.99})
    best = study_of(tmp_path, two_bus_circuit(ohms=1.0, load_kw=900)).solve().periods.v_min_pu[0]
    with pytest.raises(ems.InfeasibleError, match=rf"bus b phase . above 0.99 pu.*the best is {best:.5g}"):
        study.solve(formulation="ivr")


def test_built_model_is_whole_for_the_users_own_solver(tmp_path):
    study = small_study(tmp_path, [0.1, 0.3], generator=[{"name": "g", "bus": "end", "kva": 300, "cost_per_kwh": 0.2}])
    optimum = study.solve(formulation="ivr").validation.native_cost
    model = study.build("ivr")
    pyo.SolverFactory("pounce").solve(model)
    assert pyo.value(model.cost) == pytest.approx(optimum, rel=1e-5)


def test_prices_are_those_of_the_sequential_formulation(tmp_path):
    unit = {"name": "g", "bus": "end", "kva": 500, "cost_per_kwh": 0.5}
    study = small_study(tmp_path, [0.1], generator=[unit], limits={"v_min_pu": 0.98})
    ours, theirs = (study.solve(formulation=name).prices for name in ("ivr", "sequential"))
    assert theirs.p_congestion_per_kwh.abs().max() > 0.01
    assert ours.p_price_per_kwh.to_numpy() == pytest.approx(theirs.p_price_per_kwh.to_numpy(), abs=1e-3)
