import numpy as np
import pandas as pd
import pytest
from small_studies import power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems

PRICES = [0.1, 0.3, 0.05, 0.4, 0.2, 0.1, 0.5]
BATTERY = ems.Storage(
    name="ess", bus="b", kva=40, kwh=100, soc_min=0.1, charge_efficiency=0.9, discharge_efficiency=0.8
)


def rolled(tmp_path, battery=BATTERY, prices=PRICES, **hours):
    horizon = ems.Horizon(**hours) if hours else None
    return study_of(tmp_path, two_bus_circuit(), {"price": prices}, horizon=horizon).add(battery).solve()


@pytest.mark.parametrize(("window", "control"), [(1, 1), (3, 1), (3, 2), (4, 4), (24, 1)])
def test_energy_follows_from_the_setpoints_across_windows(tmp_path, window, control):
    result = rolled(tmp_path, window_hours=window, control_hours=control)
    p_kw = power_of(result, "ess")
    energy_kwh = 50 - np.cumsum(np.where(p_kw > 0, p_kw / 0.8, p_kw * 0.9))
    assert len(p_kw) == len(PRICES)
    assert result.devices.query("device == 'ess'").energy_kwh.to_numpy() == pytest.approx(energy_kwh, abs=0.005)
    assert energy_kwh.min() > 9.99 and energy_kwh.max() < 100.01 and energy_kwh[-1] > 49.99
    assert result.cost == pytest.approx(np.dot(PRICES, 100 - p_kw), abs=0.001)


def test_window_that_cannot_see_the_price_peak_costs_more(tmp_path):
    assert rolled(tmp_path, window_hours=1).cost > rolled(tmp_path).cost + 10


def test_final_charge_beyond_one_windows_reach_is_still_met(tmp_path):
    slow = ems.Storage(name="ess", bus="b", kva=10, kwh=100, soc_initial=0.2, soc_final=0.85)
    assert -power_of(rolled(tmp_path, slow, window_hours=2, control_hours=1), "ess").sum() == pytest.approx(
        65, abs=0.01
    )


def test_solving_changes_neither_the_profiles_nor_the_next_solve(tmp_path):
    (tmp_path / "circuit.dss").write_text(two_bus_circuit())
    profiles = pd.DataFrame({"price": PRICES})
    horizon = ems.Horizon(window_hours=3, control_hours=1)
    study = ems.Study(tmp_path / "circuit.dss", profiles, grid=ems.Grid(price="price"), horizon=horizon).add(BATTERY)
    pd.testing.assert_frame_equal(study.solve().setpoints, study.solve().setpoints, atol=1e-4)
    assert profiles.price.tolist() == PRICES and study.devices[0].soc_initial == 0.5


def test_window_must_be_whole_periods(tmp_path):
    with pytest.raises(ems.InputError, match="whole number of the study's 60-minute periods"):
        rolled(tmp_path, window_hours=2.5)
