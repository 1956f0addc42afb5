"""Solves a reduced program with Clarabel, a general interior-point method for cones."""

from functools import partial
from threading import Event
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from ..errors import SolveError
from ..feeder.arrays import RealArray
from .native import run_in_thread
from .options import OutOfTimeError, check_time, seconds_to_cutoff
from .program import Program, UnboundedError, row_of_entries

_QUICK_ENTRIES = 20_000  # a program with fewer ends before anyone waits for it


def solve_conic(program: Program) -> tuple[RealArray, RealArray] | None:
    """The solution and the rows' duals; None if it is infeasible. The cones are about `program.centre`."""
    count = len(program.cost)
    equal = program.row_lower == program.row_upper
    above = np.isfinite(program.row_upper) & ~equal
    below = np.isfinite(program.row_lower) & ~equal
    capped = np.isfinite(program.upper)
    floored = np.isfinite(program.lower)
    unit = sp.eye_array(count, format="csr")
    cone_matrix, cone_offset, cone_sizes = _second_order_cones(program)
    parts = [
        (program.rows[equal], program.row_upper[equal]),
        (program.rows[above], program.row_upper[above]),
        (-program.rows[below], -program.row_lower[below]),
        (unit[capped], program.upper[capped]),
        (-unit[floored], -program.lower[floored]),
        (-cone_matrix, cone_offset),
    ]
    ends = np.cumsum([len(side) for _, side in parts])
    cones = [clarabel.ZeroConeT(ends[0]), clarabel.NonnegativeConeT(ends[4] - ends[0])]
    cones += [clarabel.SecondOrderConeT(size) for size in cone_sizes.tolist()]
    matrix = sp.csc_matrix(sp.vstack([part for part, _ in parts], format="csr"))
    sides = np.concatenate([side for _, side in parts])
    hessian = _hessian(program)

    for careful in (False, True):
        check_time()
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.equilibrate_enable = settings.iterative_refinement_enable = careful
        settings.time_limit = seconds_to_cutoff()
        solver = clarabel.DefaultSolver(hessian, program.cost, matrix, sides, cones, settings)
        quick = hessian.nnz + matrix.nnz < _QUICK_ENTRIES
        solution = solver.solve() if quick else run_in_thread(partial(_solve_until_abandoned, solver))
        status = str(solution.status)
        if status == "MaxTime":
            raise OutOfTimeError
        if status == "Solved" or (careful and status == "AlmostSolved"):
            z = np.array(solution.z)
            duals = np.zeros(len(equal))
            duals[equal] = z[: ends[0]]
            duals[above] += z[ends[0] : ends[1]]
            duals[below] -= z[ends[1] : ends[2]]
            return np.array(solution.x), duals
        if status == "PrimalInfeasible":
            break
    check_time()  # a verdict that is only nearly reached may be that of a solve cut short
    if "PrimalInfeasible" in status:
        return None
    if "DualInfeasible" in status:
        raise UnboundedError
    raise SolveError(f"The solver Clarabel found no solution: {status}.")


def _solve_until_abandoned(solver: Any, abandoned: Event) -> Any:
    solver.set_termination_callback(lambda _: abandoned.is_set())
    return solver.solve()


def _hessian(program: Program) -> sp.csc_matrix:
    diagonal = np.arange(len(program.cost))
    rows = [diagonal]
    columns = [diagonal]
    entries = [program.curvature]
    for bowl in program.bowls:
        first, second = np.nonzero(bowl.columns[:, None] <= bowl.columns)
        rows.append(bowl.columns[first])
        columns.append(bowl.columns[second])
        entries.append(bowl.matrix[first, second])
    places = (np.concatenate(rows), np.concatenate(columns))
    return sp.csc_matrix((np.concatenate(entries), places), shape=(len(diagonal),) * 2)


def _second_order_cones(program: Program) -> tuple[sp.csr_array, RealArray, np.ndarray]:
    """Σ a·x² ≤ r as ‖√a·x‖ ≤ √r where r is a constant, else as ‖(√a·x, (r - 1)/2)‖ ≤ (r + 1)/2."""
    squares = program.cone_squares
    linear = program.cone_rows
    rotated = np.diff(linear.indptr) > 0
    sizes = np.diff(squares.indptr) + 1 + rotated
    first = np.cumsum(sizes) - sizes
    owner = row_of_entries(squares)
    linear_owner = row_of_entries(linear)
    square_rows = (first + 1 + rotated - squares.indptr[:-1])[owner] + np.arange(squares.nnz)
    rows = np.concatenate([square_rows, first[linear_owner], first[linear_owner] + 1])
    columns = np.concatenate([squares.indices, linear.indices, linear.indices])
    entries = np.concatenate([np.sqrt(squares.data), -linear.data / 2, -linear.data / 2])
    matrix = sp.csr_array((entries, (rows, columns)), shape=(int(sizes.sum()), len(program.cost)))
    offset = np.zeros(matrix.shape[0])
    offset[first] = np.where(rotated, (program.cone_upper + 1) / 2, np.sqrt(np.maximum(program.cone_upper, 0)))
    offset[first[rotated] + 1] = (program.cone_upper[rotated] - 1) / 2
    return matrix, offset - matrix @ program.centre, sizes
