from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pp_unbalanced_ems.solvers.banded import Factoriser
from pp_unbalanced_ems.solvers.conic import solve_conic
from pp_unbalanced_ems.solvers.interior import solve_interior
from pp_unbalanced_ems.solvers.newton_system import NewtonSystem
from pp_unbalanced_ems.solvers.presolve import reduce
from pp_unbalanced_ems.solvers.program import Bowl, Program
from pp_unbalanced_ems.solvers.warm import DualMemory, WarmStart


def random_program(seed, periods=3, width=12):
    """Dense rows and discs inside each period, short rows across them, and a feasible point near zero."""
    draw, count = np.random.default_rng(seed), periods * width
    blocks = np.arange(count).reshape(periods, width)
    dense = sp.block_diag([draw.normal(size=(3, width)) for _ in blocks])
    rows = sp.vstack([dense, sp.random_array((4, count), density=0.08, rng=draw), sp.eye_array(1, count)], format="csr")
    inside, equal = draw.uniform(-0.2, 0.2, count), draw.random(rows.shape[0]) < 0.3
    discs = sp.csr_array(np.kron(np.eye(count // 2), [1.0, 2.0])[::2])
    slopes = sp.csr_array(np.eye(*discs.shape, k=2) * (draw.random((discs.shape[0], 1)) < 0.3))
    fixed = draw.random(count) < 0.1
    return Program(
        cost=draw.normal(size=count),
        curvature=draw.random(count) * (draw.random(count) < 0.2),
        offset=0.0,
        lower=np.where(fixed, inside, -1.0),
        upper=np.where(fixed, inside, 2.0),
        integer=np.zeros(count, dtype=bool),
        scale=np.ones(count),
        centre=draw.uniform(-0.5, 0.5, count),
        rows=rows,
        row_lower=np.where(equal, rows @ inside, -np.inf),
        row_upper=rows @ inside + 0.3 * ~equal,
        cone_squares=discs,
        cone_rows=slopes,
        cone_upper=np.ones(discs.shape[0]),
        cost_scale=1.0,
        bowls=[Bowl(block, (half := draw.normal(size=(width, width)) / 4) @ half.T) for block in blocks],
    )


@given(st.integers(0, 10_000))
def test_solution_and_duals_are_clarabels(seed):
    reduced = reduce(random_program(seed))
    ours, theirs = (reduced.answer(*solve(reduced.program)) for solve in (solve_interior, solve_conic))
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-6)
    assert ours.x == pytest.approx(theirs.x, abs=2e-3)
    assert ours.duals == pytest.approx(theirs.duals, abs=2e-3)


def solved_after_a_change(seed, change):
    """A program whose costs have changed since a first solve, with a row gone and the others in reverse order."""
    first = random_program(seed)
    memory = DualMemory()

    def solve(program, row_keys):
        reduced = reduce(program)
        warm = WarmStart(memory, np.arange(len(program.cost)), row_keys)
        return reduced.answer(*solve_interior(reduced.program, warm.restricted(reduced.free, reduced.kept_rows)))

    keys = np.arange(len(first.row_lower))
    answer = solve(first, keys)
    kept = np.delete(keys, np.abs(answer.duals).argmin())[::-1]
    cost = first.cost + change * np.random.default_rng(seed).normal(size=len(first.cost))
    for bowl in first.bowls:
        cost[bowl.columns] += bowl.matrix @ (answer.x - first.centre)[bowl.columns]
    rows = {"rows": first.rows[kept], "row_lower": first.row_lower[kept], "row_upper": first.row_upper[kept]}
    second = replace(first, cost=cost, centre=answer.x, **rows)
    return second, lambda: solve(second, kept)


@given(st.integers(0, 10_000), st.sampled_from([1e-4, 0.1, 10.0]))
def test_start_from_earlier_duals_ends_at_clarabels_optimum_however_far_that_has_moved(seed, change):
    program, solve_warm = solved_after_a_change(seed, change)
    reduced = reduce(program)
    assert solve_warm().objective == pytest.approx(reduced.answer(*solve_conic(reduced.program)).objective, abs=1e-5)


def test_start_from_earlier_duals_saves_half_of_the_factorisations_after_a_small_change(monkeypatch):
    changed = [solved_after_a_change(seed, 1e-4) for seed in range(8)]
    calls = []
    factorise = NewtonSystem.factorise
    monkeypatch.setattr(NewtonSystem, "factorise", lambda *given: calls.append(factorise(*given)))
    for program, _ in changed:
        solve_interior(reduce(program).program)
    cold = len(calls)
    calls.clear()
    for _, solve_warm in changed:
        solve_warm()
    assert len(calls) < cold / 2


@pytest.mark.parametrize("reach", [3, 150], ids=["banded", "too wide for a band"])
def test_shuffled_sparse_system_is_solved_as_numpy_solves_it(reach):
    draw = np.random.default_rng(reach)
    size = 200
    place = draw.permutation(size)
    down = draw.integers(0, size, 5 * size)
    along = np.clip(down + draw.integers(-reach, reach + 1, len(down)), 0, size - 1)
    rows = place[np.concatenate([down, along, np.arange(size)])]
    columns = place[np.concatenate([along, down, np.arange(size)])]
    entries = draw.normal(size=len(rows))
    sides = draw.normal(size=(size, 2))
    dense = sp.coo_array((entries, (rows, columns))).toarray()
    factoriser = Factoriser(rows, columns, size)
    assert factoriser.factorise(entries)(sides) == pytest.approx(np.linalg.solve(dense, sides), abs=1e-7)
    assert factoriser.factorise(0 * entries) is None


def test_infeasible_program_is_left_to_the_general_solver():
    program = random_program(0)
    impossible = program.with_rows(sp.csr_array(np.ones((1, 36))), np.array([71.0]), np.array([np.inf]))
    assert solve_interior(reduce(impossible).program) is None
