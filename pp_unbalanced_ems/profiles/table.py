"""A study's time series, on one grid of periods."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..errors import InputError
from ..feeder.arrays import RealArray
from .plausible import Evidence, check
from .plausible import Measure as Measure
from .units import Unit, find_column

_FITTING_KINDS = {
    "price": ("price",),
    "power": ("power", "energy"),
    "emissions": ("emissions",),
    "share": ("share", "irradiance", "irradiation"),
}
_ADVICE = {
    "price": 'a price per energy. If the unit is wrong, set units = {{ "{name}" = "EUR/MWh" }} or the like',
    "power": 'a power. If the unit is wrong, set units = {{ "{name}" = "kW" }} or the like',
    "emissions": 'a mass per energy. If the unit is wrong, set units = {{ "{name}" = "g/kWh" }} or the like',
    "share": 'a share such as 0.8. Divide it by its peak with base = {{ "{name}" = "peak" }}, or by a rating in kW',
}


@dataclass(frozen=True)
class Column:
    values: RealArray  # (periods,), in the unit of the file; an energy is that of each period
    fault: str | None = None  # why it cannot be used; only a column that the study uses is refused
    unit: Unit | None = None  # for an energy, its factor gives the period's mean power
    name: str = ""
    source: str = ""
    evidence: Evidence | None = field(default=None, compare=False, repr=False)  # only of what was read from outside

    def measured(self, measure: Measure) -> RealArray:
        """A column without a unit is taken to be in the wanted one."""
        if measure == "plain":
            return self.values
        wanted = "share" if measure == "scale" else measure
        if self.unit and self.unit.kind not in _FITTING_KINDS[wanted]:
            raise InputError(
                f'column "{self.name}" of {self.source} is in {self.unit.text}, but must be '
                f"{_ADVICE[wanted].format(name=self.name)}, in the file's entry under profiles."
            )
        if self.evidence:
            check(self.evidence, measure, self.unit, self.name, self.source)
        return self.values if self.unit is None else self.values * self.unit.factor


@dataclass(frozen=True)
class Profiles:
    periods: int
    step_minutes: float
    columns: Mapping[str, Column] = field(default_factory=dict)
    times: pd.DatetimeIndex | None = None  # the start of each period
    start_minutes: float = 0.0  # without `times`: the first period's start, after midnight
    within: tuple[int, int] | None = None  # of a `part`: its first period in the whole, and the whole's periods

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    @property
    def clock_hours(self) -> RealArray:
        """The start of each period, in hours on the wall clock since the first day's midnight."""
        if self.times is None:
            return self.start_minutes / 60 + np.arange(self.periods) * self.step_hours
        wall = self.times.tz_localize(None)
        return np.asarray((wall - wall[0].normalize()) / pd.Timedelta(hours=1))

    def series(self, value: float | str, owner: str, measure: Measure = "plain") -> RealArray:
        """A constant or a named column, for every period. `owner` says in an error who asked."""
        if not isinstance(value, str):
            return np.full(self.periods, float(value))
        column = self.columns[find_column(value, self.columns, owner)]
        if column.fault:
            raise InputError(f"{owner}: {column.fault}")
        try:
            return column.measured(measure)
        except InputError as error:
            raise InputError(f"{owner}: {error}") from None

    def with_columns(self, columns: Mapping[str, Column]) -> "Profiles":
        """A copy with these columns added or replaced."""
        return replace(self, columns={**self.columns, **columns})

    def part(self, start: int, periods: int) -> "Profiles":
        span = slice(start, start + periods)
        columns = {name: replace(column, values=column.values[span]) for name, column in self.columns.items()}
        times = None if self.times is None else self.times[span]
        minutes = self.start_minutes + start * self.step_minutes
        return Profiles(periods, self.step_minutes, columns, times, minutes, (start, self.periods))

    def label(self, period: int) -> str:
        """The start of a period as messages show it; `periods` itself gives the end of the last."""
        if self.times is not None:
            return f"{self.times[0] + pd.Timedelta(minutes=period * self.step_minutes):%Y-%m-%d %H:%M}"
        day, minutes = divmod(round(self.start_minutes + period * self.step_minutes), 1440)
        if self.start_minutes + self.periods * self.step_minutes <= 1440:
            return f"{24 * day + minutes // 60:02d}:{minutes % 60:02d}"
        return f"day {day + 1} {minutes // 60:02d}:{minutes % 60:02d}"
