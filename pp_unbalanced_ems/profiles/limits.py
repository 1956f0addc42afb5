"""How large profiles may be. Each limit is checked before the memory that it guards is taken."""

from ..errors import InputError

MOST_BYTES = 250_000_000  # of a file, and of what a workbook or a Parquet file unpacks to
MOST_ROWS = 2_000_000
MOST_COLUMNS = 10_000
MOST_CELLS = 20_000_000
MOST_PERIODS = 600_000  # a leap year of minutes has 527,040
MOST_ALIGNED_VALUES = 50_000_000  # periods times columns


def check_bytes(title: str, size: int, verb: str = "holds") -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{title}: the file {verb} {size / 1e6:,.0f} MB; the limit is {MOST_BYTES / 1e6:,.0f} MB. "
            "Keep only the rows and columns that the study needs."
        )


def check_table(title: str, rows: int, columns: int, cells: int | None = None) -> None:
    cells = rows * columns if cells is None else cells
    for count, most, what in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (cells, MOST_CELLS, "cells"),
    ):
        if count > most:
            raise InputError(
                f"{title}: the table has {count:,} {what}; the limit is {most:,}. "
                "Keep only the rows and columns that the study needs."
            )


def check_periods(periods: int, columns: int) -> None:
    most = min(MOST_PERIODS, MOST_ALIGNED_VALUES // max(columns, 1))
    if periods > most:
        raise InputError(
            f"profiles: the study would have {periods:,} periods; the limit with {columns:,} columns is {most:,}. "
            "Choose a nearer start and end, or a longer step_minutes."
        )
