"""From a plan to a result: the replay in the simulator, and the warnings."""

import time
import warnings
from collections.abc import Iterator
from typing import TypeVar

from ..errors import EmsWarning
from ..model.case import Case
from ..model.plan import Plan
from ..results.relaxed import relaxation_note
from ..results.result import Result
from ..runtime.workers import Workers
from ..simulators.base import NativeState, Simulator
from ..simulators.schedule import Schedule
from ..validation.findings import Validation
from ..validation.replay import validate

R = TypeVar("R", bound=Result)

FAILED_VALIDATION = "The schedule failed validation"
_PIECE_VALUES = 4_000_000  # voltages and currents in one answer
_PIECE_PERIODS = (96, 672)  # the least, which repays loading the network, and the most


def conclude(
    simulator: Simulator,
    case: Case,
    plan: Plan,
    started: float,
    workers: Workers,
    validation: Validation | None = None,
    kind: type[R] = Result,  # type: ignore[assignment]
) -> R:
    """`started` is the `perf_counter` at the run's start."""
    schedule = case.schedule(plan)
    validation = validation or validated(simulator, case, plan, schedule, workers)
    result = kind(case, plan, schedule, validation, simulator, time.perf_counter() - started)
    notes = list(result._failures)
    if validation.faults and not plan.faults:
        notes.insert(0, f"{FAILED_VALIDATION}. {' '.join(validation.faults)}")
    if plan.relaxed:
        notes.append(relaxation_note(case.profiles, plan))
    for note in notes:
        warnings.warn(note, EmsWarning, stacklevel=3)
    return result


def validated(simulator: Simulator, case: Case, plan: Plan, schedule: Schedule, workers: Workers) -> Validation:
    return validate(simulator.name, case, plan, schedule, _replay_in_pieces(simulator, case, schedule, workers))


def _replay_in_pieces(simulator: Simulator, case: Case, schedule: Schedule, workers: Workers) -> Iterator[NativeState]:
    """Each starts from the schedule's settings. Validation compares those, so the piece before proves that start."""
    periods = range(schedule.periods)
    length = min(max(_PIECE_VALUES // case.feeder.state_size, _PIECE_PERIODS[0]), _PIECE_PERIODS[1])
    # The direction that a reversible regulator remembers is no part of a schedule, and an inexact model's taps may
    # not be the simulator's.
    controls = case.network.acting_controls
    remembers = any(regulator.reversal for regulator in controls.regulators) or (
        controls and not case.method.formulation.exact
    )
    if len(periods) < 2 * length or remembers:
        yield from simulator.replay(schedule, periods)
        return
    for states in workers.map(_replay, (simulator, schedule), [periods[t : t + length] for t in periods[::length]]):
        yield from states


def _replay(shared: tuple[Simulator, Schedule], periods: range) -> list[NativeState]:
    simulator, schedule = shared
    return list(simulator.replay(schedule, periods))
