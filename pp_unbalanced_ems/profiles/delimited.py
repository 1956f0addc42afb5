"""CSV and its relatives."""

import csv
import io
import re
from dataclasses import replace

from ..errors import InputError
from .encoding import decode, detect_encoding
from .layouts import read_rows
from .limits import check_table
from .sheet import SAMPLE_ROWS, Row, Sheet, count_values, kinds_of

# In the order that settles a tie: a comma or a space may also stand inside a number.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_CHARACTERS = 100_000


def read_delimited(title: str, data: bytes, encoding: str | None, wanted: str | None) -> Sheet:
    encoding = encoding or detect_encoding(data)
    text = decode(data, title, encoding)
    if text.lstrip()[:1] in ("<", "{"):
        raise InputError(f"{title}: this is a web page, XML or JSON, not a table. Download the data as CSV or xlsx.")
    lines = text.count("\n") + 1
    check_table(title, lines, 1)
    declared = re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    separator = declared[1] if declared else _find_separator(text)
    cells = lines + text.count(separator) if separator != " " else lines + sum(1 for _ in re.finditer(r"\S ", text))
    check_table(title, lines, cells // lines, cells)
    sheet = read_rows(title, _split(title, text, separator), wanted)
    apart = f"separated by {_SEPARATORS.get(separator, repr(separator))}" if len(sheet.names) > 1 else "in one column"
    # Where the decimal mark is a comma, programs do not separate by commas.
    implied = "." if separator == "," else None
    return replace(sheet, form=f"{encoding} text {apart}", decimal=implied)


def _split(title: str, text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    try:
        rows.extend(map(tuple, reader))  # the garbage collector leaves tuples of text alone
    except csv.Error:
        raise InputError(f"{title}, row {len(rows) + 1}: a quote is never closed, or a cell is far too long.") from None
    if rows and rows[-1] and "\n" in rows[-1][-1].strip() and text.count('"') % 2:
        raise InputError(f"{title}, row {len(rows)}: a quote is never closed.")
    return rows


def _find_separator(text: str) -> str:
    """The separator that parts the first lines into the most numbers and times."""
    widest = max(map(len, text[: 10 * _SAMPLE_CHARACTERS].split("\n", 5)[:5]))  # a wide table needs a longer sample
    lines = [line for line in text[: _SAMPLE_CHARACTERS + 3 * widest].split("\n") if line.strip()][:SAMPLE_ROWS]
    present = [separator for separator in _SEPARATORS if any(separator in line.strip() for line in lines)]
    # a lone column is split by what it does not hold
    best = "\t"
    most = 0
    for separator in present:
        if separator == " " and most:
            break
        balanced = (line.replace('"', "") if line.count('"') % 2 else line for line in lines)
        try:
            rows = list(csv.reader(balanced, delimiter=separator, skipinitialspace=True))
        except csv.Error:  # a line too long for one cell
            continue
        kinds = [kinds_of(row) for row in rows]
        values = sum(count_values(row_kinds) for row, row_kinds in zip(rows, kinds, strict=True) if len(row) > 1)
        unparted = sum(map(count_values, kinds)) - values
        if values > max(most, unparted) and not _cuts_numbers(rows, kinds, separator):
            best = separator
            most = values
    return best


def _cuts_numbers(rows: list[list[str]], kinds: list[str], separator: str) -> bool:
    """Whether the header has one name and each line under it is one number, such as 0,5 or 1 200."""
    first = next(position for position, row_kinds in enumerate(kinds) if count_values(row_kinds))
    whole = all(kinds_of([separator.join(row)]) != "x" for row in rows[first:] if len(row) > 1)
    return separator in ", " and whole and first > 0 and len(rows[first - 1]) == 1
