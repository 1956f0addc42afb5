"""Tap controllers, against pandapower's own in `run_control`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl, run_control
from pandapower_nets import CABLE, TRAFO, balanced_street, empty_net, street

import pp_unbalanced_ems as ems

pytestmark = pytest.mark.filterwarnings("error::pp_unbalanced_ems.errors.EmsWarning")

SCALE = {"loads": ems.Loads(scale="demand")}


def balanced(net, **_):
    pp.runpp(net, numba=False, tolerance_mva=1e-10)


def three_phase(net, **_):
    net.sn_mva = 0.01  # which tightens it
    pp.runpp_3ph(net, numba=False)
    a, b, c = (
        net.res_bus_3ph[f"vm_{p}_pu"] * np.exp(1j * np.radians(net.res_bus_3ph[f"va_{p}_degree"])) for p in "abc"
    )
    turn = np.exp(2j * np.pi / 3)
    net.res_bus = pd.DataFrame({"vm_pu": abs(a + turn * b + turn**2 * c) / 3})


def taps_at_rest(net, demand, run, table="trafo"):
    """(periods, transformers), each period going on from the one before."""
    net = copy.deepcopy(net)
    taps = []
    for scale in demand:
        net.load["scaling"] = net.asymmetric_load["scaling"] = scale
        run_control(net, run=run)
        taps.append(net[table].tap_pos.tolist())
    return np.array(taps)


def planned_taps(net, result, table="trafo"):
    return np.array([result.apply(net, period)[table].tap_pos.tolist() for period in result.periods.period])


@pytest.mark.parametrize(("tap_side", "is_bounded"), [("hv", True), ("lv", False)])
def test_continuous_tap_follows_the_load_up_to_its_stop(tap_side, is_bounded):
    net = balanced_street()
    net.trafo[["tap_side", "vn_lv_kv"]] = tap_side, 0.41
    net.load[["bus", "q_mvar"]] = 1, 0.1
    demand = [0.5, 2.0, 7.0, 1.0]
    ContinuousTapControl(net, 0, 1.03, tol=1e-6, check_tap_bounds=is_bounded)
    expected = taps_at_rest(net, demand, balanced)
    result = ems.runems(net, {"demand": demand}, **SCALE)
    assert (abs(expected).max() == 2) if is_bounded else (abs(expected).max() > 2)
    assert result.status == "optimal"
    assert planned_taps(net, result) == pytest.approx(expected, abs=1e-3)


def test_curtailment_under_a_continuous_tap_is_the_least_that_keeps_the_limit():
    net = balanced_street()
    net.bus["max_vm_pu"] = 1.05
    pp.create_sgen(net, 3, 0.3, controllable=True)
    ContinuousTapControl(net, 0, 1.01, tol=1e-6)
    result = ems.runems(net)
    assert result.status == "optimal"
    assert 0.05 < net.res_ems_sgen.p_mw[0] < 0.29
    net.sgen["p_mw"] = net.res_ems_sgen.p_mw[0]
    run_control(net, run=balanced)
    assert net.res_bus.vm_pu[3] == pytest.approx(1.05, abs=2e-5)


def test_continuous_taps_in_parallel_share_the_work_as_in_pandapower():
    net = balanced_street()
    pp.create_transformer_from_parameters(net, 0, 1, **TRAFO | {"sn_mva": 0.25, "tap_pos": 1})
    ContinuousTapControl(net, [0, 1], 1.02, tol=1e-6)
    expected = taps_at_rest(net, [1, 3], balanced)
    result = ems.runems(net, {"demand": [1, 3]}, **SCALE)
    assert planned_taps(net, result) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "add", [lambda net: DiscreteTapControl(net, 0, 0.985, 1.015), lambda net: ContinuousTapControl(net, 0, 1.0, 1e-5)]
)
def test_tap_controller_of_a_three_phase_study_holds_the_positive_sequence(add):
    net = street()
    net.asymmetric_load[["bus", "q_a_mvar"]] = 1, 0.04
    demand = [0.2, 3.0]
    add(net)
    expected = taps_at_rest(net, demand, three_phase)
    result = ems.runems(net, {"demand": demand}, **SCALE)
    assert np.ptp(expected) > 0.5
    assert (result.status, result.validation.simulator) == ("optimal", "pandapower runpp_3ph")
    assert planned_taps(net, result) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("tap_side", "add"),
    [
        ("hv", lambda net: DiscreteTapControl(net, 0, 1.02, 1.04, side="lv", element="trafo3w")),
        ("mv", lambda net: ContinuousTapControl(net, 0, 1.03, 1e-6, side="mv", element="trafo3w")),
    ],
)
def test_tap_controller_acts_on_a_three_winding_transformer(tap_side, add):
    net = empty_net()
    pp.create_buses(net, 4, [110, 20, 10, 20])
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", tap_pos=0)
    net.trafo3w["tap_side"] = tap_side
    pp.create_line_from_parameters(net, 1, 3, 1, **CABLE)
    pp.create_loads(net, [2, 3], 6, 4)
    add(net)
    expected = taps_at_rest(net, [0.5, 2], balanced, "trafo3w")
    result = ems.runems(net, {"demand": [0.5, 2]}, **SCALE)
    assert np.ptp(expected) > 0.5
    assert planned_taps(net, result, "trafo3w") == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("trafo", "tolerance_pu", "message"),
    [
        ({"tap_step_degree": 20}, 1e-3, "with a plain ratio tap"),
        ({"tap_step_percent": -2.5}, 1e-3, "away from its target"),
        ({}, 0.02, "stops up to its tol of 0.02 pu away"),
    ],
)
def test_controller_that_the_study_cannot_follow_is_named(trafo, tolerance_pu, message):
    net = street(**trafo)
    ContinuousTapControl(net, 0, 1.0, tolerance_pu)
    with pytest.warns(ems.EmsWarning, match=rf"controller 0 \(ContinuousTapControl\).*{message}"):
        ems.Study(net)


def test_tap_controller_that_an_island_feeds_from_behind_rests_at_neutral():
    net = balanced_street()
    pp.create_line_from_parameters(net, pp.create_bus(net, 20), 0, 1, **CABLE)
    net.ext_grid["bus"] = 4
    ContinuousTapControl(net, 0, 1.04)
    former = ems.Generator(name="unit", bus="2", kva=100, cost_per_kwh=2)
    island = {"former": "unit", "open": ["line.2"], "during": "outage"}
    result = ems.runems(net, {"outage": [0, 1, 0]}, devices=[former], island=island)
    assert result.status == "optimal"
    assert planned_taps(net, result)[1, 0] == 0
    balanced(result.apply(net, 2))
    assert net.res_bus.vm_pu[1] == pytest.approx(1.04, abs=1e-5)
