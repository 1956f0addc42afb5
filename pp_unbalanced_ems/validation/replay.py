"""Holds a schedule's replay in the simulator against the model."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..devices.placement import Placed
from ..devices.window import Window
from ..feeder.arrays import ComplexArray, RealArray
from ..feeder.quantities import power_into_kva
from ..feeder.voltages import energised_phases, voltage_view
from ..model.case import Case
from ..model.checks import Observed
from ..model.plan import Plan
from ..model.quantities import substation_phases
from ..simulators.base import NativeState
from ..simulators.schedule import Schedule
from .findings import NativeSeries, Validation
from .judge import POWER_MATCH, Breach, faults, overloaded, voltage_violation_pu
from .observing import Observer, Stretch, moved

_VOLTAGE_MATCH_PU = 1e-5


def validate(simulator: str, case: Case, plan: Plan, schedule: Schedule, replayed: Iterable[NativeState]) -> Validation:
    observer = Observer(simulator, case, case.window(0, plan.periods), plan)
    comparison = _Comparison(case, plan)
    for stretch in observer.watch(schedule, replayed):
        comparison.add(stretch)
    return comparison.finish(*observer.verdict())


class _Comparison:
    def __init__(self, case: Case, plan: Plan) -> None:
        feeder = case.feeder
        self._case = case
        self._plan = plan
        self._view = voltage_view(feeder)
        self._energised = energised_phases(feeder)
        self._wires = feeder.conductors_of_kind("line", "transformer")
        self._phases = substation_phases(feeder)
        self._rated = np.flatnonzero(np.isfinite(feeder.rated_pu) & (feeder.rated_pu > 0))
        branches, self._first_rated = np.unique(feeder.conductor_branch[self._rated], return_index=True)
        self._series = NativeSeries(
            lowest_pu=np.zeros(plan.periods),
            highest_pu=np.zeros(plan.periods),
            voltage_error_pu=np.zeros(plan.periods),
            grid_kva=np.zeros(plan.periods, dtype=complex),
            phase_kva={phase: np.zeros(plan.periods, dtype=complex) for phase in self._phases},
            losses_kw=np.zeros(plan.periods),
            rated_branches=[feeder.branches[k].name for k in branches],
            loading_percent=np.zeros((len(branches), plan.periods), dtype=np.float32),
        )
        self._device_kva = np.zeros((len(case.placed), plan.periods), dtype=complex)
        self._moved = np.zeros(plan.periods, dtype=bool)
        self._violation_pu = 0.0
        self._current_error_a = 0.0
        self._current_error = 0.0  # relative

    def add(self, stretch: Stretch) -> None:
        feeder = self._case.feeder
        series = self._series
        periods = stretch.periods
        self._device_kva[:, periods] = stretch.device_kva
        self._moved[periods] = moved(stretch.settings, self._plan.settings[:, periods])
        self._violation_pu = max(self._violation_pu, voltage_violation_pu(self._case.limits, stretch.excess))
        series.voltage_error_pu[periods] = self._view.distance_pu(self._plan.voltages[:, periods], stretch.voltages)
        magnitudes_pu = self._view.magnitudes(stretch.voltages)[self._energised]
        series.lowest_pu[periods] = magnitudes_pu.min(axis=0)
        series.highest_pu[periods] = magnitudes_pu.max(axis=0)
        series.losses_kw[periods] = power_into_kva(feeder, self._wires, stretch.states).real
        for phase, conductors in self._phases.items():
            series.phase_kva[phase][periods] = -power_into_kva(feeder, conductors, stretch.states)
        if len(self._rated):
            loading_percent = 100 * stretch.currents[self._rated] / feeder.rated_pu[self._rated, None]
            series.loading_percent[:, periods] = np.maximum.reduceat(loading_percent, self._first_rated)
        self._compare_currents(stretch)

    def finish(self, observed: Observed, found: Sequence[Breach]) -> Validation:
        case = self._case
        series = self._series
        simulator = observed.simulator
        series.grid_kva[:] = observed.grid_kva
        sentences = faults(found)
        voltage_error_pu = float(series.voltage_error_pu.max())
        if case.method.formulation.exact and not voltage_error_pu <= _VOLTAGE_MATCH_PU:
            at = observed.label(int(series.voltage_error_pu.argmax()))
            sentences.append(f"The model's voltages are {voltage_error_pu:.2g} pu from those of {simulator} at {at}.")
        if case.method.formulation.exact and self._moved.any():
            at = observed.label(int(self._moved.argmax()))
            sentences.append(f"In {simulator} the taps or capacitors are not as planned at {at}.")

        power_error_kva = 0.0
        for placed, native_kva in zip(case.placed, self._device_kva, strict=True):
            planned_kva = self._plan.assets[placed.name].power_kva.sum(axis=0)
            missed_kva = self._missed_kva(placed, native_kva, planned_kva, observed.window)
            power_error_kva = max(power_error_kva, float(missed_kva.max()))
            if not missed_kva.max() <= 1e-3 + POWER_MATCH * np.abs(planned_kva).max():
                at = observed.label(int(missed_kva.argmax()))
                sentences.append(
                    f"In {simulator}, {placed.device.title} is {missed_kva.max():.4g} kVA from its setpoint at {at}."
                )

        peaks = series.loading_percent.max(axis=1)
        return Validation(
            simulator=simulator,
            native_cost=self._native_cost(observed),
            max_voltage_error_pu=voltage_error_pu,
            max_current_error_a=self._current_error_a,
            max_current_error_percent=100 * self._current_error,
            max_power_error_kva=power_error_kva,
            max_violation_pu=self._violation_pu,
            max_loading_percent=float(peaks.max(initial=0)),
            overloads=[series.rated_branches[k] for k in np.argsort(-peaks) if overloaded(peaks[k])],
            faults=sentences,
            series=series,
            powers=observed.powers,
        )

    def _compare_currents(self, stretch: Stretch) -> None:
        feeder = self._case.feeder
        plan = self._plan
        if plan.currents is None:
            states = self._case.flow.states(plan.voltages[:, stretch.periods], plan.settings[:, stretch.periods])
            planned_pu = np.abs(states[len(feeder.nodes) :])
        else:
            planned_pu = plan.currents[:, stretch.periods]
        true_pu = stretch.currents[self._wires]
        errors_pu = np.abs(planned_pu[self._wires] - true_pu)
        errors_a = errors_pu * feeder.base_amps[self._wires, None]
        self._current_error_a = float(errors_a.max(initial=self._current_error_a))
        loaded = true_pu > np.maximum(true_pu.max(axis=0, initial=0) / 10, 1e-6)
        self._current_error = float((errors_pu[loaded] / true_pu[loaded]).max(initial=self._current_error))

    def _missed_kva(
        self, placed: Placed, native_kva: ComplexArray, planned_kva: ComplexArray, window: Window
    ) -> RealArray:
        """A voltage source, and the Q of a unit that holds its voltage, make up for an inexact model's error."""
        if self._case.method.formulation.exact:
            return np.abs(native_kva - planned_kva)
        if placed.device.uncontrolled_pu(window) is not None:
            return np.maximum(np.abs((native_kva - planned_kva).real), placed.device.excess_kva(native_kva, window))
        return np.where(placed.is_source(window), 0.0, np.abs(native_kva - planned_kva))

    def _native_cost(self, observed: Observed) -> float:
        grids_kva = [observed.plan.assets[grid.name].power_kva[0] for grid in self._case.grids]
        cost = self._plan.cost
        for asset, native_kva in zip(self._case.assets, [*self._device_kva, *grids_kva], strict=True):
            planned = self._plan.assets[asset.name]
            on = planned.series.get("on", 1.0)
            planned_cost = asset.priced(planned.power_kva.sum(axis=0), observed.window, on)
            cost += float((asset.priced(native_kva, observed.window, on) - planned_cost).sum())
        return cost
