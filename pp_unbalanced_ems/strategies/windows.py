"""How a study is cut into windows."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

from pydantic import Field

from ..devices.window import Window
from ..model.system import System
from ..parameters import Count, Parameters, Positive
from ..profiles.table import Profiles


class Horizon(Parameters):
    """A rolling horizon: plan a window, carry out its first part, and move on."""

    window_hours: Positive = Field(description="The hours that are planned at a time.")
    control_hours: Positive | None = Field(
        default=None, description="The hours of each window that are carried out; by default all."
    )
    relax_steps: Count = Field(
        default=10, description="The steps from the caps on demand response to none, for a window that is infeasible."
    )

    def check(self) -> None:
        if self.control_hours is not None and self.control_hours > self.window_hours:
            raise self.refuse(f"control_hours ({self.control_hours:g}) is above window_hours ({self.window_hours:g}).")

    def periods(self, step_hours: float) -> tuple[int, int]:
        """Of a window, and of the part of it that is carried out."""
        counts = []
        for key, hours in (("window_hours", self.window_hours), ("control_hours", self.control_hours)):
            count = (hours or self.window_hours) / step_hours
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
    lenient: bool = field(default=False, compare=False)  # as in `Window`

    def window(self, system: System) -> Window:
        return replace(system.window(self.start, self.length), lenient=self.lenient)


@dataclass(frozen=True)
class Windows:
    periods: int  # of the study
    length: int
    control: int
    replans: bool  # otherwise a window that reaches the study's end is carried out whole

    @classmethod
    def of(cls, profiles: Profiles, horizon: Horizon | None, replans: bool = False) -> Self:
        length, control = (profiles.periods, 1) if horizon is None else horizon.periods(profiles.step_hours)
        return cls(profiles.periods, length, control, replans)

    def at(self, start: int) -> Span:
        left = self.periods - start
        if left <= self.length and not self.replans:
            return Span(start, left, left)
        return Span(start, min(self.length, left), min(self.control, left))

    def since(self, start: int) -> list[Span]:
        spans = []
        while start < self.periods:
            spans.append(self.at(start))
            start += spans[-1].kept
        return spans
