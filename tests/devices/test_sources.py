import math

import numpy as np
import pytest
from small_studies import power_of, replayed, study_of, two_bus_circuit

import pp_unbalanced_ems as ems


def test_generator_runs_only_while_it_is_cheaper_than_the_grid(tmp_path):
    study = study_of(tmp_path, two_bus_circuit(), {"price": [0.1, 0.3]})
    result = study.add(ems.Generator(name="dg", bus="b", kva=60, cost_per_kwh=0.2)).solve()
    assert power_of(result, "dg") == pytest.approx([0, 60], abs=0.01)
    assert result.cost == pytest.approx(10 + 12 + 12, abs=0.001)


def test_generator_with_a_quadratic_cost_runs_to_where_its_marginal_cost_is_the_price(tmp_path):
    study = study_of(tmp_path, two_bus_circuit(), {"price": [0.3]})
    study.add(ems.Generator(name="dg", bus="b", kva=200, cost_curve=ems.Curve(linear=0.1, quadratic=0.002)))
    assert power_of(study.solve(), "dg") == pytest.approx([50], abs=0.01)


def test_generator_that_holds_the_voltage_up_stays_on_its_power_factor_limit(tmp_path):
    circuit = two_bus_circuit(ohms=2, load_kw=600)
    study = study_of(tmp_path, circuit, {"price": [0.1]}, limits=ems.Limits(v_min_pu=0.96))
    result = study.add(ems.Generator(name="dg", bus="b", kva=500, pf_min=0.8, cost_per_kwh=1)).solve()
    assert power_of(result, "dg", "q_kvar") == pytest.approx(power_of(result, "dg") * math.tan(math.acos(0.8)))
    assert [min(engine.Circuit.AllBusMagPu()) for engine in replayed(circuit, result)] == pytest.approx([0.96])


@pytest.mark.parametrize("kind", [ems.PV, ems.Wind])
def test_renewable_is_curtailed_at_a_negative_price_and_clipped_at_its_inverter(tmp_path, kind):
    study = study_of(tmp_path, two_bus_circuit(), {"price": [0.1, -0.1, 0.1], "weather": [0.5, 0.5, 1]})
    result = study.add(kind(name="unit", bus="b.2", kw=80, kva=70, available="weather")).solve()
    assert power_of(result, "unit") == pytest.approx([40, 0, 70], abs=0.01)
    assert set(result.setpoints.phase) == {"b"}


def test_pv_that_cannot_be_curtailed_produces_at_a_negative_price(tmp_path):
    study = study_of(tmp_path, two_bus_circuit(), {"price": [-0.1]})
    result = study.add(ems.PV(name="pv", bus="b", kw=80, available=0.5, curtailable=False)).solve()
    assert power_of(result, "pv") == pytest.approx([40])


@pytest.mark.parametrize("bus", ["b", "b.1.3"])
def test_setpoints_of_a_delta_device_give_its_voltages_when_injected_phase_by_phase(tmp_path, bus):
    circuit = two_bus_circuit(ohms=1, extra="new load.odd bus1=b.1 phases=1 kv=2.4 kw=150")
    study = study_of(tmp_path, circuit, {"price": [0.3]})
    result = study.add(ems.Generator(name="dg", bus=bus, connection="delta", kva=90)).solve()
    engine = next(replayed(circuit, result))
    assert result.voltages.vm_pu.to_numpy() == pytest.approx(np.array(engine.Circuit.AllBusMagPu()), abs=1e-7)


def test_free_phase_powers_even_out_an_unbalanced_load(tmp_path):
    circuit = two_bus_circuit(ohms=1, load_kw=0, extra="new load.odd bus1=b.1 phases=1 kv=2.4 kw=30 kvar=0")
    study = study_of(tmp_path, circuit, {"price": [1.0]})
    result = study.add(ems.Storage(name="ess", bus="b", kva=90, kwh=100, phase_power="free")).solve()
    assert result.setpoints.p_kw.to_numpy() == pytest.approx([20, -10, -10], abs=0.02)
    assert result.status == "optimal"
