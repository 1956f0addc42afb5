import re

import numpy as np
import pandas as pd
import pytest
from small_studies import study_of, two_bus_circuit

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.model.window_model import WindowModel
from pp_unbalanced_ems.profiles.table import Profiles
from pp_unbalanced_ems.study import size

DAY = ems.Horizon(window_hours=24)


@pytest.fixture
def no_model(monkeypatch):
    monkeypatch.setattr(WindowModel, "__init__", lambda *_, **__: pytest.fail("A model was built."))


def batteries(count):
    return [ems.Storage(name=f"b{k}", bus="b", kva=1, kwh=2) for k in range(count)]


@pytest.mark.parametrize("formulation", ["sequential", "ivr"])
@pytest.mark.parametrize(
    ("periods", "step_minutes", "horizon", "devices", "nodes"),
    [(24, 60, None, 126, 8531), (35136, 15, DAY, 36, 278), (672, 15, None, 126, 278), (8784, 60, None, 10, 41)],
    ids=["a day of IEEE 8500", "a rolling year of IEEE 123", "a week in one window", "a year of IEEE 13 in one"],
)
def test_real_use_is_within_the_limits(periods, step_minutes, horizon, devices, nodes, formulation):
    size.check_size(Profiles(periods, step_minutes), horizon, devices, nodes, formulation, 1)
    with pytest.raises(ems.InputError, match="too large"):
        size.check_size(Profiles(periods, step_minutes), horizon, devices, nodes, formulation, 1000)


@pytest.mark.parametrize("call", ["solve", "build", "pareto"])
def test_a_year_of_many_devices_in_one_window_is_refused_before_a_model_is_built(tmp_path, no_model, call):
    study = study_of(tmp_path, two_bus_circuit(), {"price": np.ones(8760)}, storage=batteries(79))
    with pytest.raises(ems.InputError, match=r"8,760 periods × 80 devices.* 700,800.* 500,000.* 6,250 .*hours = 24 "):
        getattr(study, call)()


def test_the_advised_horizon_solves(tmp_path, monkeypatch):
    monkeypatch.setattr(size, "MOST_WINDOW_DEVICE_PERIODS", 15)
    keys = {"columns": {"price": np.ones(10)}, "storage": batteries(1), "step_minutes": 20}
    with pytest.raises(ems.InputError) as refusal:
        study_of(tmp_path, two_bus_circuit(), **keys).solve()
    horizon = ems.Horizon(window_hours=float(re.search(r"window_hours = (\S+)", str(refusal.value))[1]))
    assert study_of(tmp_path, two_bus_circuit(), horizon=horizon, **keys).solve().status == "optimal"


def test_a_formulation_that_models_every_node_has_a_lower_limit(no_model):
    study = ems.Study("ieee123", pd.DataFrame({"price": np.ones(2000)}))
    with pytest.raises(ems.InputError, match=r'"ivr" model of a window is too large.*500,000.*"sequential" takes'):
        study.solve(formulation="ivr")


def test_a_year_of_minutes_on_a_feeder_is_refused_even_in_rolling_windows(no_model):
    study = ems.Study("ieee123", pd.DataFrame({"price": np.ones(525_600)}), step_minutes=1, horizon=DAY)
    with pytest.raises(ems.InputError, match=r"The study is too large: 525,600 periods.*longer step_minutes"):
        study.solve()


def test_scenarios_count_together(tmp_path, no_model):
    scenario = ems.Scenario(name="s", load_p=(0.9, 1.1), draws=600)
    study = study_of(tmp_path, two_bus_circuit(), {"price": np.ones(96)}, storage=batteries(9), scenario=scenario)
    with pytest.raises(ems.InputError, match=r"× 600 scenarios make 576,000.*Fewer scenarios"):
        study.solve()


@pytest.mark.parametrize("window_hours", [24, 48, 72])
def test_a_week_of_quarter_hours_with_every_roof_fits_in_rolling_windows(window_hours):
    week, horizon = Profiles(672, 15), ems.Horizon(window_hours=window_hours, control_hours=24)
    size.check_size(week, horizon, 1571, 8531, "sequential", 1)
    with pytest.raises(ems.InputError, match="window_hours = 24 "):
        size.check_size(week, None, 1571, 8531, "sequential", 1)


def test_too_many_batteries_for_the_periods_of_a_window_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("pp_unbalanced_ems.solvers.sparse.border._MOST_ENTRIES", 20_000)
    with pytest.raises(ems.InputError, match=r"batteries or other rules join.*window_hours"):
        study_of(tmp_path, two_bus_circuit(), {"price": np.arange(1.0, 7)}, storage=batteries(110)).solve()
