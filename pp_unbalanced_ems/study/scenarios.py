"""A study's scenarios: its profiles, loads and weather as they may turn out."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, WrapValidator

from ..devices.placement import Placed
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

    name: Name = Field(description="Unique among the scenarios.")
    probability: PositiveShare | None = Field(
        default=None, description="From 0 to 1; by default an equal share of what the others leave."
    )
    profiles: Any = Field(
        default=None, description="Profiles whose columns take the place of the study's of the same name."
    )
    columns: dict[Name, Name] = Field(
        default_factory=dict, description="For a column of the study's, the one to use in its place."
    )
    scale: dict[Name, Factor] = Field(
        default_factory=dict, description="For a column, a factor or a range to draw it from."
    )
    load_p: Factor | None = Field(
        default=None, description="A factor on each load's active power, or a range to draw it from."
    )
    load_q: Factor | None = Field(
        default=None, description="The same for its reactive power; by default that of its active power."
    )
    renewables: Factor | None = Field(
        default=None, description="The same for what the weather gives each PV system and wind turbine."
    )
    draws: Annotated[Count, Field(ge=1)] = Field(
        default=1, description="So many scenarios are drawn from the ranges, and share the probability."
    )

    def check(self) -> None:
        factors = (self.load_p, self.load_q, self.renewables, *self.scale.values())
        if self.draws > 1 and not any(isinstance(factor, tuple) for factor in factors):
            raise self.refuse("draws needs a range to draw from, such as load_p = [0.8, 1.2].")


class Actual(Scenario):
    """How the profiles turn out in a closed loop. It has a scenario's keys, and a `seed` for the ranges."""

    name: Name = Field(default="actual", description="Not to be given.")
    seed: Count = Field(default=0, description="Of the draws from the ranges.")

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
        scenario = self.scenario
        if scenario.load_p is None and scenario.load_q is None:
            return demand
        drawn = isinstance(scenario.load_p, tuple) or isinstance(scenario.load_q, tuple)
        rows: dict[tuple[int, str | None], int] = {}
        items = [(name if drawn else "") if _is_load(name) else None for name in names]
        numbers = [rows.setdefault(key, len(rows)) for key in zip(demand.rows.tolist(), items, strict=True)]
        multipliers = demand.multipliers[[row for row, _ in rows]]
        for k, (_, item) in enumerate(rows):
            if item is not None:
                p = self.factors(scenario.load_p, f"p {item}")
                q = p if scenario.load_q is None else self.factors(scenario.load_q, f"q {item}")
                multipliers[k] = p * multipliers[k].real + 1j * q * multipliers[k].imag
        return Demand(demand.power_pu, np.array(numbers, dtype=int), multipliers)

    def weather(self, placed: Sequence[Placed]) -> tuple[Profiles, list[Placed]]:
        """The devices, each renewable one with a column of its own."""
        if self.scenario.renewables is None:
            return self.profiles, list(placed)
        columns = {}
        changed = []
        for unit in placed:
            device = unit.device
            available = device.nameplate.available
            if available is not None:
                share = self.profiles.series(available, f"{device.title}, available", "share")
                name = f"available for {device.name} in this scenario"
                columns[name] = Column(share * self.factors(self.scenario.renewables, f"weather {device.name}"))
                unit = replace(unit, device=device.under_weather(name))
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
        its_profiles = _profiles_of(scenario, profiles, read)
        for draw in range(1, scenario.draws + 1):
            name = scenario.name if scenario.draws == 1 else f"{scenario.name}_{draw}"
            stream = (seed, zlib.crc32(scenario.name.encode()), draw)
            futures.append(_scaled(Future(name, probability / scenario.draws, its_profiles, scenario, stream)))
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
    return [
        (scenario.probability or (1 - given) / len(without)) / (1.0 if without else given) for scenario in scenarios
    ]


def _profiles_of(scenario: Scenario, profiles: Profiles, read: Callable[[Any], Profiles]) -> Profiles:
    available = dict(profiles.columns)
    columns = {}
    if scenario.profiles is not None:
        try:
            its_profiles = read(scenario.profiles)
        except InputError as error:
            raise scenario.refuse(str(error)) from None
        shifted = (
            its_profiles.times is not None and profiles.times is not None and its_profiles.times[0] != profiles.times[0]
        )
        if its_profiles.periods != profiles.periods or shifted:
            raise scenario.refuse(
                f"its profiles have {its_profiles.periods} periods from {its_profiles.label(0)}, "
                f"but the study has {profiles.periods} from {profiles.label(0)}."
            )
        available |= its_profiles.columns
        used = {find_column(name, available, f"{scenario.title}, columns") for name in scenario.columns.values()}
        for name in its_profiles.columns:
            if name not in used or name in profiles.columns:
                columns[find_column(name, profiles.columns, f"{scenario.title}, profiles")] = its_profiles.columns[name]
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
