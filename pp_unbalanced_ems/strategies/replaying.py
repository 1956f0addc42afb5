"""Replays a long schedule in pieces, each of which starts from the settings that the schedule gives it."""

from collections.abc import Iterator

from ..model.case import Case
from ..runtime.workers import Workers
from ..simulators.base import NativeState, Simulator
from ..simulators.schedule import Schedule

_PIECE_VALUES = 4_000_000  # voltages and currents in one answer
_PIECE_PERIODS = (96, 672)  # the least, which repays loading the network, and the most


def replay_in_pieces(simulator: Simulator, case: Case, schedule: Schedule, workers: Workers) -> Iterator[NativeState]:
    """Validation compares every period's settings, so a piece's start is proved by the piece before it."""
    periods = range(schedule.periods)
    length = min(max(_PIECE_VALUES // case.feeder.state_size, _PIECE_PERIODS[0]), _PIECE_PERIODS[1])
    # The direction that a reversible regulator remembers is no part of a schedule, and an inexact model's taps may
    # not be the simulator's.
    controls = case.acting_controls
    remembers = any(regulator.reversal for regulator in controls.regulators) or (
        controls and not case.formulation.exact
    )
    if len(periods) < 2 * length or remembers:
        yield from simulator.replay(schedule, periods)
        return
    for states in workers.map(_replay, (simulator, schedule), [periods[t : t + length] for t in periods[::length]]):
        yield from states


def _replay(shared: tuple[Simulator, Schedule], periods: range) -> list[NativeState]:
    simulator, schedule = shared
    return list(simulator.replay(schedule, periods))
