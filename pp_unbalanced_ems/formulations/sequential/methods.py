"""Which linear algebra a window gets, by its shape."""

from ...solvers.options import Solver
from ...solvers.program import Program
from ..base import Problem
from .rounds import converge_by_rounds
from .search import Iterate, Method, Search

_FEW_CONTROLS = 24  # in a period: the dense local model is then as small as a solve with the network's sparse one
_MANY_CONTROLS = 200  # the cube of which outweighs all else
# Periods × nodes × controls, with which the dense derivatives' time goes. Below it, three rounds take less time than
# fifteen steps of the path and the loading of its kernels.
_MUCH_WORK = 1_500_000
_MANY_NODES = 2000


def method_for(problem: Problem, solver: Solver) -> Method:
    """A solver that the user has named takes convex steps, which only the rounds have."""
    controls = control_count(problem)
    work = len(problem.periods) * len(problem.flow.feeder.nodes) * controls
    is_large = controls > _MANY_CONTROLS or (controls > _FEW_CONTROLS and work > _MUCH_WORK)
    return in_full_space if is_large and solver.name is None else converge_by_rounds


def can_branch(problem: Problem) -> bool:
    """Whether a dense local model is small enough to choose the integers on."""
    return control_count(problem) <= _MANY_CONTROLS and len(problem.flow.feeder.nodes) < _MANY_NODES


def control_count(problem: Problem) -> int:
    return 2 * len(problem.p_kw) + len(problem.served) + len(problem.chosen)


def in_full_space(search: Search, start: Iterate, program: Program, looseness: float) -> Iterate:
    from .full_space.converging import converge_in_full_space  # a small study never waits for Numba

    return converge_in_full_space(search, start, program, looseness)
