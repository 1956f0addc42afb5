"""How the hot loops are compiled: by Numba, once for each installation, and free of the interpreter's lock."""

import warnings
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from ...errors import EmsWarning

# Fused multiply-adds and reordered sums, but NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}
_PACKAGE = __name__.partition(".")[0]


class _Notice(event.Listener):
    """Explains the wait, the first time that one of our kernels is not found in the cache."""

    said = False
    can_cache = True

    def on_start(self, compilation: Any) -> None:
        if self.said or not compilation.data["dispatcher"].py_func.__module__.startswith(_PACKAGE):
            return
        self.said = True
        later = "Later runs reuse it." if self.can_cache else "Set NUMBA_CACHE_DIR to a writable folder to keep it."
        warnings.warn(f"Compiling the solver for large studies, which takes a while. {later}", EmsWarning, stacklevel=1)

    def on_end(self, compilation: Any) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)


def kernel(function: Callable[..., Any]) -> Any:
    """The cache lies beside the source or, where that is read-only, in the user's own cache folder."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither can be written
        _notice.can_cache = False
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """For a few lines inside a kernel's innermost loop. Keep it in the kernel's file, by which the cache goes."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
