"""How many threads a solve may use."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")

_in_worker: ContextVar[bool] = ContextVar("in_worker", default=False)


def usable_cores() -> int:
    """Those that this process may run on, within its container's quota. 1 in a worker, whose peers have the rest."""
    if is_worker():
        return 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(math.ceil(min(allowed, _quota_cores())), 1)


def is_worker() -> bool:
    return _in_worker.get()


@contextmanager
def as_worker() -> Iterator[None]:
    """Within it, this thread is one of several that solve side by side."""
    token = _in_worker.set(True)
    try:
        yield
    finally:
        _in_worker.reset(token)


def _quota_cores() -> float:
    """The tightest quota of processor time on the process's control group and those above it."""
    listed = _words(_MEMBERSHIP)
    group = Path(next((line.removeprefix("0::/") for line in listed if line.startswith("0::/")), ""))
    quotas = [_words(_CGROUPS / folder / "cpu.max") for folder in (group, *group.parents)]
    quotas.append(_words(_CGROUPS / "cpu/cpu.cfs_quota_us") + _words(_CGROUPS / "cpu/cpu.cfs_period_us"))  # version 1
    # "max" and "-1" both mean that there is none.
    limited = [quota for quota in quotas if len(quota) == 2 and all(map(str.isdigit, quota))]
    return min((int(quota_us) / int(period_us) for quota_us, period_us in limited), default=math.inf)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="utf-8").split()
    except OSError:
        return []
