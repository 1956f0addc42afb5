import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pp_unbalanced_ems.solvers.conic import solve_conic
from pp_unbalanced_ems.solvers.interior import solve_interior
from pp_unbalanced_ems.solvers.presolve import reduce
from pp_unbalanced_ems.solvers.program import Bowl, Program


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


def test_infeasible_program_is_left_to_the_general_solver():
    program = random_program(0)
    impossible = program.with_rows(sp.csr_array(np.ones((1, 36))), np.array([71.0]), np.array([np.inf]))
    assert solve_interior(reduce(impossible).program) is None
