"""Situations that a study must take in its stride. The expected values are closed forms, or OpenDSS's."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from small_studies import BAND, plain_engine, power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems

OUTAGE = {"most": [90, 90, 90, 90, 0, 90, 90, 90]}
WINDOWS = ems.Horizon(window_hours=4)


@pytest.mark.parametrize("actual", [None, {}], ids=["rolling", "closed loop"])
@pytest.mark.parametrize(
    ("keys", "given_kw"),
    [
        ({"ramp_kw_per_hour": 30}, [90, 90, 60, 30, 0, 30, 60, 90]),
        ({"ramp_kw_per_hour": 30, "kw_min": 40, "initial_kw": 90}, [90, 90, 70, 40, 0, 40, 70, 90]),
        ({"kw_min": 40, "min_up_hours": 5}, [0, 0, 0, 0, 0, 90, 90, 90]),
    ],
)
def test_a_generator_prepares_for_an_outage_beyond_its_window(tmp_path, keys, given_kw, actual):
    unit = ems.Generator(name="unit", bus="b", kva=90, cost_per_kwh=0.1, p_max_kw="most", **keys)
    study = study_of(tmp_path, two_bus_circuit(), OUTAGE, horizon=WINDOWS, actual=actual, generator=[unit])
    assert power_of(study.solve(), "unit") == pytest.approx(given_kw, abs=1e-2)


@pytest.mark.parametrize("outage", [2, 4])
def test_a_rolling_run_plans_earlier_windows_anew_to_get_out_of_a_dead_end(tmp_path, outage):
    columns = {"price": [0.1] * 6, "outage": np.arange(6) == outage}
    battery = ems.Storage(name="ess", bus="b", kva=120, kwh=200, charge_kw=100 / outage, soc_initial=0)
    keys = {"horizon": {"window_hours": 1}, "island": {"former": "ess", "during": "outage"}, "storage": [battery]}
    for _ in range(2):  # the second time from the checkpoint
        result = study_of(tmp_path, two_bus_circuit(), columns, **keys).solve(checkpoint=tmp_path / "kept")
        assert result.status == "optimal"
        assert power_of(result, "ess") == pytest.approx([*[-100 / outage] * outage, 100, *[0] * (5 - outage)], abs=0.01)


def short_of_supply(tmp_path):
    columns = {"price": [0.1, 0.1, 0.3, 0.1], "most": [500, 500, 20, 500]}
    keys = {"grid": {"price": "price", "max_import_kw": "most"}, "horizon": {"window_hours": 2}}
    battery = ems.Storage(name="ess", bus="b", kva=100, kwh=80, soc_initial=0)
    return study_of(tmp_path, two_bus_circuit(), columns, **keys).add(battery)


def test_a_dead_end_is_left_where_violations_are_allowed_too(tmp_path):
    result = short_of_supply(tmp_path).solve(allow_violations=True)
    assert result.status == "optimal"
    assert power_of(result, "ess")[2] == pytest.approx(80, abs=0.01)


def test_windows_are_not_joined_under_a_users_rule_for_each(tmp_path):
    study = short_of_supply(tmp_path)
    study.extend(lambda model: model.device["ess"].p_kw[0].setub(0))
    with pytest.raises(ems.InfeasibleError) as raised:
        study.solve()
    assert len(raised.value.partial.periods) == 2


def test_a_battery_above_its_band_charges_only_within_it(tmp_path):
    battery = ems.Storage(name="ess", bus="b", kva=20, kwh=100, soc_max=0.8, soc_initial=0.95, soc_final=0.5)
    result = study_of(tmp_path, two_bus_circuit(), {"price": [0.3, 0.1, 0.4, 0.35, 0.33]}, storage=[battery]).solve()
    energy_kwh = result.devices.query("device == 'ess'").energy_kwh
    assert energy_kwh.tolist() == pytest.approx([75, 80, 60, 40, 50], abs=1e-3)
    result = study_of(
        tmp_path, two_bus_circuit(), {"price": [0.5, 0.1]}, storage=[battery.replace(soc_final=None)]
    ).solve()
    assert power_of(result, "ess") == pytest.approx([20, -5], abs=1e-3)


@pytest.mark.parametrize("min_up_hours", [0, 8])
def test_a_night_that_the_clock_shortens_is_used_whole_with_a_warning(tmp_path, min_up_hours):
    (tmp_path / "circuit.dss").write_text(two_bus_circuit())
    times = pd.date_range("2025-03-29 12:00", periods=47, freq="h", tz="Europe/Amsterdam")
    keys = {"kw": 10, "run_hours": 8, "from_hour": 22, "until_hour": 6, "min_up_hours": min_up_hours}
    study = ems.Study(tmp_path / "circuit.dss", pd.DataFrame({"x": 0.0}, times))
    with pytest.warns(ems.EmsWarning, match="only 70 of its 80 kWh.*when the clock goes forward"):
        result = study.add(ems.Appliance(name="heater", bus="b", **keys)).solve()
    assert power_of(result, "heater").sum() == pytest.approx(-150, abs=1e-3)


@pytest.mark.parametrize("formulation", ["sequential", "ivr", "linear_iv"])
def test_an_islands_surplus_is_called_one(tmp_path, formulation):
    unit = ems.Generator(name="unit", bus="b", kva=300, kw_min=130)
    keys = {"island": {"former": "unit"}, "formulation": formulation}
    with pytest.raises(ems.InfeasibleError, match=r"surplus of 30(\.0\d*)? kW.*below 130 kW by its kw_min"):
        study_of(tmp_path, two_bus_circuit(), generator=[unit], **keys).solve()
    pv = ems.PV(name="roof", bus="b", kw=145, available=1, curtailable=False)
    with pytest.raises(ems.InfeasibleError, match=r"surplus of 45(\.0\d*)? kW.*below 0 kW\."):
        study_of(tmp_path, two_bus_circuit(), generator=[unit.replace(kw_min=None)], pv=[pv], **keys).solve()


@pytest.mark.filterwarnings("ignore::pp_unbalanced_ems.EmsWarning")
def test_a_load_behind_an_open_switch_is_not_served(tmp_path):
    extra = "new line.sw bus1=b bus2=c switch=yes\nnew load.dark bus1=c kv=4.16 kw=40 kvar=0"
    circuit = two_bus_circuit(extra=extra) + "open line.sw 1\n"
    keys = {"grid": {"max_import_kw": 75}, "shedding": [{"price": 5, "together": True}]}
    result = study_of(tmp_path, circuit, **keys).solve()
    assert dict(result.shedding[["load", "shed_kw"]].values) == pytest.approx({"load.b": 25, "load.dark": 40}, abs=1e-3)
    figures = result.summary()
    assert [figures[key] for key in ("shed_kwh", "unreached_kwh", "cost")] == pytest.approx([65, 40, 200], abs=1e-2)


def four_wires(neutral_at_source):
    return f"""
new circuit.lv basekv=0.4 bus1=a r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4
new line.ab phases=4 bus1=a.1.2.3.{neutral_at_source} bus2=b.1.2.3.4 length=1 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[0.05|0 0.05|0 0 0.05|0 0 0 0.05] xmatrix=[0.02|0 0.02|0 0 0.02|0 0 0 0.02]
{"new reactor.earth phases=1 bus1=a.4 r=0.01 x=0" if neutral_at_source else ""}
new load.b phases=1 bus1=b.1.4 kv=0.23 kw=15 kvar=0 {BAND}
set voltagebases=[0.4]
calcvoltagebases
"""


THREE_WIRES = two_bus_circuit(0.5, extra=f"new load.single phases=1 bus1=b.1 kv=2.4 kw=150 kvar=0 {BAND}")


@pytest.mark.parametrize("formulation", ["sequential", "ivr", {"name": "linear_iv", "correct": True}], ids=str)
@pytest.mark.parametrize("as_limit", [True, False])
@pytest.mark.parametrize("circuit", [four_wires(0), four_wires(4), THREE_WIRES], ids=["grounded", "earthed", "reduced"])
def test_a_neutral_current_is_kept_in_plain_opendss(tmp_path, circuit, as_limit, formulation):
    limits = {"max_neutral_current_a": {"ab": 40}} if as_limit else {}
    study = study_of(tmp_path, circuit, limits=limits, formulation=formulation)
    has_neutral = "phases=4" in circuit
    study.add(ems.Generator(name="dg", bus="b.1.4" if has_neutral else "b.1", kva=200, pf_min=1, cost_per_kwh=2))
    model = study.build()
    if not as_limit:
        model.neutral = pyo.Constraint(expr=model.network.current_a["line.ab", "n", 0] <= 40)
    result = study.solve(model)
    assert not result.faults
    engine = result.apply(plain_engine(circuit))
    engine.Solution.Solve()
    engine.Circuit.SetActiveElement("line.ab")
    currents_a = np.array(engine.CktElement.Currents()).view(complex)
    assert abs(currents_a[3] if has_neutral else currents_a[:3].sum()) == pytest.approx(
        40, abs=0.3 if isinstance(formulation, dict) else 1e-3
    )
