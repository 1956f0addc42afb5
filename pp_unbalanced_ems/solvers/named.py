"""Any solver that Pyomo knows, by name, under one set of limits."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import highspy
from pyomo.common.tempfiles import TempfileManager

from ..errors import EmsWarning, InputError, SolveError, suggest
from .native import run_program
from .options import Budget, OutOfTimeError, check_time

Degree = Literal["linear", "quadratic", "nonlinear"]
_DEGREES = ("linear", "quadratic", "nonlinear")


@dataclass(frozen=True)
class _Family:
    degree: Degree = "nonlinear"
    integers: bool = True
    time_option: str | None = None
    gap_option: str | None = None


# A name such as "gurobi_direct" or "appsi_highs" belongs to the family that it holds.
_FAMILIES = {
    "highs": _Family("linear", True, "time_limit", "mip_rel_gap"),
    "cbc": _Family("linear", True, "sec", "ratio"),
    "glpk": _Family("linear", True, "tmlim", "mipgap"),
    "gurobi": _Family("quadratic", True, "TimeLimit", "MIPGap"),
    "cplex": _Family("quadratic", True, "timelimit", "mip_tolerances_mipgap"),
    "xpress": _Family("quadratic", True, "maxtime", "miprelstop"),
    "mosek": _Family("quadratic", True, "dparam.optimizer_max_time", "dparam.mio_tol_rel_gap"),
    "pounce": _Family("nonlinear", False, "max_wall_time"),
    "ipopt": _Family("nonlinear", False, "max_cpu_time"),
    "conopt": _Family("nonlinear", False),
    "scip": _Family("nonlinear", True, "limits/time", "limits/gap"),
    "bonmin": _Family("nonlinear", True, "bonmin.time_limit", "bonmin.allowable_fraction_gap"),
    "baron": _Family("nonlinear", True, "MaxTime", "EpsR"),
}


@dataclass(frozen=True)
class Outcome:
    status: Literal["optimal", "stopped", "infeasible", "failed"]  # "stopped" at a limit, with a point to check
    message: str
    bound: float = -math.inf


class NamedSolver:
    """Raises `InputError` if it is not installed."""

    def __init__(self, name: str, options: Mapping[str, Any] = {}) -> None:
        self.name = name
        self._options = dict(options)
        self.family = next((family for family in _FAMILIES if family in name), None)
        self._facts = _FAMILIES.get(self.family or "", _Family())
        self._solver = _find(name)
        if self.family == "highs":
            _refuse_what_highs_refuses(self._options)

    def takes(self, degree: Degree, integers: bool = False) -> bool:
        return _DEGREES.index(degree) <= _DEGREES.index(self._facts.degree) and (self._facts.integers or not integers)

    def warn_of_unknown_limits(self, time_limit: bool, mip_gap: bool) -> None:
        unknown = ["time_limit_s"] * (time_limit and not self._facts.time_option)
        unknown += ["mip_gap"] * (mip_gap and self._facts.integers and not self._facts.gap_option)
        if unknown:
            warnings.warn(
                f'The solver "{self.name}" is not told {" or ".join(unknown)}, which is checked only between its runs. '
                "Give the limit under that solver's own name in solver.options.",
                EmsWarning,
                stacklevel=2,
            )

    def run(
        self,
        model: Any,
        budget: Budget,
        defaults: Mapping[str, Any] = {},
        on_output: Callable[[str], object] | None = None,
    ) -> Outcome:
        """Loads whatever point it ends on. The user's options win over `defaults` and the budget.

        A solver that is a program of its own is ended at the window's cutoff, and `on_output` hears what it prints.
        """
        check_time()
        if hasattr(self._solver, "_execute_command"):
            self._solver._execute_command = partial(run_program, self._solver, on_output)
        options = dict(defaults)
        if self._facts.time_option and math.isfinite(seconds := budget.seconds_left):
            whole = self.family in ("glpk", "xpress")
            options[self._facts.time_option] = max(math.ceil(seconds), 1) if whole else max(seconds, 0.01)
        if self._facts.gap_option:
            options[self._facts.gap_option] = budget.mip_gap
        try:
            # Without the manager, a solve that is ended would leave its files.
            with _quiet(), TempfileManager, self._free_to_size_its_pool():
                results = self._solver.solve(model, options=options | self._options, load_solutions=False)
                if loaded := len(results.solution) > 0 and str(results.solver.status) != "error":
                    model.solutions.load_from(results)
        except OutOfTimeError:
            raise
        except Exception as error:  # each interface has errors of its own
            raise SolveError(f'The solver "{self.name}" failed: {error}{self._last_words()}') from error
        condition = str(results.solver.termination_condition)
        if "infeasible" in condition.lower():
            return Outcome("infeasible", condition)
        if not loaded or condition == "unbounded":
            return Outcome("failed", condition)
        bound = results.problem.lower_bound
        status: Any = "optimal" if "optimal" in condition.lower() else "stopped"
        return Outcome(status, condition, float(bound) if isinstance(bound, int | float) else -math.inf)

    def _last_words(self) -> str:
        """What a solver that is a program of its own printed last, such as the option that it does not know."""
        lines = [line.strip() for line in str(getattr(self._solver, "_log", None) or "").splitlines() if line.strip()]
        return f". It printed: {' '.join(lines[-3:])[-400:]}" if lines else ""

    @contextmanager
    def _free_to_size_its_pool(self) -> Iterator[None]:
        """HiGHS refuses to run with another number of threads than the first time, until its pool is dropped."""
        if self.family != "highs" or "threads" not in self._options:
            yield
            return
        highspy.Highs.resetGlobalScheduler(True)
        try:
            yield
        finally:
            highspy.Highs.resetGlobalScheduler(True)


def _refuse_what_highs_refuses(options: Mapping[str, Any]) -> None:
    """Pyomo passes options on without reading HiGHS's answer."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    for name, value in options.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            known = [option for option in dir(highspy.HighsOptions) if not option.startswith("_")]
            reason = f"does not take {value!r} for it" if name in known else "has no such option"
            hint = "" if name in known else suggest(name, known)
            raise InputError(f'solver, options: HiGHS refuses "{name}": it {reason}.{hint}')


def _find(name: str) -> Any:
    import pyomo.environ as pyo

    if "pounce" in name:
        import pyomo_pounce  # noqa: F401  (registers it)

    with _quiet():
        solver = pyo.SolverFactory(name)
        if solver.available(exception_flag=False):
            return solver
    if name in pyo.SolverFactory or name in _FAMILIES:
        raise InputError(f'The solver "{name}" is not installed, or not on the PATH. "highs" and "pounce" always are.')
    raise InputError(f'There is no solver "{name}", in Pyomo or on the PATH.{suggest(name, list(_FAMILIES))}')


@contextmanager
def _quiet() -> Iterator[None]:
    """Pyomo logs what the errors here put into words."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
