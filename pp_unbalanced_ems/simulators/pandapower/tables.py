"""Access to a net's tables, and the wording that names their rows."""

import copy
import warnings
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandapower as pp
import pandas as pd

from ...errors import EmsWarning, InputError, some_of
from ...feeder.arrays import BoolArray, ComplexArray, IntArray, RealArray

Net: TypeAlias = Any  # a pandapowerNet

BASE_MVA = 3.0  # the feeder's base of one conductor, over three phases
PHASES = "abc"
_CACHES = ("_ppc", "_ppc0", "_ppc1", "_ppc2", "_is_elements", "_is_elements_final", "output_writer")


def open_net(source: Any) -> Net:
    """The net itself, or the one in a JSON file."""
    if isinstance(source, pp.pandapowerNet):
        return source
    if not isinstance(source, str | Path):
        raise InputError(f"Expected a pandapower net or the path of its JSON file, not a {type(source).__name__}.")
    if not Path(source).is_file():
        raise InputError(f'The network file "{source}" does not exist.')
    advice = f'"{source}" is not a pandapower net as pandapower.to_json writes it'
    try:
        net = pp.from_json(str(source))
    except Exception as error:  # its decoder raises whatever the file's content provokes
        raise InputError(f"{advice}: {error}") from error
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{advice}.")
    return net


def snapshot(net: Net) -> Net:
    """A copy without results and controllers, which can be large and need not be picklable."""
    copied = copy.copy(net)
    for key, value in net.items():
        if key in _CACHES or key.startswith("res_ems"):
            del copied[key]
        elif key == "std_types" or key.startswith("_empty_res"):
            continue  # no power flow changes these
        elif isinstance(value, pd.DataFrame):
            copied[key] = (value.iloc[:0] if key == "controller" or key.startswith("res_") else value).copy()
        else:
            copied[key] = copy.deepcopy(value)
    copied.update(dict.fromkeys(_CACHES[:5]))
    return copied


def numbers(frame: pd.DataFrame, column: str, default: float = np.nan) -> RealArray:
    """A column as floats, with `default` where it or an entry is missing."""
    if column not in frame:
        return np.full(len(frame), default)
    try:
        values = frame[column].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f'The column "{column}" of the net must hold numbers: {error}.') from None
    return np.where(np.isnan(values), default, values)


def complexes(real: Any, imaginary: Any) -> ComplexArray:
    return np.asarray(real + 1j * imaginary)


def phasors(size: Any, radians: Any) -> ComplexArray:
    return np.asarray(size * np.exp(1j * radians))


def flags(frame: pd.DataFrame, column: str, default: bool = False) -> BoolArray:
    return numbers(frame, column, default) != 0


def texts(frame: pd.DataFrame, column: str) -> np.ndarray:
    """A column as strings, empty where it or an entry is missing."""
    values = frame[column].tolist() if column in frame else [""] * len(frame)
    return np.array([value if isinstance(value, str) else "" for value in values], dtype=str)


def positions(net: Net, table: str, column: str, target: str = "bus", rows: Any = slice(None)) -> IntArray:
    """Where the entries of a column of indices stand in the table that they refer to."""
    found = net[target].index.get_indexer(net[table][column].to_numpy()[rows])
    lost = np.arange(len(net[table]))[rows][found < 0]
    refuse(net, table, lost, f"{column} is not in net.{target}. Correct it, or drop the row.")
    return found


def named(net: Net, table: str, rows: Any) -> str:
    """Some rows, by mask or position, as messages show them: `load 3 ("Bakery"), load 7`."""
    frame = net[table].iloc[rows]
    return some_of(
        f'{table} {index} ("{name}")' if name else f"{table} {index}"
        for index, name in zip(frame.index, texts(frame, "name"), strict=True)
    )


def any_row(rows: Any) -> bool:
    rows = np.asarray(rows)
    return bool(rows.any() if rows.dtype == bool else rows.size)


def refuse(net: Net, table: str, rows: Any, reason: str) -> None:
    """Raise if there are any such rows."""
    if any_row(rows):
        raise InputError(f"{named(net, table, rows)}: {reason}")


def warn(net: Net, table: str, rows: Any, reason: str) -> None:
    """Warn if there are any such rows."""
    if any_row(rows):
        warnings.warn(f"{named(net, table, rows)}: {reason}", EmsWarning, stacklevel=2)
