"""A load that is either on, at its full power, or off."""

import math
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from ..feeder.arrays import ComplexArray, RealArray
from ..parameters import NonNegative, Positive, Series
from .base import State
from .caps import Cap, add_caps
from .flexible import Days, FlexibleLoad, counted_kwh
from .realised import Realised
from .rules import add_rate
from .switching import Status, add_switching, whole_periods
from .window import Window


class Appliance(FlexibleLoad):
    """A load that is either on, at its full power, or off.

    It runs for `run_hours` in each day's span; or else throughout, unless it is interrupted at a `price`.

    Its state is `on`, the `hours` since it last switched, and the `kwh` of a `day`: drawn, or else interrupted.
    """

    kind: ClassVar[str] = "appliance"

    run_hours: Positive | None = Field(
        default=None, description="The hours that it runs in each span. Give this or price."
    )
    price: Series | None = Field(
        default=None, description="The cost of each kWh by which it is interrupted. A number or a profile column."
    )
    max_off_hours: NonNegative | None = Field(default=None, description="The most hours of interruption in each span.")
    firm: bool = Field(
        default=False, description="Whether max_off_hours holds even in a window that is infeasible with it."
    )
    min_up_hours: NonNegative = Field(default=0.0, description="The fewest hours that it runs once started.")
    min_down_hours: NonNegative = Field(default=0.0, description="The fewest hours that it rests once stopped.")

    def check(self) -> None:
        super().check()
        if (self.run_hours is None) == (self.price is None):
            raise self.refuse("give either run_hours, to schedule it, or price, to let it be interrupted.")
        if self.run_hours is not None and self.max_off_hours is not None:
            raise self.refuse("max_off_hours caps interruptions, so it goes with price and not with run_hours.")
        if self.run_hours is not None and self.min_up_hours > self.run_hours:
            raise self.refuse(f"min_up_hours ({self.min_up_hours:g}) is above run_hours ({self.run_hours:g}).")

    @property
    def has_soft_caps(self) -> bool:
        return not self.firm and self.max_off_hours is not None

    def usable_kw(self, kw: RealArray) -> RealArray:
        assert self.kw is not None
        return self.kw * (kw >= self.kw / 2)

    def _daily_kwh(self, window: Window) -> float | None:
        assert self.kw is not None
        if self.run_hours is None:
            return None
        periods = self.run_hours / window.step_hours
        if not math.isclose(periods, round(periods), rel_tol=1e-4):
            raise self.refuse(f"run_hours must be a whole number of {60 * window.step_hours:g}-minute periods.")
        return self.kw * round(periods) * window.step_hours

    def _first_status(self, days: Days) -> Status:
        return Status(self.run_hours is None and bool(days.most_kw[0]))

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        assert self.kw is not None
        days = self.days(window)
        kw = self.kw
        self.add_reactive_power(block, days, window)
        may_run = (days.most_kw[window.start :] > 0).astype(int).tolist()
        block.on = pyo.Var(window.periods, within=pyo.Binary, bounds=lambda _, t: (0, may_run[t]), initialize=0)
        block.kw = pyo.Constraint(window.periods, rule=lambda b, t: b.p_kw[t] == -kw * b.on[t])
        on = list(block.on.values())
        timer = whole_periods(max(self.min_up_hours, self.min_down_hours), window.step_hours)
        if timer > 1:
            # Its own plan goes on to the end of the span, so that no window starts what the next cannot finish.
            last_day = days.day[min(window.start + window.length + timer, len(days.day)) - 1]
            later = range(window.length, int(np.flatnonzero(days.day == last_day)[-1]) + 1 - window.start)
            block.on_later = pyo.Var(later, within=pyo.Binary, bounds=lambda _, t: (0, may_run[t]), initialize=0)
            on += block.on_later.values()
            before = self._first_status(days).resumed(state)
            add_switching(block, on, before, self.min_up_hours, self.min_down_hours, window.step_hours)
            span_days = days.day[window.start : window.start + len(on)]
            for day in np.unique(span_days).tolist():
                if self.is_shortened(day, window) and days.room_kwh(day, 0) < kw * self.min_up_hours:
                    for t in np.flatnonzero(span_days == day).tolist():  # the span is too short for its timer
                        block.min_up_hours[t].deactivate()
        daily_kwh = self._daily_kwh(window)
        if daily_kwh is not None:
            self.add_daily_energy(block, daily_kwh, [kw * status for status in on], window, state)
            if timer > 1 and self.due_kwh(daily_kwh, days, int(days.day[-1]), window) == daily_kwh:
                # The study's end must not cut a run short.
                too_late = len(may_run) + 1 - whole_periods(self.min_up_hours, window.step_hours)
                for t in range(max(too_late, 0), len(on)):
                    block.starts[t].setub(0)
        else:
            self._add_interruptions(block, [kw * (may_run[t] - status) for t, status in enumerate(on)], window, state)

    def _add_interruptions(self, block: pyo.Block, off_kw: list[Any], window: Window, state: State) -> None:
        assert self.kw is not None
        price = self.series(window, "price", "price", least=0.0)
        days = self.days(window)
        add_rate(block.cost, price, off_kw, window)
        if self.max_off_hours is None:
            return
        caps = [
            Cap(
                self.name,
                {t: window.step_hours * off_kw[t] for t in days.periods(day, window.start, len(off_kw))},
                self.kw * self.max_off_hours,
                days.room_kwh(day, 0),
                counted_kwh(state, day),
            )
            for day in np.unique(days.day[window.start : window.start + len(off_kw)]).tolist()
        ]
        add_caps(block, "max_off_hours", caps, window, float(price.max()), self.firm)

    def state_after(self, block: pyo.Block, window: Window, state: State, periods: int) -> State:
        days = self.days(window)
        on = [block.on[t] for t in range(periods)]
        most_kw = days.most_kw[window.span][:periods]
        running = np.array([status.value > 0.5 for status in on])
        counted_kw = most_kw * (~running if self.run_hours is None else running)
        status = self._first_status(days).resumed(state).after(on, window.step_hours)
        return {**status, **self.count(counted_kw.tolist(), window, state)}

    def realise(self, power_kva: ComplexArray, actual: Window, state: State, planned: State) -> Realised:
        return Realised(planned)

    def running_cost(self, power_kva: ComplexArray, window: Window) -> RealArray:
        if self.price is None:
            return np.zeros(window.length)
        off_kw = self.days(window).most_kw[window.span] + power_kva.real
        return self.series(window, "price", "price") * off_kw * window.step_hours

    def uncontrolled_kva(self, window: Window) -> ComplexArray:
        return self.as_early_as_it_can_kva(self._daily_kwh(window), window)

    def explain(self, constraint: str, amount: float, window: Window, during: str) -> str:
        if constraint.endswith("_hours"):
            amount = np.nan
            during = "" if constraint == "max_off_hours" else during
        return super().explain(constraint, amount, window, during)
