"""The feature that the manual writes, registered as it says."""

import re
from pathlib import Path

import pytest
from small_studies import power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.features.registry import FEATURES
from pp_unbalanced_ems.study import inputs, schema, settings

PV = [ems.PV(name=f"pv{k}", bus="b", kw=50, available="sun") for k in range(2)]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "code.md").read_text(encoding="utf-8")
    scope = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], scope)
    for module in (inputs, settings):
        monkeypatch.setattr(module, "FEATURES", (*FEATURES, scope["FleetCap"]))
    settings.all_settings.cache_clear()
    yield
    settings.all_settings.cache_clear()


def test_its_key_limits_a_rolling_study_and_is_in_the_schema(tmp_path):
    keys = {"pv": PV, "fleet_kw": 70, "horizon": {"window_hours": 1}}
    result = study_of(tmp_path, two_bus_circuit(), {"sun": [0.5, 1.0]}, **keys).solve()
    assert power_of(result, "pv0") + power_of(result, "pv1") == pytest.approx([50, 70], abs=1e-3)
    assert "fleet_kw" in schema.study_schema()["properties"]


def test_its_check_serves_the_closed_loop_and_the_validation(tmp_path):
    result = study_of(tmp_path, two_bus_circuit(), {"sun": [0.5]}, pv=PV, fleet_kw=70, actual={"renewables": 2}).solve()
    assert result.violations.values.tolist() == [[0, "fleet", "all devices", pytest.approx(30, abs=1e-3), "kW"]]
    assert result.faults == ["The devices give 30 kW more than fleet_kw at 00:00."]


def test_admm_refuses_it_by_name(tmp_path):
    keys = {"pv": PV, "fleet_kw": 70, "microgrid": {"name": "site", "bus": "b"}, "coordination": "admm"}
    with pytest.raises(ems.InputError, match="does not work with fleet_kw"):
        study_of(tmp_path, two_bus_circuit(), {"sun": [0.5]}, **keys).solve()
