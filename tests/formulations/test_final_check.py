import pyomo.environ as pyo
import pytest
from users_additions import battery_study, optimum_by, optimum_by_highs

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.solvers import compiler


def forget(monkeypatch, name):
    """Stands for any fault by which the compiled program differs from the model."""
    add = compiler._Compiler.add
    monkeypatch.setattr(compiler._Compiler, "add", lambda self, row: None if row.name == name else add(self, row))


@pytest.mark.parametrize("formulation", ["sequential", "linear_iv", "lindist3flow"])
def test_constraint_that_the_solver_misses_is_never_optimal_whatever_its_big_m(tmp_path, monkeypatch, formulation):
    study = battery_study(tmp_path, prices=[0.05, 0.25])
    model = study.build(formulation)
    model.never = pyo.Var(within=pyo.Binary, bounds=(0, 0), initialize=0)
    model.slack = pyo.Var(bounds=(0, 1e8), initialize=0)
    model.mine = pyo.Constraint(expr=model.device["ess"].p_kw[1] <= 499 + 1e8 * model.never + model.slack)
    forget(monkeypatch, "mine")
    with pytest.raises(ems.SolveError, match=r'"mine"; the best misses it by (1|0\.99)'):
        study.solve(model)
    assert study.solve(model, allow_violations=True).status not in ("optimal", "feasible")


def test_total_over_alike_devices_is_checked_without_their_blocks(tmp_path, monkeypatch):
    study = battery_study(tmp_path, prices=[0.25])
    for k in range(4):
        study.add(ems.Generator(name=f"unit_{k}", bus="b", kva=100, cost_per_kwh=0.1, co2_kg_per_kwh=0.5))
    model = study.build()
    model.clean = pyo.Constraint(expr=model.co2_kg <= 120)
    assert study.solve(model).terms["emissions"] == pytest.approx(120, abs=0.01)
    assert "unit_0" in model.ems[-1].devices
    forget(monkeypatch, "clean")
    with pytest.raises(ems.SolveError, match=r'"clean"; the best misses it by (80|79\.99)'):
        study.solve(model)


@pytest.mark.parametrize("seed", range(8))
def test_random_additions_have_the_optimum_that_highs_finds_on_the_whole_model(tmp_path, seed):
    study = battery_study(tmp_path)
    expected, _ = optimum_by_highs(study, seed)
    for formulation in ("sequential", "linear_iv", "lindist3flow"):
        objective, result = optimum_by(formulation, study, seed)
        assert (objective, result.status) == (pytest.approx(expected, rel=3e-5, abs=0.03), "optimal")


@pytest.mark.parametrize("seed", [8, 9, 10, 21, 38])
def test_random_additions_on_a_lossy_line_have_the_optimum_of_ivr(tmp_path, seed):
    study = battery_study(tmp_path, ohms=0.5)
    expected, _ = optimum_by("ivr", study, seed)
    assert optimum_by("sequential", study, seed)[0] == pytest.approx(expected, rel=3e-5, abs=0.03)


@pytest.mark.parametrize("formulation", ["sequential", "ivr", "linear_iv"])
def test_steep_penalty_is_paid_where_a_limit_of_the_network_needs_it(tmp_path, formulation):
    study = battery_study(tmp_path, ohms=1.0, prices=[0.1], limits={"v_min_pu": 0.955})
    model = study.build(formulation)
    model.slack = pyo.Var(bounds=(0, 1e8))
    model.quiet = pyo.Constraint(expr=model.device["gen"].p_kw[0] <= model.slack)
    model.objective.expr += 1e6 * model.slack
    for device in ("ess", "gen"):
        model.device[device].q_kvar[0].fix(0)
    model.device["ess"].p_kw[0].fix(0)
    result = study.solve(model)
    assert result.periods.v_min_pu[0] == pytest.approx(0.955, abs=1e-3)


@pytest.mark.parametrize("formulation", ["sequential", "lindist3flow"])
def test_objective_without_a_lower_bound_is_an_error(tmp_path, formulation):
    study = battery_study(tmp_path, prices=[0.1])
    model = study.build(formulation)
    model.gain = pyo.Var()
    model.mine = pyo.Constraint(expr=model.gain <= model.device["ess"].p_kw[0])
    model.objective.expr += model.gain
    with pytest.raises(ems.SolveError, match="no lower bound"):
        study.solve(model)
