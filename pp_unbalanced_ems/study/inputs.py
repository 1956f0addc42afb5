"""What the user has asked for, checked against the network and frozen."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from ..devices.grid import Grid
from ..errors import EmsWarning, InputError
from ..features.registry import FEATURES
from ..feeder.arrays import RealArray
from ..feeder.limits import Limit
from ..feeder.loads import Demand
from ..feeder.voltages import voltage_view
from ..model.case import Extension
from ..model.feature import Feature
from ..model.limits import Limits, loading_limits, neutral_limits, unbalance_limits, voltage_limits
from ..profiles.sources import read_profiles
from ..profiles.table import Profiles
from ..simulators.base import Simulator
from ..simulators.opening import open_network, take_element_profiles
from ..strategies.stochastic import Stochastic
from ..strategies.windows import Windows
from .fleet import Fleet, merge_grids
from .scenarios import Future, futures_of
from .settings import Settings


@dataclass(frozen=True)
class Forecast:
    """The profiles, and all that is read from them."""

    profiles: Profiles
    load_scale: RealArray | None
    demand: Demand


@dataclass(frozen=True)
class Inputs:
    simulator: Simulator
    settings: Settings
    forecast: Forecast
    profiles_given: bool  # otherwise they are the network's own
    futures: Sequence[Future]  # the scenarios
    actual: Future | None
    limits: Sequence[Limit]
    grids: Sequence[Grid]
    fleet: Fleet
    features: Mapping[type[Feature], Feature | None]
    extensions: tuple[Extension, ...] = ()

    @property
    def profiles(self) -> Profiles:
        return self.forecast.profiles

    @property
    def used_features(self) -> list[Feature]:
        return [feature for feature in self.features.values() if feature is not None]

    def adding(self, items: Sequence[object]) -> Self:
        """With further devices, and whatever else a feature lets `Study.add` take."""
        added = tuple(kind for feature in self.features for kind in feature.added)
        lists: dict[str, Any] = {}
        for item in items:
            if isinstance(item, added):
                key = item.kind  # type: ignore[attr-defined]
                lists[key] = (*lists.get(key, dict(self.settings)[key]), item)
        inputs = self.with_keys(**lists)
        devices = [item for item in items if not isinstance(item, added)]
        taken = [grid.name.lower() for grid in self.grids]
        fleet = self.fleet.adding(devices, self.simulator, taken)
        taken += fleet.placed
        for account in (account for feature in inputs.used_features for account in feature.accounts):
            if account.name.lower() in taken:
                title = account.kind if account.name == account.kind else f'{account.kind} "{account.name}"'
                raise InputError(f"{title}: the study already has something of that name.")
            taken.append(account.name.lower())
        return replace(inputs, fleet=fleet)

    def with_keys(self, **changes: Any) -> Self:
        """The features that have any of these keys are read again."""
        if not changes:
            return self
        settings = self.settings.replace(**changes)
        features = dict(self.features)
        for kind in features:
            if changes.keys() & kind.keys.model_fields.keys():
                features[kind] = kind.read(settings, self.simulator)
        return replace(self, settings=settings, features=features)

    def turning_out(self, future: Future) -> Self:
        """As in one scenario."""
        profiles, placed = future.weather(list(self.fleet.placed.values()))
        try:
            forecast = self.with_profiles(profiles).forecast
        except InputError as error:
            raise future.scenario.refuse(str(error)) from None
        demand = future.demand(forecast.demand, self.simulator.feeder.loads.names)
        fleet = replace(self.fleet, placed=dict(zip(self.fleet.placed, placed, strict=True)))
        return replace(self, forecast=replace(forecast, demand=demand), fleet=fleet)

    def with_profiles(self, profiles: Profiles) -> Self:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EmsWarning)  # the study has given the same ones
            return replace(self, forecast=_forecast(self.simulator, self.settings, profiles, self.profiles_given))


def read_inputs(network: Any, profiles: Any, settings: Settings, folder: Path) -> Inputs:
    """Relative paths start from `folder`."""
    read = partial(read_profiles, folder=folder, start=settings.start, end=settings.end)
    network, profiles = take_element_profiles(network, profiles, folder)
    if profiles is None and (settings.start is not None or settings.end is not None):
        network = open_network(network, folder)
        profiles = network.clock()
        if profiles is None:
            raise InputError("study: start and end pick a range of the profiles, and there are none.")
    given = None if profiles is None else read(profiles, step_minutes=settings.step_minutes)
    simulator = open_network(network, folder)
    for kind in FEATURES:
        settings, simulator = kind.prepare(settings, simulator)
    features = {kind: kind.read(settings, simulator) for kind in FEATURES}
    forecast = _forecast(simulator, settings, simulator.profiles(given, settings.step_minutes), given is not None)
    Windows.of(forecast.profiles, settings.horizon)  # refuses a horizon that does not fit the periods
    read = partial(read, step_minutes=forecast.profiles.step_minutes)
    futures = futures_of(settings.scenario, settings.stochastic, forecast.profiles, read)
    actual = None
    if settings.actual is not None:
        if futures or settings.knee:
            raise settings.actual.refuse("a closed loop plans on one forecast, without scenarios or a knee.")
        (actual,) = futures_of([settings.actual], Stochastic(seed=settings.actual.seed), forecast.profiles, read)
    for note in simulator.control_notes if settings.regulators == "local" else ():
        warnings.warn(note, EmsWarning, stacklevel=3)
    return Inputs(
        simulator=simulator,
        settings=settings,
        forecast=forecast,
        profiles_given=given is not None,
        futures=futures,
        actual=actual,
        limits=_limits(simulator, settings.limits),
        grids=merge_grids(simulator.defaults.grids, settings.grid),
        fleet=Fleet({unit.name.lower(): unit for unit in simulator.units}),
        features=features,
    )


def _forecast(simulator: Simulator, settings: Settings, profiles: Profiles, given: bool) -> Forecast:
    scale = settings.loads.scale
    load_scale = None if scale is None else profiles.series(scale, "loads, scale", "scale")
    return Forecast(profiles, load_scale, simulator.demand(profiles, load_scale, given))


def _limits(simulator: Simulator, limits: Limits) -> list[Limit]:
    feeder = simulator.feeder
    defaults = simulator.defaults
    return [
        *voltage_limits(feeder, voltage_view(feeder), limits, defaults.v_min_pu, defaults.v_max_pu, simulator.find_bus),
        *loading_limits(feeder, limits, defaults.max_loading_percent),
        *unbalance_limits(feeder, limits, simulator.find_bus),
        *neutral_limits(feeder, limits),
    ]
