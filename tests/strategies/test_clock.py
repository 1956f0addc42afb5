"""The clock here moves on by a second each time it is read, so a limit can be made to fall in any stage."""

import logging
import sys
import threading
import time

import pytest
from small_microgrid import PlainOpenDSS, small_study
from three_microgrids import three_microgrids

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.formulations.lindist3flow import LinDist3Flow
from pp_unbalanced_ems.formulations.linear_iv import LinearIV
from pp_unbalanced_ems.runtime.workers import Workers
from pp_unbalanced_ems.solvers import native, options, progress
from pp_unbalanced_ems.solvers.named import NamedSolver

UNIT = {"name": "g", "bus": "end", "kva": 500, "kw_min": 150, "pf_min": 0.9, "cost_per_kwh": 0.2, "startup_cost": 5}
PRICES, LOAD = [0.1, 0.3, 0.1], [0.5, 0.6, 1.0]
V_MIN_PU = 0.96
AMPLE_S = 1e9


class Ticking:
    now = 0.0

    def monotonic(self):
        self.now += threading.current_thread() is threading.main_thread()
        return self.now

    time = monotonic


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(options, "time", ticking := Ticking())
    monkeypatch.setattr(native, "check_time", lambda: None)  # how often it waits for a solver depends on the machine
    return ticking


def committing(tmp_path, **keys):
    """The last period keeps its voltage only with the unit on."""
    assert PlainOpenDSS().solve(LOAD[-1]).lowest_pu < V_MIN_PU
    return small_study(tmp_path, PRICES, LOAD, generator=[UNIT], limits={"v_min_pu": V_MIN_PU}, **keys)


def under_limits(study, clock, shares, **keys):
    """The result with ample time, and for each share of the ticks that it took, a result or an error."""
    started = clock.now
    unhurried = study.solve(solver=ems.Solver(time_limit_s=AMPLE_S), workers=1, **keys)
    needed, outcomes = clock.now - started, []
    for share in shares:
        started = clock.now
        try:
            outcomes.append(study.solve(solver=ems.Solver(time_limit_s=share * needed), workers=1, **keys))
        except ems.SolveError as error:
            outcomes.append(error)
        assert clock.now - started <= 1.2 * share * needed + 20  # a few readings on the way out
    return unhurried, outcomes


def assert_honest(unhurried, outcomes):
    errors = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
    assert 0 < len(errors) < len(outcomes)
    for error in errors:
        assert not isinstance(error, ems.InfeasibleError)
        assert "time_limit_s" in str(error)
    for result in (outcome for outcome in outcomes if outcome not in errors):
        assert result.status in ("optimal", "feasible")
        if result.status == "optimal":
            assert result.cost == pytest.approx(unhurried.cost, rel=1e-4)


@pytest.mark.parametrize("formulation", ["sequential", LinearIV(passes=2, correct=True), LinDist3Flow(correct=True)])
def test_a_feasible_study_that_runs_out_of_time_gives_a_schedule_or_says_so(tmp_path, clock, formulation):
    shares = [0.02, 0.2, 0.4, 0.55, 0.7, 0.85, 1, 3]
    assert_honest(*under_limits(committing(tmp_path, formulation=formulation), clock, shares))


def test_scenarios_share_one_windows_time(tmp_path, clock):
    study = committing(tmp_path, scenario={"name": "drawn", "load_p": (0.95, 1.0), "draws": 3})
    assert_honest(*under_limits(study, clock, [0.1, 0.6, 0.9, 3]))


def test_admm_stops_negotiating_in_time_to_close_on_a_schedule(tmp_path, clock):
    study = three_microgrids(tmp_path, limits={"max_phase_difference_kw": 110})
    unhurried, outcomes = under_limits(study, clock, [0.01, 0.3], coordination="admm")
    assert_honest(unhurried, outcomes)
    assert len(outcomes[1].residuals) < len(unhurried.residuals)


def test_the_clock_counts_the_building_of_the_model(tmp_path, clock):
    study = committing(tmp_path)

    @study.extend
    def take_an_hour(_):
        clock.now += 3600

    with pytest.raises(ems.SolveError, match="within time_limit_s"):
        study.solve(solver=ems.Solver(time_limit_s=3000))


def test_each_window_has_the_whole_limit(tmp_path, clock):
    study = committing(tmp_path, horizon={"window_hours": 1})

    @study.extend
    def take_an_hour(_):
        clock.now += 3600

    assert study.solve(solver=ems.Solver(time_limit_s=7000), workers=1).status == "optimal"


def test_ivr_falls_back_on_the_schedule_that_chose_its_integers(tmp_path, clock, monkeypatch):
    run, runs = NamedSolver.run, []

    def slow_from_the_second_run(*arguments):
        clock.now += AMPLE_S * 2 * len(runs)
        runs.append(run(*arguments))
        return runs[-1]

    monkeypatch.setattr(NamedSolver, "run", slow_from_the_second_run)
    result = committing(tmp_path).solve(formulation="ivr", solver=ems.Solver(time_limit_s=AMPLE_S))
    assert (result.status, result.faults) == ("feasible", [])
    assert PlainOpenDSS().replay(result, 2, LOAD[2]).lowest_pu >= V_MIN_PU - 1e-5


def test_a_worker_is_sent_the_clock_and_its_share_of_it():
    def seconds_left(_, __):
        return options.Budget.of(ems.Solver()).seconds_left

    with Workers(2) as workers, options.timing(ems.Solver(time_limit_s=1e6)):
        assert list(workers.map(seconds_left, None, range(4))) == pytest.approx([5e5, 5e5, 1e6, 1e6], rel=1e-3)


@pytest.mark.parametrize("formulation", ["linear_iv", "lindist3flow", "ivr"])
@pytest.mark.filterwarnings("ignore:The schedule failed validation")
def test_rounds_reach_the_log_and_end_at_the_cost(tmp_path, caplog, formulation):
    study = small_study(tmp_path, PRICES, LOAD, generator=[{"name": "g", "bus": "end", "kva": 500}])
    rounds = []
    with caplog.at_level(logging.INFO, "pp_unbalanced_ems"), progress.watching(rounds.append):
        result = study.solve(formulation=formulation)
    assert rounds[-1].objective == pytest.approx(result.cost, rel=1e-3)
    assert f"round {rounds[-1].number}, cost " in caplog.text


@pytest.mark.parametrize(("terminal", "lines"), [(True, ["After 6 s: round 3", "After 12 s: round 6"]), (False, [])])
def test_only_a_terminal_is_shown_a_long_search_unasked(monkeypatch, capsys, terminal, lines):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(time, "monotonic", lambda: 0.0)
    with progress.watched_at_a_terminal():
        for number in range(1, 8):
            monkeypatch.setattr(time, "monotonic", lambda number=number: 2.0 * number)
            progress.report_round(number, 100.0, 0.01)
    assert [line.partition(",")[0] for line in capsys.readouterr().err.splitlines()] == lines


@pytest.mark.filterwarnings("ignore:The front has no point")
def test_a_knee_that_had_no_time_for_all_its_points_is_not_called_optimal(tmp_path, clock):
    unit = {"name": "g", "bus": "end", "kva": 300, "cost_per_kwh": 0.4}
    study = small_study(tmp_path, PRICES, LOAD, generator=[unit], knee={"objectives": ["cost", "losses"], "points": 5})
    unhurried, outcomes = under_limits(study, clock, [0.4, 0.7])
    assert [result.status for result in (unhurried, *outcomes)] == ["optimal", "feasible", "feasible"]
