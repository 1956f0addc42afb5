import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest
from scipy.optimize import minimize_scalar
from small_studies import BAND, plain_engine, power_of, replayed, study_of, two_bus_circuit, voltages_pu

import pp_unbalanced_ems as ems

ROOT = Path(__file__).parents[2]
DEMOS = Path(ems.__file__).parent / "demos"


def replay_verdict(shared, study, tmp_path):
    ems.Study.from_file(study).solve().save(tmp_path / "run")
    command = [sys.executable, "-B", shared / "acceptance" / "replay.py", study, tmp_path / "run"]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout


@pytest.mark.parametrize("name", ["ieee123_day", "ieee123_15min", "ieee34_day"])
def test_reference_study_reaches_its_known_optimum(shared, tmp_path, name):
    verdict = replay_verdict(shared, shared / "acceptance" / f"{name}.toml", tmp_path)
    assert verdict.startswith(f"{name}: ok") and "from the optimum" in verdict


def test_reference_study_with_negative_prices_keeps_every_limit(shared, tmp_path):
    day = pd.read_csv(shared / "acceptance" / "day.csv")
    day.loc[10:14, "price"] = [-0.01, -0.04, -0.06, -0.03, 0]
    day.to_csv(tmp_path / "day.csv", index=False)
    text = (shared / "acceptance" / "ieee34_day.toml").read_text()
    (tmp_path / "negative.toml").write_text(text.replace("ieee34.dss", (shared / "acceptance/ieee34.dss").as_posix()))
    assert replay_verdict(shared, tmp_path / "negative.toml", tmp_path).startswith("negative: ok")


def import_kw(circuit, kvar):
    engine = plain_engine(f"{circuit}\nnew load.unit bus1=b kv=4.16 kw=0 kvar={-kvar} {BAND}")
    engine.Solution.Solve()
    return -engine.Circuit.TotalPower()[0]


@pytest.mark.parametrize("load_kvar", [-60, 0, 60])
def test_reactive_power_seeks_the_least_losses_and_at_a_negative_price_the_most(tmp_path, load_kvar):
    circuit = two_bus_circuit(ohms=2, extra=f"new load.q bus1=b kv=4.16 kw=0.001 kvar={load_kvar} {BAND}")
    study = study_of(tmp_path, circuit, {"price": [1.0, -1.0]})
    result = study.add(ems.PV(name="pv", bus="b", kw=200, available=0)).solve()
    least = minimize_scalar(lambda kvar: import_kw(circuit, kvar), bounds=(-200, 200)).fun
    most = max(import_kw(circuit, kvar) for kvar in (-200, 200))
    assert result.periods.grid_p_kw.to_numpy() == pytest.approx([least, most], abs=0.002)


def test_line_limit_holds_the_current_at_its_rating(tmp_path):
    circuit = two_bus_circuit(ohms=0.5, load_kw=800)
    study = study_of(tmp_path, circuit, {"price": [0.1]}, limits=ems.Limits(max_loading_percent=80))
    engine = next(replayed(circuit, study.add(ems.Generator(name="dg", bus="b", kva=500, cost_per_kwh=1)).solve()))
    engine.Circuit.SetActiveElement("line.ab")
    assert max(engine.CktElement.CurrentsMagAng()[::2]) == pytest.approx(80, abs=0.001)


def test_overload_is_reported_even_when_it_is_no_limit(tmp_path):
    result = study_of(tmp_path, two_bus_circuit(load_kw=1000)).solve()
    assert (result.status, result.validation.overloads) == ("optimal", ["line.ab"])
    assert result.validation.max_loading_percent == pytest.approx(1000 / 4.16 / 3**0.5, abs=0.01)


def test_load_that_the_network_cannot_carry_alone_is_served_with_a_generator(tmp_path):
    circuit = two_bus_circuit(ohms=2, load_kw=2500).replace("vminpu=0.5", "vminpu=0.01 vlowpu=0.005")
    study = study_of(tmp_path, circuit, {"price": [0.1]}, limits=ems.Limits(v_min_pu=0.9))
    result = study.add(ems.Generator(name="dg", bus="b", kva=3000, cost_per_kwh=1)).solve()
    assert voltages_pu(next(replayed(circuit, result))).min() == pytest.approx(0.9, abs=1e-5)


@pytest.mark.parametrize(("name", "v_min_pu", "v_max_pu"), [("ieee34", 0.95, 1.06), ("ieee123", 0.98, 1.04)])
def test_schedule_keeps_its_limits_when_opendss_replays_it_with_its_controls_on(tmp_path, name, v_min_pu, v_max_pu):
    text = (DEMOS / f"{name}.toml").read_text().replace("day.csv", (DEMOS / "day.csv").as_posix())
    text = text.replace("v_min_pu = 0.95", f"v_min_pu = {v_min_pu}").replace(
        "v_max_pu = 1.05", f"v_max_pu = {v_max_pu}"
    )
    (tmp_path / "study.toml").write_text(text)
    result = ems.Study.from_file(tmp_path / "study.toml").solve()
    script, scale = (ROOT / "networks" / f"{name}.dss").read_text(), pd.read_csv(DEMOS / "day.csv")["load"]

    voltages = pd.concat(voltages_pu(engine) for engine in replayed(script, result, scale))
    voltages = voltages[~voltages.index.str.startswith("610.")]
    assert result.status == "optimal"
    assert v_min_pu - 1e-5 <= voltages.min() and voltages.max() <= v_max_pu + 1e-5
    assert result.uncontrolled.max_violation_pu > 0.004
    assert result.taps.groupby("transformer").tap_pu.nunique().max() > 2


def test_users_constraints_on_a_device_and_on_a_voltage_hold(tmp_path):
    circuit = two_bus_circuit(ohms=2, load_kw=400)
    study = study_of(tmp_path, circuit, {"price": [0.3, 0.1]}).add(
        ems.Generator(name="dg", bus="b", kva=300, cost_per_kwh=0.2)
    )
    model = study.build()
    model.quiet = pyo.Constraint(expr=model.device["dg"].p_kw[0] <= 40)
    model.firm = pyo.Constraint(expr=model.network.voltage_pu["b", "a", 1] >= 0.995)
    result = study.solve(model)
    assert power_of(result, "dg")[0] == pytest.approx(40, abs=0.001)
    assert [voltages_pu(engine)["b.1"] for engine in replayed(circuit, result)][1] == pytest.approx(0.995, abs=2e-6)


def test_convex_term_that_joins_two_devices_is_minimised(tmp_path):
    study = study_of(tmp_path, two_bus_circuit(), {"price": [1.0]})
    model = study.add(*(ems.Generator(name=name, bus="b", kva=300) for name in "gh")).build()
    model.objective.expr += 0.01 * (model.device["g"].p_kw[0] + model.device["h"].p_kw[0]) ** 2
    assert np.sum(study.solve(model).setpoints.p_kw) == pytest.approx(50, abs=0.01)


@pytest.mark.parametrize("body", [lambda p, q: p * q, lambda p, q: pyo.sin(p), lambda p, q: -(p**2)])
def test_constraint_that_is_not_convex_is_refused_by_name(tmp_path, body):
    study = study_of(tmp_path, two_bus_circuit()).add(ems.Generator(name="dg", bus="b", kva=300))
    model = study.build()
    model.odd = pyo.Constraint(expr=body(model.device["dg"].p_kw[0], model.device["dg"].q_kvar[0]) <= 0.5)
    with pytest.raises(ems.InputError, match='cannot take "odd"'):
        study.solve(model)
