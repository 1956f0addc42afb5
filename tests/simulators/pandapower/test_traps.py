"""Where runpp_3ph does something other than what the tables say: a right answer, or a message naming the element."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower_nets import CABLE, balanced_street, bundled, distance, native_voltages, schedule_of, street

from pp_unbalanced_ems.devices.generator import Generator
from pp_unbalanced_ems.errors import EmsWarning, InputError
from pp_unbalanced_ems.simulators.pandapower import Pandapower
from pp_unbalanced_ems.simulators.pandapower.zero_sequence import fill_zero_sequence

pytestmark = pytest.mark.filterwarnings("error::pp_unbalanced_ems.errors.EmsWarning")


def assert_flows(simulator, net, three_phase=True):
    expected = native_voltages(net, three_phase).ravel()
    for voltages in simulator.power_flows():
        assert np.abs(voltages - expected).max() < 1e-6


@pytest.fixture(scope="module")
def with_plain_load():
    net = street()
    pp.create_load(net, 2, 0.02, 0.015)
    return {three_phase: native_voltages(net, three_phase) for three_phase in (True, False)}


def test_large_sn_mva_does_not_loosen_the_native_power_flow():
    net = street()
    net.sn_mva = 1e4
    assert_flows(Pandapower(net), street())
    pp.runpp_3ph(net, numba=False)
    assert abs(net.res_bus_3ph.vm_a_pu[3] - abs(native_voltages(street())[3, 0])) > 1e-6


@pytest.mark.parametrize(
    ("table", "create"),
    [
        ("storage", lambda net: pp.create_storage(net, 2, 0.02, 0.1, q_mvar=0.015, controllable=False)),
        ("motor", lambda net: pp.create_motor(net, 2, 0.02, 0.8, efficiency_percent=50, loading_percent=50)),
        ("ward", lambda net: pp.create_ward(net, 2, 0.02, 0.015, 0, 0)),
        ("load", lambda net: pp.create_load(net, 2, 0.02, 0.015, type="residential")),
        ("sgen", lambda net: pp.create_sgen(net, 2, -0.02, -0.015)),
    ],
)
def test_power_that_runpp_3ph_ignores_is_counted_and_apply_makes_it_visible(table, create, with_plain_load):
    net = street()
    create(net)
    with pytest.warns(EmsWarning, match=f"{table} 0: runpp_3ph ignores"):
        simulator = Pandapower(net)
    for voltages in simulator.power_flows():
        assert voltages == pytest.approx(with_plain_load[True].ravel(), abs=1e-7)
    simulator.apply(net, schedule_of(simulator), 0)
    for three_phase in (True, False):  # runpp, which saw it all along, must not count it twice
        assert native_voltages(net, three_phase) == pytest.approx(with_plain_load[three_phase], abs=1e-8)


def test_label_in_the_type_column_is_kept_aside():
    net = street()
    pp.create_sgen(net, 2, 0.01, type="PV")
    with pytest.warns(EmsWarning):
        simulator = Pandapower(net)
    simulator.apply(net, schedule_of(simulator), 0)
    assert (net.sgen.type[0], net.sgen.ems_type[0]) == ("wye", "PV")


def test_zip_shares_are_named():
    net = street()
    pp.create_load(net, 2, 0.03, const_z_p_percent=100, name="Oven")
    with pytest.warns(EmsWarning, match=r'load 0 \("Oven"\): runpp_3ph ignores its const_z'):
        assert_flows(Pandapower(net), net)


@pytest.mark.parametrize(("bus", "port"), [("3.1.2", "a"), ("3.3.2", "b"), ("3.1.3", "c")])
def test_device_between_two_phases_lands_on_the_right_delta_port(bus, port):
    net = street()
    simulator = Pandapower(net)
    schedule = schedule_of(simulator, {"chp": 9}, [Generator(name="chp", bus=bus, connection="delta", kva=10)])
    simulator.apply(net, schedule, 0)
    assert net.asymmetric_sgen.loc[0, ["type", f"p_{port}_mw"]].tolist() == ["delta", pytest.approx(0.009)]
    assert distance(net, schedule) < 1e-7


def test_discharging_storage_is_negative_in_the_net_and_raises_the_voltage():
    net = street()
    pp.create_storage(net, 3, 0, 0.1, sn_mva=0.03, soc_percent=50, controllable=True)
    simulator = Pandapower(net)
    simulator.apply(net, schedule_of(simulator, {"storage.0": 10}), 0)
    assert net.storage.p_mw[0] == pytest.approx(-0.03)
    assert (abs(native_voltages(net)[3]) > abs(native_voltages(street())[3]) + 0.005).all()


@pytest.mark.parametrize("group", ["Dyn5", "Yy", "Yd", "Dy", "Dd", "YNd"])
def test_vector_group_that_runpp_3ph_cannot_model_is_refused(group):
    with pytest.raises(InputError, match=f'trafo 0: runpp_3ph models .* but not "{group}"'):
        Pandapower(street(vector_group=group))


def test_yzn_scaling_with_sn_mva_is_named():
    net = street(vector_group="Yzn")
    assert_flows(Pandapower(net), net)
    net.sn_mva = 10
    with pytest.warns(EmsWarning, match="trafo 0: .*Yzn.*net.sn_mva, here 10"):
        assert_flows(Pandapower(net), net)


def test_tap_pos_without_a_changer_type_is_named():
    with pytest.warns(EmsWarning, match="trafo 0: pandapower ignores tap_pos"):
        assert_flows(Pandapower(street(tap_changer_type=None, tap_pos=2)), street())


def test_missing_short_circuit_power_is_refused():
    net = street()
    net.ext_grid["s_sc_max_mva"] = np.nan
    with pytest.raises(InputError, match=r"ext_grid 0: s_sc_max_mva is missing.*fill_zero_sequence"):
        Pandapower(net)


def test_gen_is_refused_beside_unequal_phases_and_goes_to_runpp_without_them():
    net = street()
    pp.create_gen(net, 2, 0.02, vm_pu=1.01)
    pp.create_load(net, 2, 0.03)
    with pytest.raises(InputError, match=r"asymmetric_load 0: .*gen 0: a gen holds its voltage only in a balanced"):
        Pandapower(net)
    net.asymmetric_load["in_service"] = False
    assert_flows(Pandapower(net), net, three_phase=False)


def test_load_on_the_slack_bus_counts_in_the_grid_s_power():
    net = street()
    pp.create_load(net, 0, 0.5, 0.2)
    simulator = Pandapower(net)
    (state,) = simulator.replay(schedule_of(simulator), range(1))
    pp.runpp_3ph(net, numba=False)
    through_trafo_kw = 1000 * net.res_trafo_3ph.filter(regex="p_._hv_mw").sum(axis=1)[0]
    assert state.source_kva[0].real == pytest.approx(500 + through_trafo_kw, abs=1e-3)


@pytest.mark.parametrize(
    ("create", "message"),
    [
        (lambda net: pp.create_switch(net, 1, 3, "b", z_ohm=0.09), "switch 0: runpp_3ph takes a third of z_ohm"),
        (lambda net: net.trafo.__setitem__("xn_ohm", 0.05), "trafo 0: runpp_3ph takes a third of rn_ohm"),
        (lambda net: pp.create_shunt(net, 0, -0.5, 0.1), "shunt 0: on the bus of an ext_grid"),
        (
            lambda net: pp.create_impedance(
                net, 1, 3, 0.1, 0.1, 0.1, rft0_pu=0.2, xft0_pu=0.2, bf_pu=0.02, gf0_pu=0, bf0_pu=0.01
            ),
            "impedance 0: runpp_3ph takes its shunt parts nine times",
        ),
    ],
)
def test_impedance_that_runpp_3ph_distorts_is_named(create, message):
    net = street()
    create(net)
    with pytest.warns(EmsWarning, match=message):
        assert_flows(Pandapower(net), net)


def add_trafo3w(net):
    pp.create_transformer3w(net, pp.create_bus(net, 110), 0, pp.create_bus(net, 10), "63/25/38 MVA 110/20/10 kV")


@pytest.mark.parametrize(
    ("table", "create"),
    [
        ("trafo3w", add_trafo3w),
        ("xward", lambda net: pp.create_xward(net, 2, 0.01, 0, 0, 0, 0.1, 0.1, 1.0)),
        ("dcline", lambda net: pp.create_dcline(net, 1, 3, 0.01, 1, 0, 1.0, 1.0)),
    ],
)
def test_element_that_runpp_3ph_cannot_solve_is_refused(table, create):
    net = street()
    create(net)
    with pytest.raises(InputError, match=f"{table} 0"):
        Pandapower(net)


def test_gens_survive_a_dcline():
    net = balanced_street()
    pp.create_gen(net, 2, 0.02, vm_pu=1.01)
    pp.create_dcline(net, 1, 3, 0.01, 1, 0, 1.0, 1.0, in_service=False)
    gens = net.gen.copy()
    assert_flows(Pandapower(net), net, three_phase=False)
    pd.testing.assert_frame_equal(net.gen, gens)


def test_typical_zero_sequence_data_are_stated_and_make_a_bundled_net_three_phase():
    net = bundled("create_cigre_network_lv")
    balanced = native_voltages(net, three_phase=False)
    single_phase = Generator(name="chp", bus="12.1", kva=10)
    with pytest.raises(InputError, match=r'generator "chp": unequal phases.*r0_ohm_per_km is missing.*fill_zero'):
        schedule_of(Pandapower(net), {"chp": 5}, [single_phase])
    with pytest.warns(EmsWarning, match="r0_ohm_per_km = 3 × r_ohm_per_km for every line"):
        filled = fill_zero_sequence(net)
    assert set(filled.element) == {"line", "trafo", "ext_grid"}
    assert net.ext_grid.s_sc_max_mva[0] == 100  # the net's own
    assert native_voltages(net) == pytest.approx(balanced, abs=1e-8)
    simulator = Pandapower(net)
    schedule = schedule_of(simulator, {"chp": 5}, [single_phase])
    assert distance(simulator.apply(net, schedule, 0), schedule) < 1e-7
    assert fill_zero_sequence(net).empty


def test_filling_keeps_the_data_that_are_there_and_lists_what_it_replaces():
    net = street(vector_group="Dyn5")
    pp.create_line(net, 1, 3, 0.1, "NAYY 4x50 SE")
    with pytest.warns(EmsWarning, match="for line 2"):
        filled = fill_zero_sequence(net).set_index("column")
    assert net.line.r0_ohm_per_km.tolist() == [CABLE["r0_ohm_per_km"]] * 2 + [pytest.approx(3 * 0.642)]
    assert filled.loc["vector_group", ["before", "value"]].tolist() == ["Dyn5", "Dyn"]


def test_applied_net_survives_json():
    net = street()
    pp.create_storage(net, 3, 0.001, 0.1, sn_mva=0.03, soc_percent=50, controllable=True, scaling=0.5, max_p_mw=np.inf)
    original = copy.deepcopy(net)
    simulator = Pandapower(net)
    schedule = schedule_of(simulator, {"storage.0": 10 / 3})
    loaded = pp.from_json_string(pp.to_json(simulator.apply(net, schedule, 0)))
    assert distance(loaded, schedule) < 1e-7
    again = Pandapower(loaded)
    assert [unit.device for unit in again.units] == [unit.device for unit in Pandapower(original).units]
    assert again.feeder.loads.names == simulator.feeder.loads.names
    assert distance(simulator.apply(loaded, schedule, 0), schedule) < 1e-7
