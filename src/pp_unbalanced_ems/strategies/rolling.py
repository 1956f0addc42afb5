"""The rolling horizon: plan a window, carry out its first part, and move on."""

import math
from collections.abc import Iterator

from ..model.case import Case
from ..model.plan import Plan
from ..model.window_model import WindowModel
from ..parameters import Parameters, Positive


class Horizon(Parameters):
    window_hours: Positive
    control_hours: Positive | None = None  # defaults to the whole window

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


def roll(case: Case, horizon: Horizon | None, allow_violations: bool = False) -> Iterator[Plan]:
    """The part of each window that is carried out. A window that reaches the study's end is carried out whole."""
    total = case.profiles.periods
    length, control = (total, total) if horizon is None else horizon.periods(case.profiles.step_hours)
    start, carry, model = 0, case.first_carry, None
    while start < total:
        model = WindowModel(case, case.window(start, length), carry, model)
        faults = model.solve(allow_violations)
        kept = control if model.window.periods_after else model.window.length
        yield model.plan(kept, faults)
        start, carry = start + kept, model.carry_after(kept)
