"""New values that a closed loop is given for its profiles."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..profiles.table import Profiles
from ..profiles.units import find_column

Columns = Mapping[str, list[float | None]]  # for each period of the study; None keeps its value


@dataclass(frozen=True)
class Updates:
    forecast: Columns = field(default_factory=dict)
    actual: Columns = field(default_factory=dict)

    def since(self, period: int, profiles: Profiles, forecast: Any, actual: Any) -> "Updates":
        """With the user's values from that period on."""
        return Updates(
            _updated("forecast", self.forecast, forecast, period, profiles),
            _updated("actual", self.actual, actual, period, profiles),
        )


def with_values(profiles: Profiles, columns: Columns) -> Profiles:
    changed = {}
    for name, values in columns.items():
        column = profiles.columns[find_column(name, profiles.columns, "closed loop")]
        new = np.array(values, dtype=float)
        changed[name] = replace(column, values=np.where(np.isnan(new), column.values, new))
    return profiles.with_columns(changed)


def _updated(key: str, earlier: Columns, given: Any, period: int, profiles: Profiles) -> Columns:
    if given is None:
        return earlier
    if not isinstance(given, Mapping | pd.DataFrame | pd.Series):
        raise InputError(f'{key} must be a DataFrame or a mapping such as {{"load": [0.8, 0.9]}}.')
    columns = dict(earlier)
    for name, values in given.items():
        column = find_column(str(name), profiles.columns, key)
        try:
            new = np.atleast_1d(np.asarray(values, dtype=float))
        except (TypeError, ValueError):
            new = np.full(1, np.nan)
        if new.ndim > 1 or not np.isfinite(new).all():
            raise InputError(f'{key}: column "{name}" must be finite numbers, one for each period from this one on.')
        new = new[: profiles.periods - period]
        whole = columns.get(column, [None] * profiles.periods)
        columns[column] = [*whole[:period], *new.tolist(), *whole[period + len(new) :]]
    return columns
