"""Carries out the first periods of a plan in the simulator, under the profiles as they actually turn out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..devices.base import Asset, Device
from ..devices.placement import Placed
from ..devices.realised import Realised, Violation
from ..devices.window import Window
from ..feeder.arrays import ComplexArray, RealArray
from ..model.case import Case
from ..model.checks import Observed
from ..model.following import Follower
from ..model.plan import AssetPlan, Plan, join
from ..model.system import CarriedState
from ..simulators.base import Simulator
from ..simulators.schedule import Schedule
from ..validation.observing import Observer, Stretch
from .loop import Outcome
from .planning import Planned


@dataclass(frozen=True)
class Plant:
    simulator: Simulator
    case: Case  # with the actual profiles

    def schedule(self, plan: Plan, start: int, before: Plan | None) -> tuple[Schedule, range]:
        """The plan's periods in a schedule that begins with the one `before` them, which gives taps and charges."""
        lead = 0
        if before is not None:  # nothing is solved for it, so any voltages will do
            plan = join([replace(before.last_period(), voltages=plan.voltages[:, :1]), plan])
            lead = 1
        profiles = self.case.profiles.part(start - lead, plan.periods)
        return replace(self.case.schedule(plan, start - lead), profiles=profiles), range(lead, plan.periods)

    def carry_out(self, planned: Planned, before: Plan | None) -> Outcome:
        """`before` is what has happened last. The outcome's plan has the violations among its records."""
        case = self.case
        model = planned.model
        window = replace(model.window, profiles=case.profiles, length=planned.plan.periods, lenient=False)
        forecast = replace(window, profiles=model.case.profiles)
        as_forecast = _same_columns(window, forecast)
        devices = [
            DeviceInPlant(placed, expected.device, planned, window, as_forecast)
            for placed, expected in zip(case.placed, model.case.placed, strict=True)
        ]
        assets = dict(planned.plan.assets)
        assets |= {device.name: device.delivered() for device in devices}
        states = dict(planned.state.devices)
        for feature in case.features:
            actual = replace(model.draft, system=case, window=window)
            for name, (plan, state) in feature.read_back(actual, window.length).items():
                assets[name] = plan
                states[name] = state
        written = replace(planned.plan, assets=assets, marginals=(), currents=None, losses_kw=None)

        observed, violations, stretches = self._simulate(written, window, before)
        assets = dict(observed.plan.assets)
        for device in devices:
            assets[device.name], realised = device.realised(assets[device.name])
            states[device.name] = realised.state
            violations += realised.violations
        for grid, expected_grid in zip(case.grids, model.case.grids, strict=True):
            assets[grid.name] = repriced(
                assets[grid.name], grid, window, planned.plan.assets[grid.name], expected_grid, forecast
            )
        happened = replace(
            written,
            assets=assets,
            settings=np.hstack([stretch.settings for stretch in stretches]),
            voltages=np.hstack([stretch.voltages for stretch in stretches]),
            records=[*written.records, *sorted(violations, key=lambda violation: violation.period)],
        )
        controls = replace(planned.state.controls, settings=tuple(happened.settings[:, -1].tolist()))
        peak_kw = max(model.state.peak_import_kw, float(observed.grid_kva.real.max()))
        return Outcome([happened], [CarriedState(controls, states, peak_kw)])

    def _simulate(
        self, plan: Plan, window: Window, before: Plan | None
    ) -> tuple[Observed, list[Violation], list[Stretch]]:
        schedule, periods = self.schedule(plan, window.start, before)
        observer = Observer(self.simulator.name, self.case, window, plan)
        stretches = list(observer.watch(schedule, self.simulator.replay(schedule, periods), periods.start))
        observed, found = observer.verdict()
        return observed, [breach.violation for breach in found], stretches


class DeviceInPlant:
    """A device keeps its setpoint as far as the weather, its own rules and its actual bounds let it."""

    def __init__(self, placed: Placed, expected: Device, planned: Planned, window: Window, as_forecast: bool) -> None:
        """`expected` is the device as the plan knew it, and `window` the actual periods that are carried out."""
        self.name = placed.name
        self._placed = placed
        self._device = placed.device
        self._expected = expected
        self._planned = planned
        self._plan = planned.plan.assets[placed.name]
        self._state = planned.model.state.of(placed.name)
        self._window = window
        self._forecast = replace(window, profiles=planned.model.case.profiles)
        self._as_forecast = as_forecast and placed.device == expected

    def delivered(self) -> AssetPlan:
        if self._as_forecast:
            return self._plan
        least, most = self._bounds()
        setpoint_kva = _within(self._plan.power_kva.sum(axis=0), least, most)
        expected_kw = self._expected.kw_from_weather(self._forecast)
        if self._device.has_short_cut or expected_kw is not None:
            setpoint_kva = self._device.delivered_kva(setpoint_kva, expected_kw, self._window, self._state)
        power_kva = self._shared(_within(setpoint_kva, least, most))
        if not self._device.has_short_cut:
            followed_kva = self._follower.delivered_kva(power_kva, least, most)
            power_kva = followed_kva if self._device.phase_power == "free" else self._shared(followed_kva[0])
        return replace(self._plan, power_kva=power_kva)

    def realised(self, plan: AssetPlan) -> tuple[AssetPlan, Realised]:
        """`plan` has the power that it gave in the simulator."""
        as_planned = self._as_forecast and plan.power_kva is self._plan.power_kva
        if self._device.has_short_cut:
            power_kva = plan.power_kva.sum(axis=0)
            realised = self._device.realise(power_kva, self._window, self._state, self._planned.state.of(self.name))
        else:
            realised = self._follower.realise(plan.power_kva, as_planned)
        plan = replace(plan, series={**plan.series, **realised.series})
        if as_planned:
            return plan, realised
        if realised.totals is not None:
            cost, co2_kg = realised.totals + self._added_totals()
            return replace(plan, cost=cost, co2_kg=co2_kg), realised
        return repriced(plan, self._device, self._window, self._plan, self._expected, self._forecast), realised

    def _shared(self, total_kva: ComplexArray) -> ComplexArray:
        """Among its pairs: a change as the setpoints are, or equally where they are all zero."""
        totals = np.array([total_kva.real, total_kva.imag])
        parts = np.array([self._plan.power_kva.real, self._plan.power_kva.imag])  # (P and Q, pairs, periods)
        sizes = np.abs(parts) + 1e-9
        kw, kvar = parts + (totals - parts.sum(axis=1))[:, None] * sizes / sizes.sum(axis=1, keepdims=True)
        return kw + 1j * kvar

    def _added_totals(self) -> RealArray | float:
        """The (2, periods) cost and CO2 that the user's extensions have added to its block. They stay as planned."""
        model = self._planned.model
        if not model.case.extensions:
            return 0.0
        placed = replace(self._placed, device=self._expected)
        forecast = Follower(placed, model.model.device[self.name], model.window, self._state, self._window.length)
        built = forecast.realise(self._plan.power_kva, as_planned=True).totals
        return np.array([self._plan.cost, self._plan.co2_kg]) - built

    @cached_property
    def _follower(self) -> Follower:
        model = self._planned.model
        whole = replace(self._window, length=model.window.length)
        return Follower(self._placed, model.model.device[self.name], whole, self._state, self._window.length)

    def _bounds(self) -> tuple[RealArray, RealArray]:
        """The least and the most (P and Q, periods). A unit that is off has neither power."""
        on = np.round(self._plan.series.get("on", 1.0))
        bounds = np.repeat([[-np.inf], [np.inf]] * 2, self._window.length, axis=1)
        for k, bound in enumerate(self._device.box(self._window)):
            if bound is not None:
                bounds[k] = on * bound.clip(-1e12, 1e12)
        return bounds[0::2], bounds[1::2]


def _within(power_kva: ComplexArray, least: RealArray, most: RealArray) -> ComplexArray:
    return power_kva.real.clip(least[0], most[0]) + 1j * power_kva.imag.clip(least[1], most[1])


def repriced(
    actual: AssetPlan, asset: Asset, window: Window, planned: AssetPlan, expected: Asset, forecast: Window
) -> AssetPlan:
    """The planned cost and CO2, changed by as much as the part of them that follows from the power."""
    cost, co2_kg = _totals(asset, window, actual) - _totals(expected, forecast, planned)
    return replace(actual, cost=planned.cost + cost, co2_kg=planned.co2_kg + co2_kg)


def _totals(asset: Asset, window: Window, plan: AssetPlan) -> RealArray:
    power_kva = plan.power_kva.sum(axis=0)
    running = np.array([asset.running_cost(power_kva, window), asset.running_co2_kg(power_kva, window)])
    return running + asset.curve_totals(power_kva, window, plan.series.get("on", 1.0))


def _same_columns(first: Window, second: Window) -> bool:
    """Whether two windows over the same periods read the same from their profiles."""
    columns = first.profiles.columns
    others = second.profiles.columns
    return columns.keys() == others.keys() and all(
        column.unit == others[name].unit and np.array_equal(column.values[first.span], others[name].values[second.span])
        for name, column in columns.items()
    )
