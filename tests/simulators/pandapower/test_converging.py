"""Nets on which pandapower's power flow has trouble."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.pf import runpp_3ph
from pandapower_nets import empty_net, street

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.simulators.pandapower import Pandapower
from pp_unbalanced_ems.simulators.pandapower.native import Native

ROUNDS_OF_A_PLAIN_CALL = 30


@pytest.fixture
def rounds(monkeypatch):
    """The limit on the inner iterations of each outer round of `runpp_3ph`."""
    limits = []
    inner = runpp_3ph._run_newton_raphson_pf

    def counted(ppci, options):
        limits.append(options["max_iteration"])
        return inner(ppci, options)

    monkeypatch.setattr(runpp_3ph, "_run_newton_raphson_pf", counted)
    return limits


def regulated_line(vk_percent, add_load):
    net = empty_net()
    pp.create_buses(net, 4, 11)
    pp.create_ext_grid(net, 0, 1.01)
    pp.create_lines_from_parameters(net, [0, 2], [1, 3], 5, 0.25, 0.35, 10, 0.4)
    taps = {"tap_side": "lv", "tap_neutral": 0, "tap_pos": 6, "tap_step_percent": 0.625, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 1, 2, 5, 11, 11, 0.004, vk_percent, 0, 0, vector_group="YNyn", **taps)
    add_load(net)
    return net


def test_ideal_regulator_that_runpp_3ph_cannot_start_on_is_validated_from_the_study_s_voltages(rounds):
    net = regulated_line(0.01, lambda net: pp.create_asymmetric_load(net, 3, 0.6, 0.4, 0.3, 0.1, 0.1, 0.1))
    with pytest.warns(ems.EmsWarning, match="typical values"):
        ems.fill_zero_sequence(net)
    with pytest.warns(ems.EmsWarning, match="runpp_3ph does not converge at 00:00 from its own start"):
        result = ems.runems(net, {"demand": [1.0, 0.5]}, loads=ems.Loads(scale="demand"))
    assert sum(rounds) < 2 * ROUNDS_OF_A_PLAIN_CALL**2
    assert result.validation.max_voltage_error_pu < 1e-6
    assert (net.res_ems_bus.vm_b_pu[2] / net.res_ems_bus.vm_b_pu[1]) == pytest.approx(1 + 6 * 0.00625, abs=1e-4)


def test_ideal_regulator_that_runpp_cannot_start_on_is_validated_likewise():
    net = regulated_line(0.01, lambda net: pp.create_load(net, 3, 1.3, 0.3))
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(net, numba=False)
    with pytest.warns(ems.EmsWarning, match="runpp does not converge at 00:00 from its own start"):
        result = ems.runems(net)
    pp.runpp(net, numba=False, init_vm_pu=np.array([1, 1, 1.0375, 1.0375]), init_va_degree="flat")
    assert net.res_ems_bus.vm_a_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu, abs=1e-6)
    assert result.status == "optimal"


def test_power_flow_without_a_solution_is_given_up_about_as_soon_as_by_runpp_3ph(rounds):
    net = street()
    simulator = Pandapower(net)
    expected = simulator.power_flows()[0]
    net.asymmetric_load["scaling"] = 12.0
    rounds.clear()
    with pytest.raises(ems.SolveError, match="runpp_3ph does not converge at noon"):
        Native(simulator.reading, net).solve("at noon", expected)
    assert sum(rounds) < 1.5 * ROUNDS_OF_A_PLAIN_CALL**2
