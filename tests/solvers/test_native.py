import os
import signal
import sys
import threading
from dataclasses import replace
from types import SimpleNamespace

import highspy
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from pyomo.common.collections import Bunch

from pp_unbalanced_ems.runtime.workers import Workers
from pp_unbalanced_ems.solvers import conic, native, options
from pp_unbalanced_ems.solvers.highs import solve_linear
from pp_unbalanced_ems.solvers.options import Budget, OutOfTimeError, Solver, timing
from pp_unbalanced_ems.solvers.program import Program

SLEEPER = "import os, time; print(os.getpid(), flush=True); time.sleep(600)"


def binaries(weights, lower, upper, cost):
    count, none = len(cost), sp.csr_array((0, len(cost)))
    zeros, ones = np.zeros(count), np.ones(count)
    limits = sp.csr_array(np.array(weights, float)), np.array(lower, float), np.array(upper, float)
    return Program(
        np.array(cost, float), zeros, 0.0, zeros, ones, ones > 0, ones, zeros, *limits, none, none, zeros[:0], 1
    )


def market_split():
    """Cornuéjols and Dawande's family, on which a tree takes days."""
    weights = np.random.default_rng(0).integers(0, 100, (8, 70))
    return binaries(weights, weights.sum(axis=1) // 2, weights.sum(axis=1) // 2, np.zeros(70))


def run_highs_as_a_user(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVariable(0, 1)
    return highs.run()


def test_highs_neither_minds_nor_changes_the_threads_that_the_user_gave_it():
    highspy.Highs.resetGlobalScheduler(True)
    try:
        assert run_highs_as_a_user(4) == highspy.HighsStatus.kOk
        answer = solve_linear(binaries([[3, 4, 5]], [0], [8], [-4, -5, -6]), Budget(0.0))
        assert answer.x.tolist() == [1, 0, 1]
        assert run_highs_as_a_user(4) == highspy.HighsStatus.kOk
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def test_highs_goes_past_the_deadline_only_to_its_first_choice():
    weights = np.random.default_rng(0).integers(0, 100, (8, 70))
    halves = weights.sum(axis=1) // 2
    answer = solve_linear(binaries(weights, 0 * halves, halves, -weights.sum(axis=0)), Budget(0.0, deadline=0.0))
    assert (weights @ answer.x <= halves).all()
    assert answer.bound < answer.objective


def test_highs_without_any_choice_at_the_cutoff_is_out_of_time_and_not_infeasible():
    solver = Solver(time_limit_s=0.05)
    with pytest.raises(OutOfTimeError), timing(solver):
        solve_linear(market_split(), Budget.of(solver))


def solver_threads():
    return [thread for thread in threading.enumerate() if thread.name == native._THREAD_NAME]


def test_ctrl_c_ends_highs(monkeypatch):
    monkeypatch.setattr(native, "check_time", lambda: signal.raise_signal(signal.SIGINT))  # once it has to wait
    with pytest.raises(KeyboardInterrupt):
        solve_linear(market_split(), Budget(0.0))
    for thread in solver_threads():
        thread.join(60)
    assert not solver_threads()


def test_clarabel_on_its_own_thread_finds_the_nearest_point_of_a_plane():
    count = conic._QUICK_ENTRIES
    plane = binaries(np.ones((1, count)), [count / 4], [count / 4], np.zeros(count))
    x, _ = conic.solve_conic(replace(plane, curvature=np.ones(count)))
    assert x == pytest.approx(np.full(count, 0.25), abs=1e-6)


@pytest.mark.parametrize("ending", [KeyboardInterrupt, OutOfTimeError])
def test_a_solvers_program_does_not_outlive_its_solve(monkeypatch, ending):
    clock, printed = SimpleNamespace(monotonic=lambda: 0.0), []
    monkeypatch.setattr(options, "time", clock)

    def end(output):
        printed.append(output)
        if ending is KeyboardInterrupt:
            signal.raise_signal(signal.SIGINT)
        clock.monotonic = lambda: 2.0

    with pytest.raises(ending), timing(Solver(time_limit_s=1)):
        native.run_program(SimpleNamespace(), end, Bunch(cmd=[sys.executable, "-c", SLEEPER], env=None))
    assert not psutil.pid_exists(int(printed[0]))


def test_idle_workers_end_with_ctrl_c():
    with pytest.raises(KeyboardInterrupt), Workers(2) as workers:
        processes = set(workers.map(lambda _, __: os.getpid(), None, range(2)))
        signal.raise_signal(signal.SIGINT)
    assert os.getpid() not in processes
    assert not any(map(psutil.pid_exists, processes))
