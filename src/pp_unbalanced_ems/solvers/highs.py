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


def solve_linear(program: Program, budget: Budget, start: RealArray | None = None) -> Answer | None:
    """None if it is infeasible. `start` is a feasible point, if one is known."""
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
    options = {"output_flag": False, "mip_rel_gap": budget.mip_gap, "time_limit": budget.seconds_left, "threads": 1}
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
    if status != _Status.kOptimal and not (mixed and info.primal_solution_status == highspy.kSolutionStatusFeasible):
        raise SolveError(f"The solver HiGHS found no solution: {highs.modelStatusToString(status).lower()}.")
    solution, objective = highs.getSolution(), info.objective_function_value * cost_scale
    x = np.array(solution.col_value) * scale
    x[program.integer] = np.round(x[program.integer])
    duals = np.zeros(len(row_scale)) if mixed else -np.array(solution.row_dual) * cost_scale / row_scale
    return Answer(x, duals, objective, info.mip_dual_bound * cost_scale if mixed else objective)
