"""The rolling horizon: plan a window, carry out its first part, and move on."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from pyomo.common.gc_manager import PauseGC

from ..devices.window import Window
from ..errors import SolveError
from ..model.case import Carry, Case
from ..model.plan import Plan
from ..model.window_model import WindowModel
from ..parameters import Count, Parameters, Positive
from ..profiles.table import Profiles
from ..runtime.checkpoint import Checkpoint, Folder
from ..runtime.fingerprint import fingerprint
from ..runtime.workers import Workers
from .clock import window_clock
from .relaxing import solve_relaxing


class Horizon(Parameters):
    window_hours: Positive
    control_hours: Positive | None = None  # defaults to the whole window
    relax_steps: Count = 10  # from the caps on demand response to none, for a window that is infeasible

    def check(self) -> None:
        if self.control_hours is not None and self.control_hours > self.window_hours:
            raise self.refuse(f"control_hours ({self.control_hours:g}) is above window_hours ({self.window_hours:g}).")

    def periods(self, step_hours: float) -> tuple[int, int]:
        """Of a window, and of the part of it that is carried out."""
        counts = []
        for key in ("window_hours", "control_hours"):
            count = (getattr(self, key) or self.window_hours) / step_hours
            if not math.isclose(count, round(count), rel_tol=1e-4):
                raise self.refuse(f"{key} must be a whole number of the study's {60 * step_hours:g}-minute periods.")
            counts.append(round(count))
        return counts[0], counts[1]


@dataclass(frozen=True)
class Span:
    """A window's periods, of which the first `kept` are carried out."""

    start: int
    length: int
    kept: int


def spans_of(profiles: Profiles, horizon: Horizon | None) -> list[Span]:
    """A window that reaches the study's end is carried out whole."""
    total = profiles.periods
    length, control = (total, total) if horizon is None else horizon.periods(profiles.step_hours)
    spans = [Span(start, length, control) for start in range(0, total - length, control)]
    last = len(spans) * control
    return [*spans, Span(last, total - last, total - last)]


def solve_window(
    case: Case, window: Window, carry: Carry, allow_violations: bool, before: WindowModel | None = None
) -> tuple[WindowModel, list[str]]:
    """The solved model, and what it breaks. Every strategy solves its windows through this."""
    # A model is thousands of small objects, each of which would count towards a full collection.
    with window_clock([case], window.length), PauseGC():
        return solve_relaxing(case, window, carry, before, allow_violations)


def roll(
    case: Case,
    horizon: Horizon | None,
    allow_violations: bool = False,
    workers: Workers | None = None,
    checkpoint: Folder | None = None,
) -> Iterator[Plan]:
    """The part of each window that is carried out.

    Windows that do not overlap are independent for as long as each hands on just what it was given, as they do
    without storage, timers or moving taps. Those are solved side by side.
    """
    spans = spans_of(case.profiles, horizon)
    workers = workers or Workers(1)
    store = Checkpoint(checkpoint if len(spans) > 1 else None, case, spans, allow_violations)
    carry = case.first_carry
    model = None
    steady = False
    ahead = None
    for k, span in enumerate(spans):
        if ahead is None and (saved := store.load(f"window-{k}")) is not None:
            plan, after = saved
            model = None
        else:
            if steady:
                ahead = ahead or workers.map(_solve_apart, (case, carry, allow_violations), spans[k:])
                plan, after = next(ahead)
            else:
                window = case.window(span.start, span.length)
                model, faults = solve_window(case, window, carry, allow_violations, model)
                plan, after = carry_out(model, faults, span)
            store.save(f"window-{k}", (plan, after))
        yield plan
        steady = span.kept == span.length and fingerprint(after) == fingerprint(carry)
        carry, model, ahead = (after, None, ahead) if steady else (after, model, None)


def note_stop(error: SolveError, profiles: Profiles, done: int) -> str:
    """Have the error say how far the run came, and return its text."""
    error.args = (f"The run stopped at {profiles.label(done)}, after {done} of {profiles.periods} periods. {error}",)
    return str(error)


def _solve_apart(shared: tuple[Case, Carry, bool], span: Span) -> tuple[Plan, Carry]:
    case, carry, allow_violations = shared
    return carry_out(*solve_window(case, case.window(span.start, span.length), carry, allow_violations), span)


def carry_out(model: WindowModel, faults: list[str], span: Span) -> tuple[Plan, Carry]:
    """The carry holds only what the next window can depend on."""
    carry = model.carry_after(span.kept)
    states = {name: state for name, state in carry.devices.items() if state}
    peak_kw = carry.peak_import_kw if "peak_import" in model.model.term else 0.0
    return model.plan(span.kept, faults), replace(carry, devices=states, peak_import_kw=peak_kw)
