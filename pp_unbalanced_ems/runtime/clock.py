"""A window's time limit, with room for reading its schedule back and validating it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..model.case import Case
from ..solvers.options import timing
from ..solvers.progress import watched_at_a_terminal

# Measured from IEEE 34 to IEEE 8500 with 1,570 devices: once for the simulator, and then in each period.
_SECONDS_FOR_A_STATE = (2e-5, 1.2e-6)  # a node's voltage or a conductor's current
_SECONDS_FOR_A_DEVICE = (3e-4, 3e-5)


@contextmanager
def window_clock(cases: Sequence[Case], kept_periods: int) -> Iterator[None]:
    """All that is solved within it shares one window's time. Each case will have a schedule to validate."""
    reserved_s = sum(_seconds_to_validate(case, kept_periods) for case in cases)
    with timing(cases[0].method.solver, reserved_s), watched_at_a_terminal():
        yield


def _seconds_to_validate(case: Case, periods: int) -> float:
    once_s, each_period_s = (
        for_a_state * case.feeder.state_size + for_a_device * len(case.placed)
        for for_a_state, for_a_device in zip(_SECONDS_FOR_A_STATE, _SECONDS_FOR_A_DEVICE, strict=True)
    )
    return (once_s / case.profiles.periods + each_period_s) * periods
