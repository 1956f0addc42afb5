"""Validation must notice each way in which a simulator can disagree."""

from dataclasses import replace

import pytest
from small_studies import two_bus_circuit

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.simulators.opening import open_network


@pytest.mark.parametrize(
    ("key", "factor", "message"),
    [
        ("voltages", 1.0001, "voltages are 0.0001 pu from"),
        ("voltages", 0.9, "against a limit of 0.95 pu"),
        ("currents", 20, "the loading of line.ab"),
        ("device_kva", 0.99, 'generator "dg" is 0.5 kVA from its setpoint'),
        ("source_kva", 2, "grid is 40.* kVA beyond its limit"),
    ],
)
def test_simulator_that_disagrees_fails_the_validation(tmp_path, monkeypatch, key, factor, message):
    (tmp_path / "circuit.dss").write_text(two_bus_circuit())
    simulator = open_network(tmp_path / "circuit.dss")
    replay = simulator.replay
    monkeypatch.setattr(
        simulator, "replay", lambda *what: (replace(s, **{key: getattr(s, key) * factor}) for s in replay(*what))
    )
    limits = ems.Limits(v_min_pu=0.95, max_loading_percent=100)
    study = ems.Study(simulator, limits=limits, grid=ems.Grid(max_import_kw=60))
    with pytest.warns(ems.EmsWarning, match=message):
        result = study.add(ems.Generator(name="dg", bus="b", kva=50)).solve()
    assert result.status == "failed validation"
    assert result.validation.native_cost == pytest.approx(100 if key == "source_kva" else 50, abs=0.01)
