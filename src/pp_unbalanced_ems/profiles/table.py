"""A study's time series, on one grid of periods."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from ..errors import InputError, suggest
from ..feeder.arrays import RealArray

Measure = Literal["price", "power", "plain"]  # wanted per kWh, in kW, or as written


@dataclass(frozen=True)
class Column:
    values: RealArray  # (periods,)
    fault: str | None = None  # why it cannot be used; only a column that the study uses is refused

    def measured(self, measure: Measure) -> RealArray:
        return self.values


@dataclass(frozen=True)
class Profiles:
    periods: int
    step_minutes: float
    columns: Mapping[str, Column] = field(default_factory=dict)
    times: pd.DatetimeIndex | None = None  # the start of each period

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    @property
    def clock_hours(self) -> RealArray:
        """The start of each period, in hours on the wall clock since the first day's midnight."""
        if self.times is None:
            return np.arange(self.periods) * self.step_hours
        wall = self.times.tz_localize(None)
        return np.asarray((wall - wall[0].normalize()) / pd.Timedelta(hours=1))

    def series(self, value: float | str, owner: str, measure: Measure = "plain") -> RealArray:
        """A constant or a named column, for every period. `owner` says in an error who asked."""
        if not isinstance(value, str):
            return np.full(self.periods, float(value))
        alike = [name for name in self.columns if name.strip().casefold() == value.strip().casefold()]
        if value not in self.columns and len(alike) != 1:
            advice = suggest(value, self.columns) if self.columns else " The study has no profiles."
            raise InputError(f'{owner}: there is no profile column "{value}".{advice}')
        column = self.columns[value if value in self.columns else alike[0]]
        if column.fault:
            raise InputError(f"{owner}: {column.fault}")
        return column.measured(measure)

    def with_columns(self, columns: Mapping[str, Column]) -> "Profiles":
        """A copy with these columns added or replaced."""
        return replace(self, columns={**self.columns, **columns})

    def label(self, period: int) -> str:
        """The start of a period as messages show it; `periods` itself gives the end of the last."""
        if self.times is not None:
            return f"{self.times[0] + pd.Timedelta(minutes=period * self.step_minutes):%Y-%m-%d %H:%M}"
        day, minutes = divmod(round(period * self.step_minutes), 1440)
        if self.periods * self.step_minutes <= 1440:
            return f"{24 * day + minutes // 60:02d}:{minutes % 60:02d}"
        return f"day {day + 1} {minutes // 60:02d}:{minutes % 60:02d}"
