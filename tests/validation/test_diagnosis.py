import re

import pyomo.core as pyo
import pytest
from small_studies import plain_engine, study_of, two_bus_circuit, voltages_pu

import pp_unbalanced_ems as ems

DAY = {"price": [0.1] * 4, "load": [0.2, 1, 1, 0.2]}


def study(tmp_path, *devices, **keys):
    return study_of(tmp_path, two_bus_circuit(2, 800), DAY, loads=ems.Loads(scale="load"), **keys).add(*devices)


def reason(study):
    with pytest.raises(ems.InfeasibleError) as caught:
        study.solve()
    return str(caught.value)


def lowest_pu(extra=""):
    engine = plain_engine(two_bus_circuit(2, 800, extra))
    engine.Solution.Solve()
    return voltages_pu(engine).min()


def test_tight_voltage_band_names_the_bus_the_hours_and_the_best_voltage(tmp_path):
    unit = ems.Generator(name="dg", bus="b", kva=100, pf_min=1)
    message = reason(study(tmp_path, unit, limits=ems.Limits(v_min_pu=0.95)))
    assert re.match(r"No dispatch keeps bus b phase . above 0.95 pu from 01:00 to 03:00", message)
    best, without = (float(number) for number in re.findall(r"(?:best is|control, at) ([\d.]+) pu", message))
    assert best == pytest.approx(lowest_pu("new generator.g bus1=b kv=4.16 kw=100 kvar=0 vminpu=0.5"), abs=1e-5)
    assert without == pytest.approx(lowest_pu(), abs=1e-5)
    assert "already broken without any control" in message


@pytest.mark.parametrize("key", ["max_import_kw", "kva"])
def test_small_grid_connection_is_named_with_its_hours(tmp_path, key):
    unit = ems.Storage(name="ess", bus="b", kva=100, kwh=400)
    message = reason(study(tmp_path, unit, grid=ems.Grid(**{key: 500}), limits=ems.Limits(v_min_pu=0.8)))
    assert message.startswith(f"No dispatch keeps grid within {key} = 500 from 01:00 to 03:00")
    assert "already broken" in message and "bus b" not in message and "ess" not in message


def test_unreachable_final_charge_names_the_battery_and_what_it_can_reach(tmp_path):
    message = reason(study(tmp_path, ems.Storage(name="ess", bus="b", kva=50, kwh=1000, soc_final=0.9)))
    assert 'storage "ess"' in message and "soc_final = 0.9" in message and "the best is 0.7," in message


def test_final_charge_that_the_grid_limit_puts_out_of_reach_names_both(tmp_path):
    unit = ems.Storage(name="ess", bus="b", kva=2000, kwh=4000, soc_initial=0, soc_final=1)
    message = reason(study(tmp_path, unit, grid=ems.Grid(max_import_kw=1000)))
    assert "max_import_kw" in message and "Without any control it holds" in message and "soc_final" in message


def test_users_constraint_is_named(tmp_path):
    infeasible = study(tmp_path, ems.Generator(name="dg", bus="b", kva=100))
    infeasible.extend(lambda m: m.add_component("must_run", pyo.Constraint(expr=m.device["dg"].p_kw[1] >= 130)))
    assert reason(infeasible) == 'No dispatch meets the constraint "must_run"; the best misses it by 30.'


def test_least_violating_schedule_is_given_on_request_and_marked(tmp_path):
    unit = ems.Generator(name="dg", bus="b", kva=100, pf_min=1, cost_per_kwh=5)
    result = study(tmp_path, unit, limits=ems.Limits(v_min_pu=0.95)).solve(allow_violations=True)
    best_pu = lowest_pu("new generator.g bus1=b kv=4.16 kw=100 kvar=0 vminpu=0.5")
    assert result.status == "infeasible" and not result.validation.ok
    assert result.validation.max_violation_pu == pytest.approx(0.95 - best_pu, abs=1e-5)


def test_power_flow_that_diverges_names_its_period(tmp_path):
    circuit = two_bus_circuit(2, 800).replace("vminpu=0.5", "vminpu=0 vlowpu=0")
    with pytest.raises(ems.SolveError, match="diverges at 01:00"):
        study_of(tmp_path, circuit, {"load": [1, 9]}, loads=ems.Loads(scale="load")).solve()
