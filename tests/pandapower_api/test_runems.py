"""`runems` against `runopp`, closed forms, and pandapower's plain power flows."""

import copy
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from pandapower_nets import balanced_street, bundled, native_voltages, street

import pp_unbalanced_ems as ems

pytestmark = pytest.mark.filterwarnings("error::pp_unbalanced_ems.errors.EmsWarning")
BOX = {"controllable": True, "min_q_mvar": -0.01, "max_q_mvar": 0.01}


def case30():
    return bundled("case30")


def case33bw_with_generation():
    net = bundled("case33bw")
    net.bus.loc[1:, "min_vm_pu"] = 0.96
    for bus in (17, 32):
        sgen = pp.create_sgen(net, bus, 0.1, min_p_mw=0, max_p_mw=1.5, **BOX)
        pp.create_poly_cost(net, sgen, "sgen", 21, cp2_eur_per_mw2=3, cq2_eur_per_mvar2=500)
    return net


def street_with_piecewise_costs():
    net = balanced_street()
    net.trafo["shift_degree"], net.line["max_loading_percent"] = 0.0, [15.0, 100.0]
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = -1.0, 1.0, -1.0, 1.0
    pp.create_pwl_cost(net, 0, "ext_grid", [[-1, 0, 100], [0, 1, 200]])
    pp.create_sgen(net, 3, 0, min_p_mw=0, max_p_mw=0.04, **BOX)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 0.01, 50], [0.01, 0.04, 400]])
    pp.create_load(net, 2, 0.01, min_p_mw=0.002, max_p_mw=0.03, **BOX)
    pp.create_poly_cost(net, 1, "load", -300)
    pp.create_storage(net, 2, 0, 1, soc_percent=50, min_p_mw=-0.005, max_p_mw=0.005, **BOX)
    pp.create_poly_cost(net, 0, "storage", -120)
    return net


def street_with_a_gen_that_holds_its_voltage():
    net = street_with_piecewise_costs()
    net.line["max_loading_percent"] = 100.0
    bounds = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": -1, "max_q_mvar": 1}
    pp.create_gen(net, 3, 0.01, vm_pu=1.015, controllable=False, **bounds)
    return net


@pytest.mark.parametrize(
    "build",
    [case30, case33bw_with_generation, street_with_piecewise_costs, street_with_a_gen_that_holds_its_voltage],
)
def test_single_period_costs_what_runopp_finds_and_runpp_shows_it(build):
    net = build()
    result = ems.runems(net)
    reference = copy.deepcopy(net)
    pp.runopp(reference, numba=False, init="pf")
    assert result.status == "optimal"
    assert result.cost == pytest.approx(reference.res_cost, rel=1e-4)
    pp.runpp(result.apply(net), numba=False)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(net.res_ems_bus.vm_a_pu, abs=1e-6)


def trading_street():
    """A battery that should fill from 20 to 100 % at the low price, and return to 20 % at the high one."""
    net = street()
    pp.create_storage(net, 2, 0, 0.01, min_e_mwh=0.001, sn_mva=0.02, soc_percent=20, controllable=True, index=7)
    return net, {"price": [0.1, 0.5]}, {"grid": ems.Grid(price="price")}


def test_battery_trades_and_runpp_3ph_sees_each_period():
    net, profiles, keys = trading_street()
    result = ems.runems(net, profiles, **keys)
    assert net.res_ems_storage.storage.tolist() == [7, 7]
    assert net.res_ems_storage.p_mw.tolist() == pytest.approx([0.008, -0.008], abs=1e-7)
    assert net.res_ems_storage.soc_percent.tolist() == pytest.approx([100, 20], abs=1e-3)
    for period in (0, 1):
        pp.runpp_3ph(result.apply(net, period=period), numba=False)
        supplied_mw = net.res_trafo_3ph.filter(regex="p_._hv_mw").sum(axis=1)[0]
        assert supplied_mw == pytest.approx(net.res_ems_period.p_grid_mw[period], abs=1e-6)
    assert ems.runems(net, profiles, **keys).cost == pytest.approx(result.cost)


def test_result_tables_survive_json_and_are_all_that_runems_changes():
    net, _, keys = trading_street()
    before = copy.deepcopy(net)
    prices = pd.DataFrame({"price": [0.1, 0.5]}, pd.date_range("2025-06-01", periods=2, freq="h", tz="UTC"))
    ems.runems(net, prices, devices=[ems.PV(name="roof", bus="end.1", kw=3, available=1)], **keys)
    loaded, added = pp.from_json_string(pp.to_json(net)), net.keys() - before.keys()
    assert added == {f"res_ems_{name}" for name in ("period", "bus", "storage", "grid", "device", "line", "trafo")}
    for table in added:
        pd.testing.assert_frame_equal(loaded[table], net[table], check_index_type=False)
    assert pp.toolbox.nets_equal(net, before, name_selection=list(before))
    ems.runems(net)
    assert "res_ems_device" not in net


def test_const_controls_and_frames_give_the_same_study_and_cap_a_controllable_sgen():
    sun_mw, load_mw = pd.DataFrame({"roof": [0.0, 0.02, 0.3]}), pd.DataFrame({0: [0.01, 0.02, 0.01]})
    net = balanced_street()
    net.bus["max_vm_pu"] = 1.05
    pp.create_sgen(net, 3, 0, controllable=True, name="roof")
    by_frames = ems.runems(net, {("sgen", "p_mw"): sun_mw, "load.p_mw": load_mw}, step_minutes=60)
    ConstControl(net, "sgen", "p_mw", 0, "roof", DFData(sun_mw / 2), scale_factor=2)
    ConstControl(net, "load", "p_mw", [0], [0], DFData(load_mw))
    result = ems.runems(net, step_minutes=60)
    assert result.cost == pytest.approx(by_frames.cost)
    assert net.res_ems_sgen.p_mw[:2].tolist() == pytest.approx([0, 0.02], abs=1e-7)
    assert abs(native_voltages(result.apply(net, period=2), three_phase=False)).max() == pytest.approx(1.05, abs=1e-6)
    assert net.load.p_mw[0] == 0.01


LOAD_MW = pd.DataFrame({0: [0.01, 0.02]})


@pytest.mark.parametrize(
    "profiles",
    [
        {"load.p_mw": LOAD_MW[0]},
        {("load", "p_mw"): LOAD_MW.to_numpy()},
        {("load", "p_mw"): DFData(LOAD_MW), ("gen", "p_mw"): pd.DataFrame()},
        pd.concat({("load", "p_mw"): LOAD_MW}, axis=1),
        pd.concat({"load.p_mw": LOAD_MW}, axis=1),
    ],
)
def test_profiles_of_elements_come_in_many_shapes(profiles):
    net = balanced_street()
    assert ems.runems(net, profiles, step_minutes=60).apply(net, period=1).load.p_mw[0] == 0.02


def test_columns_that_nothing_uses_are_reported():
    with pytest.warns(ems.EmsWarning, match="Nothing uses the named columns"):
        ems.runems(balanced_street(), LOAD_MW, step_minutes=60)


def test_start_and_end_pick_from_the_dated_profiles_of_elements():
    net, load_mw = balanced_street(), pd.DataFrame({0: [0.01, 0.02, 0.03]}, pd.date_range("2025", periods=3, freq="h"))
    result = ems.runems(net, {"load.p_mw": load_mw}, start="2025-01-01 01:00", end="2025-01-01 02:00")
    assert len(result.periods) == 1
    assert result.apply(net).load.p_mw[0] == 0.02


def test_price_profile_of_a_poly_cost_and_dated_profiles_set_the_periods():
    net, _, _ = trading_street()
    pp.create_poly_cost(net, 0, "ext_grid", 1)
    prices = pd.DataFrame({0: [100, 500]}, pd.date_range("2025-06-01", periods=2, freq="30min"))
    result = ems.runems(net, {"poly_cost": {"cp1_eur_per_mw": prices}})
    assert net.res_ems_storage.p_mw.tolist() == pytest.approx([0.016, -0.016], abs=1e-7)
    assert result.cost == pytest.approx(net.res_ems_period.p_grid_mw @ [100, 500] / 2)


def test_study_amends_a_battery_of_the_net():
    net, profiles, keys = trading_street()
    ems.runems(net, profiles, storage=[ems.Storage(name="storage.7", charge_efficiency=0.8)], **keys)
    assert net.res_ems_storage.p_mw.tolist() == pytest.approx([0.010, -0.008], abs=1e-7)


def test_fused_and_dead_buses_are_in_the_tables_and_a_device_keeps_its_bus():
    net = street()
    pp.create_switch(net, 3, pp.create_bus(net, 0.4, index=40, name="annex"), "b")
    pp.create_bus(net, 0.4, index=9)
    result = ems.runems(net, devices=[ems.PV(name="roof", bus="annex.2", kw=5, available=1)])
    assert result.setpoints[["bus", "phase"]].to_numpy().tolist() == [["40", "b"]]
    pp.runpp_3ph(result.apply(net), numba=False)
    assert net.res_ems_bus.bus.tolist() == net.bus.index.tolist()
    assert net.res_ems_bus.vm_b_pu.to_numpy() == pytest.approx(net.res_bus_3ph.vm_b_pu, abs=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        ({("load", "p_mw"): pd.DataFrame({5: [1.0]})}, "net.load has no index or unique name 5"),
        ({("load", "p_mw"): pd.DataFrame({0: [0.01, np.nan]})}, "load 0 has no finite value at step 1"),
        ({("load", "p_mw"): [0.01]}, "must be a DataFrame"),
        ({"load": LOAD_MW}, 'does not say what varies. Write, say, "load.p_mw"'),
        ({("load", "bus"): pd.DataFrame({0: [1]})}, "load.bus cannot vary"),
        ({("lod", "p_mw"): pd.DataFrame({0: [1]})}, 'Did you mean "load"'),
        ({"load.p_mw": pd.DataFrame({0: [0.01]}), "price": [1, 2]}, "have 1 time steps, but the study has 2"),
        ({"load.p_mw": pd.DataFrame({0: [0.01]}), "load.q_mvar": pd.DataFrame({0: [0, 0]})}, "has 2 time steps"),
    ],
)
def test_bad_profiles_are_refused(profiles, message):
    with pytest.raises(ems.InputError, match=message):
        ems.runems(balanced_street(), profiles)


@pytest.mark.parametrize(
    ("create", "message"),
    [
        (lambda net: pp.create_storage(net, 2, 0, 1, soc_percent=9, controllable=True), "storage 0: .*or sn_mva"),
        (lambda net: pp.create_storage(net, 2, 0, 1, 0, 1, 150, controllable=True), "storage 0: soc_percent must"),
        (lambda net: pp.create_load(net, 2, 0.01, controllable=True), "load 1: .*needs min_p_mw"),
        (lambda net: pp.create_sgen(net, 2, 0, min_p_mw=2, max_p_mw=1, **BOX), "sgen 0: min_p_mw is above max_p_mw"),
        (lambda net: pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1, 5], [2, 3, 6]]), "pwl_cost 0: points must"),
        (lambda net: pp.create_poly_cost(net, 0, "ext_grid", 1, cp2_eur_per_mw2=-1), "must not be negative"),
    ],
)
def test_incomplete_or_contradictory_conventions_are_refused(create, message):
    net = balanced_street()
    create(net)
    with pytest.raises(ems.InputError, match=message):
        ems.runems(net)
    assert not any(key.startswith("res_ems") for key in net)


def test_opendss_run_does_not_import_pandapower():
    script = "import sys, pp_unbalanced_ems as ems; ems.Study('ieee13').solve(); sys.exit('pandapower' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
