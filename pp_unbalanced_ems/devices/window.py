"""The stretch of a study that one model covers."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..feeder.arrays import RealArray
from ..profiles.plausible import Measure
from ..profiles.table import Profiles


@dataclass(frozen=True)
class Steps:
    """The shape of a window, without its place in the study."""

    length: int
    step_hours: float

    @property
    def periods(self) -> range:
        return range(self.length)


@dataclass(frozen=True)
class Window:
    """Periods count from 0 in every window; `start` is the study's number for the first."""

    profiles: Profiles
    start: int
    length: int
    energy_price_per_kwh: float = 1.0  # the order of the dearest energy, to price what a window leaves to the next
    relaxation: float = 0.0  # how far the caps on demand response are moved towards none, from 0 to 1
    lenient: bool = False  # a target for the study's end that events have put out of reach is only aimed at

    @property
    def periods(self) -> range:
        return range(self.length)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.length)

    @property
    def step_hours(self) -> float:
        return self.profiles.step_hours

    @property
    def steps(self) -> Steps:
        return Steps(self.length, self.step_hours)

    @property
    def periods_after(self) -> int:
        """How many periods of the study follow this window."""
        return self.profiles.periods - self.start - self.length

    @property
    def clock_hours(self) -> RealArray:
        """The start of each period, in hours since the midnight of the study's first day."""
        return self.profiles.clock_hours[self.span]

    def following(self, periods: int) -> "Window":
        """So many periods after it, as far as the study goes."""
        return replace(self, start=self.start + self.length, length=min(periods, self.periods_after))

    def series(
        self, value: float | str, owner: str = "series", measure: Measure = "plain", least: float = -np.inf
    ) -> RealArray:
        """A number or a profile column, for each period of the window."""
        values = self.profiles.series(value, owner, measure)[self.span]
        if least > -np.inf and (values < least).any():
            t = int(np.argmax(values < least))
            where = f' in column "{value}" at {self.profiles.label(self.start + t)}' if isinstance(value, str) else ""
            raise InputError(f"{owner}: must be at least {least:g}, but is {values[t]:g}{where}.")
        return values


def like_periods(length: int, earlier_length: int, shift: int, step_hours: float) -> dict[int, int]:
    """For a window's periods: the same period of one that began `shift` earlier, or else that hour of its last day."""
    day = max(round(24 / step_hours), 1) if step_hours > 0 else 10**9
    like = {t: t + shift - day * max((t + shift - earlier_length) // day + 1, 0) for t in range(length)}
    return {t: earlier for t, earlier in like.items() if earlier >= 0}
