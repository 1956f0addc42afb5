"""Solves the linear part of a program, integers included, with HiGHS."""

from collections.abc import Mapping
from functools import partial
from threading import Event
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from ..errors import SolveError
from ..feeder.arrays import RealArray
from .delegation import delegate_for
from .native import run_in_thread
from .options import Budget, OutOfTimeError, check_time, seconds_to_cutoff
from .program import Answer, Program, UnboundedError, tolerated_sizes

_Status = highspy.HighsModelStatus
_LEAN = {
    "mip_heuristic_effort": 0.0,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")},
}
_REFUSED = highspy.HighsStatus.kError
_QUICK_ENTRIES = 20_000  # a linear program with fewer ends before anyone waits for it


def solve_linear(
    program: Program,
    budget: Budget,
    start: RealArray | None = None,
    allowance: float = 0.0,
    nodes: int | None = None,
    lean: bool = False,
) -> Answer | None:
    """None if it is infeasible. `start` is a feasible point, if one is known.

    The search ends at the budget's gap, within the `allowance` of the bound, or after so many `nodes`.
    `lean` is for small programs, on which HiGHS's heuristics take longer than its tree.
    Without any point at the budget's deadline it goes on to the first, or to the window's cutoff.
    """
    check_time()
    if (delegate := delegate_for(program, integers=True)) is not None:
        return delegate.solve(program, budget)
    return solve_by_highs(program, budget, start, allowance, nodes, lean)


def solve_by_highs(
    program: Program,
    budget: Budget,
    start: RealArray | None = None,
    allowance: float = 0.0,
    nodes: int | None = None,
    lean: bool = False,
) -> Answer | None:
    """As `solve_linear`, whichever solver the user has named."""
    scale = np.where(program.integer, 1.0, program.scale)
    row_scale = tolerated_sizes(program, scale)
    cost_scale = program.cost_scale / 100
    rows = sp.diags_array(1 / row_scale) @ program.rows @ sp.diags_array(scale)
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = rows.shape
    lp.col_cost_ = program.cost * scale / cost_scale
    lp.offset_ = program.offset / cost_scale
    lp.col_lower_ = program.lower / scale
    lp.col_upper_ = program.upper / scale
    lp.row_lower_ = program.row_lower / row_scale
    lp.row_upper_ = program.row_upper / row_scale
    by_column = rows.tocsc()
    lp.a_matrix_.start_ = by_column.indptr
    lp.a_matrix_.index_ = by_column.indices
    lp.a_matrix_.value_ = by_column.data
    mixed = bool(program.integer.any())
    if mixed:
        kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
        lp.integrality_ = [kinds[whole] for whole in program.integer.tolist()]

    highs = highspy.Highs()
    seconds = min(seconds_to_cutoff(), budget.seconds_left if mixed and start is not None else np.inf)
    options = {"output_flag": False, "mip_rel_gap": budget.mip_gap, "time_limit": seconds, "threads": 1}
    options |= {"mip_abs_gap": max(allowance / cost_scale, 1e-6), **(_LEAN if lean else {})}
    options |= {} if nodes is None else {"mip_max_nodes": nodes}
    _set_options(highs, options)
    if highs.passModel(lp) == _REFUSED:
        raise SolveError("The solver HiGHS refused the model. Look for a number in the study that is far too large.")
    if start is not None:
        known = highspy.HighsSolution()
        known.col_value = start / scale
        if highs.setSolution(known) == _REFUSED:
            raise SolveError("The solver HiGHS refused the point to start from.")
    run_in_thread(partial(_run, highs, budget, mixed))

    status = highs.getModelStatus()
    info = highs.getInfo()
    if status == _Status.kUnbounded:
        raise UnboundedError
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        return None
    if start is not None and mixed and info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return Answer(start, np.zeros(len(row_scale)), program.objective(start))  # it stopped before it had any
    if status != _Status.kOptimal and not (mixed and info.primal_solution_status == highspy.kSolutionStatusFeasible):
        if status == _Status.kTimeLimit:
            raise OutOfTimeError
        raise SolveError(f"The solver HiGHS found no solution: {highs.modelStatusToString(status).lower()}.")
    solution = highs.getSolution()
    objective = info.objective_function_value * cost_scale
    x = np.array(solution.col_value) * scale
    x[program.integer] = np.round(x[program.integer])
    duals = np.zeros(len(row_scale)) if mixed else -np.array(solution.row_dual) * cost_scale / row_scale
    return Answer(x, duals, objective, info.mip_dual_bound * cost_scale if mixed else objective)


def _set_options(highs: highspy.Highs, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        # Older releases lack some of the heuristics, and so have no need to switch them off.
        if highs.setOptionValue(name, value) == _REFUSED and name not in _LEAN:
            raise SolveError(f"The solver HiGHS refused its option {name} = {value}.")


def _run(highs: highspy.Highs, budget: Budget, mixed: bool, abandoned: Event) -> None:
    """HiGHS keeps a pool for each thread that calls it, and refuses to resize it. A new thread has none yet."""

    def stop_if_due(event: Any) -> None:
        has_choice = mixed and np.isfinite(event.data_out.mip_primal_bound)
        if abandoned.is_set() or (has_choice and not budget.seconds_left):
            event.data_in.user_interrupt = True

    if mixed:
        highs.cbMipInterrupt.subscribe(stop_if_due)
    elif highs.getNumNz() > _QUICK_ENTRIES:
        highs.cbSimplexInterrupt.subscribe(stop_if_due)
    if highs.run() == _REFUSED and highs.getModelStatus() == _Status.kNotset:
        _set_options(highs, {"threads": 0})  # a build with one pool for the whole process: take it as it is
        highs.run()
    else:
        highs.resetGlobalScheduler(False)  # on Windows a thread that ends with its pool may hang
