"""Tables whose cells have types: DataFrames and Parquet files."""

import datetime
import io
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .limits import check_bytes, check_table
from .numbers import Stored
from .sheet import Cells, Sheet, is_text


def cell_text(cell: Any) -> str:
    """A typed cell as text that reads back as the same value."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float | int | np.number | np.bool_) or hasattr(cell, "as_integer_ratio"):
        return Stored(repr(float(cell)).removesuffix(".0"))
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    return str(cell)


def read_frame(title: str, frame: pd.DataFrame) -> Sheet:
    """Rows are numbered by position, from 0."""
    check_table(title, *frame.shape)
    if frame.empty:
        raise InputError(f"{title}: the table is empty.")
    names = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns]
    columns = [_cells(frame.iloc[:, position]) for position in range(len(names))]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if isinstance(index, pd.TimedeltaIndex):
            index = pd.Index(index / pd.Timedelta(hours=1), name="hours")
        if index.name is not None or not pd.api.types.is_numeric_dtype(index):
            names.insert(0, "index" if index.name is None or str(index.name) in names else str(index.name))
            columns.insert(0, _cells(index))
    return Sheet(title, names, columns, np.arange(len(frame)), decimal=".")


def _cells(column: pd.Series | pd.Index) -> Cells:
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "M":
        return pd.DatetimeIndex(column.tolist())
    if pd.api.types.is_datetime64_any_dtype(column):
        return pd.DatetimeIndex(column)
    if column.dtype.kind in "fiub":
        values = column.to_numpy(float, na_value=np.nan)
        return np.where(np.isfinite(values), values, np.nan)
    return [cell_text(cell) for cell in column]


def read_parquet(title: str, data: bytes) -> Sheet:
    import pyarrow
    import pyarrow.parquet

    try:
        metadata = pyarrow.parquet.read_metadata(io.BytesIO(data))
        check_table(title, metadata.num_rows, metadata.num_columns)
        groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
        check_bytes(title, sum(group.total_byte_size for group in groups), "unpacks to")
        schema = metadata.schema.to_arrow_schema()
        for column in schema:
            if pyarrow.types.is_nested(column.type):
                raise InputError(f'{title}: column "{column.name}" holds lists or records. Save the table without it.')
        # As dictionaries, a long text that every row repeats takes its memory once.
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data), read_dictionary=schema.names)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"{title}: the Parquet file is damaged ({error}). Export it again.") from None
    sheet = read_frame(title, frame)
    check_bytes(title, sum(sum(map(len, cells)) for cells in sheet.columns if is_text(cells)), "unpacks to")
    return replace(sheet, form="Parquet")
