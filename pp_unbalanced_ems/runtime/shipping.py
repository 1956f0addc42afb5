"""How work travels to another process, and what runs there."""

import hashlib
import io
import pickle
import site
import sys
import sysconfig
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from ..errors import InputError
from ..solvers.options import portion, received_clock
from ..solvers.threads import as_worker

_PACKAGE = __name__.partition(".")[0]
_one_at_a_time = threading.Lock()  # Pyomo and OpenDSS keep global state, and a Dask worker may have many threads
_unpacked: dict[str, Any] = {}  # the latest job, with the factorisations that it has made since


@cache
def release() -> str:
    return version("pp-unbalanced-ems")


@cache
def _installed_folders() -> tuple[Path, ...]:
    folders = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    return tuple(Path(folder).resolve() for folder in folders)


@cache
def is_users_own(module_name: str) -> bool:
    """Whether a module is a script, a notebook or a file beside them, which a worker cannot be assumed to have."""
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if module_name.partition(".")[0] == _PACKAGE or (file is None and module_name in sys.modules):
        return module_name == "__main__"
    return file is None or not any(Path(file).resolve().is_relative_to(folder) for folder in _installed_folders())


class _Packer(cloudpickle.Pickler):
    """Sends the user's own functions and classes whole, and installed ones by name."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.registered: list[ModuleType] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType | ModuleType):
            name = value.__name__ if isinstance(value, ModuleType) else value.__module__
            if name in sys.modules and is_users_own(name) and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                self.registered.append(sys.modules[name])
        return super().reducer_override(value)


def pack(value: Any) -> bytes:
    file = io.BytesIO()
    packer = _Packer(file)
    try:
        packer.dump(value)
    except Exception as error:
        raise InputError(
            f"The study cannot be sent to other processes: {error}. Keep open files, locks and live engines out of "
            "your functions and devices, or solve with workers=1."
        ) from error
    finally:
        for module in packer.registered:
            with suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


def label(packed: bytes) -> str:
    return hashlib.sha256(packed).hexdigest()


def run_here(function: Callable[[Any, Any], Any], shared: Any, item: Any) -> Any:
    """On one thread, as everywhere else: the order of a sum decides its last digits."""
    with threadpool_limits(1):
        return function(shared, item)


def run_there(senders_release: str, job_label: str, job: bytes | Path, item: bytes) -> bytes:
    """A worker's side. `job` is the packed function and what its calls share, or a file that holds them.

    `item` comes with the sender's clock, and its share of the time left on that.
    """
    if release() != senders_release:
        raise InputError(f"A worker has pp-unbalanced-ems {release()}. Install {senders_release} there, as here.")
    with _one_at_a_time, as_worker(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if job_label not in _unpacked:
            _unpacked.clear()
            try:
                _unpacked[job_label] = pickle.loads(job.read_bytes() if isinstance(job, Path) else job)
            except ImportError as error:
                raise InputError(f"A worker lacks a package that the study uses: {error}. Install it there.") from None
        function, shared = _unpacked[job_label]
        unpacked, clock, share = pickle.loads(item)
        with received_clock(clock), portion(share):
            answer = run_here(function, shared, unpacked)
        return pack((answer, list(dict.fromkeys((str(note.message), note.category) for note in caught))))


def unpack_answer(packed: bytes) -> Any:
    """The answer, after its warnings have been raised here."""
    answer, notes = pickle.loads(packed)
    for message, category in notes:
        warnings.warn(message, category, stacklevel=2)
    return answer
