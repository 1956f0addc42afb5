"""The converted net against pandapower's own power flows."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower_nets import CABLE, bundled, empty_net, native_voltages, random_net, street

from pp_unbalanced_ems import Study
from pp_unbalanced_ems.errors import EmsWarning, InputError
from pp_unbalanced_ems.feeder.powerflow import PowerFlow
from pp_unbalanced_ems.simulators.pandapower import Pandapower

pytestmark = pytest.mark.filterwarnings("ignore::pp_unbalanced_ems.errors.EmsWarning")


def assert_matches(net, three_phase):
    simulator = Pandapower(net)
    expected = native_voltages(net, three_phase).ravel()
    assert simulator.name.endswith("runpp_3ph" if three_phase else "runpp")
    for voltages in simulator.power_flows():
        assert np.abs(voltages - expected).max() < 1e-7


def test_european_lv_feeder_matches_runpp_3ph():
    assert_matches(bundled("ieee_european_lv_asymmetric"), three_phase=True)


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("seed", range(1, 3))
def test_random_nets_match(seed, balanced):
    assert_matches(random_net(seed, balanced), three_phase=not balanced)


@pytest.mark.parametrize(
    "name", ["case30", "case33bw", "create_cigre_network_mv", "create_cigre_network_lv", "mv_oberrhein"]
)
def test_nets_without_zero_sequence_data_match_runpp(name):
    assert_matches(bundled(name), three_phase=False)


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
def test_three_winding_transformer_matches_runpp(side):
    net = empty_net()
    pp.create_buses(net, 3, [110, 20, 10])
    pp.create_gen(net, 0, 0, vm_pu=1.01, slack=True)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", tap_pos=3)
    net.trafo3w[["tap_side", "shift_lv_degree"]] = side, 150.0
    pp.create_loads(net, [1, 2], [12, 20], [3, 5])
    assert_matches(net, three_phase=False)


def test_single_bus_goes_to_runpp():
    net = street()
    pp.toolbox.drop_buses(net, [1, 2, 3])
    assert_matches(net, three_phase=False)


def test_ideal_phase_shifter_and_second_tap_changer_match():
    net = street(tap_changer_type="Ideal", tap_pos=2)
    for key, value in {"side": "lv", "pos": 1, "neutral": 0, "step_percent": 1.0, "changer_type": "Ratio"}.items():
        net.trafo[f"tap2_{key}"] = value
    assert_matches(net, three_phase=True)


def test_tap_characteristic_table_matches():
    net = random_net(1, balanced=True)
    net.trafo[["tap_dependency_table", "id_characteristic_table"]] = True, 0
    steps = np.arange(-2, 3)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + steps / 50, "angle_deg": steps / 2}
    ).assign(vk_percent=5 + steps / 4, vkr_percent=1.0)
    with pytest.raises(InputError, match="all users of a characteristic one tap_pos"):
        Pandapower(net)
    net.trafo["tap_pos"] = -2.0
    assert_matches(net, three_phase=False)


def test_voltage_dependent_loads_follow_runpp_and_say_where_it_mixes_them():
    net = random_net(1, balanced=True)
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 40.0, 70.0
    with pytest.warns(EmsWarning, match=r"sgen \d+.*mean const_z and const_i"):
        assert_matches(net, three_phase=False)


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize("group", ["Dyn", "YNyn", "Yzn"])
def test_another_tap_setting_of_the_feeder_is_another_tap_pos(group, side):
    net = street(vector_group=group, tap_side=side, tap_pos=1, shift_degree=0)
    pp.create_shunt(net, 2, q_mvar=-0.01, step=1, max_step=3)
    feeder = Pandapower(net).feeder
    flow, settings = PowerFlow(feeder), np.array([[0.95], [3.0]])
    voltages = flow.solve(feeder.loads.power_pu[:, None], np.zeros((0, 1)), settings).voltages[:, 0]
    net.trafo["tap_pos"], net.shunt["step"] = -2, 3
    assert np.abs(voltages - native_voltages(net).ravel()).max() < 1e-7


def test_reading_leaves_the_net_alone_and_keeps_a_picklable_snapshot():
    net = street()
    pp.create_storage(net, 2, 0.01, 0.1)
    before = copy.deepcopy(net)
    simulator = Pandapower(net)
    voltages = simulator.power_flows()[1]
    assert pp.toolbox.nets_equal(net, before)
    net.asymmetric_load["p_a_mw"] = 0.05
    assert pickle.loads(pickle.dumps(simulator)).power_flows()[1] == pytest.approx(voltages)


def test_json_file_reads_as_the_net(tmp_path):
    pp.to_json(street(), tmp_path / "net.json")
    assert Pandapower(tmp_path / "net.json").power_flows()[0] == pytest.approx(native_voltages(street()).ravel())


@pytest.mark.parametrize("text", ["", "[1, 2]", '{"bus": 3', None])
def test_file_that_is_no_net_is_refused(tmp_path, text):
    if text is not None:
        (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=r"net\.json"):
        Pandapower(tmp_path / "net.json")


def test_load_cut_off_from_every_source_is_reported():
    net = street()
    pp.create_switch(net, 2, 1, "l", closed=False)
    with pytest.warns(EmsWarning, match="asymmetric_load 0: cut off from every source, so 19 kW"):
        assert_matches(net, three_phase=True)


def test_bus_is_found_by_index_before_name_and_a_shared_name_is_refused():
    net = street()
    net.bus["name"] = ["3", "twin", "twin", "end"]
    simulator = Pandapower(net)
    assert [simulator.find_bus(name) for name in ("3", "end")] == ["3", "3"]
    with pytest.raises(InputError, match='buses 1, 2 are all named "twin"'):
        simulator.find_bus("twin")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda net: net.line.__setitem__("length_km", [0.1, 0.0]), "line 1: its data give no admittance"),
        (lambda net: net.trafo.__setitem__("vk_percent", np.nan), "trafo 0: its data give no admittance"),
        (lambda net: net.line.__setitem__("to_bus", [2, 77]), "line 1: to_bus is not in net.bus"),
        (lambda net: net.ext_grid.__setitem__("in_service", False), "no source"),
        (lambda net: pp.create_load(net, 2, np.nan, name="Mill"), r'load 0 \("Mill"\): its power is not a number'),
        (lambda net: pp.create_svc(net, 2, 1, -10, 1.0, 130), "svc 0: net.svc is not modelled"),
        (
            lambda net: pp.create_line_from_parameters(net, 2, pp.create_bus(net, 0.4, in_service=False), 1, **CABLE),
            "line 2: runpp_3ph gives NaN",
        ),
    ],
)
def test_broken_data_are_refused_by_name(spoil, message):
    net = street()
    spoil(net)
    with pytest.raises(InputError, match=message):
        Pandapower(net)


def test_controllers_and_options_that_the_study_ignores_are_named():
    net = street()
    pp.control.CharacteristicControl(net, "trafo", "vk_percent", 0, "trafo", "tap_pos", 0, 0)
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.control.DiscreteTapControl(net, 0, 0.98, 1.02)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    with pytest.warns(EmsWarning) as caught:
        Study(net)
    assert "enforce_q_lims=True" in str(caught[0].message)
    assert "controller 0 (CharacteristicControl)" in str(caught[1].message)
    assert "controller 2 (DiscreteTapControl): only one controller" in str(caught[2].message)
