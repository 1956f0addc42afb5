"""The closed loop: plan on forecasts, carry out the control horizon in the simulator, read the state back, repeat."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ..devices.realised import Violation
from ..errors import InputError, suggest
from ..model.case import Case, Method
from ..model.plan import Plan
from ..model.system import CarriedState
from ..parameters import is_whole
from ..results.realised import ClosedLoopResult
from ..results.steps import Tally
from ..results.tables import setpoint_table, table_of
from ..runtime.checkpoint import Checkpoint, Folder
from ..runtime.workers import Workers
from ..simulators.schedule import Schedule
from ..strategies.feedback import Feedback, realised_result, without_voltages
from ..strategies.loop import Outcome, Progress, WindowLoop, remembered
from ..strategies.planning import Means
from ..strategies.realising import Plant
from ..strategies.windows import Span, Windows
from . import identity
from .cases import case_of, planner_of, refuse_outlook
from .inputs import Inputs
from .loop_state import read_state, write_state
from .scenarios import Future, Scenario
from .updates import Updates, with_values


class Step:
    """What one call of `ClosedLoop.step` did. Periods are the study's."""

    def __init__(self, plant: Plant, plan: Plan, before: Plan | None) -> None:
        (tally,) = plan.records_of(Tally)
        self._plant = plant
        self._plan = plan
        self._before = before
        self.periods = range(tally.period, tally.period + tally.periods)
        self.planned_cost = tally.planned_cost
        self.cost = tally.cost
        self.seconds = tally.seconds

    @cached_property
    def violations(self) -> pd.DataFrame:
        """period, kind, subject, excess, unit."""
        return table_of(Violation, self._plan.records_of(Violation))

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """period, device, bus, phase, p_kw, q_kvar: as delivered."""
        schedule, offset = self._shifted_schedule
        table = setpoint_table(self._plant.case.feeder, schedule).frame()
        table["period"] += offset
        return table[table.period >= self.periods.start].reset_index(drop=True)

    def apply(self, network: Any, period: int | None = None) -> Any:
        """As `Result.apply`; by default the step's first period."""
        period = self.periods.start if period is None else period
        if not is_whole(period) or period not in self.periods:
            raise InputError(f"period must be from {self.periods.start} to {self.periods[-1]}, not {period!r}.")
        schedule, offset = self._shifted_schedule
        return self._plant.simulator.apply(network, schedule, int(period) - offset)

    @cached_property
    def _shifted_schedule(self) -> tuple[Schedule, int]:
        """With the study's number for its first period."""
        schedule, periods = self._plant.schedule(self._plan, self.periods.start, self._before)
        return schedule, self.periods.start - periods.start


class ClosedLoop:
    """Made by `Study.closed_loop`. A call that raises leaves it as it was."""

    def __init__(self, inputs: Inputs, method: Method, resume: Folder | None, workers: Workers) -> None:
        refuse_outlook(inputs)
        self._inputs = inputs
        self._method = method
        self._updates = Updates()
        case, plant = self._cases(self._updates)
        windows = Windows.of(case.profiles, inputs.settings.horizon, replans=True)
        self._loop = WindowLoop(windows, case.profiles, [case.initial_state])
        if resume is not None:
            state, plans, self._updates = read_state(resume, case)
            case, plant = self._cases(self._updates)
            for plan in plans:
                self._loop.accept(Outcome([plan], [state]))
        self._feedback = Feedback(case, plant, planner_of(inputs), Means(workers))

    @property
    def period(self) -> int:
        """The next to be planned."""
        return self._loop.period

    @property
    def done(self) -> bool:
        return self._loop.done

    @property
    def state(self) -> dict[str, dict[str, Any]]:
        """A copy of what each device carries into the next step, such as a battery's `energy_kwh`."""
        return {name: copy.deepcopy(dict(state)) for name, state in self._loop.states[0].devices.items() if state}

    def step(self, forecast: Any = None, actual: Any = None, measured: Mapping[str, Any] | None = None) -> Step:
        """Plan a window, and carry out its control horizon.

        `forecast` and `actual` map profile columns to new values from this period on. `measured` corrects `state`.
        """
        if self.done:
            raise InputError(f"The loop has carried out all {self.period} periods. Its result() has them.")
        updates = self._updates
        feedback = self._feedback
        if forecast is not None or actual is not None:
            updates = updates.since(self.period, self._inputs.profiles, forecast, actual)
            case, plant = self._cases(updates)
            plant.case.reusing(feedback.plant.case)
            feedback = replace(feedback, case=case.reusing(feedback.case), plant=plant)
        before = self._last_plan
        outcome = feedback.step(self._loop.windows.at(self.period), self._corrected(measured or {}), before)
        self._loop.accept(without_voltages(outcome))
        self._updates = updates
        self._feedback = feedback
        return Step(feedback.plant, outcome.plans[0], before)

    def run(self, progress: Progress | None = None, checkpoint: Folder | None = None) -> ClosedLoopResult:
        """All steps that are left. If one fails, the error's `partial` holds those before it."""
        feedback = self._feedback
        cases = feedback.case, feedback.plant.case
        store = Checkpoint(
            checkpoint, *identity.of_closed_loop(self._inputs, *cases, self._loop.windows, *self._loop.states)
        )

        def step(span: Span, states: Sequence[CarriedState]) -> Outcome:
            return without_voltages(feedback.step(span, states[0], self._last_plan))

        kept = remembered(step, store, lambda span: f"step-{span.start}")
        return self._loop.run(kept, lambda plans: realised_result(feedback.plant, plans[0]), progress)

    def result(self) -> ClosedLoopResult:
        """What has happened so far, replayed once more in the simulator from the first period on."""
        if not self._loop.history:
            raise InputError("The loop has no result before its first step.")
        return realised_result(self._feedback.plant, self._loop.plans()[0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """One JSON file, from which `Study.closed_loop(resume=path)` goes on."""
        plans = [plan for (plan,) in self._loop.history]
        write_state(Path(path), self._feedback.case, self._loop.states[0], plans, self._updates)

    @property
    def _last_plan(self) -> Plan | None:
        return self._loop.history[-1][0] if self._loop.history else None

    def _cases(self, updates: Updates) -> tuple[Case, Plant]:
        """The case that is planned on, and the plant as it turns out."""
        inputs = self._inputs
        first = inputs.profiles
        future = inputs.actual or Future("actual", 1.0, first, Scenario(name="actual"), ())
        if updates.forecast:
            inputs = inputs.with_profiles(with_values(first, updates.forecast))
        # A column turns out as its latest forecast says, unless something is known of it.
        known = {name: column for name, column in future.profiles.columns.items() if first.columns[name] is not column}
        profiles = with_values(inputs.profiles.with_columns(known), updates.actual)
        actual = inputs.turning_out(replace(future, profiles=profiles))
        plant = Plant(inputs.simulator, case_of(actual, self._method, varies=True))
        return case_of(inputs, self._method, varies=True), plant

    def _corrected(self, measured: Mapping[str, Any]) -> CarriedState:
        (state,) = self._loop.states
        states = dict(state.devices)
        devices = {placed.name: placed.device for placed in self._feedback.case.placed}
        for name, values in measured.items():
            if name not in devices:
                raise InputError(f'measured: the study has no device "{name}".{suggest(str(name), devices)}')
            if not isinstance(values, Mapping):
                raise InputError(f'measured, {devices[name].title}: give a mapping such as {{"energy_kwh": 120}}.')
            try:
                states[name] = devices[name].measured_state(state.of(name), values)
            except InputError as error:
                raise InputError(f"measured, {error}") from None
        return replace(state, devices=states)
