import json
import struct
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from small_studies import case_of
from three_microgrids import DAY, PLACES, SCRIPT, exchange_kva, plain_exchanges, three_microgrids

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.cli import main
from pp_unbalanced_ems.features.microgrids.admm import negotiation, offers
from pp_unbalanced_ems.features.microgrids.admm.operator import Operator
from pp_unbalanced_ems.features.microgrids.admm.split import split
from pp_unbalanced_ems.features.microgrids.feature import MicrogridsFeature
from pp_unbalanced_ems.runtime.fingerprint import fingerprint
from pp_unbalanced_ems.runtime.shipping import pack
from pp_unbalanced_ems.solvers import piecewise

PLANT = {"generator": [{"name": "plant", "bus": "source", "kva": 1500, "cost_per_kwh": 0.26}]}
GAMMA = {"limits": {"max_phase_difference_kw": 110}}
TOWN_ISLANDED = {"town": {"islanded": "outage", "former": "battery"}}


def by_admm(study, **options):
    return study.solve(coordination="admm", **{"workers": 1, **options})


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    study = three_microgrids(tmp_path_factory.mktemp("plain"))
    return study, by_admm(study)


@pytest.fixture(scope="module")
def balanced(tmp_path_factory):
    study = three_microgrids(tmp_path_factory.mktemp("balanced"), **GAMMA)
    return study, by_admm(study)


def assert_near_central(study, result):
    central = study.solve(coordination="central", workers=1)
    assert (result.status, result.faults) == ("feasible", [])
    assert central.cost * (1 - 1e-4) <= result.cost <= central.cost * 1.005


def test_admm_comes_within_half_a_percent_of_the_central_cost(plain, balanced):
    assert_near_central(*plain)
    assert_near_central(*balanced)


@pytest.mark.parametrize(
    "keys",
    [
        {**PLANT, "island": {"former": "plant"}},
        {"microgrids": TOWN_ISLANDED},
        {**GAMMA, "generator": [{"name": "dear", "bus": "hub", "kva": 900, "pf_min": 1, "cost_per_kwh": 5}]},
        {"horizon": {"window_hours": 3, "control_hours": 2}},
        {"devices": {"engine": {"cost_curve": {"quadratic": 2e-4}}}},
    ],
    ids=["network islanded", "microgrid islanded", "a dear way to mend a limit", "rolling", "quadratic cost"],
)
def test_so_it_does_with(tmp_path, keys):
    study = three_microgrids(tmp_path, **keys)
    assert_near_central(study, result := by_admm(study))
    assert result.residuals.window.nunique() == 1 + ("horizon" in keys)
    assert len(result.microgrids) == 4 * 7


def test_the_last_step_brings_the_phases_within_their_limit_in_plain_opendss(plain, balanced):
    free, held = (plain_exchanges(result) for _, result in (plain, balanced))
    assert np.ptp(free["source"].real, axis=1).max() > 130
    assert 105 < np.ptp(held["source"].real, axis=1).max() <= 110.01
    for name in PLACES:
        assert exchange_kva(balanced[1], name) == pytest.approx(held[name], abs=0.01)
    assert list(dict.fromkeys(balanced[1].residuals.stage))[:2] == ["relaxed", "integer"]


def test_a_limit_between_the_phases_commits_the_unit_on_the_heavy_one_and_raises_its_price(plain, balanced):
    prices = [result.microgrids.groupby("phase").p_price_per_kwh.mean() for _, result in (plain, balanced)]
    running = [result.devices.query("device == 'diesel_a'").on.sum() for _, result in (plain, balanced)]
    assert running[0] == 0 < running[1]
    assert prices[1]["a"] > prices[0]["a"] + 0.005
    assert prices[1]["b"] < prices[0]["b"] - 0.005


def test_without_a_binding_limit_the_agreed_prices_are_the_central_nodal_prices(plain):
    study, result = plain
    agreed = result.microgrids.query("microgrid == 'mill'").p_price_per_kwh.to_numpy()
    for own in (study.solve(), result):
        assert own.prices.query("bus == 'mill'").p_price_per_kwh.to_numpy() == pytest.approx(agreed, rel=0.02)


def test_a_microgrid_keeps_the_limits_at_its_coupling(tmp_path):
    limits = {"mill": {"max_export_kw": 0, "max_phase_kva": 90}, "town": {"max_import_kw": 200}}
    result = by_admm(three_microgrids(tmp_path, limits))
    plain = plain_exchanges(result)
    assert not result.faults
    assert plain["mill"].real.sum(axis=1).max() <= 0.01 and np.abs(plain["mill"]).max() <= 90.01
    assert plain["town"].real.sum(axis=1).min() == pytest.approx(-199.9, abs=0.11)


def secret_study(folder, fuel, size):
    devices = {
        "engine": {"cost_per_kwh": fuel, "startup_cost": 30 * fuel, "kw_min": 90 + size},
        "diesel_a": {"cost_per_kwh": "fuel"},
        "battery": {"kwh": 400 + size, "kva": 330 + size},
    }
    return three_microgrids(
        folder,
        {**TOWN_ISLANDED, "mill": {"max_import_kw": 500 + size}},
        devices,
        script=SCRIPT.replace("kw=50 ", f"kw={50 + size} "),
        columns={"fuel": [2.5 * fuel] * 4},
        shedding=[{"name": "cuts", "buses": ["town"], "price": 20 * fuel}],
    )


def operators_part(case):
    parties = split(case, case.feature(MicrogridsFeature).couplings)
    return parties.operator, parties.seen


def test_nothing_of_a_microgrids_costs_or_devices_reaches_the_operator(tmp_path, monkeypatch):
    fuel, size, given, operators = 0.1312345, 1.2345, [], []

    def listening(method):
        def listener(self, *arguments):
            given.append(pack(arguments))
            operators.append(self)
            return method(self, *arguments)

        return listener

    for name in ("__init__", "ask"):
        monkeypatch.setattr(Operator, name, listening(getattr(Operator, name)))
    study = secret_study(tmp_path, fuel, size)
    assert not by_admm(study).faults

    def found_in(data):
        names = ["engine", "diesel_a", "battery", "roof", "cuts", "load.homes", "load.mill", "fuel", "sun"]
        numbers = [fuel, 2.5 * fuel, 20 * fuel, 30 * fuel, *(base + size for base in (90, 330, 400, 500))]
        return [
            *(name for name in names if name.encode() in data),
            *(number for number in numbers if any(struct.pack(f"{end}d", number) in data for end in "<>")),
        ]

    case = case_of(study)
    assert len(found_in(pack((case.placed, case.features, case.profiles, case.feeder)))) == 17
    assert len(given) > 2 and found_in(b"".join(given)) == []
    assert set(operators[-1].solved.model.device) == {"grid", *(f'microgrid "{name}"' for name in PLACES)}
    other = case_of(secret_study(tmp_path, 0.9, 3.0))
    assert fingerprint(other) != fingerprint(case)
    assert fingerprint(operators_part(other)) == fingerprint(operators_part(case))


def test_the_last_step_leaves_each_microgrid_the_schedule_that_it_chose(tmp_path, monkeypatch):
    chosen, close = {}, negotiation.close

    def noting(case, carry, operator, models, answers, price):
        for model, x in zip(models, answers, strict=True):
            chosen.update({name: kva.sum(axis=0) for name, kva in model.injections_kva(x).items()})
        return close(case, carry, operator, models, answers, price)

    monkeypatch.setattr(negotiation, "close", noting)
    devices = by_admm(three_microgrids(tmp_path)).devices.set_index("device")
    assert len(chosen) == 4
    for name, kva in chosen.items():
        assert (devices.p_kw[name] + 1j * devices.q_kvar[name]).to_numpy() == pytest.approx(kva, abs=1e-4)


def test_highs_alone_solves_the_microgrids(tmp_path, monkeypatch):
    programs, solve_linear = [], offers.solve_linear
    monkeypatch.delattr(offers, "solve_mixed")
    monkeypatch.setattr(offers, "solve_linear", lambda own, *a, **k: programs.append(own) or solve_linear(own, *a, **k))
    by_admm(three_microgrids(tmp_path, devices={"engine": {"cost_curve": {"quadratic": 2e-4}}}))
    assert programs and all(map(piecewise.is_linear, programs))


def test_local_processes_give_the_serial_result(plain):
    study, serial = plain
    result = by_admm(study, workers=2)
    pd.testing.assert_frame_equal(result.residuals, serial.residuals)
    pd.testing.assert_frame_equal(result.setpoints, serial.setpoints)


def test_an_interrupted_run_goes_on_from_its_last_iteration(plain, tmp_path):
    study, whole = plain
    told = []

    def interrupt(done, total):
        told.append(done)
        if len(told) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        by_admm(study, checkpoint=tmp_path, progress=interrupt)
    resumed = by_admm(study, checkpoint=tmp_path, progress=interrupt)
    assert len(told) == len(resumed.residuals.query("stage != 'repair'")) + 1  # and once for the window
    pd.testing.assert_frame_equal(resumed.residuals.head(2), whole.residuals.head(2))
    assert resumed.cost == pytest.approx(whole.cost, rel=1e-4)


@pytest.mark.filterwarnings("ignore:ADMM did not converge")
def test_a_run_that_does_not_converge_says_so(tmp_path, monkeypatch, capsys):
    with pytest.warns(ems.EmsWarning, match="ADMM did not converge in 1 iteration"):
        result = by_admm(three_microgrids(tmp_path, admm={"max_iterations": 1}))
    assert result.status == "not converged" and set(result.devices.on.dropna()) <= {0, 1}

    monkeypatch.chdir(tmp_path)
    pd.DataFrame(DAY).to_csv("day.csv", index=False)
    Path("s.toml").write_text(
        'network = "three.dss"\nprofiles = "day.csv"\ngrid = { price = "price" }\nadmm = { max_iterations = 1 }\n'
        'microgrid = [{ name = "mill", bus = "mill" }]\ngenerator = [{ name = "g", bus = "mill", kva = 99 }]\n'
    )
    monkeypatch.setattr(sys, "argv", ["pp-ems", "run", "s.toml", "--coordination", "admm", "--out", "out"])
    with pytest.raises(SystemExit) as stopped:
        main()
    assert stopped.value.code == 1 and "did not converge" in capsys.readouterr().err
    assert json.loads(Path("out/summary.json").read_text())["status"] == "not converged"
    columns = ["window", "iteration", "stage", "primal_kva", "dual_per_kwh", "penalty"]
    assert list(pd.read_csv("out/residuals.csv")) == columns


def test_a_microgrid_without_a_dispatch_is_named(tmp_path):
    with pytest.raises(ems.InfeasibleError, match='At no price has microgrid "farm" a dispatch'):
        by_admm(three_microgrids(tmp_path, {"farm": {"max_import_kw": 5}}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reserve": {"kw": 10}}, "does not work with reserve"),
        ({"knee": {}}, "does not work with knee"),
        ({"shedding": [{"price": 2, "max_kw": 10}]}, "max_kw joins the loads of several owners"),
        ({"island": {"former": "plant", "open": "street"}}, "opens line.street inside it"),
    ],
)
def test_what_needs_one_model_is_refused_by_name(tmp_path, keys, message):
    study = three_microgrids(tmp_path, generator=[{"name": "plant", "bus": "town", "kva": 900}], **keys)
    with pytest.raises(ems.InputError, match=message):
        by_admm(study)


def test_other_uses_of_a_study_are_refused_by_name(tmp_path):
    study = three_microgrids(tmp_path, coordination="admm")
    for use, message in (
        (study.pareto, r"pareto\(\)"),
        (lambda: study.solve(study.build()), r"build\(\)"),
        (lambda: study.solve(coordination="amm"), 'Did you mean "admm"'),
        (ems.Study(tmp_path / "three.dss", coordination="admm").solve, "needs microgrids"),
    ):
        with pytest.raises(ems.InputError, match=message):
            use()


def own_rules(model):
    """One of each kind: a bound, a rule with a new variable, a cost, and a rule on the network."""
    model.device["battery"].p_kw[0].setlb(-30)
    model.spare_kw = pyo.Var(bounds=(0, 40))
    model.quiet = pyo.Constraint(expr=model.device["engine"].p_kw[2] <= 150 + model.spare_kw)
    model.objective.expr += 0.01 * model.spare_kw + 0.5 * model.device["roof"].p_kw[1]
    model.cap = pyo.Constraint(expr=model.device["grid"].p_kw[1] <= 560)


def test_a_users_rules_go_to_their_owners(tmp_path):
    study = three_microgrids(tmp_path)
    study.extend(own_rules)
    result = by_admm(study)
    assert not result.faults
    assert result.cost == pytest.approx(study.solve().cost, rel=5e-3)
    p_kw = result.devices.set_index(["device", "period"]).p_kw
    assert p_kw["battery", 0] == pytest.approx(-30, abs=0.01)
    assert p_kw["engine", 2] == pytest.approx(190, abs=0.01)
    assert p_kw["roof", 1] < 1  # of the 108 kW that there are
    assert 550 < plain_exchanges(result)["source"].real.sum(axis=1)[1] <= 560.01


def test_a_users_rule_that_joins_two_owners_is_refused_by_name(tmp_path):
    study = three_microgrids(tmp_path)

    @study.extend
    def join_them(model):
        model.both = pyo.Constraint(expr=model.device["engine"].p_kw[0] + model.device["battery"].p_kw[0] <= 99)

    with pytest.raises(ems.InputError, match='constraint "both" joins "mill" and "town"'):
        by_admm(study)


@pytest.mark.parametrize("as_cost", [False, True], ids=["constraint", "cost"])
@pytest.mark.parametrize(
    ("quantity", "name"),
    [
        (lambda model: model.network.p_kw["line.street", 1], r"network\.p_kw\[.*street"),
        (lambda model: model.network.current_a["line.street", "a", 1], r"network\.current_a\[.*street"),
        (lambda model: model.network.voltage_pu["town", "a", 1], r"network\.voltage_pu\[town"),
        (lambda model: model.device["diesel_a"].voltage_pu[0, 1], r"device\[diesel_a\]\.voltage_pu"),
        (lambda model: model.term["losses"], r"network\.losses_kw"),
        (lambda model: model.term["voltage_deviation"], r"network\.voltage_pu\[town"),
    ],
    ids=["power", "current", "voltage", "device's voltage", "losses", "weighted term"],
)
def test_a_users_rule_on_the_network_behind_a_coupling_is_refused_by_name(tmp_path, quantity, name, as_cost):
    study = three_microgrids(tmp_path, objective={"voltage_deviation": 0.1})

    @study.extend
    def reach_inside(model):
        if as_cost:
            model.objective.expr += quantity(model)
        else:
            model.inner = pyo.Constraint(expr=quantity(model) <= 150)

    part = "a term of the objective" if as_cost else 'the constraint "inner"'
    with pytest.raises(ems.InputError, match=f'microgrid "town", but {part} uses {name}.*coordination "central"'):
        by_admm(study)


def test_a_users_rules_on_the_network_at_a_coupling_are_kept(tmp_path, plain):
    study = three_microgrids(tmp_path)

    @study.extend
    def at_the_gate(model):
        model.intake = pyo.Constraint(expr=model.network.p_kw["line.to_town", 0] <= 170)
        model.support = pyo.Constraint(expr=model.device["battery"].voltage_pu[0, 0] >= 0.9)

    result = by_admm(study)
    assert not result.faults
    assert -plain_exchanges(plain[1])["town"][0].real.sum() > 180
    assert 160 < -plain_exchanges(result)["town"][0].real.sum() <= 170


def test_closed_loop_negotiates_each_step_and_can_be_saved(tmp_path):
    keys = {"actual": {"load_p": 1.1}, "horizon": {"window_hours": 4, "control_hours": 2}}
    study = three_microgrids(tmp_path, coordination="admm", **keys)
    loop = study.closed_loop()
    loop.step()
    loop.save(tmp_path / "loop.json")
    result = study.closed_loop(tmp_path / "loop.json").run()
    assert (result.status, set(result.residuals.window)) == ("realised", {0, 1})
    assert result.microgrids.p_price_per_kwh.notna().all()
    assert result.cost == pytest.approx(study.solve(coordination="central").cost, rel=5e-3)
