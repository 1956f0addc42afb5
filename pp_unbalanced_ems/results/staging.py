"""A hidden folder in which files are written before they take their places, and which nothing leaves behind."""

import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..errors import InputError

_PREFIX = ".writing-"
NEW = "new"  # the staged files
OLD = "old"  # those that they displace, until all are in place


class WriteError(InputError):
    """The work is sound, but cannot be written where it was asked for."""


class _Terminated(BaseException):
    pass


@contextmanager
def staging_in(folder: Path) -> Iterator[Path]:
    """It has the folders `NEW` and `OLD`. It stays only while `OLD` holds files, which are then the only copies."""
    _sweep(folder)
    with _cleaning_up_on_sigterm():
        staging = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder))
        try:
            with _lock(staging):
                (staging / NEW).mkdir()
                (staging / OLD).mkdir()
                yield staging
                shutil.rmtree(staging / OLD, ignore_errors=True)
        finally:
            _remove(staging)


def _remove(staging: Path) -> None:
    if not any(path.is_file() for path in (staging / OLD).rglob("*")):
        shutil.rmtree(staging, ignore_errors=True)


def _sweep(folder: Path) -> None:
    """Remove what killed processes were writing. A living one holds its lock."""
    for staging in folder.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if not staging.is_symlink() and {path.name for path in staging.iterdir()} == {NEW, OLD}:
                with _lock(staging) as is_free:
                    if is_free:
                        _remove(staging)


@contextmanager
def _lock(staging: Path) -> Iterator[bool]:
    """Whether it was taken. Windows and some network file systems have no such lock."""
    with ExitStack() as held:
        taken = False
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(staging, os.O_RDONLY)
            held.callback(os.close, descriptor)
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                taken = True
        yield taken


@contextmanager
def _cleaning_up_on_sigterm() -> Iterator[None]:
    """Where SIGTERM would end the process at once, it ends it after the block has unwound."""

    def unwind(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise _Terminated

    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    except _Terminated:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
        raise
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
