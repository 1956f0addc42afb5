"""The one way to run independent solves: in this process, in local processes, or on a Dask cluster."""

import logging
import math
import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, Self, TypeVar

import numpy as np

from ..errors import InputError, SolveError
from ..solvers.options import check_time, clock_to_send, portion
from .pools import DaskPool, LocalPool, Pool
from .shipping import pack, run_here, unpack_answer

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Answer = TypeVar("Answer")

_log = logging.getLogger(__name__)

_WORTH_SECONDS = 10.0  # of work, against the seconds that a process takes to import the solvers and a simulator
_TOO_SHORT_SECONDS = 0.02  # a call that takes less than its journey
_AHEAD = 4  # items for each worker that may be under way or waiting their turn, which bounds the memory
_MOST_LOSSES = 3
_POLL_SECONDS = 0.05
_RETURN_SECONDS = 0.2  # for a worker that stopped at the cutoff to send back what it has


class Workers:
    """Use it in a `with` block, for any number of maps. The answers do not depend on where they were found.

    `count` is the number of local processes; 1 keeps all work in this one. By default work starts here, and moves to
    a process on each core once it has proved long enough. `scheduler` is a Dask scheduler's address, or a client.
    """

    def __init__(self, count: int | None = None, scheduler: Any = None) -> None:
        if count is not None and (isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1):
            raise InputError(f"workers must be a whole number, 1 or more, not {count!r}.")
        if count is not None and scheduler is not None:
            raise InputError("Give workers or scheduler, not both: a Dask cluster has its own workers.")
        self._automatic = count is None and scheduler is None and not multiprocessing.current_process().daemon
        self._seconds_here = 0.0
        self._busy = False
        self._pool: Pool | None = None
        if scheduler is not None:
            self._pool = DaskPool(scheduler)
        elif count is not None and count > 1:
            self._pool = LocalPool(int(count))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._pool is not None:
            self._pool.close(abort=self._busy or isinstance(error, KeyboardInterrupt))

    def map(
        self,
        function: Callable[[Shared, Item], Answer],
        shared: Shared,
        items: Iterable[Item],
        on_done: Callable[[int, Answer], object] | None = None,
        seconds_each: float | None = None,
    ) -> Iterator[Answer]:
        """`function(shared, item)` for each item, in their order; a call's error is raised in its turn.

        `shared` travels once to each worker, which keeps it between maps, so a call must not change it. `on_done` is
        told each item's place and answer as soon as that is known. `seconds_each` is a guess until one is timed.
        The items share what is left of a window's clock, if one runs.
        """
        listed = list(items)
        spent = 0.0
        for k, item in enumerate(listed):
            job = self._job(function, shared, len(listed) - k, spent / k if k else seconds_each)
            if job is not None:
                yield from self._map_there(job, listed, k, on_done)
                return
            started = time.perf_counter()
            with portion(1 / (len(listed) - k)):
                answer = run_here(function, shared, item)
            seconds = time.perf_counter() - started
            spent += seconds
            self._seconds_here += seconds * (len(listed) > 1)  # only what could have been spread
            if on_done is not None:
                on_done(k, answer)
            yield answer

    def _job(self, function: Any, shared: Any, left: int, seconds_each: float | None) -> bytes | None:
        """What to send, or None if the next item is to run here."""
        if not self._automatic:
            return None if self._pool is None else pack((function, shared))
        if left < 2 or (seconds_each is not None and seconds_each < _TOO_SHORT_SECONDS):
            return None
        # Time already spent counts as a sign of more to come: many short maps are worth a pool too.
        if self._pool is None and (seconds_each is None or seconds_each * left + self._seconds_here < _WORTH_SECONDS):
            return None
        from loky import cpu_count

        try:
            job = pack((function, shared)) if cpu_count() > 1 else None
        except InputError as error:
            _log.info("Staying in one process. %s", error)
            job = None
        if job is None:
            self._automatic = False
            self._pool = None
        elif self._pool is None:
            self._pool = LocalPool(cpu_count())
        return job

    def _map_there(
        self, job: bytes, items: Sequence[Any], first: int, on_done: Callable[[int, Any], object] | None
    ) -> Iterator[Any]:
        pool = self._pool
        assert pool is not None
        published = pool.publish(job)
        sent = first
        losses = np.zeros(len(items), dtype=int)
        running: dict[Future[bytes], int] = {}
        outcomes: dict[int, tuple[Any, BaseException | None]] = {}

        def send(k: int) -> None:
            share = 1 / math.ceil((len(items) - k) / pool.size)
            running[pool.submit(published, pack((items[k], clock_to_send(), share)))] = k

        try:
            for turn in range(first, len(items)):
                while turn not in outcomes:
                    while sent < min(turn + _AHEAD * pool.size, len(items)):
                        send(sent)
                        sent += 1
                    self._busy = True
                    for future in _first_done(running):
                        k = running.pop(future)
                        answer, error = _outcome(future)
                        if error is not None and pool.can_retry(error):
                            losses[k] += 1
                            if losses[k] >= _MOST_LOSSES:
                                raise SolveError(
                                    f"A worker process ended unasked {_MOST_LOSSES} times, perhaps for lack of memory. "
                                    "Use fewer workers."
                                )
                            send(k)
                            continue
                        outcomes[k] = answer, error
                        if error is None and on_done is not None:
                            on_done(k, answer)
                    self._busy = bool(running)
                answer, error = outcomes.pop(turn)
                if error is not None:
                    raise error
                yield answer
        finally:
            for future in running:
                pool.withdraw(future)


def _first_done(running: Iterable["Future[bytes]"]) -> set["Future[bytes]"]:
    """A worker keeps to the clock that it was sent, but only once it has started."""
    while not (done := wait(running, _POLL_SECONDS, FIRST_COMPLETED).done):
        check_time(_RETURN_SECONDS)
    return done


def _outcome(future: "Future[bytes]") -> tuple[Any, BaseException | None]:
    try:
        packed = future.result()
    except Exception as error:
        return None, error
    return unpack_answer(packed), None
