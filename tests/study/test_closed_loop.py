import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from pandapower_nets import balanced_street
from small_studies import plain_engine, power_of, replayed, study_of, two_bus_circuit, voltages_pu
from typer.testing import CliRunner

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.cli import app

IEEE13 = Path(__file__).parents[2] / "networks" / "ieee13.dss"
FORECAST = {"price": [0.1, 0.3, 0.1, 0.4], "load": [0.5, 0.8, 0.6, 0.7], "sun": [0.0, 0.5, 0.5, 0.1]}
ACTUAL = {"price": [0.2, 0.3, 0.1, 0.5], "load": [0.6, 0.7, 0.9, 0.7], "sun": [0.1, 0.2, 0.8, 0.1]}
BATTERY = ems.Storage(name="ess", bus="b", kva=50, kwh=100, charge_efficiency=0.9, discharge_efficiency=0.9)


def small(tmp_path, ohms=1e-4, forecast=FORECAST, **keys):
    return study_of(tmp_path, two_bus_circuit(ohms), forecast, loads=ems.Loads(scale="load"), **keys)


def turning_out(columns=ACTUAL):
    return ems.Actual(profiles=pd.DataFrame(columns))


def test_perfect_forecasts_realise_the_optimum(tmp_path):
    optimum = small(tmp_path, 1.0).add(BATTERY).solve()
    result = small(tmp_path, 1.0, actual=ems.Actual()).add(BATTERY).solve()
    assert result.status == "realised"
    assert result.cost == pytest.approx(optimum.cost, rel=1e-5)
    assert result.planned_cost == pytest.approx(result.cost, rel=1e-6)
    assert result.steps.period.tolist() == [0, 1, 2, 3]


def test_asking_for_nodal_prices_says_how_to_get_them(tmp_path):
    with pytest.raises(ems.InputError, match="without actual"):
        small(tmp_path, actual=ems.Actual()).solve().save(tmp_path / "run", prices=True)
    assert not (tmp_path / "run").exists()


def test_realised_cost_is_that_of_the_actual_prices_loads_and_sun(tmp_path):
    study = small(tmp_path, actual=turning_out(), horizon=ems.Horizon(window_hours=3, control_hours=2))
    result = study.add(BATTERY, ems.PV(name="pv", bus="b", kw=40, kva=60, available="sun")).solve()
    assert power_of(result, "pv") == pytest.approx(40 * np.array(ACTUAL["sun"]), abs=1e-3)
    imported_kw = 100 * np.array(ACTUAL["load"]) - power_of(result, "pv") - power_of(result, "ess")
    assert result.cost == pytest.approx(imported_kw @ ACTUAL["price"], rel=1e-4)
    assert result.planned_cost < result.cost - 10


def test_a_generator_that_keeps_its_setpoint_is_charged_the_actual_price_of_its_fuel(tmp_path):
    unit = ems.Generator(name="dg", bus="b", kva=40, cost_per_kwh="fuel")
    columns = {"price": [0.5, 0.5], "fuel": [0.1, 0.1]}
    loop = study_of(tmp_path, two_bus_circuit(load_kw=100), columns, step_minutes=60, generator=[unit]).closed_loop()
    assert loop.step().cost == pytest.approx(60 * 0.5 + 40 * 0.1, rel=1e-4)
    assert loop.step(actual={"fuel": [0.3]}).cost == pytest.approx(60 * 0.5 + 40 * 0.3, rel=1e-4)


def test_local_controls_react_to_the_actual_load_as_in_plain_opendss():
    keys = {"grid": ems.Grid(price="price"), "loads": ems.Loads(scale="load"), "actual": turning_out()}
    study = ems.Study(IEEE13, pd.DataFrame(FORECAST), horizon=ems.Horizon(window_hours=2, control_hours=1), **keys)
    result = study.add(ems.Storage(name="ess", bus="675", kva=300, kwh=600)).solve()
    imported_kw = [-engine.Circuit.TotalPower()[0] for engine in replayed(IEEE13.read_text(), result, ACTUAL["load"])]
    assert result.status == "realised"
    assert result.cost == pytest.approx(np.dot(imported_kw, ACTUAL["price"]), rel=1e-6)


def test_voltage_that_the_forecast_missed_is_reported(tmp_path):
    heavy = {"load": [0.5, 3.0, 0.6, 0.7]}
    result = small(tmp_path, 5.0, actual=turning_out(heavy), limits=ems.Limits(v_min_pu=0.95)).solve()
    lowest_pu = voltages_pu(plain_engine(two_bus_circuit(5.0, 300) + "\nsolve")).min()
    assert result.status == "violated"
    assert result.violations[["period", "kind"]].to_numpy().tolist() == [[1, "voltage"]]
    assert result.violations.excess[0] == pytest.approx(0.95 - lowest_pu, abs=1e-4)


def test_former_battery_is_drained_by_the_actual_load_and_the_next_plan_knows(tmp_path):
    study = small(tmp_path, actual=turning_out(), island=ems.Island(former="ess", periods=[2]))
    loop = study.add(ems.Storage(name="ess", bus="b", kva=150, kwh=200, discharge_efficiency=0.9)).closed_loop()
    energies = [(loop.step(), loop.state["ess"]["energy_kwh"])[1] for _ in range(3)]
    assert energies[1] - energies[2] == pytest.approx(90 / 0.9, abs=0.01)


def test_outage_that_nobody_planned_for_overdraws_the_former(tmp_path):
    forecast, island = {**FORECAST, "outage": [0] * 4}, ems.Island(former="ess", during="outage")
    study = small(tmp_path, forecast=forecast, actual=turning_out({"outage": [0, 1, 0, 0]}), island=island)
    result = study.add(BATTERY).solve()
    assert result.periods.grid_p_kw[1] == pytest.approx(0, abs=1e-4)
    assert result.violations.query("kind == 'former'").excess.tolist() == pytest.approx([30], abs=0.01)
    assert result.status == "violated"


def test_final_charge_that_events_put_out_of_reach_is_reported_and_does_not_stop_the_loop(tmp_path):
    loop = small(tmp_path).add(BATTERY.replace(soc_final=0.9)).closed_loop()
    for measured in (None, None, None, {"ess": {"energy_kwh": 10}}):
        step = loop.step(measured=measured)
    assert step.violations.query("kind == 'soc_final'").excess.tolist() == pytest.approx([90 - 10 - 45], abs=0.01)
    assert loop.result().status == "violated"


def test_shed_load_is_priced_at_what_it_would_actually_have_drawn(tmp_path):
    result = small(tmp_path, actual=turning_out()).add(ems.Shedding(price=0.35, max_share=0.5)).solve()
    assert result.devices.query("device == 'shedding'").cost.tolist() == pytest.approx([0, 0, 0, 0.35 * 35], abs=1e-4)


def test_own_loop_brings_forecasts_actual_values_and_measurements(tmp_path):
    loop = small(tmp_path).add(BATTERY).closed_loop()
    step = loop.step(forecast={"price": [0.9]}, actual={"load": 1.0}, measured={"ess": {"energy_kwh": 100}})
    assert step.setpoints.p_kw.sum() == pytest.approx(50, abs=1e-2)  # it had meant to charge
    assert step.cost == pytest.approx(0.9 * 50, abs=1e-2)
    assert loop.state["ess"]["energy_kwh"] == pytest.approx(100 - 50 / 0.9, abs=1e-2)
    step = loop.step()
    engine = step.apply(plain_engine(two_bus_circuit()))
    engine.Solution.Solve()
    assert list(step.periods) == step.setpoints.period.unique().tolist() == [1]
    assert -0.3 * engine.Circuit.TotalPower()[0] == pytest.approx(step.cost, abs=1e-3)
    assert loop.run().cost == pytest.approx(loop.result().validation.native_cost, abs=1e-4)


def test_saved_loop_goes_on_as_if_it_had_never_stopped(tmp_path):
    def study():
        unit = ems.Generator(name="dg", bus="b", kva=60, kw_min=20, cost_per_kwh=0.25, min_up_hours=2)
        return small(tmp_path, 1.0, actual=ems.Actual(load_p=(0.8, 1.2), seed=3)).add(BATTERY, unit)

    loop = study().closed_loop()
    loop.step()
    loop.step(forecast={"price": [0.6, 0.05]})
    loop.save(tmp_path / "state.json")
    resumed = study().closed_loop(tmp_path / "state.json")
    assert (resumed.period, resumed.state) == (2, loop.state)
    whole, other = loop.run(), resumed.run()
    assert other.cost == pytest.approx(whole.cost, rel=1e-5)
    assert other.devices.query("device == 'dg'").on.tolist() == [0, 1, 1, 1]


def test_state_of_another_study_or_version_is_refused_and_no_other_file_is_overwritten(tmp_path):
    loop, path = small(tmp_path).add(BATTERY).closed_loop(), tmp_path / "state.json"
    loop.step()
    loop.save(path)
    with pytest.raises(ems.InputError, match="differs in its devices"):
        small(tmp_path).closed_loop(path)
    with pytest.raises(ems.InputError, match="is no saved closed loop"):
        loop.save(tmp_path / "circuit.dss")
    state = json.loads(path.read_text())
    for change, message in (({"format_version": 2}, "format_version 2"), ({"steps": [{}]}, "damaged")):
        path.write_text(json.dumps(state | change))
        with pytest.raises(ems.InputError, match=message):
            small(tmp_path).add(BATTERY).closed_loop(path)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"forecast": {"prize": [1]}}, "no profile column"),
        ({"actual": {"load": [np.nan]}}, "finite numbers"),
        ({"forecast": [1, 2]}, "DataFrame or a mapping"),
        ({"measured": {"bess": {}}}, "no device"),
        ({"measured": {"ess": {"soc": 0.5}}}, "energy_kwh"),
        ({"forecast": {"price": [9]}, "measured": {"ess": {"energy_kwh": 101}}}, "from 0 to 100"),
    ],
)
def test_bad_step_changes_nothing(tmp_path, keys, message):
    loop = small(tmp_path).add(BATTERY).closed_loop()
    with pytest.raises(ems.InputError, match=message):
        loop.step(**keys)
    assert (loop.period, loop.step().cost) == (0, pytest.approx(0.1 * 100, abs=0.01))


def test_pandapower_series_stay_in_step_with_the_loop():
    net = balanced_street()
    ConstControl(
        net, "load", "p_mw", [0], profile_name=["p"], data_source=DFData(pd.DataFrame({"p": [0.01, 0.03, 0.02]}))
    )
    prices, actual = pd.DataFrame({"price": [1.0, 1.0, 1.0]}), turning_out({"price": [1.0, 2.0, 3.0]})
    result = ems.Study(net, prices, grid=ems.Grid(price="price"), actual=actual).solve()
    expected = []
    for price, mw in zip([1, 2, 3], [0.01, 0.03, 0.02], strict=True):
        net.load.loc[0, "p_mw"] = mw
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        expected.append(1000 * price * net.res_ext_grid.p_mw.sum())
    assert result.steps.cost.tolist() == pytest.approx(expected, rel=1e-5)


def test_study_file_with_actual_profiles_runs_in_closed_loop(tmp_path):
    (tmp_path / "circuit.dss").write_text(two_bus_circuit())
    pd.DataFrame(FORECAST).to_csv(tmp_path / "forecast.csv", index=False)
    pd.DataFrame(ACTUAL).to_csv(tmp_path / "actual.csv", index=False)
    keys = 'network = "circuit.dss"\nprofiles = "forecast.csv"\ngrid.price = "price"\nloads.scale = "load"\n'
    (tmp_path / "study.toml").write_text(keys + 'actual.profiles = "actual.csv"\n')
    outcome = CliRunner().invoke(app, ["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "run")])
    assert outcome.exit_code == 0, outcome.output
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["cost"] == pytest.approx(100 * np.dot(ACTUAL["load"], ACTUAL["price"]), rel=1e-5)
    assert summary["planned_cost"] == pytest.approx(100 * np.dot(FORECAST["load"], FORECAST["price"]), rel=1e-5)
    assert len(pd.read_csv(tmp_path / "run" / "steps.csv")) == 4
