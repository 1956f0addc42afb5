import numpy as np
import pandas as pd
import pytest
from small_studies import BAND, study_of, two_bus_circuit

import pp_unbalanced_ems as ems

PROFILES = pd.DataFrame({"price": [0.05, 0.20, 0.08], "load": [0.6, 1.0, 0.8]})
PROBE = 2.0  # kW or kvar


class Probe(ems.Device):
    """A small fixed load in one period."""

    period: int = 0
    kw: float = 0.0
    kvar: float = 0.0

    def build(self, block, window, state):
        for t in window.periods:
            block.p_kw[t].fix(-self.kw * (window.start + t == self.period))
            block.q_kvar[t].fix(-self.kvar * (window.start + t == self.period))


def ieee13(**keys):
    devices = {
        "generator": [ems.Generator(name="dg", bus="675", kva=900, pf_min=0.95, cost_per_kwh=0.35)],
        "storage": [ems.Storage(name="ess", bus="680", kva=100, kwh=120, pf_min=1, charge_efficiency=0.9)],
    }
    keys = {"regulators": "fixed", "step_minutes": 30, **devices, **keys}
    return ems.Study("ieee13", PROFILES, grid=ems.Grid(price="price"), loads=ems.Loads(scale="load"), **keys)


def by_solving_again(make, bus, period, key, step_hours):
    """The central difference of the cost in the simulator."""
    costs = [
        make().add(Probe(name="probe", bus=bus, period=period, **{key: size})).solve().validation.native_cost
        for size in (PROBE, -PROBE)
    ]
    return (costs[0] - costs[1]) / (2 * PROBE * step_hours)


def row(result, bus, phase, period):
    return result.prices.set_index(["period", "bus", "phase"]).loc[period, bus, phase]


COMMITTED = ems.Generator(name="dg", bus="675", kva=900, pf_min=0.95, kw_min=50, startup_cost=5, cost_per_kwh=0.35)
LOW_VOLTAGE = ems.Limits(v_min_pu=0.99)
CASES = {
    "no limit": ({}, False),
    "voltage limit": ({"limits": LOW_VOLTAGE}, True),
    "voltage limit after a MILP": ({"limits": LOW_VOLTAGE, "generator": [COMMITTED]}, True),
    "local regulators": ({"regulators": "local"}, None),
    "rolling": (
        {"limits": LOW_VOLTAGE, "storage": [], "horizon": ems.Horizon(window_hours=1, control_hours=0.5)},
        True,
    ),
    "ivr": ({"limits": LOW_VOLTAGE, "formulation": "ivr", "storage": []}, True),
}


@pytest.mark.parametrize(("keys", "congested"), CASES.values(), ids=CASES)
def test_prices_are_within_a_percent_of_solving_again_with_a_small_load(keys, congested):
    prices = row(ieee13(**keys).solve(), "611", "c", 1)
    for column, key in (("p_price_per_kwh", "kw"), ("q_price_per_kvarh", "kvar")):
        assert prices[column] == pytest.approx(by_solving_again(lambda: ieee13(**keys), "611.3", 1, key, 0.5), rel=0.01)
    assert prices.p_energy_per_kwh == pytest.approx(0.20, rel=1e-4)
    assert congested is None or (abs(prices.p_congestion_per_kwh) > 0.01) == congested


def test_behind_a_full_line_the_price_is_the_local_generators(tmp_path):
    generator = ems.Generator(name="dg", bus="b", kva=500, pf_min=1, cost_per_kwh=0.3)
    limits, circuit = ems.Limits(max_loading_percent=100), two_bus_circuit(ohms=0.2, load_kw=900)
    prices = study_of(tmp_path, circuit, {"price": [0.1]}, generator=[generator], limits=limits).solve().prices
    mean = prices.drop(columns="phase").groupby("bus").mean()
    assert mean.p_price_per_kwh.to_dict() == pytest.approx({"a": 0.1, "b": 0.3}, rel=1e-3)
    assert mean.p_energy_per_kwh.tolist() == pytest.approx([0.1, 0.1])
    # Losses are 3·I²·R, so a further kW loses 2·R·P/V² of itself.
    assert mean.p_losses_per_kwh["b"] == pytest.approx(0.1 * 2 * 0.2 * 100 * np.sqrt(3) / 4160, rel=0.03)
    assert mean.p_congestion_per_kwh["b"] == pytest.approx(0.2 - mean.p_losses_per_kwh["b"], rel=1e-3)


def test_a_cap_on_imports_raises_the_price_of_energy_everywhere(tmp_path):
    generator = ems.Generator(name="dg", bus="b", kva=500, cost_per_kwh=0.3)
    grid = ems.Grid(price=0.1, max_import_kw=60)
    prices = study_of(tmp_path, two_bus_circuit(), grid=grid, generator=[generator]).solve().prices
    assert prices.p_energy_per_kwh.tolist() == pytest.approx([0.3] * 6, rel=1e-3)
    assert prices.p_congestion_per_kwh.abs().max() < 1e-9


def test_an_island_is_priced_by_the_unit_that_forms_it(tmp_path):
    generator = ems.Generator(name="dg", bus="b", kva=500, cost_per_kwh=0.3)
    columns, island = {"price": [0.1, 0.1], "lost": [0, 1]}, ems.Island(former="dg", during="lost")
    result = study_of(tmp_path, two_bus_circuit(), columns, generator=[generator], island=island).solve()
    assert [row(result, "b", "a", t).p_energy_per_kwh for t in (0, 1)] == pytest.approx([0.1, 0.3], rel=1e-3)


def test_an_ungrounded_bus_is_priced_between_its_phases(tmp_path):
    extra = f"""
    new transformer.t phases=3 buses=[b c] conns=[delta delta] kvs=[4.16 0.48] kvas=[500 500] xhl=4 %rs=[1 1]
    new load.c bus1=c conn=delta kv=0.48 kw=300 kvar=100 {BAND}"""

    def make():
        return study_of(tmp_path, two_bus_circuit(0.5, extra=extra).replace("[4.16]", "[4.16 0.48]"), {"price": [0.1]})

    price = row(make().solve(), "c", "ab", 0).p_price_per_kwh
    costs = [make().add(Probe(name="p", bus="c.1.2", connection="delta", kw=kw)).solve().cost for kw in (1, -1)]
    assert price - 0.1 == pytest.approx((costs[0] - costs[1]) / 2 - 0.1, rel=0.01)


def test_the_run_folder_has_the_prices_unless_told_not_to(tmp_path):
    result = study_of(tmp_path, two_bus_circuit(1.0), {"price": [0.1, 0.2]}).solve()
    result.save(tmp_path / "out")
    saved = pd.read_csv(tmp_path / "out" / "prices.csv")
    for power, unit in (("p", "kwh"), ("q", "kvarh")):
        parts = saved[[f"{power}_{part}_per_{unit}" for part in ("energy", "losses", "congestion")]].sum(axis=1)
        assert parts.tolist() == pytest.approx(result.prices[f"{power}_price_per_{unit}"].tolist(), abs=1e-9)
    result.save(tmp_path / "out", prices=False)
    assert not (tmp_path / "out" / "prices.csv").exists()


def test_results_without_prices_say_why(tmp_path):
    broken = study_of(tmp_path, two_bus_circuit(5.0), limits=ems.Limits(v_min_pu=0.999)).solve(allow_violations=True)
    with pytest.raises(ems.InputError, match="breaks its limits has no prices"):
        _ = broken.prices
    with pytest.raises(ems.InputError, match='"lindist3flow" result has no nodal prices'):
        _ = study_of(tmp_path, two_bus_circuit()).solve(formulation="lindist3flow").prices
