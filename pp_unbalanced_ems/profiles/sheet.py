"""A table as its file holds it, and how to find it among titles, units, blank rows and footers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from operator import itemgetter
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..feeder.arrays import IntArray
from .day_header import read_day_header
from .limits import check_table
from .numbers import is_missing, is_number
from .shapes import shape_of, tidy
from .stamps import is_stamp
from .units import parse_unit, unit_in
from .zones import Zone

Row = Sequence[str]
Cells = Any  # a sequence of text, an array of floats, or a DatetimeIndex

SAMPLE_ROWS = 300  # the table must begin within this many rows that are not blank
_LONGEST_LINE = 500  # characters that are kept of a name or a title line
_DATE_PARTS = r"(?=.*\bmonth\b)(?=.*\bday\b)"
_TOTAL = re.compile(
    r"\W*(?:grand )?(?:totals?|totale|totaal|sum|summe|somme|gesamt\w*|average|mean|mittel\w*|min|max|m..imum)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Sheet:
    title: str  # how messages name the file
    names: list[str]
    columns: list[Cells]
    rows: IntArray  # the number of each row in the file
    margins: list[Row] = field(default_factory=list)  # the lines above and below the table
    form: str = "table"  # what kind of file it is, for people
    decimal: str | None = None  # what the form implies where no cell shows it
    layout: str = ""  # its name, if it is not one table under a header
    zone: Zone | None = None  # what the layout says or implies
    typical: bool = False  # whether the layout is that of a typical year
    # Where the cells of a column stand in the file, if it was put together from other rows or columns.
    cell_rows: dict[str, IntArray] = field(default_factory=dict)
    cell_columns: dict[str, np.ndarray] = field(default_factory=dict)

    def where(self, position: int, name: str) -> str:
        row = self.cell_rows.get(name, self.rows)[position]
        column = self.cell_columns[name][position] if name in self.cell_columns else name
        return f'{self.title}, row {row}, column "{column}"'

    def take(self, positions: IntArray) -> "Sheet":
        columns = [[cells[i] for i in positions] if is_text(cells) else cells[positions] for cells in self.columns]
        return replace(
            self,
            columns=columns,
            rows=self.rows[positions],
            cell_rows={name: rows[positions] for name, rows in self.cell_rows.items()},
            cell_columns={name: headers[positions] for name, headers in self.cell_columns.items()},
        )


def sheet_of(title: str, names: list[str], body: list[Row], positions: list[int]) -> Sheet:
    """The table of rows whose layout is known. `positions` are theirs in the file, from 0."""
    check_table(title, len(body), len(names))
    columns = [[row[at] if at < len(row) else "" for row in body] for at in range(len(names))]
    return Sheet(title, names, list(columns), np.array(positions) + 1)


def is_text(cells: Cells) -> bool:
    return not isinstance(cells, np.ndarray | pd.Index)


def kind_of(cell: str) -> str:
    """The letter "t" for a time, "n" for a number, "-" for no value and "x" for other text."""
    shape = shape_of(cell)
    return "n" if is_number(shape) else "t" if is_stamp(shape) else "-" if is_missing(shape) else "x"


def kinds_of(row: Row) -> str:
    """The kind of each cell; none for a comment or a line such as "Latitude:, 45"."""
    if not row or row[0].rstrip().endswith(":") or _is_comment(row):
        return ""
    return "".join(map(kind_of, row)).rstrip("-")


def count_values(kinds: str) -> int:
    return kinds.count("n") + kinds.count("t")


def _is_comment(row: Row) -> bool:
    return row[0].startswith(("#", "```")) and not is_missing(row[0])


def find_table(title: str, rows: list[Row]) -> Sheet:
    filled = [number for number, row in enumerate(rows) if row and (row[0].strip() or "".join(row).strip())]
    if not filled:
        raise InputError(f"{title}: the file is empty.")
    sample = [kinds_of(rows[number]) for number in filled[:SAMPLE_ROWS]]
    top = _rows_to_day_header([rows[number] for number in filled[:SAMPLE_ROWS]], sample)
    counts = Counter(sample[top:])
    usual = max(counts, key=lambda kinds: (counts[kinds] * count_values(kinds), count_values(kinds)))
    if not count_values(usual):
        raise InputError(f"{title}: no rows of numbers were found. A profile has a header and a row for each period.")

    first = sample.index(usual, top)
    while first > top and _is_data(rows[filled[first - 1]], usual, at_top=first == 1):
        first -= 1
    if first and not sample[first] and re.match(_DATE_PARTS, " ".join(rows[filled[first - 1]]), re.IGNORECASE):
        first += 1  # dashes for "no unit", since a row of data would have its date
    last = len(filled) - 1
    while last > first and _is_footer(rows[filled[last]], usual, filled[last] - filled[last - 1] > 1):
        last -= 1
    above = [rows[number] for number in filled[:first]]
    names, header_rows = _read_header(above, usual)
    header = above[len(above) - header_rows :]
    kept: Sequence[int] = filled[first : last + 1]
    if usual == "n" and len(names) < 2:
        # In a lone column an empty row cannot be told from a missing value, and to skip it would shift the rest.
        kept = range(filled[first - 1] + 1 if first else filled[0], filled[last] + 1)
    kept = [
        number
        for number in kept
        if not (row := rows[number]) or (row not in header and not (row[0][:1] in "#`" and _is_comment(row)))
    ]

    body = [rows[number] for number in kept]
    if usual.startswith("tn") and names and (dated := _date_the_blocks(above, body)):
        kept = [kept[at] for at in dated]
        body = list(dated.values())
        names = ["date", *names]
    width = max(len(names), max(map(len, body)))
    check_table(title, len(body), width)
    body = [row if len(row) == width else (*row, *[""] * (width - len(row))) for row in body]
    columns: list[Cells] = [list(map(itemgetter(position), body)) for position in range(width)]
    for position in range(len(names), len(columns)) if names else ():
        stray = next((i for i, cell in enumerate(columns[position]) if cell.strip()), None)
        if stray is not None:
            raise InputError(
                f"{title}, row {kept[stray] + 1}, column {position + 1}: the row has more cells than the header has "
                "names. Name every column, and put quotes around numbers that hold the separator."
            )
    named = [
        (name or (_plain_name(title, usual, position) if not names else f"column {position + 1}"), cells)
        for position, (name, cells) in enumerate(zip_longest(names, columns, fillvalue=""))
        if name or "".join(cells).strip()
    ]
    outside = [*above[: len(above) - header_rows], *(rows[number] for number in filled[last + 1 :])]
    margins: list[Row] = [[" ".join(cell[:_LONGEST_LINE].split()) for cell in row] for row in outside]
    return Sheet(title, [name for name, _ in named], [cells for _, cells in named], np.array(kept) + 1, margins)


def _rows_to_day_header(rows: list[Row], kinds: list[str]) -> int:
    """How many rows there are down to a header of times or numbered hours, which looks like data. 0 without one."""
    for position, row in enumerate(rows[:-1]):
        if kinds[position] == kinds[position + 1]:
            if count_values(kinds[position]) > 3:
                break
        elif count_values(kinds[position]) > 3:
            header = read_day_header([cell.strip() for cell in row])
            if header and "t" not in kinds[position][: header.positions[0]]:
                return position + 1
    return 0


def _date_the_blocks(above: list[Row], body: list[Row]) -> dict[int, Row]:
    """Where each day's rows stand under a line with its date: those rows by position, each led by its date."""

    def is_date(row: Row) -> bool:
        return bool(row) and ":" not in row[0] and kinds_of(row) == "t" and not "".join(row[1:]).strip()

    date = next((row[0] for row in reversed(above) if is_date(row)), None)
    if date is None or not re.match(r" *\d\d?:", body[0][0]):
        return {}
    dated: dict[int, Row] = {}
    for position, row in enumerate(body):
        if is_date(row):
            date = row[0]
        else:
            dated[position] = (date, *row)
    return dated if len(dated) < len(body) else {}


def _plain_name(title: str, usual: str, position: int) -> str:
    """Without a header, the only column of numbers is named after its file."""
    alone = usual.count("n") == 1 and usual.index("n") == position
    return PurePath(title).stem if alone else f"column {position + 1}"


def _is_data(row: Row, usual: str, at_top: bool) -> bool:
    """Whether a row just above the first ordinary one belongs to the data, though some cell of it is bad."""
    kinds = kinds_of(row).ljust(len(usual), "-")
    found = [kind for kind, expected in zip(kinds, usual, strict=False) if expected in "nt"]
    if "t" in usual:
        time = usual.index("t")
        broken_time = time < len(row) and row[time].strip()[:1].isdigit()
        return kinds[time] == "t" or ("n" in found and (broken_time or (kinds[time] == "-" and not at_top)))
    if "x" in found:
        return "n" in found and not at_top  # a header may name columns by number
    return not row[0].rstrip().endswith(":") and not _is_comment(row)


def _is_footer(row: Row, usual: str, after_blank: bool) -> bool:
    kinds = kinds_of(row)
    if "t" in usual:
        time = usual.index("t")
        cell = row[time] if time < len(row) else ""
        if is_missing(cell) and "n" in kinds:
            return after_blank or any(_TOTAL.match(other) for other in row)
        return kind_of(cell) != "t" and not (cell.strip()[:1].isdigit() and ("n" in kinds or len(cell) < 20))
    if any(_TOTAL.match(cell) for cell in row) or _is_comment(row) or row[0].rstrip().endswith(":"):
        return True
    return "x" in kinds and "n" not in kinds and (len(usual) > 1 or after_blank or " " in row[0].strip())


def _is_only_a_unit(cell: str) -> bool:
    unit = parse_unit(cell)
    is_a_name = unit is not None and unit.kind == "other" and " " in cell and unit_in(cell) is not None
    return (unit is not None and not is_a_name) or cell[0] in "[("


def _read_header(above: list[Row], usual: str) -> tuple[list[str], int]:
    """The names of the columns, with their units, and how many rows they take."""
    if not above:
        return [], 0
    lines = [[" ".join(tidy(cell[:_LONGEST_LINE]).split()) for cell in row] for row in above[-2:]]
    lines[-1][0] = lines[-1][0].lstrip("# ")
    names = lines[-1]
    if len(lines) == 1:
        return names, 1
    upper = lines[0]
    if usual[0] == "t" and upper[0] and not names[0] and len(upper) == len(names) and all(upper):
        names = [unit.text if (unit := unit_in(cell)) else cell for cell in names]  # under "Solar": "Power (MW)"
    numeric = [position for position, kind in enumerate(usual) if kind == "n"]
    lower_cells = [names[position] for position in numeric if position < len(names) and names[position]]
    upper_is_names = not count_values(kinds_of(upper)) or read_day_header(upper) is not None
    names_all = upper_is_names and all(position < len(upper) and upper[position] for position in numeric)
    units = sum(map(_is_only_a_unit, lower_cells))
    if names_all and 2 * units >= len(lower_cells) and (len(usual) > 1 or units) and not upper[0].endswith(":"):
        return [
            f"{name} [{unit.strip('[]()')}]" if name and unit.strip("-") and unit_in(name) is None else name or unit
            for name, unit in zip_longest(upper, names, fillvalue="")
        ], 2
    upper_cells = [upper[position] for position in numeric if position < len(upper) and upper[position]]
    # "Unit, kWh" speaks of every column, not only of the one under it.
    is_entry = bool(upper[0]) and sum(map(bool, upper)) == 2 and parse_unit(upper[0]) is None
    if upper_cells and all(map(parse_unit, upper_cells)) and not units and not is_entry:
        return [
            f"{name} [{unit.strip('[]()')}]" if at in numeric and unit.strip("-") and unit_in(name) is None else name
            for at, (name, unit) in enumerate(zip_longest(names, upper[: len(names)], fillvalue=""))
        ], 2
    repeated = {name for name, count in Counter(names).items() if name and count > 1}
    if repeated and len(upper) > 1:
        group = ""
        grouped = []
        for over, name in zip_longest(upper[: len(names)], names, fillvalue=""):
            group = over or group
            grouped.append(f"{group} {name}".strip() if name in repeated else name)
        if len(set(grouped) - {""}) == sum(map(bool, grouped)):  # else the line above is no row of groups
            return grouped, 2
    return lines[-1], 1
