"""What happens to a plan in the plant. The feeder is lossless, so every expected value is a closed form."""

import time

import numpy as np
import pyomo.environ as pyo
import pytest
from small_studies import power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.validation import observing

SEEN = {"columns": {"x": "seen"}}


def loop_of(tmp_path, columns, *devices, actual=SEEN, **keys):
    return study_of(tmp_path, two_bus_circuit(), columns, actual=actual, **keys).add(*devices).closed_loop()


def row_of(result, device, column):
    return result.devices[result.devices.device == device][column].tolist()


@pytest.mark.parametrize(("key", "planned", "seen", "given"), [("p_max_kw", 99, 30, 30), ("p_min_kw", 0, 70, 70)])
def test_a_generator_is_held_within_its_actual_bounds_and_priced_there(tmp_path, key, planned, seen, given):
    curves = {"cost_curve": {"constant": 2, "linear": 0.1}, "co2_curve": {"linear": 0.2}}
    keys = {"kva": 90, "cost_per_kwh": 0.4 if seen < planned else 2, "co2_kg_per_kwh": 0.5, "ramp_kw_per_hour": 500}
    unit = ems.Generator(name="dg", bus="b", **keys, **curves, **{key: "x"})
    loop = loop_of(tmp_path, {"x": [planned], "seen": [seen]}, unit, grid={"co2_kg_per_kwh": 0.3}, step_minutes=30)
    result = loop.run()
    assert result.setpoints.p_kw.tolist() == pytest.approx([given / 3] * 3, abs=1e-3)
    assert row_of(result, "dg", "cost") == pytest.approx([(2 + given * (0.1 + unit.cost_per_kwh)) / 2], abs=1e-3)
    assert row_of(result, "dg", "co2_kg") == pytest.approx([given * 0.7 / 2], abs=1e-3)
    assert row_of(result, "grid", "co2_kg") == pytest.approx([(100 - given) * 0.3 / 2], abs=1e-3)
    assert loop.state["dg"]["p_kw"] == pytest.approx(given, abs=1e-3)


@pytest.mark.parametrize(("key", "seen", "price"), [("q_max_kvar", 12, -1), ("q_min_kvar", -12, 1)])
def test_reactive_power_is_held_within_its_bounds_too(tmp_path, key, seen, price):
    unit = ems.Statcom(name="svc", bus="b", kva=50, reactive_cost_curve={"linear": price}, **{key: "x"})
    result = loop_of(tmp_path, {"x": [9.0 * seen], "seen": [seen]}, unit).run()
    assert power_of(result, "svc", "q_kvar") == pytest.approx([seen], abs=1e-3)
    assert row_of(result, "svc", "cost") == pytest.approx([-12], abs=1e-3)


def test_a_unit_that_is_off_ignores_its_bounds_and_its_constant_cost(tmp_path):
    unit = ems.Generator(name="dg", bus="b", kva=90, kw_min=10, cost_curve={"constant": 99}, p_min_kw="x")
    result = loop_of(tmp_path, {"x": [20.0], "seen": [40]}, unit).run()
    assert [*row_of(result, "dg", "p_kw"), *row_of(result, "dg", "cost")] == pytest.approx([0, 0], abs=1e-3)


def test_free_phases_share_a_cut_as_they_shared_the_setpoint(tmp_path):
    unit = ems.Generator(name="dg", bus="b", kva=150, cost_per_kwh=0.1, phase_power="free", p_max_kw="x")
    study = study_of(tmp_path, two_bus_circuit(), {"x": [60.0], "seen": [30]}, actual=SEEN).add(unit)

    @study.extend
    def unequal(model):
        for k, kw in enumerate((30, 20, 10)):
            model.device["dg"].phase_p_kw[k, 0].fix(kw)
            model.device["dg"].phase_q_kvar[k, 0].fix(k)

    setpoints = study.solve().setpoints
    assert setpoints.p_kw.tolist() == pytest.approx([15, 10, 5], abs=1e-3)
    assert setpoints.q_kvar.tolist() == pytest.approx([0, 1, 2], abs=1e-3)


def test_pv_gives_what_there_is_unless_it_is_curtailed(tmp_path):
    columns = {"x": [0.5] * 4, "seen": [0.8, 0.2, 0.8, 0.1], "most": [999, 999, 30, 30]}
    pv = ems.PV(name="pv", bus="b", kw=100, available="x", p_max_kw="most", pf_min=1, curtailment_cost_per_kwh=0.5)
    result = loop_of(tmp_path, columns, pv).run()
    assert power_of(result, "pv") == pytest.approx([80, 20, 30, 10], abs=1e-3)
    assert row_of(result, "pv", "cost") == pytest.approx([0, 0, 25, 0], abs=1e-3)


def test_a_battery_stops_when_it_is_empty_or_full(tmp_path):
    columns = {"price": [0.2, 0.5, 0.2, 0.1], "x": [-99.0] * 4, "seen": [8, -99, -99, -99], "y": [99.0] * 4}
    columns["forced"] = [99, 99, -10, 99]
    keys = {"kva": 99, "kwh": 50, "soc_initial": 1, "charge_efficiency": 0.5, "discharge_efficiency": 0.8}
    battery = ems.Storage(name="ess", bus="b", p_min_kw="x", p_max_kw="y", **{**keys, "kva": 100})
    actual = {"columns": {"x": "seen", "y": "forced"}}
    result = loop_of(tmp_path, columns, battery, actual=actual, horizon={"window_hours": 4}).run()
    assert power_of(result, "ess") == pytest.approx([8, 32, -10, -90], abs=0.02)
    assert row_of(result, "ess", "energy_kwh") == pytest.approx([40, 0, 5, 50], abs=0.02)
    assert result.status == "realised"


def test_the_peak_that_really_happened_is_free_from_then_on(tmp_path):
    columns = {"price": [0.1, 0.1, 0.2], "x": [1.0, 1, 1], "seen": [1.3, 1, 1]}
    battery = ems.Storage(name="ess", bus="b", kva=50, kwh=100, soc_initial=0)
    keys = {"loads": {"scale": "x"}, "objective": {"peak_import": 10}}
    assert power_of(loop_of(tmp_path, columns, battery, **keys).run(), "ess") == pytest.approx([0, -30, 30], abs=1e-2)


def test_the_peak_is_that_of_all_periods_of_a_step(tmp_path):
    columns = {"price": [0.1, 0.1, 0.1, 0.2], "x": [1.0] * 4, "seen": [1.3, 1, 1, 1]}
    battery = ems.Storage(name="ess", bus="b", kva=50, kwh=100, soc_initial=0)
    keys = {"loads": {"scale": "x"}, "objective": {"peak_import": 10}, "horizon": {"window_hours": 2}}
    result = loop_of(tmp_path, columns, battery, **keys).run()
    assert power_of(result, "ess") == pytest.approx([0, 0, -30, 30], abs=1e-2)


def test_a_days_shedding_counts_as_it_really_was(tmp_path):
    columns = {"price": [9.0, 8], "x": [0.2, 1.0], "seen": [0.3, 1.0]}
    loop = loop_of(tmp_path, columns, ems.Shedding(price=2, max_daily_kwh=50), loads={"scale": "x"})
    assert loop.run().shedding.shed_kw.tolist() == pytest.approx([30, 20], abs=1e-3)


def test_every_kind_of_limit_is_a_violation_in_its_own_period_and_a_fault(tmp_path):
    columns = {"x": [0.5, 0.5, 0.5], "seen": [0.5, 0.5, 1.0]}
    keys = {
        "loads": {"scale": "x"},
        "grid": {"max_import_kw": 70},
        "reserve": {"load_share": 0.5},
        "microgrid": {"name": "site", "bus": "b", "max_import_kw": 80},
        "limits": {"max_loading_percent": 10},
        "horizon": {"window_hours": 1},
    }
    result = loop_of(
        tmp_path, columns, ems.Generator(name="dg", bus="b", kva=35, cost_per_kwh=2, pf_min=1), **keys
    ).run()
    found = {row.kind: row.excess for row in result.violations.itertuples()}
    loading_percent = 100 / np.sqrt(3) / 4.16 - 10
    assert found == pytest.approx({"loading": loading_percent, "exchange": 30, "coupling": 20, "reserve": 15}, abs=1e-2)
    assert result.violations.period.tolist() == [2] * 4
    assert len(result.faults) == 4 and all("02:00" in fault for fault in result.faults)


def test_a_former_is_held_to_its_range_of_power(tmp_path):
    unit = ems.Generator(name="dg", bus="b", kva=200, kw=80, cost_per_kwh=0.5)
    result = loop_of(tmp_path, {"x": [0.5], "seen": [1.0]}, unit, loads={"scale": "x"}, island={"former": "dg"}).run()
    assert result.violations.values.tolist() == [[0, "former", 'generator "dg"', pytest.approx(20, abs=1e-2), "kVA"]]
    assert result.cost == pytest.approx(50, abs=1e-2)


def test_a_former_as_forecast_is_priced_at_what_the_simulator_has_it_give(tmp_path):
    unit = ems.Generator(name="dg", bus="a", kva=200, cost_per_kwh=0.5)
    keys = {"island": {"former": "dg"}, "formulation": "lindist3flow", "generator": [unit]}
    result = study_of(tmp_path, two_bus_circuit(ohms=5), actual={}, **keys).solve()
    assert result.planned_cost == pytest.approx(50, abs=1e-2)  # it knows no losses
    assert result.cost == pytest.approx(0.5 * (100 + result.losses_kwh), abs=1e-2) and result.losses_kwh > 2


def test_a_target_is_required_in_the_first_step_unless_a_measurement_has_moved_it(tmp_path):
    battery = ems.Storage(name="ess", bus="b", kva=10, kwh=100, soc_initial=0.1, soc_final=0.9)
    for allow_violations in (False, True):
        loop = study_of(tmp_path, two_bus_circuit(), storage=[battery]).closed_loop(allow_violations=allow_violations)
        with pytest.raises(ems.InfeasibleError, match="soc_final"):
            loop.step()
        step = loop.step(measured={"ess": {"energy_kwh": 50}})
        assert step.violations[["kind", "excess"]].values.tolist() == [["soc_final", pytest.approx(30, abs=1e-2)]]


def test_a_made_up_error_reaches_pv_that_has_no_profile(tmp_path):
    pv = ems.PV(name="pv", bus="b", kw=80, available=1, pf_min=1)
    result = loop_of(tmp_path, {"x": [1.0]}, pv, actual={"renewables": 0.5}).run()
    assert power_of(result, "pv") == pytest.approx([40], abs=1e-3)


def test_an_outage_that_nobody_planned_for_is_in_the_models_power_flow_too(tmp_path):
    unit = ems.Generator(name="dg", bus="b", kva=200, cost_per_kwh=2, pf_min=1)
    keys = {"island": {"former": "dg", "during": "x", "open": "line.ab"}, "generator": [unit], "actual": SEEN}
    result = study_of(tmp_path, two_bus_circuit(ohms=5), {"x": [0], "seen": [1]}, **keys).solve()
    assert result.validation.max_voltage_error_pu < 1e-6
    assert result.losses_kwh == pytest.approx(0, abs=1e-6)


def test_an_outage_that_was_planned_for_may_not_come(tmp_path):
    unit = ems.Generator(name="dg", bus="b", kva=200, cost_per_kwh=2, pf_min=1)
    keys = {"island": {"former": "dg", "during": "x", "open": "line.ab"}, "generator": [unit], "actual": SEEN}
    result = study_of(tmp_path, two_bus_circuit(), {"x": [1, 1], "seen": [0, 0]}, **keys).solve()
    assert power_of(result, "dg") == pytest.approx([100, 100], abs=1e-2)
    assert result.status == "realised"


class Tank(ems.Device):
    """Takes up to 10 kW while it may, and is to hold 20 kWh in the end."""

    def build(self, block, window, state):
        for t in window.periods:
            block.p_kw[t].bounds = (-10 * window.series("x")[t], 0)
            block.q_kvar[t].fix(0)
        if not window.lenient:
            block.filled = pyo.Constraint(expr=state.get("kwh", 0) - sum(block.p_kw.values()) >= 20)

    def state_after(self, block, window, state, periods):
        return {"kwh": state.get("kwh", 0) - sum(block.p_kw[t].value for t in range(periods))}


def test_a_target_that_was_only_aimed_at_is_still_reported(tmp_path):
    loop = loop_of(tmp_path, {"x": [1.0, 1.0], "seen": [0.4, 1.0]}, Tank(name="tank", bus="b"))
    violations = loop.run().violations
    assert violations[["period", "kind", "excess"]].values.tolist() == [[1, "filled", pytest.approx(16, abs=1e-3)]]


def test_a_target_within_reach_stays_required(tmp_path):
    loop = loop_of(tmp_path, {"x": [1.0, 1.0], "seen": [1.0, 1.0]}, Tank(name="tank", bus="b"))
    assert power_of(loop.run(), "tank") == pytest.approx([-10, -10], abs=1e-3)


@pytest.mark.filterwarnings("error::pp_unbalanced_ems.EmsWarning")
@pytest.mark.parametrize("state_values", [1, 10**6])
def test_a_step_that_is_watched_in_parts_finds_its_violations_in_their_periods(tmp_path, monkeypatch, state_values):
    monkeypatch.setattr(observing, "_STATE_VALUES", state_values)
    columns = {"x": [0.5] * 6, "seen": [0.5, 0.6, 0.5, 0.5, 0.4, 1.0]}
    keys = {"loads": {"scale": "x"}, "limits": {"max_loading_percent": 10}, "horizon": {"window_hours": 3}}
    result = loop_of(tmp_path, columns, **keys).run()
    assert result.violations.period.tolist() == [5]
    assert result.periods.grid_p_kw.tolist() == pytest.approx([50, 60, 50, 50, 40, 100], abs=1e-2)


def test_a_neutral_current_is_judged_from_the_phases_angles(tmp_path):
    extra = "new load.one bus1=b.1 phases=1 kv=2.4018 kw=24 kvar=0"
    keys = {"loads": {"scale": "x"}, "limits": {"max_neutral_current_a": 6}, "actual": SEEN}
    result = study_of(tmp_path, two_bus_circuit(extra=extra), {"x": [0.5], "seen": [1.0]}, **keys).solve()
    assert result.violations.excess.tolist() == pytest.approx([100 * (24 / 2.4018 / 6 - 1)], abs=0.01)


def test_a_step_knows_its_own_periods_and_its_time(tmp_path):
    battery = ems.Storage(name="ess", bus="b", kva=10, kwh=100)
    loop = loop_of(tmp_path, {"x": [1.0] * 9, "seen": [1.0] * 9}, battery, horizon={"window_hours": 3})
    started = time.perf_counter()
    steps = [loop.step() for _ in range(3)]
    result = loop.result()
    assert 0 < sum(step.seconds for step in steps) < result.summary()["seconds"] < time.perf_counter() - started
    setpoints = steps[2].setpoints
    assert (setpoints.period.tolist(), setpoints.index.tolist()) == ([6] * 3 + [7] * 3 + [8] * 3, list(range(9)))
    assert list(setpoints) == ["period", "device", "bus", "phase", "p_kw", "q_kvar"]
    engine = steps[2].apply(tmp_path / "circuit.dss", 7)
    engine.Solution.Solve()
    assert -engine.Circuit.TotalPower()[0] == pytest.approx(result.periods.grid_p_kw[7], abs=0.01)
    for period in (5, 9, 6.5):
        with pytest.raises(ems.InputError, match="period must be from 6 to 8"):
            steps[2].apply(tmp_path / "circuit.dss", period)


def test_scenarios_have_no_closed_loop(tmp_path):
    with pytest.raises(ems.InputError, match="A study with scenarios"):
        study_of(tmp_path, two_bus_circuit(), scenario=[{"name": "a"}, {"name": "b"}]).closed_loop()
