import numpy as np
import pytest

from pp_unbalanced_ems.feeder.powerflow import PowerFlow
from pp_unbalanced_ems.feeder.quantities import Magnitude, Power, Quantities
from pp_unbalanced_ems.feeder.sensitivity import Levers, Sensitivity
from pp_unbalanced_ems.feeder.terminals import connect
from pp_unbalanced_ems.simulators.finding import bundled_networks
from pp_unbalanced_ems.simulators.opening import open_network


def test_first_and_second_derivatives_match_differences_of_power_flows(tmp_path):
    control = "new capcontrol.c capacitor=675 element=line.692_675 type=voltage on=1 off=9999"
    (tmp_path / "switched.dss").write_text(f"{bundled_networks()['ieee13'].read_text()}\n{control}")
    feeder = open_network(tmp_path / "switched.dss").feeder
    places = [("675", "wye"), ("611.3", "wye"), ("671", "delta")]
    flow = PowerFlow(feeder, [connect(feeder, bus, connection, "test") for bus, connection in places])
    full, groups = feeder.loads.power_pu[:, None], [np.arange(0, 6), np.arange(6, 14)]
    settings = [0, len(feeder.taps)]
    regulator = feeder.currents_of(feeder.taps[0].branch)
    quantities = Quantities(
        feeder,
        [
            Power(feeder.conductors_of_kind("grid"), -1.0),
            Power(regulator - len(feeder.nodes), 1j),
            Magnitude([feeder.nodes.by_bus["652"][1]], [1.0]),
            Magnitude([int(regulator[0])], [1.0]),
        ],
    )
    rows, weights = np.arange(4), np.array([1.0, -0.4, 3.0, 0.7])

    def solve(u):
        demand, positions = full.copy(), feeder.initial_settings[:, None].copy()
        for group, share in zip(groups, u[6:8], strict=True):
            demand[group] *= share
        positions[settings, 0] = u[8:]
        return flow.solve(demand, (u[:3] + 1j * u[3:6])[:, None], positions)

    def values(u):
        points = solve(u)
        return quantities.of(flow.states(points.voltages, points.settings))[:, 0]

    def sensitivity(u):
        return Sensitivity(flow, solve(u), 0, Levers(groups, full, settings))

    def slope(function, u):
        return np.array([(function(u + step) - function(u - step)) / 2e-3 for step in 1e-3 * np.eye(len(u))]).T

    u = np.array([0.3, 0.1, -0.2, 0.1, -0.05, 0.2, 0.8, 0.9, 1.03, 0.5])
    assert sensitivity(u).gradients(quantities, rows) == pytest.approx(slope(values, u), abs=2e-5)
    curvature = slope(lambda v: weights @ sensitivity(v).gradients(quantities, rows), u)
    assert sensitivity(u).hessian(quantities, rows, weights) == pytest.approx(curvature, abs=1e-4)
