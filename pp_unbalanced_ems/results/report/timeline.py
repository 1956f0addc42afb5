"""The time axis of a chart: the periods as steps, or in a long study whole hours, days or weeks of them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ...feeder.arrays import RealArray
from ...profiles.table import Profiles
from .chart import Spec, axis, faint, numbers, significant

MOST_STEPS = 750  # a month of hours, or a week of quarter hours
_SPANS_MINUTES = {"quarter hour": 15, "hour": 60, "day": 1440, "week": 10080}
_MOST_HOURS = 72  # without dates, a longer axis counts days


class Timeline:
    """Its methods take values with all of the study's periods on their last axis."""

    def __init__(self, profiles: Profiles, periods: range) -> None:
        self.periods = periods
        size, self.span = _grouping(len(periods), profiles.step_minutes)
        self.grouped = size > 1
        self._firsts = np.arange(0, len(periods), size)
        self.edges = periods.start + np.append(self._firsts, len(periods))  # in periods
        self.x, self.axis = _clock(profiles, self.edges)

    def mean(self, values: Any) -> RealArray:
        return self._reduce(np.add, values) / np.diff(self.edges)

    def lowest(self, values: Any) -> RealArray:
        return self._reduce(np.fmin, values)

    def highest(self, values: Any) -> RealArray:
        return self._reduce(np.fmax, values)

    def shown(self, values: Any) -> RealArray:
        """Only the periods on this axis."""
        return np.asarray(values)[..., self.periods.start : self.periods.stop]

    def says(self, what: str) -> str:
        """For a chart's note, where a step is more than one period."""
        return f" Each step is the {what} of {self.span}." if self.grouped else ""

    def steps(
        self, name: str, values: RealArray, colour: str, width: float = 1.75, log: bool = False, **more: Any
    ) -> Spec:
        """From one value for each step."""
        line = {"color": colour, "width": width, "shape": "hv", "dash": more.pop("dash", "solid")}
        x = list(self.x)
        y = (significant if log else numbers)(np.append(values, values[-1]))
        for k in reversed(range(1, len(y))):
            if y[k] is None and y[k - 1] is not None:  # a step is drawn only up to a point
                x.insert(k, x[k])
                y.insert(k, y[k - 1])
        return {"type": "scatter", "mode": "lines", "name": name, "x": x, "y": y, "line": line, **more}

    def band(self, name: str, lowest: Any, highest: Any, colour: str, opacity: float = 0.12, **more: Any) -> list[Spec]:
        """From two values for each period."""
        more |= {"legendgroup": name, "width": 1.25}
        lower = self.steps(name, self.lowest(lowest), colour, showlegend=False, **more)
        upper = self.steps(
            name, self.highest(highest), colour, fill="tonexty", fillcolor=faint(colour, opacity), **more
        )
        return [lower, upper]

    def layout(self, **more: Any) -> Spec:
        return {"xaxis": self.axis, "hovermode": "x unified", **more}

    def _reduce(self, how: np.ufunc, values: Any) -> RealArray:
        return how.reduceat(self.shown(values).astype(float), self._firsts, axis=-1)


def _grouping(periods: int, step_minutes: float) -> tuple[int, str]:
    """How many periods make a step, and what that is called."""
    least = math.ceil(periods / MOST_STEPS)
    for name, minutes in _SPANS_MINUTES.items() if least > 1 else ():
        size = minutes / step_minutes
        if size >= least and math.isclose(size, round(size)):
            return round(size), f"one {name}"
    return least, f"{least} periods"


def _clock(profiles: Profiles, edges: Any) -> tuple[list[Any], Spec]:
    minutes = edges * profiles.step_minutes
    if profiles.times is None:
        hours = (profiles.start_minutes + minutes) / 60
        in_days = hours[-1] > _MOST_HOURS
        x = np.round(1 + hours / 24 if in_days else hours, 5).tolist()
        ticks = {"dtick": 3 if hours[-1] - hours[0] <= 36 else 6} if not in_days and hours[-1] - hours[0] >= 12 else {}
        return x, axis("Day" if in_days else "Hour", range=[x[0], x[-1]], zeroline=False, **ticks)
    times = profiles.times[0] + pd.to_timedelta(minutes, unit="min")
    wall = times.tz_localize(None)
    title = "" if times.tz is None else str(times.tz)
    if (wall[1:] <= wall[:-1]).any():  # the clock goes back, which an axis cannot
        wall = wall[0] + (times - times[0])
        title = f"UTC{times[0]:%z}, without the clock change"
    x = wall.round("s").strftime("%Y-%m-%d %H:%M:%S").str.removesuffix(":00").tolist()
    return x, axis(title, type="date", range=[x[0], x[-1]])
