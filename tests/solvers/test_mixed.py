import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from pp_unbalanced_ems.solvers.convex import solve_convex
from pp_unbalanced_ems.solvers.mixed import solve_mixed
from pp_unbalanced_ems.solvers.options import Budget
from pp_unbalanced_ems.solvers.program import Bowl, Program

PERIODS, TOP = 10, 4


def two_dials(seed, cost_per_step):
    """In each period two integers from 0 to TOP in a tilted bowl, and a price on every step between periods."""
    rng, count = np.random.default_rng(seed), 2 * PERIODS
    roots = rng.normal(size=(PERIODS, 2, 2))
    bowls = [Bowl(np.array([2 * t, 2 * t + 1]), root @ root.T + 0.3 * np.eye(2)) for t, root in enumerate(roots)]
    moves = (sp.eye_array(count) - sp.eye_array(count, k=-2)).tocsr()[2 : count if cost_per_step else 2]
    extra, none = moves.shape[0], sp.csr_array((0, count + moves.shape[0]))
    rows = sp.vstack([sp.hstack([sign * moves, -sp.eye_array(extra)]) for sign in (1, -1)]) if extra else none
    return Program(
        cost=np.append(np.zeros(count), np.full(extra, cost_per_step)),
        curvature=np.zeros(count + extra),
        offset=100.0,
        lower=np.zeros(count + extra),
        upper=np.full(count + extra, float(TOP)),
        integer=np.arange(count + extra) < count,
        scale=np.full(count + extra, float(TOP)),
        centre=np.append(rng.uniform(0, TOP, count), np.zeros(extra)),
        rows=sp.csr_array(rows),
        row_lower=np.full(2 * extra, -np.inf),
        row_upper=np.zeros(2 * extra),
        cone_squares=none,
        cone_rows=none,
        cone_upper=np.zeros(0),
        cost_scale=10.0,
        bowls=bowls,
    )


def optimum_by_dynamic_programming(program, cost_per_step):
    points = np.array(list(itertools.product(range(TOP + 1), repeat=2)))
    travel, so_far = cost_per_step * np.abs(points[:, None] - points).sum(axis=2), np.zeros(len(points))
    for bowl in program.bowls:
        away = points - program.centre[bowl.columns]
        so_far = (so_far + travel).min(axis=1) + np.einsum("ki,ij,kj->k", away, bowl.matrix, away) / 2
    return program.offset + so_far.min()


@pytest.mark.parametrize("gap", [1e-2, 3e-3, 1e-5])
@pytest.mark.parametrize("seed, cost_per_step", [(0, 0.0), (1, 0.0), (2, 0.05), (3, 0.3)])
def test_bound_and_answer_enclose_the_true_optimum_within_the_gap(seed, cost_per_step, gap):
    program = two_dials(seed, cost_per_step)
    optimum, answer = optimum_by_dynamic_programming(program, cost_per_step), solve_mixed(program, Budget(gap))
    assert solve_convex(program).objective - 1e-5 <= answer.bound <= optimum + 1e-5 <= answer.objective + 2e-5
    assert answer.objective - answer.bound <= gap * answer.objective
    assert answer.objective == pytest.approx(program.objective(answer.x))
    assert (answer.x[program.integer] % 1 == 0).all()


def test_without_time_it_gives_a_whole_answer_and_claims_no_more_than_it_knows():
    program = two_dials(2, 0.05)
    answer = solve_mixed(program, Budget(0.0, deadline=0.0))
    assert answer.bound < optimum_by_dynamic_programming(program, 0.05) <= answer.objective + 1e-6


def test_constraint_that_only_fractions_meet_is_infeasible():
    program = two_dials(0, 0.0)
    row = sp.csr_array(([1.0, 1.0], ([0, 0], [0, 1])), shape=(1, len(program.cost)))
    assert solve_mixed(program.with_rows(row, np.array([2.3]), np.array([2.7])), Budget(1e-3)) is None
