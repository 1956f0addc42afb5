import itertools
import json

import numpy as np
import pandas as pd
import pytest
from small_studies import plain_engine, power_of, study_of, two_bus_circuit, voltages_pu

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.simulators.finding import bundled_networks

# A 100 kW load and a unit that must run between 60 and 100 kW. Nothing can be sold.
PRICES = {"calm": [0.10, 0.10, 0.30], "tight": [0.22, 0.60, 0.26], "spike": [0.22, 0.10, 0.26]}
LOADS = {"calm": [1.0, 0.7, 0.1], "tight": [1.0, 1.0, 1.0], "spike": [1.0, 0.7, 1.0]}
CHANCES = {"calm": 0.5, "tight": 0.3, "spike": 0.2}
UNIT = ems.Generator(name="dg", bus="b", kva=100, kw_min=60, cost_per_kwh=0.2, startup_cost=1.5)
GRID = ems.Grid(price="price", export_price=0.0)
COMMITMENTS = list(itertools.product((0, 1), repeat=3))


def cost_by_hand(on, prices, loads):
    total = UNIT.startup_cost * sum(now > before for before, now in itertools.pairwise((0, *on)))
    for running, price, load_kw in zip(on, prices, 100 * np.array(loads), strict=True):
        outputs = {60, 100, min(max(load_kw, 60), 100)} if running else {0}
        total += min(0.2 * kw + price * max(load_kw - kw, 0) for kw in outputs)
    return total


def costs_by_hand(on):
    return np.array([cost_by_hand(on, PRICES[name], LOADS[name]) for name in CHANCES])


def expected_by_hand(on):
    return costs_by_hand(on) @ list(CHANCES.values())


def mean_of(series):
    return sum(chance * np.array(series[name]) for name, chance in CHANCES.items())


def small(tmp_path, prices, loads, **keys):
    keys = {"generator": [UNIT], "grid": GRID, "loads": ems.Loads(scale="load"), **keys}
    return study_of(tmp_path, two_bus_circuit(), {"price": prices, "load": loads}, **keys)


def uncertain(tmp_path, **keys):
    scenarios = [
        ems.Scenario(name=name, probability=chance, profiles=pd.DataFrame({"price": PRICES[name], "load": LOADS[name]}))
        for name, chance in CHANCES.items()
    ]
    return small(tmp_path, mean_of(PRICES), mean_of(LOADS), scenario=scenarios, **keys)


def status_of(result):
    return tuple(result.devices.query("device == 'dg'").on.astype(int))


def test_the_stochastic_cost_lies_strictly_between_perfect_foresight_and_the_plan_for_the_mean(tmp_path):
    stochastic = uncertain(tmp_path).solve()
    foresight = sum(p * small(tmp_path, PRICES[name], LOADS[name]).solve().cost for name, p in CHANCES.items())
    for_the_mean = status_of(small(tmp_path, mean_of(PRICES), mean_of(LOADS)).solve())
    held = uncertain(tmp_path)
    held.extend(lambda model: [model.device["dg"].on[t].fix(on) for t, on in enumerate(for_the_mean)])

    assert foresight + 0.1 < stochastic.cost < held.solve().cost - 0.1
    assert held.solve().cost == pytest.approx(expected_by_hand(for_the_mean), rel=1e-4)
    best = min(COMMITMENTS, key=expected_by_hand)
    assert stochastic.table.native_cost.tolist() == pytest.approx(costs_by_hand(best), rel=1e-4)
    assert {status_of(own) for own in stochastic.scenarios.values()} == {best} == {tuple(stochastic.commitment.on)}
    assert stochastic.status == "optimal"


@pytest.mark.parametrize("formulation", ["ivr", "linear_iv", "lindist3flow"])
def test_every_formulation_finds_the_commitment_of_brute_force(tmp_path, formulation):
    result = uncertain(tmp_path).solve(formulation=formulation)
    assert result.cost == pytest.approx(min(map(expected_by_hand, COMMITMENTS)), rel=1e-3)


def test_cvar_buys_the_commitment_with_the_best_tail(tmp_path):
    def tail(on):  # the worst 4 of 10 equally likely outcomes
        return np.sort(np.repeat(costs_by_hand(on), [5, 3, 2]))[-4:].mean()

    result, best = (
        uncertain(tmp_path, stochastic={"risk": "cvar", "confidence": 0.6}).solve(),
        min(COMMITMENTS, key=tail),
    )
    assert tuple(result.commitment.on) == best != min(COMMITMENTS, key=expected_by_hand)
    assert result.cvar == pytest.approx(tail(best), rel=1e-4)
    assert result.table.cost.tolist() == pytest.approx(costs_by_hand(best), rel=1e-4)  # outside the tail too


def test_a_battery_that_is_named_as_shared_follows_the_mean_price(tmp_path):
    keys = {
        "storage": [ems.Storage(name="ess", bus="b", kva=50, kwh=50, soc_initial=0)],
        "scenario": [ems.Scenario(name="a", columns={"price": "rising"}), ems.Scenario(name="b")],
    }
    columns = {"price": [0.2, 0.1], "rising": [0.1, 0.4]}
    free = study_of(tmp_path, two_bus_circuit(), columns, **keys).solve()
    tied = study_of(tmp_path, two_bus_circuit(), columns, stochastic={"shared": ["ess.p_kw"]}, **keys).solve()
    assert power_of(free.scenarios["b"], "ess") == pytest.approx([0, 0], abs=1e-2)
    assert power_of(tied.scenarios["b"], "ess") == pytest.approx([-50, 50], abs=1e-2)
    assert (free.cost, tied.cost) == pytest.approx(((50 - 15 + 30) / 2, (50 - 15 + 30 + 5) / 2), rel=1e-4)
    assert tied.scenarios["a"].prices.p_price_per_kwh.tolist() == pytest.approx([0.1] * 6 + [0.4] * 6, rel=1e-3)


def test_rolling_windows_share_the_commitment_and_keep_its_timers(tmp_path):
    horizon, unit = ems.Horizon(window_hours=2, control_hours=1), UNIT.replace(min_up_hours=2)
    result = uncertain(tmp_path, horizon=horizon, generator=[unit]).solve()
    (on,) = {status_of(own) for own in result.scenarios.values()}
    assert "010" not in "".join(map(str, (0, *on))) and any(on)
    assert result.table.cost.tolist() == pytest.approx(costs_by_hand(on), rel=1e-4)


def test_an_outage_in_one_scenario_commits_the_unit_in_all(tmp_path):
    columns = {"price": [0.1] * 3, "lost": [0, 0, 0], "storm": [0, 1, 0]}
    scenarios = [ems.Scenario(name="fine"), ems.Scenario(name="storm", probability=0.05, columns={"lost": "storm"})]
    keys = {"generator": [UNIT.replace(kva=150)], "island": ems.Island(former="dg", during="lost")}
    result = study_of(tmp_path, two_bus_circuit(), columns, scenario=scenarios, **keys).solve()
    assert (result.status, result.commitment.on.tolist()) == ("optimal", [0, 1, 0])
    assert result.table.cost.tolist() == pytest.approx([20 + 1.5 + 12 + 4, 20 + 1.5 + 20], rel=1e-3)


def drawn(seed, network="ieee13", bus="675", **keys):
    """The paper's low and high cases."""
    scenarios = [
        ems.Scenario(name="low", load_p=(0.8, 1), load_q=(0.9, 1), renewables=(1, 1.2)),
        ems.Scenario(name="high", load_p=(1, 1.2), load_q=(1, 1.1), renewables=(0.8, 1), draws=2),
    ]
    pv = ems.PV(name="pv", bus=bus, kw=200, kva=300, available="sun", curtailable=False)
    profiles = pd.DataFrame({"sun": [0.5, 1.0]})
    return ems.Study(network, profiles, pv=[pv], scenario=scenarios, stochastic={"seed": seed}, **keys).solve()


def test_draws_follow_their_seed_and_their_ranges_and_reach_the_simulator():
    generator = ems.Generator(name="dg", bus="671", kva=500, kw_min=200, cost_per_kwh=0.99)
    result, other = drawn(1, generator=[generator]), drawn(2)
    assert result.status == "optimal"  # with the regulators' own controls, each scenario from the same taps
    assert result.table.probability.tolist() == [0.5, 0.25, 0.25]
    sun = {name: power_of(own, "pv") / [100, 200] for name, own in result.scenarios.items()}
    assert ((sun["low"] > 1) & (sun["low"] < 1.2) & (sun["high_1"] > 0.8) & (sun["high_1"] < 1)).all()
    assert not np.allclose(sun["high_1"], sun["high_2"])
    assert not np.allclose(power_of(other.scenarios["low"], "pv"), power_of(result.scenarios["low"], "pv"))
    assert drawn(2).table.cost.tolist() == other.table.cost.tolist()

    def loads(engine):
        return np.array([(engine.Loads.kW(), engine.Loads.kvar()) for _ in engine.Loads])

    engine = plain_engine(f'redirect "{bundled_networks()["ieee13"]}"')
    nominal = loads(engine)
    p, q = (loads(result.scenarios["high_1"].apply(engine, 1)) / nominal).T
    assert p.min() >= 1 and 1.1 < p.max() <= 1.2 and q.min() >= 1 and q.max() <= 1.1 and len(set(p)) == len(p)
    engine.Solution.Solve()
    planned = result.scenarios["high_1"].voltages.query("period == 1 and bus == '611'").vm_pu.item()
    assert voltages_pu(engine)["611.3"] == pytest.approx(planned, abs=1e-6)


def test_pandapower_validates_each_drawn_scenario():
    result = drawn(0, "case18", bus="8")
    assert result.status == "optimal"
    assert result.table.native_cost.tolist() == pytest.approx(result.table.cost.tolist(), rel=1e-6)
    assert result.table.cost[0] < result.table.cost[1:].min()


def test_each_scenario_gets_a_run_folder_and_a_later_run_removes_them(tmp_path):
    out = tmp_path / "out"
    scenarios = [ems.Scenario(name="../up"), ems.Scenario(name="more", load_p=2)]
    study_of(tmp_path, two_bus_circuit(), {"price": [0.1]}, scenario=scenarios).solve().save(out)
    folders = pd.read_csv(out / "scenarios.csv").folder
    costs = [json.loads((out / folder / "summary.json").read_text())["cost"] for folder in folders]
    assert costs == pytest.approx([10, 20], rel=1e-4)
    assert json.loads((out / "summary.json").read_text())["cost"] == pytest.approx(15, rel=1e-4)
    (out / "scenario-more" / "notes.txt").write_text("mine")
    study_of(tmp_path, two_bus_circuit()).solve().save(out)
    assert [path.name for path in out.glob("*/*")] == ["notes.txt"] and not (out / folders[0]).exists()


def test_an_infeasible_scenario_is_named_and_the_windows_before_it_are_kept(tmp_path):
    scenarios = [ems.Scenario(name="usual"), ems.Scenario(name="peak", columns={"load": "high"})]
    keys = {"grid": ems.Grid(max_import_kw=150), "loads": ems.Loads(scale="load"), "generator": [UNIT]}
    columns, horizon = {"load": [1, 1], "high": [1, 3]}, ems.Horizon(window_hours=1)
    with pytest.raises(ems.InfeasibleError, match=r'stopped at 01:00.*Scenario "peak".*max_import_kw') as stop:
        study_of(tmp_path, two_bus_circuit(), columns, scenario=scenarios, horizon=horizon, **keys).solve()
    assert stop.value.partial.status == "partial" and len(stop.value.partial.scenarios["peak"].periods) == 1


def test_scenarios_that_need_opposite_commitments_are_refused(tmp_path):
    unit = UNIT.replace(p_min_kw="least", p_max_kw="most", kw_min=None)
    scenarios = [ems.Scenario(name="a"), ems.Scenario(name="b", columns={"least": "high", "most": "high"})]
    columns = {"least": [10.0], "most": [10.0], "high": [90.0]}
    keys = {"generator": [unit], "scenario": scenarios, "stochastic": {"shared": ["dg.p_kw"]}}
    study = study_of(tmp_path, two_bus_circuit(), columns, **keys)
    study.extend(lambda model: model.device["dg"].on.fix(1))
    with pytest.raises(ems.InfeasibleError, match="no one choice of the shared decisions"):
        study.solve()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scenario": [{"name": "a", "probability": 0.5}, {"name": "b", "probability": 0.6}]}, "add up to 1.1, not 1"),
        ({"scenario": [{"name": "a", "probability": 1}, {"name": "b"}]}, 'scenario "b".*leaves it none'),
        ({"scenario": [{"name": "a"}, {"name": "A"}]}, "two of them are named"),
        ({"scenario": {"name": "a", "scale": {"prise": 2}}}, 'no profile column "prise". Did you mean "price"'),
        ({"scenario": {"name": "a", "profiles": pd.DataFrame({"prise": [1, 2]})}}, 'no profile column "prise"'),
        ({"scenario": {"name": "a", "profiles": pd.DataFrame({"price": [1, 2, 3]})}}, "3 periods.*study has 2"),
        ({"scenario": {"name": "a", "load_p": [1.2, 0.8]}}, "load_p must be a factor"),
        ({"scenario": {"name": "a", "draws": 3}}, "draws needs a range"),
        ({"scenario": {"name": "a", "renewables": 0.5}}, "the study has none"),
        ({"stochastic": {"risk": "cvar"}}, "it weighs scenarios, and the study has none"),
        ({"scenario": {"name": "a"}, "stochastic": {"risk_weight": 0.5}}, "acts only with"),
        ({"scenario": {"name": "a"}, "stochastic": {"shared": ["grid.p"]}}, 'no variable "grid.p"'),
        ({"scenario": [{"name": "a"}, {"name": "b"}], "stochastic": {"shared": ["x.p_kw"]}}, 'no device "x"'),
    ],
)
def test_bad_scenarios_are_refused_by_name(tmp_path, keys, message):
    with pytest.raises(ems.InputError, match=message):
        study_of(tmp_path, two_bus_circuit(), {"price": [0.1, 0.2]}, **keys).solve()


def test_what_takes_one_model_does_not_drop_the_scenarios_in_silence(tmp_path):
    with pytest.raises(ems.InputError, match=r"with scenarios.*study\.extend"):
        uncertain(tmp_path).build()
