import itertools
import math
from contextlib import suppress

import numpy as np
import pytest
from small_microgrid import PlainOpenDSS, small_study

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.formulations.sequential import integers, switching

PRICES, LOAD, SUN = [0.08, 0.05, 0.12, 0.3], [0.6, 0.7, 0.6, 0.9], [0.3, 0.62, 0.5, 0.45]
DEVICES = {
    "pv": [{"name": "pv", "bus": "middle", "kw": 1000, "kva": 1000, "pf_min": 0.92, "available": "sun"}],
    "storage": [{"name": "ess", "bus": "end", "kva": 250, "kwh": 500, "charge_efficiency": 0.95}],
}
UNIT = {"name": "g", "bus": "end", "kva": 300, "kw_min": 200, "pf_min": 0.9, "cost_per_kwh": 0.1, "startup_cost": 4}
CASES = {
    "power factor": ({"grid": {"pf_min": 0.9}}, "forward"),
    "power factor and commitment": ({"grid": {"pf_min": 0.9}, "generator": [UNIT]}, "forward"),
    "export dearer than import": ({"grid": {"export_price": 0.32}}, "exporting"),
}


def exchanging(tmp_path, **keys):
    """In each period the battery can turn the exchange with the grid either way."""
    return small_study(tmp_path, PRICES, LOAD, columns={"sun": SUN}, **DEVICES, **keys)


def cost_of_each_choice(study, binary):
    costs = {}
    for choice in itertools.product((0, 1), repeat=len(PRICES)):
        model = study.build()
        for t, value in enumerate(choice):
            model.device["grid"].component(binary)[t].fix(value)
        with suppress(ems.InfeasibleError):
            costs[choice] = study.solve(model).cost
    return costs


@pytest.fixture
def searches(monkeypatch):
    seen, run = [], switching.WaySearch.run
    monkeypatch.setattr(switching.WaySearch, "run", lambda search, relaxed: (seen.append(search), run(search, relaxed)))
    return seen


@pytest.mark.parametrize("case", CASES)
def test_directions_are_the_cheapest_of_all_and_the_bound_lies_below_them(tmp_path, searches, case):
    keys, binary = CASES[case]
    study = exchanging(tmp_path, **keys)
    result = study.solve()
    (search,) = searches
    costs = cost_of_each_choice(study, binary)
    assert len(costs) > 2
    assert result.status == "optimal"
    assert result.cost == pytest.approx(min(costs.values()), abs=2e-3)
    assert search.bound <= min(costs.values()) + 1e-4
    for choice, cost in costs.items():
        assert (search.planes.bounds_of_all[range(len(choice)), choice] <= cost + 1e-4).all()


def test_power_factor_holds_both_ways_without_a_tree_on_the_network(tmp_path, monkeypatch):
    monkeypatch.setattr(integers, "solve_mixed", None)
    result = exchanging(tmp_path, grid={"pf_min": 0.9}).solve()
    exchange_kva = np.array([PlainOpenDSS().replay(result, t, load).grid_kva for t, load in enumerate(LOAD)])
    assert exchange_kva.real.min() < -1
    assert exchange_kva.real.max() > 1
    assert (np.abs(exchange_kva.imag) <= math.tan(math.acos(0.9)) * np.abs(exchange_kva.real) + 0.01).all()
