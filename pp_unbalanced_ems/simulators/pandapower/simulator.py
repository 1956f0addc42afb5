"""A pandapower net as a `Simulator`."""

import copy
import json
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...devices.placement import Placed
from ...errors import EmsWarning, InputError, SolveError, some_of
from ...feeder.arrays import ComplexArray, IntArray, RealArray
from ...feeder.islands import Islanding
from ...feeder.loads import Demand
from ...feeder.powerflow import PowerFlow
from ...profiles.table import Column, Profiles
from ..base import NativeState, Simulator
from ..finding import find_network
from ..schedule import Schedule
from .buses import Buses
from .changes import Changes
from .checks import unbalanced
from .islands import branch_of_switch, check_islands
from .loads import SCALED, FixedElements
from .native import Native
from .powers import controllable
from .reading import Reading
from .record import COMPANIONS, OWNER
from .series import WARDS, Values
from .tables import open_net, snapshot, texts, warn
from .units import running_gens
from .writing import apply_changes, changes_for

_PERIODS_AT_ONCE = 96  # bounds the memory of a long replay


class Pandapower(Simulator):
    """`network` is a net or the path of its JSON file.

    `element_profiles` maps a table and a column, such as `("load", "p_mw")`, to a DataFrame with a row for each period
    and a column for each element. They add to the series of the net's ConstControls.
    """

    def __init__(self, network: Any, element_profiles: Mapping[tuple[str, str], Any] | None = None) -> None:
        self.reading = reading = Reading(open_net(network), element_profiles or {})
        self.name = "pandapower runpp_3ph" if reading.three_phase else "pandapower runpp"
        self.feeder = reading.feeder
        self.controls = reading.tap_controls.controls
        self.control_notes = reading.tap_controls.notes  # worth a warning if the study lets the controls act
        self.units = reading.units.placed
        self.defaults = reading.units.defaults
        self.coordinates = _coordinates(reading.net.bus)
        self.frequency_hz = float(reading.net.f_hz)
        self.balanced = not reading.three_phase

    def find_bus(self, name: str) -> str:
        """Of buses that switches fuse, one stands for all."""
        buses = self.reading.buses
        position = self._position(name)
        return name if position is None else buses.names[buses.hub[position]]

    def shown_bus(self, name: str) -> str | None:
        position = self._position(name)
        return None if position is None else self.reading.buses.names[position]

    def check_devices(self, devices: Sequence[Placed]) -> None:
        reading = self.reading
        for placed in devices:
            if placed.pairs.max() >= 3 * len(reading.net.bus) and placed.element not in reading.units.inner:
                raise placed.device.refuse(f'bus "{placed.device.bus}" is inside an xward. Use the nodes 1, 2 and 3.')
        if reading.obstacle is not None:
            for placed in devices:
                if len(placed.pairs) != 3 or placed.device.phase_power == "free":
                    raise unbalanced(placed.device.title, reading.obstacle)
        owners = texts(reading.standing[COMPANIONS], OWNER)
        fixed_rows = [
            f"{table}.{index}" for table, rows in reading.fixed.rows.items() for index in reading.net[table].index[rows]
        ]
        known = ["", *fixed_rows, *(placed.element or placed.device.name for placed in devices)]
        reason = "it is the setpoint of a device that this study does not have. It is left out, and apply removes it."
        warn(reading.standing, COMPANIONS, ~np.isin(owners, known), reason)

    def with_banks(self, names: Collection[str]) -> "Pandapower":
        other = copy.copy(self)
        other.reading = self.reading.with_banks(names)
        other.feeder = other.reading.feeder
        return other

    def branch_opened_by(self, name: str) -> str:
        return branch_of_switch(self.reading.net, name)

    def check_islands(self, islanding: Islanding) -> None:
        check_islands(self.reading, islanding)

    def clock(self) -> pd.DataFrame | None:
        steps = self.reading.values.steps
        return pd.DataFrame({"net": 1.0}, steps) if isinstance(steps, pd.DatetimeIndex) else None

    def profiles(self, given: Profiles | None, step_minutes: float | None) -> Profiles:
        steps = self.reading.values.steps
        if given is None:
            given = _periods_of_series(steps, step_minutes)
        chosen = self._steps_of(given)
        return given.with_columns({name: Column(values[chosen]) for name, values in self.reading.units.columns.items()})

    def demand(self, profiles: Profiles, scale: RealArray | None, profiles_given: bool) -> Demand:
        reading = self.reading
        if scale is not None:
            for table in (*SCALED, *WARDS):
                exempt = (controllable(reading.net, table) | (table in WARDS)) & reading.buses.energised(table)
                warn(reading.net, table, exempt, "loads.scale does not act on a controllable load or a ward.")
        return reading.fixed.demand(self._values_over(profiles), profiles.periods, scale, reading.standing_scale)

    def power_flows(self) -> tuple[ComplexArray, ComplexArray]:
        reading = self.reading
        net = snapshot(self.reading.standing)
        values = Values(reading.standing)
        buses = Buses(reading.standing)
        everything = FixedElements(values, buses, reading.shares, with_controllable=True)
        feeder = reading.feeder_with(everything)
        demand = everything.loads.power_pu[:, None]
        if running_gens(buses).any() or len(buses.inner):
            voltages = reading.held_flows(values, feeder, demand, units=False)[0]
        else:
            no_injections = np.zeros((0, 1), dtype=complex)
            voltages = PowerFlow(feeder).solve(demand, no_injections, feeder.initial_settings[:, None]).voltages
        if np.isnan(voltages).any():
            raise SolveError("The power flow of the net as it stands has no solution.")

        changes = Changes(values, reading.three_phase, 1)
        for table, rows in everything.rows.items():
            if len(rows):
                changes.draw(table, rows, *[changes.standing_mva(table, rows)] * 2)
        changes.prepare(net)
        changes.write(net, 0)
        return voltages[:, 0], Native(reading, net).solve("on the net as it stands", voltages[:, 0])

    def replay(self, schedule: Schedule, periods: range) -> Iterator[NativeState]:
        values = self._values_over(schedule.profiles)
        for first in range(0, len(periods), _PERIODS_AT_ONCE):
            part = periods[first : first + _PERIODS_AT_ONCE]
            net = snapshot(self.reading.net)
            changes = changes_for(self.reading, values, schedule, slice(part.start, part.stop, part.step))
            changes.prepare(net)
            native = Native(self.reading, net, schedule.local_controls)
            for k, period in enumerate(part):
                changed = changes.differing(k) if k else None
                changes.write(net, k, changed)
                voltages = native.solve_period(schedule, period, changed or ())
                yield native.state(voltages, schedule.devices, period, schedule.islanding.opened_at(period))

    def apply(self, target: Any, schedule: Schedule, period: int) -> Any:
        """A path is loaded, and its file stays as it is."""
        target = find_network(target)[0] if isinstance(target, str) else target
        values = self._values_over(schedule.profiles)
        return apply_changes(
            self.reading, changes_for(self.reading, values, schedule, slice(period, period + 1)), target
        )

    def apply_step(self, net: Any, schedule: Schedule, period: int) -> None:
        """Write a schedule that begins at `period` of its profiles, and only its first period."""
        values = self._values_over(schedule.profiles).during(slice(period, None))
        apply_changes(self.reading, changes_for(self.reading, values, schedule, slice(1)), net)

    def _position(self, name: str) -> int | None:
        """An index goes before a name."""
        found = self._bus_positions.get(name, [])
        if len(found) > 1:
            indices = some_of(self.reading.buses.names[position] for position in found)
            raise InputError(f'The buses {indices} are all named "{name}". Use the index.')
        return found[0] if found else None

    @cached_property
    def _bus_positions(self) -> dict[str, list[int]]:
        by_name: dict[str, list[int]] = {}
        for position, name in enumerate(texts(self.reading.net.bus, "name").tolist()):
            by_name.setdefault(name, []).append(position)
        return by_name | {index: [position] for position, index in enumerate(self.reading.buses.names)}

    def _values_over(self, profiles: Profiles) -> Values:
        return self.reading.values.during(self._steps_of(profiles))

    def _steps_of(self, profiles: Profiles) -> IntArray | slice:
        """The step of the net's series for each period: by time where both have times, otherwise one for one."""
        steps = self.reading.values.steps
        if steps is None:
            return slice(None)
        if isinstance(steps, pd.DatetimeIndex) and profiles.times is not None:
            if (steps.tz is None) != (profiles.times.tz is None):
                raise InputError("Give both the elements' profiles and the study's a time zone, or neither.")
            step = _step_minutes_of(steps) or profiles.step_minutes
            times = profiles.times
            if step < profiles.step_minutes:
                raise InputError(
                    f"The elements' profiles have steps of {step:g} minutes, but the study has periods of "
                    f"{profiles.step_minutes:g}. Resample them, or shorten step_minutes."
                )
            found = steps.get_indexer(times, method="pad", tolerance=pd.Timedelta(minutes=step) - pd.Timedelta(1))
            if (found < 0).any():
                raise InputError(
                    f"The elements' profiles have no value for {profiles.label(int(np.argmax(found < 0)))}."
                )
            return found
        if profiles.within is not None and len(steps) == profiles.within[1]:
            return slice(profiles.within[0], profiles.within[0] + profiles.periods)
        if len(steps) != profiles.periods:
            raise InputError(
                f"The elements' profiles have {len(steps)} time steps, but the study has {profiles.periods} periods. "
                "Give them the same number, or give both a DatetimeIndex."
            )
        return slice(None)


def _step_minutes_of(steps: pd.DatetimeIndex) -> float | None:
    minutes = set(((steps[1:] - steps[:-1]) / pd.Timedelta(minutes=1)).tolist())
    if len(minutes) > 1 or min(minutes, default=1) <= 0:
        raise InputError("The times of the elements' profiles must rise in equal steps. Resample them.")
    return minutes.pop() if minutes else None


def _periods_of_series(steps: pd.Index | None, step_minutes: float | None) -> Profiles:
    """The periods of a study whose only time series are the net's."""
    if steps is None:
        return Profiles(1, step_minutes or 60)
    if not isinstance(steps, pd.DatetimeIndex):
        if step_minutes is None and len(steps) not in (1, 24):
            message = f"The {len(steps)} steps of the elements' profiles are taken as hours. Set step_minutes to say."
            warnings.warn(message, EmsWarning, stacklevel=2)
        return Profiles(len(steps), step_minutes or 60)
    series_minutes = _step_minutes_of(steps) or step_minutes or 60
    step = step_minutes or series_minutes
    times = pd.date_range(
        steps[0], periods=max(int(len(steps) * series_minutes / step), 1), freq=pd.Timedelta(minutes=step)
    )
    return Profiles(len(times), step, times=times)


def _coordinates(bus: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """From the GeoJSON points in `net.bus.geo`."""
    points = {}
    for index, geo in bus.get("geo", pd.Series(dtype=object)).items():
        try:
            x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
            points[str(index)] = (float(x), float(y))
        except (TypeError, ValueError, KeyError):
            continue  # a bus without a usable point is placed by the plot
    return points
