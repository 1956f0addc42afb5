"""How a search says where it stands, to whoever is watching."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Round:
    number: int  # within its window
    objective: float
    violation_pu: float  # the worst excess over a limit; 0 if all hold


_watcher: ContextVar[Callable[[Round], object] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(watcher: Callable[[Round], object]) -> Iterator[None]:
    """Within it, `watcher` is told every round of every search in this thread."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def report_round(number: int, objective: float, violation_pu: float) -> None:
    watcher = _watcher.get()
    if watcher is not None:
        watcher(Round(number, objective, max(violation_pu, 0.0)))
