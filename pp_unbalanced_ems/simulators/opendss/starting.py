"""Starts OpenDSS's library without the tenth of a second that it would sleep."""

import ctypes
import sys
import threading
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

_BACKEND = "dss_python_backend"


def start_library() -> None:
    """Importing the backend waits for a thread of the library's own.

    On POSIX, the thread that loaded the library waits by polling every 100 ms, and any other is woken at once.
    So this thread loads it and another imports it. Whatever fails here is left to the ordinary import to report.
    """
    if _BACKEND in sys.modules or sys.platform != "linux" or (spec := find_spec(_BACKEND)) is None:
        return
    for folder in spec.submodule_search_locations or ():
        for extension in Path(folder).glob("_dss_capi.*so"):
            with suppress(OSError, RuntimeError):
                ctypes.CDLL(str(extension))
                importer = threading.Thread(target=_import_backend)
                importer.start()
                importer.join()


def _import_backend() -> None:
    with suppress(ImportError):
        import_module(_BACKEND)
