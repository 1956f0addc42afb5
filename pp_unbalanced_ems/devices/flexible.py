"""Loads that choose when they run: what they share, and shiftable energy."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from ..errors import EmsWarning
from ..feeder.arrays import ComplexArray, IntArray, RealArray
from ..parameters import NonNegative, Positive, PositiveShare, Series
from .base import Device, State
from .power_factor import kvar_per_kw
from .realised import Realised
from .rules import tighten
from .window import Window

Hour = Annotated[NonNegative, Field(le=24)]

_STEERING = 2.0  # a kWh that a window leaves undone of its fair part costs this many of the dearest
_EPSILON_HOURS = 1e-6
_ROUNDING = 1e-6  # of a day's energy: what the solver may have missed in earlier windows


@dataclass(frozen=True)
class Days:
    """A load's daily spans over the whole study."""

    day: IntArray  # (periods,), that on which each period's span opened
    most_kw: RealArray  # (periods,), zero outside the spans
    step_hours: float

    def room_kwh(self, day: int, start: int, stop: int | None = None) -> float:
        return self.step_hours * float(self.most_kw[start:stop][self.day[start:stop] == day].sum())

    def periods(self, day: int, start: int, length: int) -> list[int]:
        return np.flatnonzero(self.day[start : start + length] == day).tolist()


class FlexibleLoad(Device):
    """It may draw up to `kw` between `from_hour` and `until_hour` of each day, which may span midnight."""

    required: ClassVar[tuple[str, ...]] = ("kw",)

    kw: Positive | None = Field(default=None, description="Its full power, in kW. Required.")
    pf: PositiveShare = Field(default=1.0, description="Its power factor, lagging.")
    from_hour: Hour = Field(default=0.0, description="The hour of the day at which its span opens.")
    until_hour: Hour | None = Field(
        default=None, description="The hour at which its span closes; by default midnight, or the study's end."
    )
    available: Series = Field(
        default=1.0, description="The share of kw that it may draw. A number or a profile column."
    )

    def check(self) -> None:
        if self.phase_power != "equal":
            raise self.refuse('it draws equally on its phases, so phase_power must be "equal".')

    @property
    def span_hours(self) -> float:
        return ((24 if self.until_hour is None else self.until_hour) - self.from_hour) % 24 or 24.0

    def usable_kw(self, kw: RealArray) -> RealArray:
        """The most that it can draw of so much."""
        return kw

    def days(self, window: Window) -> Days:
        assert self.kw is not None
        whole = replace(window, start=0, length=window.profiles.periods)
        day, into_hours = np.divmod(whole.clock_hours - self.from_hour + _EPSILON_HOURS, 24)
        inside = into_hours + window.step_hours <= self.span_hours + 2 * _EPSILON_HOURS
        available = np.minimum(self.series(whole, "available", "share", least=0.0), 1.0)
        return Days(day.astype(int), self.usable_kw(self.kw * available * inside), window.step_hours)

    def due_kwh(self, daily_kwh: float, days: Days, day: int, window: Window) -> float:
        """What it must draw within the study, of one span's energy."""
        assert self.kw is not None
        clock = window.profiles.clock_hours
        opens = 24 * day + self.from_hour
        closes = opens + self.span_hours
        room_kwh = days.room_kwh(day, 0)
        hours_after = max(closes - clock[-1] - window.step_hours, 0.0)
        if closes <= clock[0] + _EPSILON_HOURS:
            return 0.0
        due_kwh = daily_kwh
        if self.until_hour is not None:
            periods_after = np.floor(hours_after / window.step_hours + _EPSILON_HOURS)
            due_kwh = max(daily_kwh - self.kw * window.step_hours * float(periods_after), 0.0)
        if due_kwh <= room_kwh * (1 + _ROUNDING):
            return min(due_kwh, room_kwh)
        first = window.profiles.label(int(np.argmax(days.day == day)))
        short = f"only {room_kwh:g} of its {daily_kwh:g} kWh fit into its hours in the day from {first}"
        is_whole = opens >= clock[0] - _EPSILON_HOURS and hours_after < _EPSILON_HOURS
        if self.is_shortened(day, window):
            short += ", when the clock goes forward"
        elif is_whole and not isinstance(self.available, str):
            raise self.refuse(f"{short}. Widen from_hour and until_hour, or raise kw.")
        warnings.warn(f"{self.title}: {short}, so it draws that much.", EmsWarning, stacklevel=2)
        return room_kwh

    def is_shortened(self, day: int, window: Window) -> bool:
        """Whether a clock change takes time out of that day's span."""
        clock = window.profiles.clock_hours
        opens = 24 * day + self.from_hour
        skipped_from = clock[:-1] + window.step_hours
        skips = clock[1:] > skipped_from + _EPSILON_HOURS
        return bool((skips & (skipped_from < opens + self.span_hours) & (clock[1:] > opens)).any())

    def as_early_as_it_can_kva(self, daily_kwh: float | None, window: Window) -> ComplexArray:
        days = self.days(window)
        kw = days.most_kw.copy()
        for day in np.unique(days.day[window.span]).tolist() if daily_kwh is not None else ():
            in_span = days.day == day
            due_kw = self.due_kwh(daily_kwh or 0.0, days, day, window) / window.step_hours
            kw[in_span] = np.diff(np.minimum(np.cumsum(kw[in_span]), due_kw), prepend=0)
        return -kw[window.span] * complex(1, kvar_per_kw(self.pf))

    def add_reactive_power(self, block: pyo.Block, days: Days, window: Window) -> None:
        ratio = kvar_per_kw(self.pf)
        most_kw = days.most_kw[window.span]
        tighten(block.p_kw, -most_kw, 0.0)
        tighten(block.q_kvar, -ratio * most_kw, 0.0)
        if ratio:
            block.pf = pyo.Constraint(window.periods, rule=lambda b, t: b.q_kvar[t] == ratio * b.p_kw[t])

    def add_daily_energy(
        self, block: pyo.Block, daily_kwh: float, drawn_kw: Sequence[Any], window: Window, state: State
    ) -> None:
        """Each span gets its energy. `drawn_kw` may go on after the window; what follows it must have room enough.

        A window that ends inside a span also aims at its fair part, or it would leave everything to the last.
        """
        days = self.days(window)
        start = window.start
        end = window.start + window.length
        rows: dict[int, Any] = {}
        for day in np.unique(days.day[start : start + len(drawn_kw)]).tolist():
            periods = days.periods(day, start, len(drawn_kw))
            done_kwh = counted_kwh(state, day)
            left_kwh = self.due_kwh(daily_kwh, days, day, window) - done_kwh
            least_kwh = left_kwh - days.room_kwh(day, start + len(drawn_kw))
            room_kwh = days.room_kwh(day, start, start + len(drawn_kw))
            if least_kwh <= room_kwh + _ROUNDING * daily_kwh:
                least_kwh = min(least_kwh, room_kwh)
            drawn_kwh = window.step_hours * sum(drawn_kw[t] for t in periods)
            rows[periods[-1]] = (max(least_kwh, 0.0), drawn_kwh, max(daily_kwh - done_kwh, 0.0))
            if day == days.day[end - 1] and left_kwh > 0 and days.room_kwh(day, end):
                fair_kwh = left_kwh * days.room_kwh(day, start, end) / days.room_kwh(day, start)
                within_kwh = window.step_hours * sum(drawn_kw[t] for t in periods if t < window.length)
                block.shortfall_kwh = pyo.Var(bounds=(0, fair_kwh), initialize=0)
                block.aim = pyo.Constraint(expr=within_kwh + block.shortfall_kwh >= fair_kwh)
                block.steering_cost.expr += _STEERING * window.energy_price_per_kwh * block.shortfall_kwh
        block.daily_kwh = pyo.Constraint(list(rows), rule=rows)

    def count(self, kw: Sequence[float], window: Window, state: State) -> State:
        """The state's running total for the current span, after periods of these powers."""
        days = self.days(window)
        day = int(days.day[window.start + len(kw) - 1])
        added_kwh = window.step_hours * sum(kw[t] for t in days.periods(day, window.start, len(kw)))
        return {"day": day, "kwh": counted_kwh(state, day) + float(added_kwh)}

    def explain(self, constraint: str, amount: float, window: Window, during: str) -> str:
        if constraint == "daily_kwh":
            return f"No dispatch gives {self.title} its day's energy; the best misses it by {amount:.5g} kWh."
        return super().explain(constraint, amount, window, during)


def counted_kwh(state: State, day: int) -> float:
    return state["kwh"] if state.get("day") == day else 0.0


class Shiftable(FlexibleLoad):
    """A load that needs `daily_kwh` in each day's span, at any power up to `kw`. Its state is the `kwh` of a `day`."""

    kind: ClassVar[str] = "shiftable"
    required: ClassVar[tuple[str, ...]] = ("kw", "daily_kwh")

    daily_kwh: Positive | None = Field(
        default=None, description="The energy that it needs in each span, in kWh. Required."
    )

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        assert self.daily_kwh is not None
        self.add_reactive_power(block, self.days(window), window)
        self.add_daily_energy(block, self.daily_kwh, [-block.p_kw[t] for t in window.periods], window, state)

    def state_after(self, block: pyo.Block, window: Window, state: State, periods: int) -> State:
        return self.count([-block.p_kw[t].value for t in range(periods)], window, state)

    def realise(self, power_kva: ComplexArray, actual: Window, state: State, planned: State) -> Realised:
        return Realised(self.count((-power_kva.real).tolist(), actual, state))

    def uncontrolled_kva(self, window: Window) -> ComplexArray:
        return self.as_early_as_it_can_kva(self.daily_kwh, window)
