"""Which solver to use, and how hard it should try."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

from pydantic import Field

from ..errors import SolveError
from ..parameters import Name, NonNegative, Parameters, Positive

_GRACE = 0.08  # of the time limit: how long a solve that is under way at the deadline may take to finish


class OutOfTimeError(SolveError):
    """The window's time ran out in the middle of a step. A search that has seen a schedule returns that instead."""

    def __init__(self, message: str = "No schedule that keeps the limits was found within time_limit_s.") -> None:
        super().__init__(message)


class Solver(Parameters):
    name: Name | None = Field(
        default=None, description="Any solver that Pyomo knows; by default each formulation picks its own."
    )
    time_limit_s: Positive | None = Field(default=None, description="The most seconds for each window.")
    mip_gap: NonNegative | None = Field(
        default=None, description="The relative gap at which the search for integers stops."
    )
    options: dict[str, bool | int | float | str] = Field(
        default_factory=dict, description="The named solver's own options."
    )

    def check(self) -> None:
        if self.options and self.name is None:
            raise self.refuse("options go to a named solver, so give its name too.")

    @property
    def title(self) -> str:
        return "solver"


@dataclass(frozen=True)
class Clock:
    deadline: float = math.inf  # a search starts nothing new after it
    cutoff: float = math.inf  # whatever still runs is ended

    def shifted(self, seconds: float) -> "Clock":
        return Clock(self.deadline + seconds, self.cutoff + seconds)


_clock: ContextVar[Clock | None] = ContextVar("clock", default=None)


@contextmanager
def timing(solver: Solver, reserved_s: float = 0.0) -> Iterator[None]:
    """Runs a window's clock in this thread, unless one runs already. `reserved_s` is for what follows the search."""
    if solver.time_limit_s is None or _clock.get() is not None:
        yield
        return
    # The reserve is a guess, which must not leave the search without a chance.
    deadline = time.monotonic() + max(solver.time_limit_s - reserved_s, solver.time_limit_s / 2)
    token = _clock.set(Clock(deadline, deadline + _GRACE * solver.time_limit_s))
    try:
        yield
    finally:
        _clock.reset(token)


@contextmanager
def portion(share: float) -> Iterator[None]:
    """Brings the deadline forward to this share of the time left. A search with no schedule by then still goes on."""
    clock = _clock.get()
    token = _clock.set(clock and replace(clock, deadline=_part_way(clock.deadline, share)))
    try:
        yield
    finally:
        _clock.reset(token)


def clock_to_send() -> Clock | None:
    """The running clock by the time of day, which other processes share."""
    clock = _clock.get()
    return clock and clock.shifted(time.time() - time.monotonic())


@contextmanager
def received_clock(sent: Clock | None) -> Iterator[None]:
    token = _clock.set(sent and sent.shifted(time.monotonic() - time.time()))
    try:
        yield
    finally:
        _clock.reset(token)


def untimed() -> AbstractContextManager[None]:
    """For work that has to be finished, however late it is."""
    return received_clock(None)


def seconds_to_cutoff() -> float:
    """The longest that a step may still take."""
    return max((_clock.get() or Clock()).cutoff - time.monotonic(), 0.0)


def check_time(leeway_s: float = 0.0) -> None:
    """Raises `OutOfTimeError` from `leeway_s` after the cutoff on. It is cheap enough for any loop."""
    clock = _clock.get()
    if clock is not None and time.monotonic() >= clock.cutoff + leeway_s:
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
        clock = _clock.get() or Clock(time.monotonic() + (solver.time_limit_s or math.inf))
        return cls(gap, clock.deadline, insists)

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def is_timed(self) -> bool:
        return math.isfinite(self.deadline)

    def portion(self, share: float) -> "Budget":
        """With this share of the time left, so that there is some for what follows."""
        return replace(self, deadline=_part_way(self.deadline, share))

    def until_cutoff(self, reserved_s: float = 0.0) -> "Budget":
        """For a solve that is of no use unless it finishes. A little is left to read its answer."""
        return replace(self, deadline=time.monotonic() + 0.9 * (seconds_to_cutoff() - reserved_s))


def _part_way(deadline: float, share: float) -> float:
    now = time.monotonic()
    return min(now + share * (deadline - now), deadline)
