import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_studies import plain_engine, power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.strategies.pareto import knee_of, undominated

# For 100 kW: the grid emits 1 kg/kWh, and two clean units cost 0.02 and 0.40 more.
GRID = ems.Grid(price=0.1, export_price=0.0, co2_kg_per_kwh=1.0)
UNITS = [
    ems.Generator(name="cheap", bus="b", kva=60, cost_per_kwh=0.12),
    ems.Generator(name="dear", bus="b", kva=200, cost_per_kwh=0.5),
]


def merit_order(tmp_path, periods=1, **keys):
    return study_of(tmp_path, two_bus_circuit(), {"one": [1.0] * periods}, **{"grid": GRID, "generator": UNITS, **keys})


def least_cost(kg, load_kw=100):
    return 0.1 * load_kw + 0.02 * np.minimum(load_kw - kg, 60) + 0.4 * np.maximum(load_kw - 60 - kg, 0)


@pytest.mark.parametrize("formulation", ["sequential", "ivr", "linear_iv"])
def test_the_front_is_the_merit_order_and_its_knee_is_where_the_cheap_unit_runs_out(tmp_path, formulation):
    front, kg = merit_order(tmp_path).pareto(points=6, formulation=formulation), np.linspace(100, 0, 6)
    assert front.table.emissions.tolist() == pytest.approx(kg, abs=0.05)
    assert front.table.cost.tolist() == pytest.approx(least_cost(kg), abs=0.02)
    assert front.table.knee.tolist() == [False, False, False, True, False, False]
    assert power_of(front.knee, "cheap") == pytest.approx([60], abs=0.05)


def test_emissions_that_are_not_minimised_are_still_those_of_the_imports(tmp_path):
    result = merit_order(tmp_path, grid=ems.Grid(price=0.1, co2_kg_per_kwh=0.4)).solve()
    assert result.co2_kg == pytest.approx(40, rel=1e-4)


def test_any_point_can_be_applied(tmp_path):
    engine = merit_order(tmp_path).pareto(points=5).results[1].apply(plain_engine(two_bus_circuit()))
    engine.Solution.Solve()
    assert -engine.Circuit.TotalPower()[0] == pytest.approx(75, abs=0.05)


def test_a_front_of_whole_units_is_that_of_brute_force(tmp_path):
    blocks = [(20, 0.15), (30, 0.4), (45, 0.2)]
    units = [ems.Generator(name=f"g{kw}", bus="b", kva=kw, kw_min=kw, cost_per_kwh=price) for kw, price in blocks]
    every = {
        (10 + sum(kw * (price - 0.1) for kw, price in running), 100 - sum(kw for kw, _ in running))
        for count in range(4)
        for running in itertools.combinations(blocks, count)
    }
    best = sorted(a for a in every if not any(b != a and b[0] <= a[0] and b[1] <= a[1] for b in every))
    table = merit_order(tmp_path, generator=units).pareto(points=12).table
    assert table[["cost", "emissions"]].to_numpy() == pytest.approx(np.array(best), abs=0.01)


def test_other_objectives_have_a_front_too(tmp_path):
    keys = {"generator": UNITS[1:], "grid": ems.Grid(price=0.1, export_price=0.0)}
    front = study_of(tmp_path, two_bus_circuit(2.0), **keys).pareto(("losses", "cost"), 4)
    grid_kw = np.array([result.periods.grid_p_kw.item() for result in front.results])
    assert front.table.losses.tolist() == pytest.approx(2.0 * grid_kw**2 / 4160**2 * 1e3, abs=2e-3)
    assert np.diff(front.table.cost) == pytest.approx([-0.4 * (grid_kw[-1] - grid_kw[0]) / 3] * 3, rel=0.02)
    assert grid_kw[[0, -1]] == pytest.approx([0, 101.2], abs=0.2)


def test_each_rolling_window_carries_out_its_own_knee(tmp_path):
    keys = {"loads": ems.Loads(scale="load"), "horizon": ems.Horizon(window_hours=1), "knee": ems.Knee(points=6)}
    result = study_of(tmp_path, two_bus_circuit(), {"load": [1, 1.5]}, grid=GRID, generator=UNITS, **keys).solve()
    assert result.periods.grid_p_kw.tolist() == pytest.approx([40, 90], abs=0.1)


def test_a_rolling_study_has_a_front_of_whole_runs(tmp_path):
    table = merit_order(tmp_path, 2, horizon=ems.Horizon(window_hours=1)).pareto(points=3).table
    assert table.cost.tolist() == pytest.approx(2 * least_cost(np.array([100, 50, 0])), abs=0.05)


def test_with_scenarios_the_cap_is_on_the_expected_emissions(tmp_path):
    scenarios = [ems.Scenario(name="light", load_p=0.2), ems.Scenario(name="heavy", load_p=1.8)]
    front = merit_order(tmp_path, scenario=scenarios).pareto(points=3)
    assert front.table.emissions.tolist() == pytest.approx([100, 50, 0], abs=0.05)
    # The cheap unit gives 20 and 60 kW, so 40 on average; the dear one gives the other 10.
    assert front.table.cost[1] == pytest.approx(10 + 0.02 * 40 + 0.4 * 10, abs=0.02)


def test_objectives_that_agree_give_one_point_and_say_so(tmp_path):
    with pytest.warns(ems.EmsWarning, match="do not conflict.*Nothing in it emits"):
        front = merit_order(tmp_path, grid=ems.Grid(price=0.1)).pareto()
    assert front.table.cost.tolist() == pytest.approx([10], rel=1e-4) and front.knee is front.results[0]


@given(st.lists(st.tuples(st.integers(0, 8), st.integers(0, 8)), min_size=1, max_size=20))
def test_exactly_the_undominated_points_are_kept(points):
    best = {a for a in points if not any(b != a and b[0] <= a[0] and b[1] <= a[1] for b in points)}
    assert [points[k] for k in undominated(np.array(points, dtype=float))] == sorted(best)


def test_a_straight_front_has_its_knee_in_the_middle():
    assert knee_of(np.column_stack([np.arange(5.0), 900 - 7 * np.arange(5.0)])) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objectives": ("cost", "co2")}, 'Did you mean "emissions"'),
        ({"objectives": ("cost", "cost")}, "two different ones"),
        ({"objectives": "cost"}, "two different ones, not cost"),
        ({"points": 1}, "points must be greater"),
    ],
)
def test_bad_fronts_are_refused(tmp_path, arguments, message):
    with pytest.raises(ems.InputError, match=message):
        merit_order(tmp_path).pareto(**arguments)
