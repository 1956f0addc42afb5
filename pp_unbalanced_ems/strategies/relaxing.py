"""A window that is infeasible as it stands gets another chance with wider caps on demand response."""

from dataclasses import replace

from ..devices.window import Window
from ..errors import NoScheduleError, SolveError
from ..model.case import Carry, Case
from ..model.window_model import WindowModel


def solve_relaxing(
    case: Case, window: Window, carry: Carry, before: WindowModel | None, allow_violations: bool
) -> tuple[WindowModel, list[str]]:
    """The window solved at the first of the case's equal steps from its caps to none that is feasible, and its faults.

    Wider caps never take a dispatch away, so bisection finds the step that trying each in turn would.
    """
    steps = case.relax_steps

    def attempt(step: int, allowed: bool = False) -> tuple[WindowModel, list[str]]:
        model = WindowModel(case, replace(window, relaxation=step / steps) if step else window, carry, before)
        return model, model.solve(allowed)

    if not steps or not _has_caps(case):
        return attempt(0, allow_violations)
    try:
        return attempt(0)
    except NoScheduleError:
        pass
    try:
        solved = attempt(steps, allow_violations)
    except NoScheduleError as error:
        raise type(error)(f"{error} That is with the caps on demand response lifted.") from None
    failing = 0
    working = steps
    while working - failing > 1 and not solved[1]:
        step = (failing + working) // 2
        try:
            solved = attempt(step)
            working = step
        except NoScheduleError:
            failing = step
        except SolveError:  # such as for lack of time: the schedule under wider caps still holds
            break
    return solved


def _has_caps(case: Case) -> bool:
    return any(getattr(own, "relaxable", False) for own in (*case.assets, *(own.scheme for own in case.shedding)))
