"""The closed loop: plan on forecasts, carry out the control horizon in the simulator, read the state back, repeat."""

import copy
import os
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..devices.storage import Storage
from ..devices.window import Window
from ..errors import EmsWarning, InputError, NoScheduleError, SolveError, suggest
from ..feeder.arrays import BASE_KVA
from ..feeder.powerflow import PowerFlow
from ..formulations.base import Formulation
from ..model.case import Carry, Case
from ..model.plan import AssetPlan, Plan, join
from ..model.window_model import WindowModel
from ..profiles.table import Column, Profiles
from ..profiles.units import find_column
from ..results.realised import ClosedLoopResult, Tally, Violation, table_of
from ..results.tables import setpoint_table
from ..runtime.checkpoint import Checkpoint, Folder
from ..simulators.schedule import Schedule
from ..solvers.options import Solver
from ..strategies.clock import window_clock
from ..strategies.realising import Plant
from ..strategies.rolling import note_stop, solve_window
from .loop_state import Record, read_state, without_voltages, write_state
from .many import as_it_turns_out
from .scenarios import Future, Scenario

if TYPE_CHECKING:
    from .study import Study


class Step:
    """What one call of `ClosedLoop.step` did. Periods are the study's."""

    def __init__(self, loop: "ClosedLoop", record: Record, scheduled: Callable[[], tuple[Schedule, range]]) -> None:
        """`scheduled` gives a schedule, and the step's periods in it. Most steps are never asked for their tables."""
        self._simulator = loop._study._simulator
        self._feeder = loop._case.feeder
        self._record = record
        self._scheduled = scheduled
        self.periods = range(record.tally.period, record.tally.period + record.tally.periods)
        self.planned_cost = record.tally.planned_cost
        self.cost = record.tally.cost
        self.seconds = record.tally.seconds

    @cached_property
    def violations(self) -> pd.DataFrame:
        return table_of(Violation, self._record.violations)

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """period, device, bus, phase, p_kw, q_kvar: as delivered."""
        schedule, offset = self._shifted_schedule
        table = setpoint_table(self._feeder, schedule).frame()
        table["period"] += offset
        return table[table.period >= self.periods.start].reset_index(drop=True)

    @cached_property
    def _shifted_schedule(self) -> tuple[Schedule, int]:
        """With the study's number for its first period."""
        schedule, periods = self._scheduled()
        return schedule, self.periods.start - periods.start

    def apply(self, network: Any, period: int | None = None) -> Any:
        """As `Result.apply`; by default the step's first period."""
        period = self.periods.start if period is None else period
        if isinstance(period, bool) or not isinstance(period, int | np.integer) or period not in self.periods:
            raise InputError(f"period must be from {self.periods.start} to {self.periods[-1]}, not {period!r}.")
        schedule, offset = self._shifted_schedule
        return self._simulator.apply(network, schedule, int(period) - offset)


class ClosedLoop:
    """Made by `Study.closed_loop`. A call that raises leaves it as it was."""

    def __init__(
        self,
        study: "Study",
        resume: str | os.PathLike[str] | None,
        formulation: str | Formulation | None,
        solver: Solver | str | None,
        allow_violations: bool,
    ) -> None:
        self._study = copy.copy(study)
        self._choices = (formulation, solver)
        self._allow_violations = allow_violations
        self._study._fleet = copy.copy(study._fleet)  # devices that the study gets later are not the loop's
        self._updates: dict[str, dict[str, list[Any]]] = {"forecast": {}, "actual": {}}
        self._case, self._actual, self._plant = self._cases(self._updates)
        self._carry = self._case.first_carry
        self._records = list[Record]()
        self._model: WindowModel | None = None
        if resume is not None:
            self._carry, self._records, saved = read_state(resume, self._case)
            self._updates = {key: dict(columns) for key, columns in saved.items()}
            self._case, self._actual, self._plant = self._cases(self._updates)
        horizon = study._settings.horizon
        profiles = self._case.profiles
        self._length, self._control = horizon.periods(profiles.step_hours) if horizon else (profiles.periods, 1)

    @property
    def period(self) -> int:
        """The next to be planned."""
        return self._records[-1].tally.period + self._records[-1].tally.periods if self._records else 0

    @property
    def done(self) -> bool:
        return self.period >= self._case.profiles.periods

    @property
    def state(self) -> dict[str, dict[str, Any]]:
        """A copy of what each device carries into the next step, such as a battery's `energy_kwh`."""
        return {name: copy.deepcopy(dict(own)) for name, own in self._carry.devices.items() if own}

    def step(self, forecast: Any = None, actual: Any = None, measured: Mapping[str, Any] | None = None) -> Step:
        """Plan a window, and carry out its control horizon.

        `forecast` and `actual` map profile columns to new values from this period on. `measured` corrects `state`.
        """
        if self.done:
            raise InputError(f"The loop has carried out all {self.period} periods. Its result() has them.")
        started = time.perf_counter()
        start = self.period
        updates = self._updates
        case = self._case
        actual_study = self._actual
        plant = self._plant
        if forecast is not None or actual is not None:
            updates = {key: self._updated(key, given) for key, given in (("forecast", forecast), ("actual", actual))}
            case, actual_study, plant = self._cases(updates)
        carry = self._corrected(measured or {})
        window = case.window(start, self._length)
        model, faults = self._solve(case, window, carry, bool(start or measured))
        planned = model.plan(min(self._control, window.length), faults)
        before = self._last_period(planned)
        outcome = plant.carry_out(model, planned, before)
        tally = Tally(start, planned.periods, planned.cost, outcome.plan.cost, time.perf_counter() - started)
        record = Record(without_voltages(outcome.plan), tally, list(outcome.violations))

        self._updates = updates
        self._case = case
        self._actual = actual_study
        self._plant = plant
        self._carry = outcome.carry
        self._model = model
        self._records.append(record)
        return Step(self, record, partial(plant.schedule, outcome.plan, start, before))

    def run(
        self, progress: Callable[[int, int], object] | None = None, checkpoint: Folder | None = None
    ) -> ClosedLoopResult:
        """All steps that are left. If one fails, the error's `partial` holds those before it."""
        setup = self._case, self._plant.case, self._length, self._control, self._allow_violations, self._carry
        store = Checkpoint(checkpoint, *setup)
        try:
            while not self.done:
                if (saved := store.load(name := f"step-{self.period}")) is not None:
                    self._carry = saved[1]
                    self._model = None
                    self._records.append(saved[0])
                else:
                    self.step()
                    store.save(name, (self._records[-1], self._carry))
                if progress is not None:
                    progress(self.period, self._case.profiles.periods)
        except SolveError as error:
            if self._records:
                error.partial = self._result(note_stop(error, self._case.profiles, self.period))
            raise
        return self.result()

    def result(self) -> ClosedLoopResult:
        """What has happened so far, replayed once more in the simulator from the first period on."""
        if not self._records:
            raise InputError("The loop has no result before its first step.")
        return self._result(None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """One JSON file, from which `Study.closed_loop(resume=path)` goes on."""
        write_state(Path(path), self._case, self._carry, self._records, self._updates)

    def _solve(self, case: Case, window: Window, carry: Carry, disturbed: bool) -> tuple[WindowModel, list[str]]:
        """Once events may have put a battery's final charge out of reach, that alone does not stop the loop."""
        with window_clock([case], self._control):
            if disturbed and any(isinstance(placed.device, Storage) for placed in case.placed):
                with suppress(NoScheduleError):
                    return solve_window(case, window, carry, False, self._model)
                window = replace(window, lenient=True)
            return solve_window(case, window, carry, self._allow_violations, self._model)

    def _result(self, stopped: str | None) -> ClosedLoopResult:
        started = time.perf_counter() - sum(record.tally.seconds for record in self._records)
        case = self._plant.case
        plan = replace(join([record.plan for record in self._records]), stopped=stopped)
        schedule = self._actual._schedule(case, plan)
        flow = PowerFlow(case.feeder, [pair[None] for placed in case.placed for pair in placed.pairs])
        injections = np.vstack([plan.voltages, *(device.power_kva for device in schedule.devices)]) / BASE_KVA
        points = flow.solve(schedule.demand.during(slice(plan.periods)), injections, plan.settings)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The schedule failed validation", EmsWarning)  # they are its findings
            realised = self._actual._result(case, replace(plan, voltages=points.voltages), started)
        violations = [violation for record in self._records for violation in record.violations]
        return ClosedLoopResult(realised, [record.tally for record in self._records], violations)

    def _cases(self, updates: Mapping[str, Mapping[str, list[Any]]]) -> tuple[Case, "Study", Plant]:
        """The case that is planned on, and the study and the plant as they turn out."""
        study = copy.copy(self._study)
        first = self._study._profiles
        future = study._actual or Future("actual", 1.0, first, Scenario(name="actual"), ())
        study._actual = None
        study._shares_feeder = True
        expected = _with_values(study._profiles, updates["forecast"])
        if updates["forecast"]:
            study._profiles = expected
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", EmsWarning)  # the study has given the same ones
                study._read_demand()
        # A column turns out as its latest forecast says, unless something is known of it.
        known = {name: own for name, own in future.profiles.columns.items() if first.columns[name] is not own}
        profiles = _with_values(expected.with_columns(known), updates["actual"])
        actual = as_it_turns_out(study, replace(future, profiles=profiles))
        case, actual_case = (own._case(*self._choices) for own in (study, actual))
        if hasattr(self, "_plant"):
            limits = self._plant.limits
            for new, old in ((case, self._case), (actual_case, self._plant.case)):
                if new.feeder is old.feeder:
                    new.share_flows(old)
        else:
            limits = actual_case.limit_set
        return case, actual, Plant(study._simulator, actual_case, actual._schedule, limits)

    def _updated(self, key: str, given: Any) -> dict[str, list[Any]]:
        columns = dict(self._updates[key])
        periods = self._case.profiles.periods
        if given is not None and not isinstance(given, Mapping | pd.DataFrame | pd.Series):
            raise InputError(f'{key} must be a DataFrame or a mapping such as {{"load": [0.8, 0.9]}}.')
        for name, values in () if given is None else given.items():
            column = find_column(str(name), self._study._profiles.columns, key)
            try:
                new = np.atleast_1d(np.asarray(values, dtype=float))
            except (TypeError, ValueError):
                new = np.full(1, np.nan)
            if new.ndim > 1 or not np.isfinite(new).all():
                raise InputError(
                    f'{key}: column "{name}" must be finite numbers, one for each period from this one on.'
                )
            new = new[: periods - self.period]
            whole = columns.get(column, [None] * periods)
            columns[column] = [*whole[: self.period], *new.tolist(), *whole[self.period + len(new) :]]
        return columns

    def _corrected(self, measured: Mapping[str, Any]) -> Carry:
        states = dict(self._carry.devices)
        devices = {placed.device.name: placed.device for placed in self._case.placed}
        for name, values in measured.items():
            if name not in devices:
                raise InputError(f'measured: the study has no device "{name}".{suggest(str(name), devices)}')
            states[name] = {**states.get(name, {}), **_checked(devices[name], states.get(name, {}), values)}
        return replace(self._carry, devices=states)

    def _last_period(self, planned: Plan) -> Plan | None:
        """With the voltages of the period after it, since nothing is solved for it."""
        if not self._records:
            return None
        plan = self._records[-1].plan
        assets = {
            name: AssetPlan(
                own.power_kva[:, -1:], own.cost[-1:], own.co2_kg[-1:], {key: v[-1:] for key, v in own.series.items()}
            )
            for name, own in plan.assets.items()
        }
        return replace(plan, assets=assets, settings=plan.settings[:, -1:], voltages=planned.voltages[:, :1])


def _with_values(profiles: Profiles, columns: Mapping[str, list[Any]]) -> Profiles:
    """None keeps a period's value."""
    changed: dict[str, Column] = {}
    for name, values in columns.items():
        own = profiles.columns[find_column(name, profiles.columns, "closed loop")]
        new = np.array(values, dtype=float)
        changed[name] = replace(own, values=np.where(np.isnan(new), own.values, new))
    return profiles.with_columns(changed)


def _checked(device: Any, state: Mapping[str, Any], values: Any) -> Mapping[str, Any]:
    owner = f"measured, {device.title}"
    if not isinstance(values, Mapping):
        raise InputError(f'{owner}: give a mapping such as {{"energy_kwh": 120}}.')
    known = {"energy_kwh"} if isinstance(device, Storage) else set(state)
    for key, value in values.items():
        if key not in known:
            advice = suggest(str(key), sorted(known)) if known else " Before the first step, its own keys say that."
            raise InputError(f'{owner}: its state has no "{key}".{advice}')
        if isinstance(value, bool | np.bool_) != isinstance(state.get(key), bool) or not (
            isinstance(value, int | float | np.number | np.bool_) and np.isfinite(value)
        ):
            kind = "true or false" if isinstance(state.get(key), bool) else "a finite number"
            raise InputError(f"{owner}: {key} must be {kind}, not {value!r}.")
    if isinstance(device, Storage) and not 0 <= values.get("energy_kwh", 0) <= device.capacity_kwh:
        raise InputError(f"{owner}: energy_kwh must be from 0 to {device.capacity_kwh:g}.")
    checked = {key: np.asarray(value).item() for key, value in values.items()}
    if "on" in checked and checked["on"] != state["on"]:  # it has tripped or been started, so its timer begins
        checked = {"hours": 0.0, **checked}
    return checked
