"""The two places that work can go: loky's processes on this machine, and a Dask cluster."""

import os
import secrets
import shutil
import signal
import tempfile
import threading
import time
from concurrent.futures import CancelledError, Future
from pathlib import Path
from typing import Any, Protocol

from ..errors import InputError, SolveError
from .shipping import label, release, run_there

_IDLE_SECONDS = 30  # after which a local process ends itself
_FIRST_WORKER_SECONDS = 120
_WATCH_SECONDS = 0.2  # between a worker's looks at its parent
_TOKEN = secrets.token_hex(4)  # tells this process's folders from those of one with its id in another container


class Pool(Protocol):
    @property
    def size(self) -> int: ...

    def publish(self, job: bytes) -> tuple[str, Any]:
        """Put a job where the workers can fetch it once."""

    def submit(self, published: tuple[str, Any], item: bytes) -> "Future[bytes]": ...

    def withdraw(self, future: "Future[bytes]") -> None:
        """Its answer is no longer wanted."""

    def can_retry(self, error: BaseException) -> bool:
        """Whether the error means that a worker was lost and the item can be sent again. It may word a fatal one."""

    def close(self, abort: bool) -> None: ...


class LocalPool:
    """loky does not run the user's script again in its processes, so that needs no `__main__` guard."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._folder = tempfile.TemporaryDirectory(prefix=_folder_prefix())
        self._executor: Any = None

    def publish(self, job: bytes) -> tuple[str, Any]:
        path = Path(self._folder.name, label(job))
        if not path.exists():
            path.write_bytes(job)
        return path.name, path

    def submit(self, published: tuple[str, Any], item: bytes) -> "Future[bytes]":
        from loky import BrokenProcessPool, get_reusable_executor

        # A new one, if the last has broken.
        parent = (os.getpid(), Path(tempfile.gettempdir()), _folder_prefix())
        self._executor = get_reusable_executor(self.size, timeout=_IDLE_SECONDS, initializer=_start, initargs=parent)
        try:
            return self._executor.submit(run_there, release(), *published, item)
        except BrokenProcessPool as error:
            failed: Future[bytes] = Future()
            failed.set_exception(error)
            return failed

    def withdraw(self, future: "Future[bytes]") -> None:
        """`close` ends it. loky cannot kill its workers while it holds a cancelled future."""

    def can_retry(self, error: BaseException) -> bool:
        from loky import BrokenProcessPool

        return isinstance(error, BrokenProcessPool)

    def close(self, abort: bool) -> None:
        if abort and self._executor is not None:
            self._executor.shutdown(wait=True, kill_workers=True)
        self._folder.cleanup()


def _folder_prefix() -> str:
    return f"pp-ems-{os.getpid()}-{_TOKEN}-"


def _start(parent_id: int, temporary: Path, prefix: str) -> None:
    threading.Thread(target=_end_with_parent, args=(parent_id, temporary, prefix), daemon=True).start()
    _prepare_for_ctrl_c()


def _end_with_parent(parent_id: int, temporary: Path, prefix: str) -> None:
    """A parent that is killed can neither end its workers nor remove its jobs. Its orphans get another parent."""
    if os.name != "posix":
        return
    while os.getppid() == parent_id:
        time.sleep(_WATCH_SECONDS)
    for folder in temporary.glob(f"{prefix}*"):
        shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _prepare_for_ctrl_c() -> None:
    """A terminal sends it to the workers too, and each would print a traceback. Their parent kills them instead."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    from pyomo.common import dependencies

    # Pyomo's own is a named semaphore, which a killed process would leave behind with a warning.
    dependencies.capture_output_lock = threading.Lock()


class DaskPool:
    """`scheduler` is an address, or a client of the user's, which stays open."""

    def __init__(self, scheduler: Any) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError('A scheduler needs Dask. Install it with pip install "pp-unbalanced-ems[dask]".') from None
        self._made_client = not isinstance(scheduler, Client)
        if self._made_client and (not isinstance(scheduler, str) or not scheduler.strip()):
            raise InputError(f'scheduler must be an address such as "tcp://host:8786", or a Client, not {scheduler!r}.')
        try:
            self._client = Client(scheduler, set_as_default=False) if self._made_client else scheduler
        except (OSError, ValueError) as error:
            raise InputError(f'Cannot reach the Dask scheduler "{scheduler}": {error}. Check its address.') from None
        self._address = self._client.scheduler.address
        self._executor = self._client.get_executor(pure=False)
        try:
            self._client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            self.close(abort=True)
            raise InputError(
                f'The Dask scheduler "{self._address}" has no workers. Start some: dask worker {self._address}'
            ) from None
        self.size = max(len(self._client.nthreads()), 1)

    def publish(self, job: bytes) -> tuple[str, Any]:
        self._check_connection()
        # Unlike scattered data, the result of a task outlives the worker that held it.
        return label(job), self._client.submit(bytes, job, key=f"pp-ems-job-{label(job)}")

    def submit(self, published: tuple[str, Any], item: bytes) -> "Future[bytes]":
        self._check_connection()
        return self._executor.submit(run_there, release(), *published, item)

    def withdraw(self, future: "Future[bytes]") -> None:
        if self._client.status == "running":
            future.cancel()

    def can_retry(self, error: BaseException) -> bool:
        """Dask itself moves a lost worker's tasks to the others."""
        from distributed import KilledWorker

        if isinstance(error, KilledWorker):
            raise SolveError("One solve ended every Dask worker that took it. They may need more memory.") from None
        if isinstance(error, CancelledError):
            raise SolveError(f'The Dask scheduler "{self._address}" was lost, or cancelled the work.') from None
        if isinstance(error, ModuleNotFoundError):
            raise InputError(f"A Dask worker lacks a package: {error}. Install pp-unbalanced-ems there.") from None
        return False

    def close(self, abort: bool) -> None:
        if self._made_client:
            self._client.close()

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise SolveError(f'The Dask scheduler "{self._address}" was lost.')
