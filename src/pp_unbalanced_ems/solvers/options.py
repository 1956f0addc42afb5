"""Which solver to use, and how hard it should try."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from pydantic import Field

from ..errors import SolveError
from ..parameters import Name, NonNegative, Parameters, Positive

_GRACE = 0.08  # of the time limit: how long a solve that is under way at the deadline may take to finish


class OutOfTimeError(SolveError):
    """The window's time ran out in the middle of a step. A search that has seen a schedule returns that instead."""

    def __init__(self, message: str = "No schedule that keeps the limits was found within time_limit_s.") -> None:
        super().__init__(message)


class Solver(Parameters):
    name: Name | None = None  # any Pyomo solver; by default each formulation picks its own
    time_limit_s: Positive | None = None  # for each window
    mip_gap: NonNegative | None = None  # relative
    options: dict[str, bool | int | float | str] = Field(default_factory=dict)  # the named solver's own

    def check(self) -> None:
        if self.options and self.name is None:
            raise self.refuse("options go to a named solver, so give its name too.")

    @property
    def title(self) -> str:
        return "solver"


@dataclass(frozen=True)
class _Clock:
    deadline: float = math.inf  # a search starts nothing new after it
    cutoff: float = math.inf  # whatever still runs is ended


_clock: ContextVar[_Clock | None] = ContextVar("clock", default=None)


@contextmanager
def timing(solver: Solver, reserved_s: float = 0.0) -> Iterator[None]:
    """Runs a window's clock in this thread, unless one runs already. `reserved_s` is for what follows the search."""
    if solver.time_limit_s is None or _clock.get() is not None:
        yield
        return
    # The reserve is a guess, which must not leave the search without a chance.
    deadline = time.monotonic() + max(solver.time_limit_s - reserved_s, solver.time_limit_s / 2)
    token = _clock.set(_Clock(deadline, deadline + _GRACE * solver.time_limit_s))
    try:
        yield
    finally:
        _clock.reset(token)


def seconds_to_cutoff() -> float:
    """The longest that a step may still take."""
    return max((_clock.get() or _Clock()).cutoff - time.monotonic(), 0.0)


def check_time() -> None:
    """Raises `OutOfTimeError` past the cutoff. It is cheap enough for any loop."""
    if not seconds_to_cutoff():
        raise OutOfTimeError


@dataclass(frozen=True)
class Budget:
    """What is left of a `Solver`'s limits."""

    mip_gap: float
    deadline: float = float("inf")
    insists: bool = False  # the user has set a gap or a time, so the search goes on until it reaches either

    @classmethod
    def of(cls, solver: Solver, default_gap: float = 2e-5) -> "Budget":
        gap = default_gap if solver.mip_gap is None else solver.mip_gap
        insists = solver.mip_gap is not None or solver.time_limit_s is not None
        clock = _clock.get() or _Clock(time.monotonic() + (solver.time_limit_s or math.inf))
        return cls(gap, clock.deadline, insists)

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)
