"""How a search says where it stands, to whoever is watching."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass

from .threads import is_worker

_log = logging.getLogger(__name__)

_LINE_EVERY_S = 5.0


@dataclass(frozen=True)
class Round:
    number: int  # within its window
    objective: float
    violation_pu: float  # the worst excess over a limit; 0 if all hold

    def __str__(self) -> str:
        return f"round {self.number}, cost {self.objective:.6g}, worst violation {self.violation_pu:.1e} pu"


class Lines:
    """A watcher that writes a line to stderr now and then, and so none in a short solve."""

    def __init__(self, every_s: float = _LINE_EVERY_S) -> None:
        self._every_s = every_s
        self._started = self._written = time.monotonic()

    def __call__(self, latest: Round) -> None:
        now = time.monotonic()
        if now - self._written >= self._every_s:
            self._written = now
            print(f"After {now - self._started:.0f} s: {latest}", file=sys.stderr, flush=True)


_watcher: ContextVar[Callable[[Round], object] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(watcher: Callable[[Round], object]) -> Iterator[None]:
    """Within it, `watcher` is told every round of every search in this thread."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def watched_at_a_terminal() -> Iterator[None]:
    """Shows a long search at a terminal or in a notebook, unless a watcher or the log has the rounds already."""
    interactive = "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    # A level on the package's logger is the user's own choice, either way.
    configured = _log.isEnabledFor(logging.INFO) or logging.getLogger(__name__.partition(".")[0]).level
    wanted = interactive and not configured and _watcher.get() is None and not is_worker()
    with watching(Lines()) if wanted else nullcontext():
        yield


def report_round(number: int, objective: float, violation_pu: float) -> None:
    latest = Round(number, objective, max(violation_pu, 0.0))
    watcher = _watcher.get()
    _log.info("%s", latest)
    if watcher is not None:
        watcher(latest)
