from itertools import product

import numpy as np
import pytest
from small_microgrid import PlainOpenDSS, binding_voltage_pu, keeps_timers, series, small_study

import pp_unbalanced_ems as ems


@pytest.mark.parametrize("seed", range(3))
def test_appliances_under_a_voltage_limit_equal_brute_force_by_opendss(tmp_path, seed):
    rng, plain = np.random.default_rng(seed), PlainOpenDSS()
    price, load = rng.uniform(0.03, 0.3, 6), rng.uniform(0.45, 0.7, 6)
    appliances = [
        ems.Appliance(name="kiln", bus="end", kw=120, pf=0.8, run_hours=3, min_up_hours=3),
        ems.Appliance(name="dryer", bus="end.1", kw=40, run_hours=2, from_hour=1, until_hour=6),
        ems.Appliance(name="heater", bus="end.1", kw=30, price=0.15, max_off_hours=3, min_down_hours=2),
    ]
    powers, period_cost, lowest_pu = [("end", -120, -90), ("end.1", -40, 0), ("end.1", -30, 0)], {}, {}
    for t, on in product(range(6), product((0, 1), repeat=3)):
        plain.solve(load[t], [power for power, status in zip(powers, on, strict=True) if status])
        cost = price[t] * plain.grid_kva.real + 0.15 * 30 * (1 - on[2])
        period_cost[t, on], lowest_pu[t, on] = cost, plain.lowest_pu
    every = list(product((0, 1), repeat=6))
    choices = product(
        [on for on in every if sum(on) == 3 and keeps_timers([*on, 0], 3, 0)],
        [on for on in every if sum(on) == 2 and not on[0]],
        [on for on in every if sum(on) >= 3 and keeps_timers(on, 0, 2, before=True)],
    )
    costs = {on: sum(period_cost[t, now] for t, now in enumerate(zip(*on, strict=True))) for on in choices}
    v_min_pu = binding_voltage_pu(min(costs, key=costs.get), lowest_pu)
    best = min((on for on in costs if binding_voltage_pu(on, lowest_pu) - 5e-4 >= v_min_pu), key=costs.get)

    result = small_study(tmp_path, price, load, appliance=appliances, limits={"v_min_pu": v_min_pu}).solve()
    assert tuple(tuple(series(result, own.name, "on")) for own in appliances) == best
    assert (result.status, result.cost) == ("optimal", pytest.approx(costs[best], rel=1e-6))
    assert result.validation.native_cost == pytest.approx(costs[best], rel=1e-6)


def test_shiftable_energy_fills_the_cheapest_hours_of_its_span(tmp_path):
    tank = ems.Shiftable(name="tank", bus="source", kw=40, pf=0.8, daily_kwh=100, from_hour=1, until_hour=5)
    result = small_study(tmp_path, [0.01, 0.3, 0.1, 0.4, 0.2, 0.01], shiftable=[tank]).solve()
    assert series(result, "tank") == pytest.approx([0, -20, -40, 0, -40, 0], abs=1e-3)
    assert series(result, "tank", "q_kvar") == pytest.approx(0.75 * series(result, "tank"), abs=1e-3)
    assert result.uncontrolled.cost - result.cost == pytest.approx(20 * 0.3 + 20 * 0.4 - 40 * 0.2, abs=1e-2)


def test_span_over_midnight_is_due_each_morning(tmp_path):
    car = ems.Shiftable(name="car", bus="source", kw=10, daily_kwh=30, from_hour=18, until_hour=6)
    result = small_study(tmp_path, [0.3, 0.2, 0.3, 0.1, 0.3, 0.2, 0.3, 0.1], step_minutes=360, shiftable=[car]).solve()
    assert -6 * series(result, "car") == pytest.approx([30, 0, 0, 30, 0, 0, 0, 0], abs=1e-3)


def test_window_does_not_start_a_run_that_the_next_cannot_finish(tmp_path):
    kiln = ems.Appliance(name="kiln", bus="end", kw=50, run_hours=3, min_up_hours=3, available="open")
    keys = {"columns": {"open": [1, 1, 0, 1, 1, 1]}, "horizon": {"window_hours": 1}}
    result = small_study(tmp_path, [-1, -1, 0.1, 0.3, 0.3, 0.3], appliance=[kiln], **keys).solve()
    assert series(result, "kiln", "on").tolist() == [0, 0, 0, 1, 1, 1]


def test_end_of_the_study_does_not_cut_a_run_short(tmp_path):
    kiln = ems.Appliance(name="kiln", bus="source", kw=50, run_hours=3, min_up_hours=2)
    result = small_study(tmp_path, [0.1, 0.1, 0.5, 0.9, 0.1], appliance=[kiln]).solve()
    assert series(result, "kiln", "on").tolist() == [1, 1, 1, 0, 0]


def test_energy_that_cannot_fit_is_refused_or_warned_of(tmp_path):
    tank = ems.Shiftable(name="tank", bus="end", kw=10, daily_kwh=50)
    with pytest.raises(ems.InputError, match="only 20 of its 50 kWh fit"):
        small_study(tmp_path, [0.1] * 3, shiftable=[tank.replace(until_hour=2)]).solve()
    with pytest.warns(ems.EmsWarning, match="only 30 of its 50 kWh fit"):
        result = small_study(tmp_path, [0.1] * 3, shiftable=[tank]).solve()
    assert series(result, "tank") == pytest.approx([-10] * 3, abs=1e-4)


def test_flexible_loads_are_written_back_to_pandapower():
    study = ems.Study("case18", appliance=[{"name": "a", "bus": 5, "kw": 300, "pf": 0.8, "price": 9.0}])
    result = study.solve()
    assert (result.status, series(result, "a", "q_kvar")) == ("optimal", pytest.approx([-225]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "either run_hours"),
        ({"run_hours": 1, "price": 1}, "either run_hours"),
        ({"run_hours": 1, "min_up_hours": 2}, "above run_hours"),
        ({"run_hours": 1, "max_off_hours": 2}, "goes with price"),
        ({"run_hours": 1.5}, "whole number of 60-minute periods"),
    ],
)
def test_contradictory_keys_are_refused(tmp_path, keys, message):
    with pytest.raises(ems.InputError, match=message):
        small_study(tmp_path, [0.1] * 3, appliance=[{"name": "a", "bus": "end", "kw": 5, **keys}]).solve()
