"""The 25-bus and 18-bus systems, solved by the plain simulators."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_unbalanced_ems.simulators.opendss import OpenDSS

NETWORKS = Path(__file__).parents[2] / "networks"


def test_bus25_has_the_losses_and_the_lowest_voltage_of_its_data_set():
    simulator = OpenDSS(NETWORKS / "bus25.dss")
    feeder, voltages = simulator.feeder, simulator.power_flows()[1]
    lines = [branch for branch in feeder.branches if branch.kind == "line"]
    losses_kw = (
        1000 * sum(voltages[line.nodes] @ (line.admittance @ voltages[line.nodes]).conj() for line in lines).real
    )
    assert 1000 * feeder.loads.power_pu.real.sum() == pytest.approx(3239.9)
    assert losses_kw == pytest.approx(150.12, abs=0.005)
    assert np.abs(voltages).min() == pytest.approx(0.9284, abs=5e-5)
    assert feeder.nodes.bus[np.abs(voltages).argmin()] == "12"


@pytest.fixture(scope="module")
def case18():
    net = pp.from_json(NETWORKS / "case18.json")
    pp.runpp(net, numba=False)
    return net


def test_case18_has_the_figures_in_the_readme(case18):
    assert case18.load.p_mw.sum() == pytest.approx(11.6)
    assert case18.res_ext_grid.p_mw[0] - 11.6 == pytest.approx(0.26019, abs=5e-6)
    assert (case18.res_bus.vm_pu.idxmin(), case18.res_bus.vm_pu.min()) == (8, pytest.approx(1.0268, abs=5e-5))


def test_case18_solves_the_per_unit_equations_of_its_source_tables(case18, shared):
    buses = pd.read_csv(shared / "data/case18/buses.csv", index_col="bus")
    voltage = case18.res_bus.vm_pu * np.exp(1j * np.radians(case18.res_bus.va_degree))
    drawn = (buses.p_mw + 1j * (buses.q_mvar - buses.capacitor_mvar * voltage.abs() ** 2)) / 10
    for start, end, r, x, b in pd.read_csv(shared / "data/case18/branches.csv", comment="%").itertuples(index=False):
        for here, there in ((start, end), (end, start)):
            drawn[here] += voltage[here] * np.conj(
                (voltage[here] - voltage[there]) / (r + 1j * x) + 0.5j * b * voltage[here]
            )
    assert drawn.drop(51).abs().max() < 1e-7
