import itertools

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from small_studies import power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems

LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}


def schedule(tmp_path, prices, **keys):
    study = study_of(tmp_path, two_bus_circuit(), {"price": prices})
    result = study.add(ems.Storage(**{"name": "ess", "bus": "b", "kva": 50, "kwh": 100, **keys})).solve()
    assert result.status == "optimal"
    return result


def test_battery_stays_idle_when_the_price_spread_is_below_its_round_trip_loss(tmp_path):
    assert power_of(schedule(tmp_path, [0.10, 0.12], **LOSSY), "ess") == pytest.approx([0, 0], abs=0.01)


def test_battery_sells_what_it_bought_less_both_losses(tmp_path):
    assert power_of(schedule(tmp_path, [0.10, 0.20], **LOSSY), "ess") == pytest.approx([-50, 40.5], abs=0.01)


def test_wear_cost_above_the_spread_stops_the_trade_and_below_it_is_paid(tmp_path):
    assert power_of(schedule(tmp_path, [0.1, 0.2], wear_cost_per_kwh=0.11), "ess") == pytest.approx([0, 0], abs=0.01)
    assert schedule(tmp_path, [0.1, 0.2], wear_cost_per_kwh=0.04).cost == pytest.approx(15 + 10 + 2, abs=0.001)


def test_self_discharge_is_made_up_by_the_end(tmp_path):
    result = schedule(tmp_path, [0.1], self_discharge_per_hour=0.02)
    assert power_of(result, "ess") == pytest.approx([-1], abs=0.001)


def test_full_battery_does_not_burn_energy_at_a_negative_price(tmp_path):
    assert power_of(schedule(tmp_path, [-1.0], soc_initial=1, **LOSSY), "ess") == pytest.approx([0], abs=0.01)


def test_battery_below_its_reserve_does_not_discharge(tmp_path):
    result = schedule(tmp_path, [0.9, 0.1], soc_initial=0.1, soc_min=0.2)
    assert power_of(result, "ess") == pytest.approx([0, 0], abs=0.01)


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.integers(-30, 30), min_size=4, max_size=4), st.sampled_from([0.2, 0.5, 1.0]))
def test_cost_is_that_of_the_best_pattern_of_charging_and_discharging(tmp_path, cents, soc):
    prices, costs = np.array(cents) / 100, []
    for charging in itertools.product([True, False], repeat=4):
        stored = np.tril(np.ones((4, 4))) * np.where(charging, 0.9, -1 / 0.9)
        rows, room = np.vstack([stored, -stored, -stored[-1]]), [100 - 100 * soc] * 4 + [100 * soc] * 4 + [0]
        costs.append(linprog(np.where(charging, prices, -prices), rows, room, bounds=(0, 50)).fun)
    result = schedule(tmp_path, prices, soc_initial=soc, **LOSSY)
    assert result.cost == pytest.approx(100 * prices.sum() + min(costs), abs=0.005)
