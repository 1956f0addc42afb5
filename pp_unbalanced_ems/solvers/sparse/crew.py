"""Threads that share the periods of a window. They are plain Python threads, around kernels that release the lock."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Self, TypeVar

from ..threads import usable_cores

Answer = TypeVar("Answer")

_LEAST_NODES = 1000  # in a period; below this, handing it to a thread costs more than it saves
_AHEAD = 2  # answers for each thread that may wait their turn, which bounds the memory


class Crew:
    """Use it in a `with` block. `checkpoint` is called between periods in the caller's thread, and may raise."""

    def __init__(self, nodes: int, checkpoint: Callable[[], object]) -> None:
        self._size = usable_cores() if nodes >= _LEAST_NODES else 1
        self._pool = ThreadPoolExecutor(self._size, "pp-ems") if self._size > 1 else None
        self._checkpoint = checkpoint

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def each(self, work: Callable[[int], object], periods: int) -> None:
        """For work that is short and gives no answer."""

        def share(first: int) -> None:
            for t in range(first, periods, self._size):
                work(t)

        self._checkpoint()
        others = [self._pool.submit(share, first) for first in range(1, self._size)] if self._pool else []
        share(0)
        for other in others:
            other.result()

    @contextmanager
    def stream(self, work: Callable[[int], Answer], periods: int) -> Iterator[Iterator[Answer]]:
        """The answers in their order, while the threads work ahead. None is still at work when the block is left."""
        running: deque[Future[Answer]] = deque()

        def answers() -> Iterator[Answer]:
            for t in range(periods):
                self._checkpoint()
                if self._pool is None:
                    yield work(t)
                    continue
                for ahead in range(t + len(running), min(t + _AHEAD * self._size, periods)):
                    running.append(self._pool.submit(work, ahead))
                yield running.popleft().result()

        try:
            yield answers()
        finally:
            wait([future for future in running if not future.cancel()])
