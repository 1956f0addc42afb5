"""`EmsControl` in pandapower's own time series loop."""

import copy
import runpy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from pandapower_nets import street

import pp_unbalanced_ems as ems

VOLTAGES = [("res_bus_3ph", f"vm_{phase}_pu") for phase in "abc"]
PRICES = pd.DataFrame({"price": [0.1, 0.2, 0.5]}, pd.date_range("2025-06-01", periods=3, freq="h", tz="Europe/Berlin"))


def run(net, steps, *logged):
    writer = OutputWriter(net, output_path=None, log_variables=list(logged))
    run_timeseries(net, steps, run=pp.runpp_3ph, verbose=False, numba=False)
    return [writer.output[".".join(entry)].to_numpy() for entry in logged]


def battery_street():
    net = street()
    pp.create_storage(net, 2, 0, 0.01, sn_mva=0.02, soc_percent=20, controllable=True)
    return net


def test_sunny_day_on_the_european_lv_feeder_keeps_its_limits_applied_and_under_the_controller():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "pandapower_lv_feeder.py"))
    net, profiles, keys = example["sunny_feeder"](step_hours=8)
    controlled = copy.deepcopy(net)
    assert (len(net.asymmetric_sgen), len(net.storage)) == (55, 10)

    result, highest_pu = ems.runems(net, profiles, **keys), []
    for period in range(3):
        pp.runpp_3ph(result.apply(net, period=period), numba=False)
        highest_pu.append(net.res_bus_3ph.filter(like="vm_").max(axis=None))
    assert result.uncontrolled.max_violation_pu > 0.01
    assert max(highest_pu) == pytest.approx(1.10, abs=1e-5)  # the shipped sn_mva leaves runpp_3ph this loose

    ems.EmsControl(controlled, profiles, **keys)
    *voltages, soc_percent = run(controlled, range(3), *VOLTAGES, ("storage", "soc_percent"))
    assert np.min(voltages) > 0.94
    assert np.max(voltages) < 1.10 + 1e-5
    assert np.max(voltages, axis=(0, 2)) == pytest.approx(highest_pu, abs=1e-3)
    assert soc_percent[1:].ravel() == pytest.approx(net.res_ems_storage.soc_percent[:20], abs=1)


def test_state_of_charge_moves_through_the_net_and_ends_where_it_began():
    net = battery_street()
    ConstControl(net, "asymmetric_load", "p_a_mw", 0, "a", DFData(pd.DataFrame({"a": [0.01, 0.02, 0.0]}, [5, 6, 7])))
    ems.EmsControl(net, {"price": [0.1, 0.2, 0.5]}, grid=ems.Grid(price="price"), loads=ems.Loads(scale=0.5))
    logged = ("storage", "p_mw"), ("storage", "soc_percent"), ("res_asymmetric_load_3ph", "p_a_mw")
    for _ in range(2):  # a second run starts afresh
        power_mw, soc_percent, load_mw = (values.ravel() for values in run(net, [5, 6, 7], *logged))
        assert power_mw == pytest.approx([0.008, 0, -0.008], abs=1e-6)
        assert soc_percent == pytest.approx([20, 100, 100], abs=0.01)
        assert load_mw == pytest.approx([0.005, 0.01, 0])
        assert net.storage.soc_percent[0] == pytest.approx(20, abs=0.01)


class Leak(Controller):
    def time_step(self, net, time):
        if time == 1:
            net.storage["soc_percent"] = 60.0

    def is_converged(self, net):
        return True


def test_controller_follows_a_change_that_its_forecast_lacked():
    net = battery_street()
    ems.EmsControl(net, PRICES, grid=ems.Grid(price="price"))
    Leak(net, initial_run=False)
    with pytest.warns(ems.EmsWarning, match=r"controller 1 \(Leak\)"):
        (power_mw,) = run(net, None, ("storage", "p_mw"))  # all steps of its profiles
    assert power_mw.ravel() == pytest.approx([0.008, 0.004, -0.008], abs=1e-6)


def test_controller_survives_json_with_its_devices_and_times():
    net = street()
    battery = ems.Storage(name="ess", bus="middle", kva=20, kwh=10, soc_initial=0.2)
    loads = {("asymmetric_load", "p_a_mw"): pd.DataFrame({0: 0.01}, PRICES.index), "price": PRICES.price}
    ems.EmsControl(net, loads, devices=[battery], grid=ems.Grid(price="price"))
    (power_mw,) = run(pp.from_json_string(pp.to_json(net)), PRICES.index, ("res_trafo_3ph", "p_b_lv_mw"))
    assert -power_mw.ravel() - 0.005 == pytest.approx([0.008 / 3, 0, -0.008 / 3], abs=2e-4)


def test_device_of_the_user_s_own_class_is_reported_after_json():
    class Heater(ems.Generator):
        pass

    net = street()
    ems.EmsControl(net, devices=[Heater(name="heater", bus="2", kva=5)])
    with pytest.raises(ems.InputError, match="cannot hold its Heater"):
        run(pp.from_json_string(pp.to_json(net)), range(1), VOLTAGES[0])


def test_bad_input_leaves_no_controller_and_an_unknown_step_is_refused():
    net = battery_street()
    with pytest.raises(ems.InputError, match="prize"):
        ems.EmsControl(net, PRICES, grid=ems.Grid(price="price"), loads=ems.Loads(scale="prize!"))
    assert net.controller.empty
    ems.EmsControl(net, PRICES, grid=ems.Grid(price="price"))
    with pytest.raises(ems.InputError, match="time step 3 is not among the 3"):
        run(net, [3], VOLTAGES[0])


def test_import_below_the_peak_so_far_is_free():
    net = battery_street()
    loads = pd.DataFrame({0: [0.04, 0.01, 0.01]})
    profiles = {("asymmetric_load", "p_a_mw"): loads, "price": [0.2, 0.1, 0.2]}
    keys = {"grid": ems.Grid(price="price"), "objective": ems.Objective(peak_import=10)}
    ems.EmsControl(net, profiles, window_hours=3, **keys)
    (power_mw,) = run(net, range(3), ("storage", "p_mw"))
    # It empties itself for the first hour's peak, and below that peak it then trades on the price alone.
    assert power_mw.ravel() == pytest.approx([-0.002, 0.01, -0.008], abs=1e-6)
