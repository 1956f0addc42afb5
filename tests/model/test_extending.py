import runpy
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from pandapower_nets import street
from small_microgrid import SCRIPT, small_study
from small_studies import power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems

FORMULATIONS = ["sequential", "ivr", "linear_iv", "lindist3flow"]
Charger = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "ev_charger.py"))["Charger"]


def charging(simulator, tmp_path, **keys):
    """A study with a charger at the far end, that bus, and the charger's rating."""
    (tmp_path / "small.dss").write_text(SCRIPT)
    network, bus, kw = (street(), "3", 8.0) if simulator == "pandapower" else (tmp_path / "small.dss", "end", 80.0)
    night = pd.DataFrame({"price": [0.01, 0.3, 0.1, 0.2], "home": [0, 1, 1, 1]})
    study = ems.Study(network, night, step_minutes=60, grid={"price": "price"}, **keys)
    return study.add(Charger(name="car", bus=f"{bus}.1", kw=kw, kwh=1.25 * kw, plugged="home")), bus, kw


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("simulator", ["opendss", "pandapower"])
def test_users_charger_and_voltage_constraint_work_everywhere(tmp_path, simulator, formulation):
    study, bus, kw = charging(simulator, tmp_path)
    free = study.solve(formulation=formulation)
    assert power_of(free, "car") == pytest.approx([0, 0, -kw, -kw / 4], abs=1e-2)

    def at_the_charger(result):
        return result.voltages[
            (result.voltages.bus.astype(str) == bus) & (result.voltages.phase == "a")
        ].vm_pu.to_numpy()

    floor_pu = float(at_the_charger(free)[[0, 2]] @ [0.5, 0.5])  # which about half of the charger's power reaches
    study.extend(
        lambda model: model.add_component(
            "floor", pyo.Constraint(model.periods, rule=lambda m, t: m.network.voltage_pu[bus, "a", t] >= floor_pu)
        )
    )
    result = study.solve(formulation=formulation)
    assert result.validation.ok
    assert at_the_charger(result).min() == pytest.approx(floor_pu, abs=2e-4)
    assert power_of(result, "car") == pytest.approx([0, -kw / 4, -kw / 2, -kw / 2], abs=0.05 * kw)
    assert result.validation.max_voltage_error_pu < (1e-6 if formulation in ("sequential", "ivr") else 1e-2)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_users_device_and_objective_term_reach_every_rolling_window(tmp_path, formulation):
    study, _, kw = charging("opendss", tmp_path, horizon={"window_hours": 2, "control_hours": 1})

    @study.extend
    def toll_in_period_two(model):
        if (t := 2 - model.window.start) in model.periods:
            model.objective.expr += model.network.phase_p_kw["spur", "a", t]

    assert power_of(study.solve(formulation=formulation), "car") == pytest.approx([0, -kw / 4, 0, -kw], abs=0.05)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_constraint_that_the_network_cannot_meet_is_named(tmp_path, formulation):
    study = study_of(tmp_path, two_bus_circuit(), generator=[{"name": "g", "bus": "b", "kva": 30}])
    model = study.build(formulation)
    model.frugal = pyo.Constraint(expr=model.device["grid"].p_kw[0] <= 50)
    with pytest.raises(ems.InfeasibleError, match=r'"frugal"; the best misses it by 20'):
        study.solve(model)


@pytest.mark.parametrize("formulation", ["sequential", "linear_iv", "lindist3flow"])
def test_constraint_that_a_formulation_cannot_take_is_named(tmp_path, formulation):
    study = small_study(tmp_path, [0.1], generator=[{"name": "g", "bus": "end", "kva": 30}])
    model = study.build(formulation)
    model.wavy = pyo.Constraint(expr=pyo.sin(model.device["g"].p_kw[0]) <= 0.5)
    with pytest.raises(ems.InputError, match=f'{formulation} formulation cannot take "wavy"'):
        study.solve(model)


@pytest.mark.parametrize(
    ("name", "formulation", "message"),
    [
        ("model.txt", "ivr", "must end in .lp"),
        ("model.lp", "sequential", "no one file holds it"),
        ("model.mps", "ivr", "nonlinear. Write a .nl file"),
        ("missing/model.nl", "ivr", "folder does not exist"),
    ],
)
def test_model_that_cannot_be_written_leaves_no_file(tmp_path, name, formulation, message):
    with pytest.raises(ems.InputError, match=message):
        small_study(tmp_path, [0.1]).write(tmp_path / name, formulation=formulation)
    assert [path.name for path in tmp_path.iterdir()] == ["small.dss"]
