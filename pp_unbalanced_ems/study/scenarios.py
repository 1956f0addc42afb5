"""A study's scenarios: its profiles, loads and weather as they may turn out."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, WrapValidator

from ..devices.placement import Placed
from ..devices.renewables import Renewable
from ..errors import InputError
from ..feeder.arrays import RealArray
from ..feeder.loads import Demand
from ..parameters import Count, Name, NonNegative, Parameters, PositiveShare
from ..profiles.table import Column, Profiles
from ..profiles.units import find_column
from ..strategies.stochastic import Stochastic

_MOST_SCENARIOS = 1000


def _factor(value: Any, handler: Any) -> Any:
    try:
        factor = handler(value)
        if not isinstance(factor, tuple) or factor[0] <= factor[1]:
            return factor
    except ValueError:
        pass
    raise ValueError("must be a factor such as 1.2, or a range to draw it from such as [0.8, 1.0]")


Factor = Annotated[NonNegative | tuple[NonNegative, NonNegative], WrapValidator(_factor)]


class Scenario(Parameters):
    """What it does not name stays as in the study. A range is drawn from, evenly, for each item and period."""

    name: Name
    probability: PositiveShare | None = None  # by default, an equal share of what the others leave
    profiles: Any = None  # its columns take the place of the study's of the same name
    columns: dict[Name, Name] = Field(default_factory=dict)  # a column of the study's, and the one to use for it
    scale: dict[Name, Factor] = Field(default_factory=dict)  # by column
    load_p: Factor | None = None  # of each load's active power
    load_q: Factor | None = None  # defaults to the factor of its active power
    renewables: Factor | None = None  # of what the weather gives each PV system and wind turbine
    draws: Annotated[Count, Field(ge=1)] = 1  # so many scenarios are drawn, which share the probability

    def check(self) -> None:
        factors = (self.load_p, self.load_q, self.renewables, *self.scale.values())
        if self.draws > 1 and not any(isinstance(factor, tuple) for factor in factors):
            raise self.refuse("draws needs a range to draw from, such as load_p = [0.8, 1.2].")


class Actual(Scenario):
    """How the profiles turn out in a closed loop. It has a scenario's keys, and a `seed` for the ranges."""

    name: Name = "actual"
    seed: Count = 0

    @property
    def title(self) -> str:
        return "actual"

    def check(self) -> None:
        for key in {"name", "probability", "draws"} & self.model_fields_set:
            raise self.refuse(f"{key} belongs to a scenario: things turn out in one way only.")


@dataclass(frozen=True)
class Future:
    """One scenario, or one draw of it."""

    name: str
    probability: float
    profiles: Profiles
    scenario: Scenario
    seed: tuple[int, ...]

    def factors(self, factor: Any, item: str) -> RealArray:
        """Each item has its own stream, so adding a device or a scenario changes no other's draws."""
        if not isinstance(factor, tuple):
            return np.full(self.profiles.periods, 1.0 if factor is None else factor)
        stream = np.random.default_rng([*self.seed, zlib.crc32(item.encode())])
        return factor[0] + (factor[1] - factor[0]) * stream.random(self.profiles.periods)

    def demand(self, demand: Demand, names: Sequence[str]) -> Demand:
        """`names` are those of the load branches. Generation that nobody schedules is no load."""
        own = self.scenario
        if own.load_p is None and own.load_q is None:
            return demand
        drawn = isinstance(own.load_p, tuple) or isinstance(own.load_q, tuple)
        rows: dict[tuple[int, str | None], int] = {}
        items = [(name if drawn else "") if _is_load(name) else None for name in names]
        numbers = [rows.setdefault(key, len(rows)) for key in zip(demand.rows.tolist(), items, strict=True)]
        multipliers = demand.multipliers[[row for row, _ in rows]]
        for k, (_, item) in enumerate(rows):
            if item is not None:
                p = self.factors(own.load_p, f"p {item}")
                q = p if own.load_q is None else self.factors(own.load_q, f"q {item}")
                multipliers[k] = p * multipliers[k].real + 1j * q * multipliers[k].imag
        return Demand(demand.power_pu, np.array(numbers, dtype=int), multipliers)

    def weather(self, placed: Sequence[Placed]) -> tuple[Profiles, list[Placed]]:
        """The devices, each renewable one with a column of its own."""
        if self.scenario.renewables is None:
            return self.profiles, list(placed)
        columns = {}
        changed = []
        for unit in placed:
            if isinstance(device := unit.device, Renewable) and device.available is not None:
                share = self.profiles.series(device.available, f"{device.title}, available", "share")
                name = f"available for {device.name} in this scenario"
                columns[name] = Column(share * self.factors(self.scenario.renewables, f"weather {device.name}"))
                unit = replace(unit, device=device.replace(available=name))
            changed.append(unit)
        if not columns:
            raise self.scenario.refuse("renewables scales PV systems and wind turbines, and the study has none.")
        return self.profiles.with_columns(columns), changed


def futures_of(
    scenarios: Sequence[Scenario], stochastic: Stochastic | None, profiles: Profiles, read: Callable[[Any], Profiles]
) -> list[Future]:
    """`read` reads a scenario's own profiles as the study's were read."""
    if sum(scenario.draws for scenario in scenarios) > _MOST_SCENARIOS:
        raise InputError(f"scenario: with their draws, there are more than {_MOST_SCENARIOS}. Use fewer.")
    if stochastic is not None and not scenarios:
        raise stochastic.refuse("it weighs scenarios, and the study has none. Add some under scenario.")
    futures = []
    seed = (stochastic or Stochastic()).seed
    for scenario, probability in zip(scenarios, _probabilities(scenarios), strict=True):
        own = _own_profiles(scenario, profiles, read)
        for draw in range(1, scenario.draws + 1):
            name = scenario.name if scenario.draws == 1 else f"{scenario.name}_{draw}"
            stream = (seed, zlib.crc32(scenario.name.encode()), draw)
            futures.append(_scaled(Future(name, probability / scenario.draws, own, scenario, stream)))
    names = [future.name.lower() for future in futures]
    for future in futures:
        if names.count(future.name.lower()) > 1:
            raise InputError(f'scenario: two of them are named "{future.name}".')
    return futures


def _is_load(name: str) -> bool:
    return name.partition(".")[0].endswith(("load", "motor"))


def _probabilities(scenarios: Sequence[Scenario]) -> list[float]:
    given = math.fsum(scenario.probability or 0.0 for scenario in scenarios)
    without = [scenario for scenario in scenarios if scenario.probability is None]
    if without and given > 1 - 1e-9:
        raise without[0].refuse(f"the other scenarios' probabilities add up to {given:g}, which leaves it none.")
    if scenarios and not without and abs(given - 1) > 1.0001e-3:  # three times 0.333 will do
        raise InputError(f"scenario: the probabilities add up to {given:g}, not 1.")
    return [(own.probability or (1 - given) / len(without)) / (1.0 if without else given) for own in scenarios]


def _own_profiles(scenario: Scenario, profiles: Profiles, read: Callable[[Any], Profiles]) -> Profiles:
    available = dict(profiles.columns)
    columns = {}
    if scenario.profiles is not None:
        try:
            own = read(scenario.profiles)
        except InputError as error:
            raise scenario.refuse(str(error)) from None
        shifted = own.times is not None and profiles.times is not None and own.times[0] != profiles.times[0]
        if own.periods != profiles.periods or shifted:
            raise scenario.refuse(
                f"its profiles have {own.periods} periods from {own.label(0)}, but the study has {profiles.periods} "
                f"from {profiles.label(0)}."
            )
        available |= own.columns
        used = {find_column(name, available, f"{scenario.title}, columns") for name in scenario.columns.values()}
        for name in own.columns:
            if name not in used or name in profiles.columns:
                columns[find_column(name, profiles.columns, f"{scenario.title}, profiles")] = own.columns[name]
    owner = f"{scenario.title}, columns"
    for name, other in scenario.columns.items():
        columns[find_column(name, profiles.columns, owner)] = available[find_column(other, available, owner)]
    return profiles.with_columns(columns)


def _scaled(future: Future) -> Future:
    columns = {}
    for name, factor in future.scenario.scale.items():
        key = find_column(name, future.profiles.columns, f"{future.scenario.title}, scale")
        column = future.profiles.columns[key]
        columns[key] = replace(column, values=column.values * future.factors(factor, f"column {key}"))
    return replace(future, profiles=future.profiles.with_columns(columns))
