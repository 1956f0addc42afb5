"""Replays a schedule in the simulator, and holds the outcome against the model and the study's limits."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from ..devices.base import Device
from ..feeder.arrays import ComplexArray, RealArray
from ..feeder.quantities import power_into_kva
from ..feeder.voltages import energised_phases, voltage_view
from ..model.case import Case
from ..model.plan import Plan
from ..simulators.base import NativeState, Simulator
from ..simulators.schedule import Schedule
from .findings import NativeSeries, Validation
from .formers import Formers
from .operation import OperationCheck

_VOLTAGE_MATCH_PU = 1e-5
_LIMIT_SLACK = 1e-5  # pu of voltage, or share of a rating
_CURRENT_SLACK = 1e-4
_POWER_MATCH = 1e-4  # of a device's largest power, besides one watt
_STATE_VALUES = 2_000_000  # held at once, which bounds the memory of a long study


def validate(
    simulator: Simulator, case: Case, plan: Plan, schedule: Schedule, replay: Iterator[NativeState] | None = None
) -> Validation:
    """`replay` gives the simulator's state in each period, if the caller has its own way to get them."""
    check = _Check(case, schedule)
    check.own_currents = plan.currents
    replayed = check.formers.completed(replay or simulator.replay(schedule, range(schedule.periods)))
    for periods, states in _chunks(replayed, case.feeder.state_size):
        check.add(periods, states)
    return check.finish(simulator.name, plan)


def _chunks(states: Iterator[NativeState], state_size: int) -> Iterator[tuple[slice, list[NativeState]]]:
    start = 0
    while chunk := list(islice(states, max(_STATE_VALUES // state_size // 4, 1))):
        yield slice(start, start + len(chunk)), chunk
        start += len(chunk)


class _Check:
    _current_error = 0.0  # relative
    own_currents: RealArray | None = None  # the model's, where they do not follow from its voltages

    def __init__(self, case: Case, schedule: Schedule) -> None:
        feeder = case.feeder
        periods = schedule.periods
        self._case = case
        self._schedule = schedule
        self.formers = Formers(case, schedule)
        self._view = voltage_view(feeder)
        self._limits = case.limit_set
        self._energised = energised_phases(feeder)
        self._wires = feeder.conductors_of_kind("line", "transformer")
        self._rated = np.flatnonzero(np.isfinite(feeder.rated_pu) & (feeder.rated_pu > 0))
        branches, self._first_rated = np.unique(feeder.conductor_branch[self._rated], return_index=True)
        self._series = NativeSeries(
            lowest_pu=np.zeros(periods),
            highest_pu=np.zeros(periods),
            voltage_error_pu=np.zeros(periods),
            grid_kva=np.zeros(periods, dtype=complex),
            losses_kw=np.zeros(periods),
            rated_branches=[feeder.branches[k].name for k in branches],
            loading_percent=np.zeros((len(branches), periods), dtype=np.float32),
        )
        self._device_kva = np.zeros((len(schedule.devices), periods), dtype=complex)
        self._source_kva = np.zeros((len(case.sources), periods), dtype=complex)
        self._worst_excess = np.full(len(case.limits), -np.inf)
        self._worst_period = np.zeros(len(case.limits), int)
        self._current_error_a = 0.0
        self._operation = OperationCheck(case, periods)
        self._other_settings: list[int] = []

    def add(self, periods: slice, native: Sequence[NativeState]) -> None:
        feeder = self._case.feeder
        flow = self._case.flow
        series = self._series
        voltages, currents, settings, self._device_kva[:, periods], self._source_kva[:, periods] = (
            np.column_stack([getattr(state, key) for state in native])
            for key in ("voltages", "currents", "settings", "device_kva", "source_kva")
        )
        planned = self._schedule.voltages[:, periods]
        planned_settings = self._schedule.settings[:, periods]
        differs = (np.abs(settings - planned_settings) > 1e-6).any(axis=0)
        self._other_settings += (periods.start + np.flatnonzero(differs)).tolist()
        series.voltage_error_pu[periods] = self._view.distance_pu(planned, voltages)
        magnitudes = self._view.magnitudes(voltages)[self._energised]
        series.lowest_pu[periods] = magnitudes.min(axis=0)
        series.highest_pu[periods] = magnitudes.max(axis=0)

        states = flow.states(voltages, np.where(differs, settings, planned_settings))
        series.losses_kw[periods] = power_into_kva(feeder, self._wires, states).real
        self._operation.add(periods, states)
        own = states[len(feeder.nodes) :]
        currents = np.where(np.isnan(currents), np.abs(own), currents)
        own[:] = currents * np.exp(1j * np.angle(own))  # the simulator's magnitudes, with the angles that follow
        planned_pu = np.abs(flow.states(planned, planned_settings)[len(feeder.nodes) :])
        planned_pu = planned_pu if self.own_currents is None else self.own_currents[:, periods]
        errors_a = (np.abs(planned_pu - currents) * feeder.base_amps[:, None])[self._wires]
        self._current_error_a = max(self._current_error_a, float(errors_a.max(initial=0)))
        true_pu = currents[self._wires]
        loaded = true_pu > np.maximum(true_pu.max(axis=0, initial=0) / 10, 1e-6)
        errors = np.abs(planned_pu[self._wires] - true_pu)[loaded] / true_pu[loaded]
        self._current_error = float(errors.max(initial=self._current_error))
        if len(self._rated):
            loading = 100 * currents[self._rated] / feeder.rated_pu[self._rated, None]
            series.loading_percent[:, periods] = np.maximum.reduceat(loading, self._first_rated)

        excess = self._limits.excess_of(states)
        worse = excess.max(axis=1) > self._worst_excess
        self._worst_excess[worse] = excess.max(axis=1)[worse]
        self._worst_period[worse] = periods.start + excess.argmax(axis=1)[worse]

    def finish(self, simulator: str, plan: Plan) -> Validation:
        case = self._case
        series = self._series
        label = self._case.profiles.label
        series.grid_kva[:] = self._source_kva.sum(axis=0)
        faults = [*self._broken_limits(simulator), *self.formers.faults(simulator)]
        faults += self._operation.faults(simulator, plan, series.grid_kva.real)
        voltage_error_pu = float(series.voltage_error_pu.max())
        if case.formulation.exact and not voltage_error_pu <= _VOLTAGE_MATCH_PU:
            at = label(int(series.voltage_error_pu.argmax()))
            faults.append(f"The model's voltages are {voltage_error_pu:.2g} pu from those of {simulator} at {at}.")
        if self._other_settings and case.formulation.exact:
            faults.append(
                f"In {simulator} the taps or capacitors are not as planned at {label(self._other_settings[0])}."
            )

        window = case.window(0, plan.periods)
        native_cost = plan.cost
        power_error_kva = 0.0
        for asset, native_kva in zip(case.assets, self._native_powers(), strict=True):
            planned = plan.assets[asset.name]
            planned_kva = planned.power_kva.sum(axis=0)
            on = planned.series.get("on", 1.0)
            native_cost += float((asset.priced(native_kva, window, on) - asset.priced(planned_kva, window, on)).sum())
            slack_kva = 1e-3 + _POWER_MATCH * np.abs(planned_kva).max()
            if asset in case.grids:
                missed = asset.excess_kva(native_kva, window)
                how = "beyond its limit"
                slack_kva = max(slack_kva, case.slack_kw)
            else:
                missed = np.abs(native_kva - planned_kva)
                how = "from its setpoint"
                if not case.formulation.exact:  # a former has no setpoint: it makes up for the model's error
                    missed[case.islanding.forming(asset.name, window.span)] = 0
                    if isinstance(asset, Device) and asset.uncontrolled_pu(window) is not None:  # as does a gen's Q
                        missed = np.maximum(abs((native_kva - planned_kva).real), asset.excess_kva(native_kva, window))
                power_error_kva = max(power_error_kva, float(missed.max()))
            if not missed.max() <= slack_kva:
                faults.append(
                    f"In {simulator}, {asset.title} is {missed.max():.4g} kVA {how} at {label(int(missed.argmax()))}."
                )

        peaks = series.loading_percent.max(axis=1)
        on_voltage = [limit.family == "voltage" for limit in case.limits]
        return Validation(
            simulator=simulator,
            native_cost=native_cost,
            max_voltage_error_pu=voltage_error_pu,
            max_current_error_a=self._current_error_a,
            max_current_error_percent=100 * self._current_error,
            max_power_error_kva=power_error_kva,
            max_violation_pu=float(self._worst_excess[on_voltage].max(initial=0)),
            max_loading_percent=float(peaks.max(initial=0)),
            overloads=[series.rated_branches[k] for k in np.argsort(-peaks) if peaks[k] > 100 * (1 + _CURRENT_SLACK)],
            faults=faults,
            series=series,
            flows=self._operation.flows,
        )

    def _native_powers(self) -> Iterator[ComplexArray]:
        yield from self._device_kva
        for grid in self._case.grids:
            yield self._source_kva[np.isin(self._case.sources, self._case.sources_of(grid))].sum(axis=0)

    def _broken_limits(self, simulator: str) -> Iterator[str]:
        for number, family in enumerate(self._limits.families):
            excess: RealArray = np.where(self._limits.family == number, self._worst_excess, -np.inf)
            k = int(excess.argmax())
            if excess[k] > (_CURRENT_SLACK if family == "loading" else _LIMIT_SLACK):
                limit = self._case.limits[k]
                at = self._case.profiles.label(int(self._worst_period[k]))
                bound = float(np.max(limit.bound))
                reading = limit.shown(bound + limit.sign * excess[k])
                yield f"In {simulator}, {limit.subject} is {reading} at {at}, against a limit of {limit.shown(bound)}."
