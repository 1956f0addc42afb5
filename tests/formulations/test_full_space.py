"""The method of large studies, on small ones that plain OpenDSS, brute force or the dense rounds can judge."""

import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest
from random_circuits import RandomCircuit
from small_studies import BAND, plain_engine, power_of, replayed, study_of, two_bus_circuit, voltages_pu

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.formulations.sequential.full_space import converging
from pp_unbalanced_ems.solvers import options
from pp_unbalanced_ems.solvers.progress import watching

DAY = pd.DataFrame({"price": [0.05, 0.04, 0.25, 0.12], "sun": [0.2, 1.0, 0.3, 0.0], "load": [0.5, 0.4, 1.0, 0.7]})
BATTERY = {"kva": 300, "kwh": 600, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}


def on_ieee_13(**keys):
    defaults = {
        "regulators": "fixed",
        "grid": ems.Grid(price="price"),
        "loads": ems.Loads(scale="load"),
        "limits": ems.Limits(v_min_pu=0.975, v_max_pu=1.07),
        "pv": [
            ems.PV(name=f"pv{k}", bus=bus, kw=400, available="sun") for k, bus in enumerate(["611.3", "646", "675"])
        ],
        "storage": [ems.Storage(name=f"ess{k}", bus=bus, **BATTERY) for k, bus in enumerate(["652.1", "680"])],
    }
    return ems.Study("ieee13", DAY, **(defaults | keys))


def joined_by_the_user(study):
    @study.extend
    def rules(model):
        first, second = model.device["ess0"], model.device["ess1"]
        model.together = pyo.Constraint(model.periods, rule=lambda _, t: first.p_kw[t] + second.p_kw[t] <= 350)
        model.daily = pyo.Constraint(expr=sum(second.discharge_kw.values()) <= 200)
        model.firm = pyo.Constraint(expr=model.network.voltage_pu["611", "c", 3] >= 1.02)
        model.cable = pyo.Constraint(expr=model.network.current_a["line.632_671", "a", 2] <= 380)

    return study


STUDIES = {
    "voltage limits": on_ieee_13,
    "loading limits": lambda: on_ieee_13(limits=ems.Limits(max_loading_percent=125)),
    "unbalance": lambda: on_ieee_13(limits=ems.Limits(max_voltage_unbalance_percent=1.0)),
    "import limit": lambda: on_ieee_13(grid=ems.Grid(price="price", export_price=0.01, max_import_kw=2800)),
    "peak": lambda: on_ieee_13(objective=ems.Objective(peak_import=0.5)),
    "losses and deviation": lambda: on_ieee_13(objective=ems.Objective(losses=1, voltage_deviation=1)),
    "ramps": lambda: on_ieee_13(
        generator=[ems.Generator(name="dg", bus="671", kva=900, cost_per_kwh=0.1, ramp_kw_per_hour=300)]
    ),
    "shedding": lambda: on_ieee_13(shedding=[ems.Shedding(name="dr", price=0.2, max_share=0.3)]),
    "user's constraints": lambda: joined_by_the_user(on_ieee_13()),
    "rolling": lambda: on_ieee_13(horizon=ems.Horizon(window_hours=3, control_hours=1)),
}


def objective_of(study):
    """With the result. The weights are the study's, so that ties in cost alone do not matter."""
    result = study.solve()
    assert result.status == "optimal"
    return sum(weight * result.terms[name] for name, weight in study._inputs.settings.objective.weights.items()), result


@pytest.mark.parametrize("name", STUDIES)
def test_optimum_is_that_of_the_dense_rounds(name, request):
    expected, _ = objective_of(STUDIES[name]())
    request.getfixturevalue("full_space")
    assert objective_of(STUDIES[name]())[0] == pytest.approx(expected, rel=2e-5)


def test_nodal_prices_are_those_of_the_dense_rounds(request):
    expected = on_ieee_13().solve().prices
    request.getfixturevalue("full_space")
    assert expected.p_congestion_per_kwh.abs().max() > 1e-4
    assert on_ieee_13().solve().prices.p_price_per_kwh.to_numpy() == pytest.approx(expected.p_price_per_kwh, abs=2e-4)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore::pp_unbalanced_ems.EmsWarning")
def test_random_circuit_with_its_own_units_gets_the_optimum_of_the_dense_rounds(tmp_path, seed, request):
    circuit = RandomCircuit(seed, controls=False)
    (tmp_path / "circuit.dss").write_text(circuit.text)
    study = ems.Study(tmp_path / "circuit.dss", DAY, regulators="fixed", grid=ems.Grid(price="price"))
    study.add(ems.Storage(name="added", bus="head", **BATTERY))
    expected = study.solve().cost
    request.getfixturevalue("full_space")
    assert objective_of(study)[0] == pytest.approx(expected, rel=2e-5)


def test_optimum_on_the_corner_of_a_loads_law_is_found(tmp_path, full_space):
    # Above 1 pu the load grows with the square of its voltage, and the generator's reactive power is nearly free.
    circuit = two_bus_circuit(ohms=0.3, load_kw=2000).replace("pu=1 ", "pu=1.04 ").replace("vmaxpu=1.6", "vmaxpu=1")
    circuit = circuit.replace("kvar=0 model=1", "kvar=400 model=1")
    result = (
        study_of(tmp_path, circuit).add(ems.Generator(name="dg", bus="b", kva=1000, p_max_kw=0, pf_min=None)).solve()
    )

    def import_kw(kvar):
        engine = plain_engine(f"{circuit}\nnew load.unit bus1=b kv=4.16 kw=0 kvar={-kvar} {BAND}")
        engine.Solution.Solve()
        return -engine.Circuit.TotalPower()[0]

    assert result.status == "optimal"
    assert result.voltages.query("bus == 'b'").vm_pu.to_numpy() == pytest.approx(1, abs=1e-5)
    assert result.cost <= min(import_kw(kvar) for kvar in np.linspace(0, 400, 41)) + 1e-3


def test_least_violation_is_that_of_the_generator_at_its_rating(tmp_path, full_space):
    circuit = two_bus_circuit(ohms=2, load_kw=800)
    study = study_of(tmp_path, circuit, limits=ems.Limits(v_min_pu=0.95))
    study.add(ems.Generator(name="dg", bus="b", kva=100, pf_min=1, cost_per_kwh=5))
    engine = plain_engine(f"{circuit}\nnew generator.g bus1=b kv=4.16 kw=100 kvar=0 vminpu=0.5")
    engine.Solution.Solve()
    with pytest.raises(ems.InfeasibleError, match=f"the best is {voltages_pu(engine).min():.5g} pu"):
        study.solve()


def test_devices_that_contradict_themselves_are_named(tmp_path, full_space):
    study = study_of(tmp_path, two_bus_circuit(), {"price": [1.0, 1.0]})
    study.add(ems.Storage(name="ess", bus="b", kva=10, kwh=100, soc_initial=0, soc_final=1))
    with pytest.raises(ems.InfeasibleError, match="80 kWh short"):
        study.solve()


def test_battery_does_not_burn_energy_at_a_negative_price(tmp_path, full_space):
    study = study_of(tmp_path, two_bus_circuit(), {"price": [-0.1, -0.1, -0.1]})
    result = study.add(ems.Storage(name="ess", bus="b", kva=100, kwh=100, charge_efficiency=0.8)).solve()
    power_kw = power_of(result, "ess")
    stored_kwh = 50 + np.cumsum(np.where(power_kw < 0, -0.8 * power_kw, -power_kw))
    assert result.validation.ok and stored_kwh.min() > -1e-3 and stored_kwh.max() < 100 + 1e-3
    assert result.cost <= -0.1 * (300 + 50 / 0.8) + 1e-3


def test_committed_unit_keeps_its_timers_at_the_cost_of_brute_force(tmp_path, full_space):
    prices = np.array([0.05, 0.3, 0.08, 0.3, 0.02, 0.02])
    unit = ems.Generator(name="dg", bus="b", kva=100, p_min_kw=60, cost_per_kwh=0.1, min_up_hours=3, pf_min=1)
    result = study_of(tmp_path, two_bus_circuit(), {"price": prices}).add(unit).solve()
    running = np.where(prices > 0.1, 100, 60) * (0.1 - prices)
    allowed = [on for on in itertools.product((0, 1), repeat=6) if not {"010", "0110"} & runs_of(on)]
    assert result.cost == pytest.approx(100 * prices.sum() + min(running @ on for on in allowed), abs=0.01)


def runs_of(on):
    text = "0" + "".join(map(str, on))
    return {text[first : first + length] for first in range(len(text)) for length in (3, 4)}


def test_chosen_taps_are_whole_and_no_dearer_than_fixed_ones(request):
    fixed, branched = (on_ieee_13(regulators=mode).solve() for mode in ("fixed", "optimize"))
    request.getfixturevalue("full_space")
    chosen = on_ieee_13(regulators="optimize").solve()
    steps = (chosen.taps.tap_pu - 1) / 0.00625
    assert chosen.validation.ok and np.abs(steps - steps.round()).max() < 1e-6
    assert chosen.cost < fixed.cost and chosen.cost == pytest.approx(branched.cost, rel=1e-3)


def test_schedule_keeps_its_limits_under_the_feeders_own_regulators(full_space, pytestconfig):
    pv = [ems.PV(name="pv", bus="675", kw=1500, available="sun")]
    result = on_ieee_13(regulators="local", pv=pv, limits=ems.Limits(v_min_pu=0.985, v_max_pu=1.06)).solve()
    script = (pytestconfig.rootpath / "networks" / "ieee13.dss").read_text()
    voltages = pd.concat(voltages_pu(engine) for engine in replayed(script, result, DAY.load))
    assert result.status == "optimal" and voltages.min() >= 0.985 - 1e-5 and voltages.max() <= 1.06 + 1e-5


def test_path_that_runs_out_of_time_gives_a_whole_schedule_that_keeps_the_limits(full_space, monkeypatch):
    best, now, rounds = on_ieee_13().solve(), [0.0], []
    monkeypatch.setattr(options.time, "monotonic", lambda: now[0])

    def tick(reported):
        rounds.append(reported)
        now[0] += 100.0

    with watching(tick):
        result = on_ieee_13(solver=ems.Solver(time_limit_s=800)).solve()
    # The step that is under way at the deadline may finish.
    assert len(rounds) <= 9 and result.status == "feasible" and result.validation.ok
    assert best.cost - 1e-3 < result.cost < result.uncontrolled.cost
    for name in ("ess0", "ess1"):
        power_kw = power_of(result, name)
        stored_kwh = 300 - np.cumsum(np.where(power_kw < 0, 0.95 * power_kw, power_kw / 0.95))
        assert stored_kwh.min() > -1e-2 and stored_kwh.max() < 600 + 1e-2 and stored_kwh[-1] > 300 - 1e-2


@pytest.mark.parametrize(
    ("network", "bus", "devices", "periods", "expected"),
    [
        ("ieee13", "671", 3, 24, False),
        ("ieee123", "60", 35, 24, False),
        ("ieee123", "60", 35, 96, True),
        ("ieee13", "671", 150, 1, True),
    ],
)
def test_method_follows_the_shape_of_the_window(network, bus, devices, periods, expected, monkeypatch):
    used = []
    monkeypatch.setattr(converging, "converge_in_full_space", spying(converging.converge_in_full_space, used))
    study = ems.Study(network, pd.DataFrame({"sun": np.linspace(0, 1, periods + 1)[1:]}), regulators="fixed")
    study.add(*(ems.PV(name=f"pv{k}", bus=bus, kw=5 + k / 10, available="sun") for k in range(devices))).solve()
    assert bool(used) == expected


def spying(function, calls):
    return lambda *arguments: calls.append(1) or function(*arguments)


def test_small_study_does_not_import_numba():
    script = "import sys, pp_unbalanced_ems as ems; ems.Study('ieee13').solve(); print('numba' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "False\n"
    )


def test_every_roof_of_ieee_8500_reaches_the_known_optimum(shared, tmp_path):
    study = shared / "acceptance" / "roofs_two_hours.toml"
    ems.Study.from_file(study).solve().save(tmp_path / "run")
    command = [sys.executable, "-B", shared / "acceptance" / "replay.py", study, tmp_path / "run"]
    verdict = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    assert verdict.startswith("roofs_two_hours: ok") and "from the optimum" in verdict
