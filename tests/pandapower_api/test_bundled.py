"""pandapower's own nets, one for each kind of trouble, and xwards."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower_nets import balanced_street, bundled

import pp_unbalanced_ems as ems

pytestmark = pytest.mark.filterwarnings("error::pp_unbalanced_ems.errors.EmsWarning")


def runpp(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    return net


def test_example_with_xwards_has_the_voltages_and_the_import_of_runpp():
    net = bundled("example_multivoltage")
    result = ems.runems(net)
    reference = runpp(copy.deepcopy(net))
    assert result.status == "optimal"
    assert net.res_ems_bus.vm_a_pu.to_numpy() == pytest.approx(reference.res_bus.vm_pu, abs=1e-6)
    assert net.res_ems_period.p_grid_mw[0] == pytest.approx(reference.res_ext_grid.p_mw.sum(), abs=1e-4)
    assert "res_ems_device" not in net


def with_xwards():
    net = balanced_street()
    pp.create_xward(net, 3, 0.01, 0.002, 0.004, 0.003, r_ohm=0.3, x_ohm=0.4, vm_pu=1.08)
    pp.create_xward(net, 3, 0.005, 0, 0, 0, r_ohm=0, x_ohm=0.9, vm_pu=0.93)
    pp.create_xward(net, 2, 0.5, 0, 0, 0, r_ohm=0, x_ohm=0.1, vm_pu=1.0, in_service=False)
    return net


def test_xwards_answer_a_battery_and_a_profile_and_their_inner_voltage_has_no_limit():
    net = with_xwards()
    profiles = {"price": [0.1, 0.4], "xward.ps_mw": pd.DataFrame({0: [0.0, 0.03]})}
    battery = ems.Storage(name="ess", bus="3", kva=30, kwh=60)
    limits = ems.Limits(v_min_pu=0.95, v_max_pu=1.05)
    result = ems.runems(net, profiles, devices=[battery], grid=ems.Grid(price="price"), limits=limits)
    assert result.status == "optimal"
    assert net.res_ems_device.p_mw[1] > 0.02
    for period, planned in net.res_ems_bus.groupby("period"):
        reference = runpp(result.apply(copy.deepcopy(net), period))
        assert reference.xward.ps_mw[0] == [0.0, 0.03][period]
        assert planned.vm_c_pu.to_numpy() == pytest.approx(reference.res_bus.vm_pu, abs=1e-6)
        assert net.res_ems_period.max_vm_pu[period] == pytest.approx(reference.res_bus.vm_pu.max(), abs=1e-6)


@pytest.mark.parametrize(("column", "message"), [("x_ohm", "no admittance"), ("vm_pu", "vm_pu must be positive")])
def test_xward_without_an_impedance_or_a_voltage_is_refused(column, message):
    net = with_xwards()
    net.xward.loc[1, column] = 0.0
    with pytest.raises(ems.InputError, match=f"xward 1: .*{message}"):
        ems.runems(net)


def test_device_cannot_stand_inside_an_xward():
    with pytest.raises(ems.InputError, match="inside an xward"):
        ems.runems(with_xwards(), devices=[ems.Storage(name="ess", bus="3.5.6.7", kva=30, kwh=60)])


def test_controllable_gen_whose_bounds_cannot_hold_its_voltage_keeps_the_bounds():
    net = runpp(bundled("example_simple"))
    assert net.res_gen.q_mvar[0] > net.gen.max_q_mvar[0]
    with pytest.warns(ems.EmsWarning, match="gen 0.*keeps those bounds and chooses its voltage"):
        result = ems.runems(net)
    runpp(result.apply(net))
    assert result.status == "optimal"
    assert net.res_gen.p_mw[0] == 6
    assert abs(net.res_gen.q_mvar[0]) <= 3 + 1e-5


def test_limit_on_the_stand_in_rating_of_a_converted_case_is_named_and_can_be_lifted():
    net = bundled("case89pegase")
    with pytest.warns(ems.EmsWarning, match="99.999 is how a converted case"), pytest.raises(ems.InfeasibleError):
        ems.runems(net)
    net.trafo.loc[np.isclose(net.trafo.sn_mva, 99.999), "max_loading_percent"] = np.nan
    result = ems.runems(net)
    runpp(result.apply(net))
    assert result.status == "optimal"
    assert net.res_line.loading_percent.max() <= 100.01


def test_load_that_no_source_reaches_is_not_served():
    net = balanced_street()
    pp.create_switch(net, 2, 1, "l", closed=False)
    pp.create_load(net, 3, 0.02, controllable=True, min_p_mw=0.02)
    pp.create_load(net, pp.create_bus(net, 0.4, in_service=False), 0.04)
    pp.create_load(net, 2, 0.01, controllable=True, min_p_mw=0.01)
    with pytest.warns(ems.EmsWarning, match="cut off from every source, so 90 kW"):
        ems.runems(net)
    runpp(net)
    served_mw = net.res_ems_load.set_index("load").p_mw.reindex(net.load.index, fill_value=0)
    assert served_mw.to_numpy() == pytest.approx(net.res_load.p_mw, abs=1e-8)
    assert net.res_ems_period.p_grid_mw[0] == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-8)
    assert net.res_ems_bus.vm_a_pu.isna().tolist() == net.res_bus.vm_pu.isna().tolist()
