import pytest
from small_microgrid import small_study
from small_studies import power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.solvers.named import NamedSolver

UNIT = {"name": "g", "bus": "b", "kva": 200, "kw_min": 80, "cost_per_kwh": 0.2, "startup_cost": 10}


@pytest.fixture
def runs(monkeypatch):
    """The options of every call that reaches a Pyomo solver."""
    seen, init = [], NamedSolver.__init__

    def watched(self, *arguments):
        init(self, *arguments)
        solve = self._solver.solve
        self._solver.solve = lambda model, **keys: (seen.append(keys["options"]), solve(model, **keys))[1]

    monkeypatch.setattr(NamedSolver, "__init__", watched)
    return seen


def committing(tmp_path):
    """Running saves 8 in the second hour and 20 in the fourth, and a start costs 10."""
    columns = {"price": [0.1, 0.28, 0.05, 0.4]}
    grid = ems.Grid(price="price", max_export_kw=0)
    return study_of(tmp_path, two_bus_circuit(), columns, grid=grid, generator=[UNIT])


@pytest.mark.parametrize(
    ("formulation", "name"),
    [
        ("sequential", "pounce"),
        ("sequential", "highs"),
        ("linear_iv", "highs"),
        ("lindist3flow", "appsi_highs"),
        ("ivr", "pounce"),
    ],
)
def test_named_solver_is_run_and_finds_the_cheapest_commitment(tmp_path, runs, formulation, name):
    result = committing(tmp_path).solve(formulation=formulation, solver=name)
    assert power_of(result, "g") == pytest.approx([0, 0, 0, 100], abs=0.05)
    assert runs


def test_time_limit_gap_and_options_reach_the_solver_under_its_own_names(tmp_path, runs):
    solver = ems.Solver(name="highs", time_limit_s=50, mip_gap=1e-3, options={"random_seed": 7})
    committing(tmp_path).solve(formulation="linear_iv", solver=solver)
    assert all(0 < options["time_limit"] <= 50 and options["random_seed"] == 7 for options in runs)
    assert 0 < max(options["mip_rel_gap"] for options in runs) <= 1e-3


@pytest.mark.parametrize(("formulation", "name"), [("linear_iv", "highs"), ("sequential", "pounce")])
@pytest.mark.filterwarnings("ignore:The schedule failed validation")
def test_prices_do_not_depend_on_the_solver(tmp_path, formulation, name):
    unit = {"name": "g", "bus": "end", "kva": 500, "pf_min": 0.9, "cost_per_kwh": 0.5}
    study = small_study(tmp_path, [0.1], generator=[unit], limits={"v_min_pu": 0.98})
    named, own = (study.solve(formulation=formulation, solver=solver).prices for solver in (name, None))
    assert own.p_congestion_per_kwh.max() > 0.05
    assert named.p_price_per_kwh.to_numpy() == pytest.approx(own.p_price_per_kwh.to_numpy(), abs=1e-3)


def test_linear_solver_that_gets_nothing_to_do_is_reported(tmp_path):
    study = small_study(tmp_path, [0.1], generator=[{"name": "g", "bus": "end", "kva": 300}])
    with pytest.warns(ems.EmsWarning, match='"highs" takes linear problems only'):
        study.solve(solver="highs")


def test_nonlinear_solver_that_runs_out_of_time_says_so(tmp_path):
    study = small_study(tmp_path, [0.1], generator=[{"name": "g", "bus": "end", "kva": 300}], limits={"v_min_pu": 0.98})
    with pytest.raises(ems.SolveError, match="within time_limit_s"):
        study.solve(formulation="ivr", solver=ems.Solver(name="pounce", time_limit_s=1e-6, options={"max_iter": 1}))


@pytest.mark.parametrize(
    ("formulation", "name", "message"),
    [
        ("linear_iv", "hihgs", 'no solver "hihgs".*Did you mean "highs"'),
        ("sequential", "baron", '"baron" is not installed'),
        ("ivr", "highs", 'nonlinear, and the solver "highs" is not'),
    ],
)
def test_missing_or_unsuitable_solver_is_a_clear_error(tmp_path, formulation, name, message):
    with pytest.raises(ems.InputError, match=message):
        small_study(tmp_path, [0.1]).solve(formulation=formulation, solver=name)


@pytest.mark.parametrize(
    ("formulation", "name", "options", "message"),
    [
        ("lindist3flow", "highs", {"presolv": "on"}, 'no such option. Did you mean "presolve"'),
        ("lindist3flow", "highs", {"presolve": "maybe"}, "does not take 'maybe'"),
        ("ivr", "pounce", {"nonsense": 1}, "It printed: .*nonsense"),
    ],
)
def test_option_that_the_solver_refuses_is_named(tmp_path, formulation, name, options, message):
    with pytest.raises(ems.EmsError, match=message):
        committing(tmp_path).solve(formulation=formulation, solver=ems.Solver(name=name, options=options))


def test_named_highs_takes_another_number_of_threads_in_each_solve(tmp_path):
    study = committing(tmp_path)
    expected = study.solve(formulation="lindist3flow").cost
    for options in ({}, {"threads": 3}, {"threads": 2}):
        result = study.solve(formulation="lindist3flow", solver=ems.Solver(name="highs", options=options))
        assert result.cost == pytest.approx(expected, rel=1e-4)
