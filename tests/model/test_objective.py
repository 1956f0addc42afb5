import numpy as np
import pytest
from small_studies import power_of, replayed, study_of, two_bus_circuit, voltages_pu

import pp_unbalanced_ems as ems

FORMULATIONS = ["sequential", "ivr", "linear_iv", "lindist3flow"]
UNIT = {"name": "g", "bus": "b", "kva": 1000, "cost_per_kwh": 2}


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("term", ["losses", "reactive_power", "voltage_deviation"])
def test_each_network_term_is_least_when_the_load_is_served_on_the_spot(tmp_path, formulation, term):
    circuit = two_bus_circuit(ohms=0.3, extra="edit load.b kw=300 kvar=200")
    unit = UNIT if term == "losses" else {**UNIT, "p_min_kw": 300, "p_max_kw": 300}
    result = study_of(tmp_path, circuit, generator=[unit], objective={"cost": 0, term: 1}).solve(
        formulation=formulation
    )
    tolerance = 0.1 if formulation in ("sequential", "ivr") else 10
    assert power_of(result, "g") == pytest.approx([300], abs=tolerance)
    assert power_of(result, "g", "q_kvar") == pytest.approx([200], abs=tolerance)


@pytest.mark.parametrize(("price_per_kg", "kw"), [(1.9, 0), (2.1, 100)])
def test_emissions_tip_the_dispatch_at_their_break_even_weight(tmp_path, price_per_kg, kw):
    keys = {"grid": {"co2_kg_per_kwh": 0.7}, "objective": {"emissions": price_per_kg}}
    result = study_of(tmp_path, two_bus_circuit(), generator=[{**UNIT, "co2_kg_per_kwh": 0.2}], **keys).solve()
    assert power_of(result, "g") == pytest.approx([kw], abs=0.01)
    assert result.cost == pytest.approx(100 + kw, abs=0.02)


def test_peak_of_an_earlier_window_is_free_in_the_later_ones(tmp_path):
    keys = {"loads": {"scale": "load"}, "objective": {"peak_import": 10}, "horizon": {"window_hours": 1}}
    study = study_of(tmp_path, two_bus_circuit(), {"load": [2.0, 1.4, 1.8]}, generator=[{**UNIT, "kw": 50}], **keys)
    result = study.solve()
    assert power_of(result, "g") == pytest.approx([50, 0, 30], abs=0.01)
    assert result.terms["peak_import"] == pytest.approx(150, abs=0.01)


def test_reported_terms_are_those_of_plain_opendss(tmp_path):
    circuit = two_bus_circuit(ohms=0.5, extra="edit load.b kw=600 kvar=200")
    result = study_of(tmp_path, circuit, {"load": [1.0, 0.5]}, loads={"scale": "load"}, step_minutes=30).solve()
    rows = [
        (engine.Circuit.Losses()[0] / 1e3, *-np.array(engine.Circuit.TotalPower()), voltages_pu(engine)["b.1"])
        for engine in replayed(circuit, result, [1.0, 0.5])
    ]
    losses_kw, p_kw, q_kvar, v_pu = np.array(rows).T
    expected = {"cost": p_kw.sum() / 2, "losses": losses_kw.sum() / 2, "emissions": 0, "peak_import": p_kw.max()}
    expected |= {"voltage_deviation": ((100 * v_pu - 100) ** 2).sum() / 2, "reactive_power": q_kvar.sum() / 2}
    assert result.terms == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("weights", "message"), [({"cost": 0}, "every weight is zero"), ({"loss": 1}, '"losses"')])
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ems.InputError, match=message):
        ems.Objective(**weights)
