"""Schedules with given powers, put onto a net and solved by pandapower's plain power flows."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower_nets import balanced_street, distance, native_voltages, random_net, schedule_of, street

from pp_unbalanced_ems.devices.generator import Generator
from pp_unbalanced_ems.errors import EmsWarning, InputError, SolveError
from pp_unbalanced_ems.simulators.pandapower import Pandapower

pytestmark = pytest.mark.filterwarnings("ignore::pp_unbalanced_ems.errors.EmsWarning")


def busy(balanced):
    """A random net with every kind of unit, and a schedule of four periods that moves all of them."""
    net, rng = random_net(2, balanced), np.random.default_rng(0)
    net.load["in_service"] = net.sgen["in_service"] = True
    house = net.bus.index[-1]
    net.sgen["controllable"] = np.arange(len(net.sgen)) % 5 == 0
    net.sgen.loc[net.sgen.index[0], "scaling"] = 0.0
    pp.create_load(net, house, 0.01, controllable=True, min_p_mw=0, max_p_mw=0.02)
    pp.create_storage(net, house, 0, 0.1, sn_mva=0.02, soc_percent=50, controllable=True)
    pp.create_motor(net, house, 0.004, 0.9)
    added = [Generator(name="chp", bus=str(house), kva=20)]
    if balanced:
        net.load.loc[net.load.bus == house, "const_z_p_percent"] = 60.0
    else:
        pp.create_storage(net, house, 0, 0.1, sn_mva=0.005, soc_percent=50, controllable=True, ems_phases="b")
        pp.create_asymmetric_sgen(net, house, p_c_mw=0.004, controllable=True)
        added.append(Generator(name="free", bus=str(house), kva=20, connection="delta", phase_power="free"))
    loads = pd.DataFrame(rng.uniform(0, 0.02, (4, 3)), columns=net.load.index[-4:-1])
    simulator = Pandapower(net, {("load", "p_mw"): loads})
    names = [unit.device.name for unit in simulator.units] + ["chp"]
    powers = {name: rng.uniform(-3, 3, 4) + 1j * rng.uniform(-1, 1, 4) for name in names}
    powers["free"] = rng.uniform(0, 4, (3, 4))
    settings = np.ones(4) * simulator.feeder.initial_settings[:, None]
    settings[[0, -1], 3] = 1.025, 0
    served = 0.9 if balanced else rng.uniform(0.5, 1, len(simulator.feeder.loads))
    return net, simulator, schedule_of(simulator, powers, added, np.array([1, 0.5, 0, 1.2]), settings, served)


@pytest.fixture(scope="module", params=[False, True], ids=["three-phase", "balanced"])
def case(request):
    return *busy(request.param), not request.param


def test_plain_power_flow_shows_each_applied_period_in_any_order(case):
    net, simulator, schedule, three_phase = case
    net = copy.deepcopy(net)
    for period in (3, 2, 1):
        assert distance(simulator.apply(net, schedule, period), schedule, period, three_phase) < 1e-7


def test_applying_twice_changes_nothing_more(case):
    net, simulator, schedule, _ = case
    once = simulator.apply(copy.deepcopy(net), schedule, 1)
    twice = simulator.apply(simulator.apply(copy.deepcopy(net), schedule, 3), schedule, 1)
    assert pp.toolbox.nets_equal(once, twice)


def test_applied_net_reads_as_the_same_study_and_flows_as_the_applied_state(case):
    net, simulator, schedule, _ = case
    again = Pandapower(simulator.apply(copy.deepcopy(net), schedule, 1))
    assert [(unit.element, unit.device.p_max_kw) for unit in again.units] == [
        (unit.element, unit.device.p_max_kw) for unit in simulator.units
    ]
    for voltages in again.power_flows():
        assert np.abs(voltages - schedule.voltages[:, 1]).max() < 1e-7


def test_replay_gives_the_voltages_powers_and_settings_of_the_schedule(case):
    _, simulator, schedule, _ = case
    for period, state in enumerate(simulator.replay(schedule, range(4))):
        assert np.abs(state.voltages - schedule.voltages[:, period]).max() < 1e-7
        assert state.settings == pytest.approx(schedule.settings[:, period])
        assert state.device_kva == pytest.approx(
            [each.power_kva[:, period].sum() for each in schedule.devices], abs=0.01
        )


def test_replay_reports_pandapower_s_loadings_and_grid_powers():
    net, simulator, schedule = busy(balanced=True)
    (state,) = simulator.replay(schedule, range(1, 2))
    pp.runpp(simulator.apply(net, schedule, 1), numba=False)
    assert state.source_kva == pytest.approx(1000 * (net.res_ext_grid.p_mw + 1j * net.res_ext_grid.q_mvar), abs=1e-3)
    feeder = simulator.feeder
    for k, branch in enumerate(feeder.branches):
        table, index = branch.name.split(".")
        if table in ("line", "trafo"):
            loading = 100 * (state.currents / feeder.rated_pu)[feeder.conductor_branch == k].max()
            assert loading == pytest.approx(net[f"res_{table}"].loading_percent[int(index)], abs=1e-3)


def test_a_new_load_scale_replaces_the_applied_one_and_none_keeps_it():
    net = balanced_street()
    simulator = Pandapower(net)
    half = schedule_of(simulator, scale=np.array([0.5]))
    again = Pandapower(simulator.apply(net, half, 0))
    assert net.load.loc[0, ["p_mw", "scaling"]].tolist() == [0.03, 0.5]
    for schedule in (schedule_of(again, scale=np.array([0.5])), schedule_of(again)):
        assert schedule.voltages == pytest.approx(half.voltages)
        assert distance(again.apply(net, schedule, 0), half, three_phase=False) < 1e-7


def test_a_cell_that_the_user_changes_after_apply_counts():
    net = balanced_street()
    pp.create_sgen(net, 3, 0.02, controllable=True)
    simulator = Pandapower(net)
    simulator.apply(net, schedule_of(simulator, {"sgen.0": 1}), 0)
    assert Pandapower(net).units[0].device.p_max_kw == pytest.approx(20)
    net.sgen["p_mw"] = 0.007
    assert Pandapower(net).units[0].device.p_max_kw == pytest.approx(7)


def test_record_of_apply_follows_its_row_to_a_new_index():
    net = street()
    pp.create_storage(net, 3, 0.02, 0.1, controllable=False)
    simulator = Pandapower(net)
    schedule = schedule_of(simulator)
    pp.toolbox.reindex_elements(simulator.apply(net, schedule, 0), "storage", [5])
    assert schedule_of(Pandapower(net)).voltages == pytest.approx(schedule.voltages)
    net.storage["ems_applied"] = '{"format_version": 2}'
    with pytest.raises(InputError, match="storage 5: this version cannot read its ems_applied"):
        Pandapower(net)


def test_setpoint_of_a_device_that_a_later_study_lacks_is_named_and_removed():
    net = street()
    simulator = Pandapower(net)
    simulator.apply(net, schedule_of(simulator, {"chp": 3}, [Generator(name="chp", bus="3", kva=10)]), 0)
    again = Pandapower(net)
    with pytest.warns(EmsWarning, match=r'asymmetric_sgen 0 \("chp"\): it is the setpoint of a device'):
        schedule = schedule_of(again)
    assert native_voltages(again.apply(net, schedule, 0)) == pytest.approx(native_voltages(street()))


def test_apply_to_another_net_is_refused_and_changes_nothing():
    net = street()
    pp.create_load(net, 2, 0.01)
    simulator, other = Pandapower(net), street()
    with pytest.raises(InputError, match="load 0: it is in the result, but not in this net"):
        simulator.apply(other, schedule_of(simulator, scale=np.array([2.0])), 0)
    assert pp.toolbox.nets_equal(other, street())


def test_period_without_a_power_flow_is_named():
    simulator = Pandapower(balanced_street(), {("load", "p_mw"): pd.DataFrame({0: [0.01, 50.0]})})
    with pytest.raises(SolveError, match="runpp does not converge at 01:00"):
        list(simulator.replay(schedule_of(simulator), range(2)))
