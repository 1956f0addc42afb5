"""Carries out the first periods of a plan in the simulator, under the profiles as they actually turn out."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..devices.base import Asset, Device, State
from ..devices.grid import Grid
from ..devices.renewables import Renewable
from ..devices.storage import Storage
from ..devices.window import Window
from ..feeder.arrays import ComplexArray, RealArray
from ..feeder.limits import LimitSet
from ..model.case import Carry, Case
from ..model.plan import AssetPlan, Plan, join
from ..model.shedding import shedding_plan, shedding_state
from ..model.window_model import WindowModel
from ..results.realised import Violation
from ..simulators.base import NativeState, Simulator
from ..simulators.schedule import Schedule
from ..validation.formers import Formers

_SLACK = 1e-5  # pu of voltage, or share of a rating or a capacity
_UNCURTAILED = 1e-4  # of a rating: a setpoint this near the forecast means "all there is"
_ROUNDING = 1e-14  # of a rating: what a setpoint gains on its way to per unit and back

ScheduleOf = Callable[[Case, Plan, int], Schedule]


@dataclass(frozen=True)
class Outcome:
    plan: Plan  # what happened, with the simulator's voltages
    carry: Carry
    violations: Sequence[Violation]


class Plant:
    """The simulator under the `case` of the actual profiles."""

    def __init__(self, simulator: Simulator, case: Case, schedule_of: ScheduleOf, limits: LimitSet) -> None:
        self._simulator = simulator
        self.case = case
        self._schedule_of = schedule_of
        self.limits = limits

    def schedule(self, plan: Plan, start: int, before: Plan | None) -> tuple[Schedule, range]:
        """The plan's periods in a schedule that begins with the one `before` them, which gives taps and charges."""
        lead = 0 if before is None else 1
        whole = plan if before is None else join([before, plan])
        schedule = self._schedule_of(self.case, whole, start - lead)
        profiles = self.case.profiles.part(start - lead, whole.periods)
        return replace(schedule, profiles=profiles), range(lead, whole.periods)

    def carry_out(self, model: WindowModel, planned: Plan, before: Plan | None) -> Outcome:
        """`planned` are the first periods of the solved `model`; `before` is the last period that has happened."""
        case = self.case
        forecast = model.case.window(model.window.start, planned.periods)
        window = replace(forecast, profiles=case.profiles)
        as_forecast = _same_columns(window, forecast)
        assets = dict(planned.assets)
        for expected, placed in zip(model.case.placed, case.placed, strict=True):
            own = assets[placed.device.name]
            power_kva = _delivered_kva(own, expected.device, forecast, placed.device, window)
            assets[placed.device.name] = replace(own, power_kva=power_kva)
        settings = planned.settings.copy()
        settings[case.feeder.first_switch :] = case.islanding.settings(settings[:, 0].tolist(), window.span)[
            case.feeder.first_switch :
        ]
        written = replace(planned, assets=assets, settings=settings, marginals=(), currents=None, losses_kw=None)
        schedule, periods = self.schedule(written, window.start, before)
        formers = Formers(case, schedule)
        native = list(formers.completed(self._simulator.replay(schedule, periods), periods.start))

        for name, formed_kva in formers.formed_kva.items():
            forming = case.islanding.forming(name, window.span)
            power_kva = np.where(forming, formed_kva[:, periods.start :], assets[name].power_kva)
            assets[name] = replace(assets[name], power_kva=power_kva)
        source_kva = np.column_stack([state.source_kva for state in native])
        for grid in case.grids:
            power_kva = source_kva[np.isin(case.sources, case.sources_of(grid))].sum(axis=0, keepdims=True)
            assets[grid.name] = replace(assets[grid.name], power_kva=power_kva)
        for expected_asset, asset in zip(model.case.assets, case.assets, strict=True):
            was = (expected_asset, forecast, planned.assets[asset.name])
            now = (asset, window, assets[asset.name])
            if as_forecast and now[2].power_kva is was[2].power_kva and asset == expected_asset:
                continue
            cost, co2_kg = _priced(*now) - _priced(*was) + [was[2].cost, was[2].co2_kg]
            assets[asset.name] = replace(assets[asset.name], cost=cost, co2_kg=co2_kg)

        voltages, settings = (np.column_stack([getattr(s, key) for s in native]) for key in ("voltages", "settings"))
        violations = [*self._broken_limits(native, voltages, settings, window), *self._overdrawn(assets, window)]
        carry = self._read_back(model, assets, window, violations)
        carry = replace(carry, controls=replace(carry.controls, settings=tuple(settings[:, -1].tolist())))
        happened = replace(written, assets=assets, settings=settings, voltages=voltages)
        return Outcome(happened, carry, sorted(violations, key=lambda violation: violation.period))

    def _read_back(
        self, model: WindowModel, assets: dict[str, AssetPlan], window: Window, violations: list[Violation]
    ) -> Carry:
        """The state that the actual powers leave. Completes `assets` and `violations` with what follows from it."""
        case = self.case
        blocks = model.model.device
        earlier = model.carry.devices
        for placed in case.placed:
            model.devices.set_values(placed.device.name, "p_kw", assets[placed.device.name].power_kva.real.sum(axis=0))
        carry = model.carry_after(window.length)
        states = dict(carry.devices)
        for storage in (placed.device for placed in case.placed if isinstance(placed.device, Storage)):
            own = assets[storage.name]
            energy_kwh = _stored_kwh(storage, own, window, earlier.get(storage.name, {}), violations)
            assets[storage.name] = replace(own, series={**own.series, "energy_kwh": energy_kwh})
            states[storage.name] = {**states[storage.name], "energy_kwh": float(energy_kwh[-1])}
        for sheddable in case.shedding:
            name = sheddable.name
            scheme = sheddable.scheme
            shed = shedding_plan(blocks[name], sheddable, case.demand, window, window.length)
            price = window.series(scheme.price, f"{scheme.title}, price", "price")
            assets[name] = replace(shed, cost=price * shed.power_kva.real.sum(axis=0) * window.step_hours)
            before = earlier.get(name, {})
            states[name] = shedding_state(blocks[name], sheddable, case.demand, window, before, window.length)
        imported_kw = sum(assets[grid.name].power_kva.real[0] for grid in case.grids)
        return Carry(carry.controls, states, max(model.carry.peak_import_kw, float(np.max(imported_kw))))

    def _broken_limits(
        self, native: Sequence[NativeState], voltages: ComplexArray, settings: RealArray, window: Window
    ) -> Iterator[Violation]:
        """The worst of each kind in each period."""
        limits = self.limits
        states = self.case.flow.states(voltages, settings)
        own = states[len(voltages) :]
        currents = np.column_stack([state.currents for state in native])
        own[:] = np.where(np.isnan(currents), own, currents * np.exp(1j * np.angle(own)))
        excess = limits.excess_of(states)
        worst = dict[tuple[int, str, int], int]()
        for k, t in np.argwhere(excess > _SLACK).tolist():
            key = t, limits.limits[k].family, limits.limits[k].sign
            if key not in worst or excess[k, t] > excess[worst[key], t]:
                worst[key] = k
        for (t, family, _), k in worst.items():
            limit = limits.limits[k]
            size = 100 if limit.unit == "%" else 1
            yield Violation(window.start + t, family, limit.subject, size * float(excess[k, t]), limit.unit)

    def _overdrawn(self, assets: dict[str, AssetPlan], window: Window) -> Iterator[Violation]:
        case = self.case
        for grid in case.grids:
            excess_kva = grid.excess_kva(assets[grid.name].power_kva[0], window)
            yield from _where(excess_kva, case.slack_kw, window, "exchange", grid.title, "kVA")
        devices = {placed.device.name: placed.device for placed in case.placed}
        for name, phase_kva in {island.former: island.phase_kva for island in case.islanding.islands}.items():
            own = assets[name]
            device = devices[name]
            forming = case.islanding.forming(name, window.span)
            running = np.round(own.series.get("on", 1.0))  # a unit that was planned to be off has no rating
            excess_kva = np.abs(own.power_kva).max(axis=0) - running * phase_kva
            kw = own.power_kva.real.sum(axis=0)
            least_kw, most_kw = _range_kw(device, window)
            excess_kva = np.maximum(excess_kva, running * np.maximum(kw - most_kw, least_kw - kw))
            yield from _where(forming * excess_kva, 10 * _SLACK * phase_kva, window, "former", device.title, "kVA")


def _where(excess: RealArray, slack: float, window: Window, kind: str, subject: str, unit: str) -> Iterator[Violation]:
    for t in np.flatnonzero(excess > slack).tolist():
        yield Violation(window.start + t, kind, subject, float(excess[t]), unit)


def _same_columns(first: Window, second: Window) -> bool:
    """Whether two windows over the same periods read the same from their profiles."""
    columns = first.profiles.columns
    others = second.profiles.columns
    return columns.keys() == others.keys() and all(
        column.unit == others[name].unit and np.array_equal(column.values[first.span], others[name].values[second.span])
        for name, column in columns.items()
    )


def _range_kw(device: Device, window: Window) -> tuple[RealArray | float, RealArray | float]:
    """The active power that it can give, energy aside."""
    if isinstance(device, Storage):
        return -device.most_kw[0] - device.idle_kw, device.most_kw[1] - device.idle_kw
    if isinstance(device, Renewable):
        return 0.0, device.available_kw(window)
    return device.range_kw(window) if hasattr(device, "range_kw") else (-1e12, 1e12)


def _delivered_kva(own: AssetPlan, expected: Device, forecast: Window, device: Device, window: Window) -> ComplexArray:
    """By (pairs, periods). A device keeps its setpoint as far as the actual weather and bounds let it."""
    wanted = own.power_kva.sum(axis=0)
    kw = wanted.real
    kvar = wanted.imag
    bounds = device.box(window)
    unbounded = all(bound is None for bound in bounds)
    if isinstance(device, Renewable) and isinstance(expected, Renewable):
        available_kw = device.available_kw(window)
        kva = device.rating_kva
        expected_kw = expected.available_kw(forecast)
        changed = available_kw != expected_kw
        if unbounded and not (changed | (kw > available_kw + _ROUNDING * kva)).any():
            return own.power_kva
        uncurtailed = kw >= expected_kw - _UNCURTAILED * kva
        kw = np.where(changed & uncurtailed, available_kw, np.minimum(kw, available_kw))
        if device.curtailable:  # the reactive power that the plan relies on goes first
            kw = np.minimum(kw, np.maximum(np.sqrt(np.maximum(kva**2 - kvar**2, 0)), wanted.real))
        most_kvar = np.sqrt(np.maximum(kva**2 - kw**2, 0))
        if device.pf_min is not None:
            most_kvar = np.minimum(most_kvar, math.tan(math.acos(device.pf_min)) * kw)
        kvar = np.where(changed, np.clip(kvar, -most_kvar, most_kvar), kvar)
    elif unbounded:
        return own.power_kva
    on = np.round(own.series.get("on", 1.0))
    ends = (-np.inf, np.inf) * 2
    box = [end if bound is None else on * bound.clip(-1e12, 1e12) for bound, end in zip(bounds, ends, strict=True)]
    parts = []
    for planned, total in (
        (own.power_kva.real, np.clip(kw, box[0], box[1])),
        (own.power_kva.imag, np.clip(kvar, box[2], box[3])),
    ):
        # A change is shared as the setpoint is, or equally where the phases' setpoints add up to nothing.
        sizes = np.abs(planned) + 1e-9
        parts.append(planned + (total - planned.sum(axis=0)) * sizes / sizes.sum(axis=0))
    return parts[0] + 1j * parts[1]


def _priced(asset: Asset, window: Window, own: AssetPlan) -> RealArray:
    """The (2, periods) cost and CO2 that follow from the power."""
    power_kva = own.power_kva.sum(axis=0)
    on = own.series.get("on", 1.0)
    kw = np.maximum(power_kva.real, 0) if isinstance(asset, Grid) else power_kva.real
    co2_kg_per_hour = asset.series(window, "co2_kg_per_kwh") * kw if hasattr(asset, "co2_kg_per_kwh") else 0 * kw
    if asset.co2_curve is not None:
        co2_kg_per_hour = co2_kg_per_hour + asset.co2_curve.at(power_kva.real, on)
    return np.array([asset.priced(power_kva, window, on), co2_kg_per_hour * window.step_hours])


def _stored_kwh(
    storage: Storage, own: AssetPlan, window: Window, state: State, violations: list[Violation]
) -> RealArray:
    """At each period's end. As a former it may have been asked for more than it had, which is a violation."""
    capacity_kwh = storage.capacity_kwh
    energies = []
    kwh = state.get("energy_kwh", storage.soc_initial * capacity_kwh)
    for t, kw in enumerate((own.power_kva.real.sum(axis=0) + storage.idle_kw).tolist()):
        least = min(storage.soc_min * capacity_kwh, kwh * storage.retained(window))
        most = storage.soc_max * capacity_kwh
        most = max(most, kwh)
        taken_kw = kw / storage.discharge_efficiency if kw > 0 else kw * storage.charge_efficiency
        kwh = storage.retained(window) * kwh - taken_kw * window.step_hours
        if (beyond := max(least - kwh, kwh - most)) > _SLACK * capacity_kwh:
            violations.append(Violation(window.start + t, "energy", storage.title, beyond, "kWh"))
        kwh = min(max(kwh, 0.0), capacity_kwh)
        energies.append(kwh)
    if not window.periods_after and (short_kwh := storage.final_kwh - kwh) > _SLACK * capacity_kwh:
        violations.append(Violation(window.start + window.length - 1, "soc_final", storage.title, short_kwh, "kWh"))
    return np.array(energies)
