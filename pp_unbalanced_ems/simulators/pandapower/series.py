"""Time series of the net's own columns, from ConstControls and from a DataFrame for each element."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl
from pandapower.timeseries import DFData

from ...errors import EmsWarning, InputError, some_of, suggest
from ...feeder.arrays import BoolArray, IntArray, RealArray
from .tables import PHASES, Net, flags, numbers

WARDS = ("ward", "xward")
BOUNDS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_SYMMETRIC = ("p_mw", "q_mvar", "scaling", "in_service")
_ASYMMETRIC = (*(f"p_{p}_mw" for p in PHASES), *(f"q_{p}_mvar" for p in PHASES), "scaling", "in_service")
POWER_COLUMNS = {
    **dict.fromkeys(("load", "sgen", "storage"), _SYMMETRIC),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), _ASYMMETRIC),
    "motor": ("pn_mech_mw", "loading_percent", "scaling", "in_service"),
    **dict.fromkeys(WARDS, ("ps_mw", "qs_mvar")),
    "gen": ("p_mw", "vm_pu", "scaling"),
}
_VARIABLE = {
    **{table: columns if table in ("motor", *WARDS) else columns + BOUNDS for table, columns in POWER_COLUMNS.items()},
    "ext_grid": BOUNDS,
    "poly_cost": ("cp1_eur_per_mw",),
}
_TAP_CONTROLS = (DiscreteTapControl, ContinuousTapControl)


@dataclass(frozen=True)
class Values:
    """The net's columns over time."""

    net: Net
    # By table and column: the rows that vary, and their (rows, periods) values
    series: Mapping[tuple[str, str], tuple[IntArray, RealArray]] = field(default_factory=dict)
    steps: pd.Index | None = None  # the label of each period

    def __call__(self, column: str, table: str, default: float = np.nan) -> RealArray:
        """The (rows, periods) values, or (rows, 1) if none of them varies."""
        standing = numbers(self.net[table], column, default)[:, None]
        if (table, column) not in self.series:
            return standing
        rows, varying = self.series[table, column]
        values = np.repeat(standing, varying.shape[1], axis=1)
        values[rows] = varying
        return values

    def ever_in_service(self, table: str) -> BoolArray:
        return np.asarray(self("in_service", table, 0).any(axis=1))

    def varies(self, table: str, *columns: str) -> np.ndarray:
        """The rows that have a series in any of these columns."""
        rows = [self.series[table, column][0] for column in columns if (table, column) in self.series]
        return np.isin(np.arange(len(self.net[table])), np.concatenate([[], *rows]))

    def during(self, periods: slice | IntArray) -> "Values":
        series = {key: (rows, values[:, periods]) for key, (rows, values) in self.series.items()}
        return replace(self, series=series, steps=None if self.steps is None else self.steps[periods])


def split_profiles(profiles: Any) -> tuple[dict[tuple[str, str], Any], Any]:
    """Part `profiles` into the entries such as `("load", "p_mw")` or `"load.p_mw"`, and a study's named columns."""
    if isinstance(profiles, pd.DataFrame) and profiles.columns.nlevels > 1:  # as pandas.concat makes of such a dict
        keys = profiles.columns.droplevel(-1).unique()
        if all(_parts(key)[0] in _VARIABLE for key in keys):
            profiles = {key: profiles.loc[:, profiles.columns.droplevel(-1).isin([key])] for key in keys}
            profiles = {
                key: frame.set_axis(frame.columns.get_level_values(-1), axis=1) for key, frame in profiles.items()
            }
    if not isinstance(profiles, Mapping):
        return {}, profiles
    by_element: dict[Any, Any] = {}
    others = {}
    for key, value in profiles.items():
        parts = _parts(key)
        is_frame = isinstance(value, pd.DataFrame | DFData)
        if isinstance(key, tuple) or (len(parts) > 1 and (is_frame or parts[1] in _VARIABLE.get(parts[0], ()))):
            by_element[parts] = value
        elif isinstance(value, Mapping) and key in _VARIABLE:
            by_element.update({(key, column): frame for column, frame in value.items()})
        elif is_frame and key in _VARIABLE:
            raise InputError(f'profiles["{key}"] does not say what varies. Write, say, "{key}.{_VARIABLE[key][0]}".')
        else:
            others[key] = value
    return by_element, others or None


def _parts(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else tuple(str(key).split("."))


def _as_frame(net: Net, key: tuple[str, str], given: Any) -> Any:
    """A `DFData`, a Series that is named for its element, or an array with a column for each row of the table."""
    if isinstance(given, DFData):
        return given.df
    if isinstance(given, pd.Series) and given.name is not None:
        return given.to_frame()
    if isinstance(given, np.ndarray) and key[0] in _VARIABLE and given.shape[1:] == (len(net[key[0]]),):
        return pd.DataFrame(given, columns=net[key[0]].index)
    return given


def read_series(net: Net, copy: Net, given: Mapping[tuple[str, str], Any]) -> Values:
    """The series of `net`'s controllers and the `given` ones, which take precedence, for its `copy`."""
    frames = [*_from_controllers(net)]
    frames += [(f"profiles[{key!r}]", key, _as_frame(net, key, frame)) for key, frame in given.items()]
    steps = None
    first_owner = ""
    merged: dict[tuple[str, str], dict[int, RealArray]] = {}
    for owner, key, frame in frames:
        if isinstance(frame, pd.DataFrame) and frame.columns.empty and len(frames) > 1:
            continue  # SimBench has one for each table without rows
        rows, values = _checked(net, owner, key, frame)
        if steps is not None and len(frame) != len(steps):
            raise InputError(f"{owner} has {len(frame)} time steps, but {first_owner} has {len(steps)}.")
        timed = [isinstance(index, pd.DatetimeIndex) for index in (steps, frame.index)]
        if steps is not None and timed[0] == timed[1] and not (steps == frame.index).all():
            raise InputError(f"{owner} has other time steps than {first_owner}. Give them one index.")
        if steps is None or timed == [False, True]:
            steps = frame.index
            first_owner = owner
        merged.setdefault(key, {}).update(zip(rows.tolist(), values, strict=True))
    series = {key: (np.array(list(rows)), np.array(list(rows.values()))) for key, rows in merged.items() if rows}
    return Values(copy, series, steps)


def _from_controllers(net: Net) -> Iterator[tuple[str, tuple[str, str], pd.DataFrame]]:
    others = []
    for index, controller in net.controller.object[flags(net.controller, "in_service")].items():
        owner = f"controller {index} ({type(controller).__name__})"
        if isinstance(controller, ConstControl):
            if controller.data_source is not None:
                yield owner, (controller.element, controller.variable), _frame_of(controller, owner)
        elif type(controller) not in _TAP_CONTROLS and not getattr(controller, "runs_a_study", False):
            others.append(owner)
    if others:
        message = "the study does not run it, so what it sets stays as the net has it now."
        warnings.warn(f"{some_of(others)}: {message}", EmsWarning, stacklevel=2)


def _frame_of(controller: ConstControl, owner: str) -> pd.DataFrame:
    source = controller.data_source
    names = controller.profile_name
    elements = np.atleast_1d(controller.element_index)
    try:
        if isinstance(getattr(source, "df", None), pd.DataFrame):
            steps = source.df.index
            values = source.df.loc[:, names].to_numpy(float) * controller.scale_factor
        else:
            steps = pd.RangeIndex(source.get_time_steps_len())
            values = np.array([source.get_time_step_value(t, names, controller.scale_factor) for t in steps], float)
        values = np.broadcast_to(values.reshape(len(steps), -1), (len(steps), len(elements)))
    except (KeyError, ValueError, TypeError, AttributeError, NotImplementedError) as error:
        raise InputError(f"{owner}: its data source gives no number for each element and step: {error!r}.") from None
    return pd.DataFrame(values, steps, elements)


def _checked(net: Net, owner: str, key: tuple[str, str], frame: Any) -> tuple[IntArray, RealArray]:
    """The rows that a frame's columns name, and their (rows, periods) values."""
    if len(key) != 2 or key[0] not in _VARIABLE:
        raise InputError(f"{owner}: net.{key[0]} cannot vary within a study.{suggest(str(key[0]), _VARIABLE)}")
    table, column = key
    if column not in _VARIABLE[table]:
        raise InputError(
            f"{owner}: {table}.{column} cannot vary within a study. These can: {', '.join(_VARIABLE[table])}."
        )
    if not isinstance(frame, pd.DataFrame) or not len(frame):
        raise InputError(f"{owner} must be a DataFrame with a row for each period and a column for each {table}.")
    names = net[table].get("name", pd.Series(dtype=object)).tolist()
    lookup = {name: row for row, name in enumerate(names)}
    for name in pd.Index(names)[pd.Index(names).duplicated()]:
        lookup.pop(name, None)
    lookup = {str(name): row for name, row in lookup.items() if isinstance(name, str)}
    lookup.update({str(index): row for row, index in enumerate(net[table].index)})
    if unknown := [str(label) for label in frame.columns if str(label) not in lookup]:
        raise InputError(f"{owner}: net.{table} has no index or unique name {some_of(unknown)}.")
    rows = np.array([lookup[str(label)] for label in frame.columns], dtype=int)
    if len(set(rows)) < len(rows):
        raise InputError(f"{owner}: two of its columns name the same {table}.")
    try:
        values = frame.to_numpy(float, copy=True).T
    except (TypeError, ValueError) as error:
        raise InputError(f"{owner} must hold numbers: {error}.") from None
    if not np.isfinite(values).all():
        k, t = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"{owner}: {table} {frame.columns[k]} has no finite value at step {frame.index[t]}.")
    return rows, values
