"""Solves the linear part of a program, integers included, with HiGHS."""

import highspy
import numpy as np
import scipy.sparse as sp

from ..errors import SolveError
from ..feeder.arrays import RealArray
from .delegation import delegate_for
from .options import Budget
from .program import Answer, Program, row_sizes

_Status = highspy.HighsModelStatus
_LEAN = {
    "mip_heuristic_effort": 0.0,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")},
}
_FIRST_CHOICE_S = 10.0  # beyond the time limit, if no choice is known yet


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
    """
    if (delegate := delegate_for(program, integers=True)) is not None:
        return delegate.solve(program, budget)
    scale = np.where(program.integer, 1.0, program.scale)
    row_scale, cost_scale = row_sizes(program.rows, scale), program.cost_scale / 100
    rows = sp.diags_array(1 / row_scale) @ program.rows @ sp.diags_array(scale)
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = rows.shape
    lp.col_cost_, lp.offset_ = program.cost * scale / cost_scale, program.offset / cost_scale
    lp.col_lower_, lp.col_upper_ = program.lower / scale, program.upper / scale
    lp.row_lower_, lp.row_upper_ = program.row_lower / row_scale, program.row_upper / row_scale
    by_column = rows.tocsc()
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = by_column.indptr, by_column.indices, by_column.data
    mixed = bool(program.integer.any())
    if mixed:
        kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
        lp.integrality_ = [kinds[whole] for whole in program.integer.tolist()]

    highs = highspy.Highs()
    seconds = budget.seconds_left if start is not None else max(budget.seconds_left, _FIRST_CHOICE_S)
    options = {"output_flag": False, "mip_rel_gap": budget.mip_gap, "time_limit": seconds, "threads": 1}
    options |= {"mip_abs_gap": max(allowance / cost_scale, 1e-6), **(_LEAN if lean else {})}
    options |= {} if nodes is None else {"mip_max_nodes": nodes}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    highs.passModel(lp)
    if start is not None:
        known = highspy.HighsSolution()
        known.col_value = start / scale
        highs.setSolution(known)
    highs.run()

    status, info = highs.getModelStatus(), highs.getInfo()
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        return None
    if start is not None and mixed and info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return Answer(start, np.zeros(len(row_scale)), program.objective(start))  # it stopped before it had any
    if status != _Status.kOptimal and not (mixed and info.primal_solution_status == highspy.kSolutionStatusFeasible):
        raise SolveError(f"The solver HiGHS found no solution: {highs.modelStatusToString(status).lower()}.")
    solution, objective = highs.getSolution(), info.objective_function_value * cost_scale
    x = np.array(solution.col_value) * scale
    x[program.integer] = np.round(x[program.integer])
    duals = np.zeros(len(row_scale)) if mixed else -np.array(solution.row_dual) * cost_scale / row_scale
    return Answer(x, duals, objective, info.mip_dual_bound * cost_scale if mixed else objective)
