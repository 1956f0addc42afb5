"""Gens, controllable slacks and tap controllers, against `runopp` and `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from pandapower_nets import balanced_street, native_voltages, street

import pp_unbalanced_ems as ems

pytestmark = pytest.mark.filterwarnings("error::pp_unbalanced_ems.errors.EmsWarning")


def test_net_that_depends_on_its_gens_reaches_the_optimum_and_the_prices_of_runopp():
    net = pn.case39()
    reference, scale = copy.deepcopy(net), [1.0, 0.6]
    result = ems.runems(net, {"demand": scale}, loads=ems.Loads(scale="demand"))
    pp.runopp(reference, numba=False, init="pf")
    assert result.status == "optimal"
    assert net.res_ems_period.cost[0] == pytest.approx(reference.res_cost, rel=1e-6)
    for _, prices in result.prices.query("period == 0").groupby("phase").p_price_per_kwh:
        assert 1000 * prices.to_numpy() == pytest.approx(reference.res_bus.lam_p, rel=1e-4)


def test_gens_hold_their_voltage_without_control_at_every_load():
    net, scale, losses_kwh = balanced_street(), [0.5, 2.0], 0.0
    pp.create_gen(net, 3, 0.01, vm_pu=1.015, controllable=False)
    result = ems.runems(net, {"demand": scale}, loads=ems.Loads(scale="demand"))
    for net.load["scaling"] in scale:
        pp.runpp(net, numba=False)
        losses_kwh += 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    assert result.uncontrolled.losses_kwh == pytest.approx(losses_kwh, rel=1e-5)


def test_gen_that_cannot_hold_its_voltage_is_named():
    net = balanced_street()
    pp.create_gen(net, 3, 0.01, vm_pu=1.05, controllable=False, min_q_mvar=-0.01, max_q_mvar=0.01)
    with pytest.raises(ems.InfeasibleError, match=r"gen\.0"):
        ems.runems(net)


def test_gen_makes_up_for_the_error_of_a_linear_formulation():
    net = balanced_street()
    pp.create_gen(net, 3, 0.01, vm_pu=1.015, controllable=False)
    assert ems.runems(net, formulation="lindist3flow").status == "optimal"


def test_profile_of_a_slack_s_voltage_is_refused():
    net = balanced_street()
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0, slack=True)
    with pytest.raises(ems.InputError, match="gen 0: the vm_pu of a slack cannot vary"):
        ems.runems(net, {"gen.vm_pu": pd.DataFrame({0: [1.0, 1.03]})})


def with_a_free_slack(net):
    net.trafo["shift_degree"], net.ext_grid["controllable"] = 0.0, True
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, [1.1, 1.05, 1.05, 1.05]
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = -1.0, 1.0, -1.0, 1.0
    pp.create_poly_cost(net, 0, "ext_grid", 1000)
    return net


def test_controllable_ext_grid_takes_the_voltage_that_runopp_gives_it():
    net = with_a_free_slack(balanced_street())
    net.load["p_mw"] = 0.1
    result = ems.runems(net)
    reference = copy.deepcopy(net)
    pp.runopp(reference, numba=False, init="pf")
    assert result.cost == pytest.approx(reference.res_cost, rel=1e-5)
    assert result.taps.transformer.tolist() == ["trafo.0"]
    pp.runpp(result.apply(net), numba=False)
    assert net.ext_grid.vm_pu[0] == pytest.approx(reference.res_bus.vm_pu[0], abs=1e-3)
    assert net.res_bus.vm_pu[1] == pytest.approx(1.05, abs=1e-6)
    assert ems.runems(net).uncontrolled.cost == pytest.approx(result.uncontrolled.cost)  # vm_pu is taken back


def test_controllable_ext_grid_follows_each_period_of_a_three_phase_study():
    net = with_a_free_slack(street())
    net.bus.loc[0, "min_vm_pu"], net.bus.loc[3, "min_vm_pu"] = 0.8, 0.98  # iron losses favour a low voltage
    keys = {"loads": ems.Loads(scale="demand"), "horizon": ems.Horizon(window_hours=1)}
    result = ems.runems(net, {"demand": [0.2, 0.6]}, **keys)
    for period in (0, 1):
        assert abs(native_voltages(result.apply(net, period))[3]).min() == pytest.approx(0.98, abs=1e-5)


def test_controllable_ext_grid_without_voltage_limits_says_that_it_holds():
    net = balanced_street()
    net.ext_grid["controllable"] = True
    with pytest.warns(ems.EmsWarning, match="ext_grid 0: it holds vm_pu"):
        ems.runems(net)


def logged_taps(net, steps):
    writer = OutputWriter(net, output_path=None, log_variables=[("trafo", "tap_pos")])
    run_timeseries(net, steps, verbose=False, numba=False)
    return writer.output["trafo.tap_pos"][0].tolist()


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
def test_tap_controller_acts_in_a_study_as_in_run_timeseries(tap_side):
    net, load_mvar = balanced_street(), pd.DataFrame({0: [0.0, 0.3, 0.15, -0.2]})
    net.trafo["tap_side"], net.load["bus"] = tap_side, 1
    ConstControl(net, "load", "q_mvar", 0, 0, DFData(load_mvar))
    DiscreteTapControl(net, 0, 0.98, 1.015)
    result, fixed = (ems.runems(net, step_minutes=60, regulators=choice) for choice in ("local", "fixed"))
    expected = logged_taps(copy.deepcopy(net), range(4))
    assert len(set(expected)) > 2
    assert result.status == "optimal"
    assert np.ptp(fixed.taps.tap_pu) == 0
    assert [result.apply(net, period).trafo.tap_pos[0] for period in range(4)] == expected


def test_tap_controller_rests_where_the_ems_controller_planned_it():
    net = balanced_street()
    pp.create_sgen(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=0, min_q_mvar=0.3, max_q_mvar=0.3)
    net.sgen["q_mvar"] = -0.5  # which the tap controller would answer the other way
    DiscreteTapControl(net, 0, 0.975, 1.03, order=1)
    planned = ems.runems(net).apply(copy.deepcopy(net)).trafo.tap_pos[0]
    ems.EmsControl(net)
    assert logged_taps(net, range(1)) == [planned] == [1]
