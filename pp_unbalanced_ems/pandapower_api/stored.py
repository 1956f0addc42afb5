"""A controller's arguments as values that `pandapower.to_json` keeps, and back.

Left alone, it would turn a device into its text and a DatetimeIndex into integers.
"""

import os
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import pandas as pd
from pandapower.timeseries import DFData

from ..parameters import Parameters

_KIND = "ems_kind"
_PACKAGE = import_module(__name__.partition(".")[0])


def to_plain(value: Any) -> Any:
    if isinstance(value, DFData):
        return to_plain(value.df)
    if isinstance(value, Parameters) and getattr(_PACKAGE, type(value).__name__, None) is type(value):
        return {_KIND: "parameters", "class": type(value).__name__, "keys": to_plain(value.given())}
    if isinstance(value, pd.DataFrame | pd.Series) and isinstance(value.index, pd.DatetimeIndex):
        zone = None if value.index.tz is None else str(value.index.tz)
        times = [time.isoformat() for time in value.index]
        return {_KIND: "timed", "rows": value.reset_index(drop=True), "times": times, "zone": zone}
    if isinstance(value, Mapping):
        return {".".join(key) if isinstance(key, tuple) else key: to_plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [to_plain(entry) for entry in value]
    if isinstance(value, Parameters) or callable(value):  # the user's own code, which a file must not bring back
        return {_KIND: "lost", "class": type(value).__name__}
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def from_plain(value: Any, lost: list[str]) -> Any:
    """Appends to `lost` the classes that cannot be rebuilt."""
    if isinstance(value, list):
        return [from_plain(entry, lost) for entry in value]
    if not isinstance(value, dict):
        return value
    if _KIND not in value:
        return {key: from_plain(entry, lost) for key, entry in value.items()}
    if value[_KIND] == "timed":
        times = pd.to_datetime(value["times"], utc=value["zone"] is not None)
        return value["rows"].set_axis(times.tz_convert(value["zone"]) if value["zone"] else times)
    found = getattr(_PACKAGE, value["class"], None) if value[_KIND] == "parameters" else None
    if isinstance(found, type) and issubclass(found, Parameters):
        return found(**from_plain(value["keys"], lost))
    lost.append(value["class"])
    return None
