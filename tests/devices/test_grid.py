import numpy as np
import pytest
from small_studies import power_of, replayed, study_of, two_bus_circuit

import pp_unbalanced_ems as ems


def solved(tmp_path, grid, device, columns=None, ohms=1e-4):
    circuit = two_bus_circuit(ohms)
    result = study_of(tmp_path, circuit, columns or {"unused": [0]}, grid=grid).add(device).solve()
    assert result.status == "optimal"
    return result, np.array([-complex(*engine.Circuit.TotalPower()) for engine in replayed(circuit, result)])


def generator(cost_per_kwh):
    return ems.Generator(name="dg", bus="b", kva=300, cost_per_kwh=cost_per_kwh)


def test_generator_covers_the_load_but_does_not_export_below_its_cost(tmp_path):
    result, _ = solved(tmp_path, ems.Grid(price=0.3, export_price=0.1), generator(0.2))
    assert power_of(result, "dg") == pytest.approx([100], abs=0.01)


@pytest.mark.parametrize(("export_price", "kw", "cost"), [(0.22, 0, 10), (0.4, 300, 60 - 80)])
def test_export_that_pays_more_than_import_costs_is_not_bought_and_sold_at_once(tmp_path, export_price, kw, cost):
    result, _ = solved(tmp_path, ems.Grid(price=0.1, export_price=export_price), generator(0.2))
    assert (power_of(result, "dg")[0], result.cost) == pytest.approx((kw, cost), abs=0.01)


def test_export_limit_holds_at_the_source_with_losses(tmp_path):
    grid = ems.Grid(price=0.3, max_export_kw="cap")
    _, exchange = solved(tmp_path, grid, generator(0.1), {"cap": [0, 120]}, ohms=2)
    assert exchange.real == pytest.approx([0, -120], abs=0.005)


def test_import_limit_makes_a_dear_generator_run(tmp_path):
    _, exchange = solved(tmp_path, ems.Grid(price=0.1, max_import_kw=70), generator(0.5), ohms=2)
    assert exchange.real == pytest.approx([70], abs=0.005)


def test_kva_limit_holds_at_the_source(tmp_path):
    _, exchange = solved(tmp_path, ems.Grid(price=0.3, kva=150), generator(0.1), ohms=2)
    assert np.abs(exchange) == pytest.approx([150], abs=0.005)
