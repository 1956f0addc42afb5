"""AEMO's market reports, in which a record "I" heads each table and the records "D" fill it."""

from dataclasses import replace

from ..errors import InputError, some_of, suggest
from .sheet import Row, Sheet, sheet_of

_LEADING_CELLS = 4  # the kind of record, the report, its table and its version


def read_report(title: str, rows: list[Row], wanted: str | None) -> Sheet:
    """The wanted table, or the only one, or the only one with prices."""
    headers: dict[str, Row] = {}
    records: dict[str, list[int]] = {}
    table = None
    for number, row in enumerate(rows):
        kind = row[0].strip().upper() if len(row) > _LEADING_CELLS else ""
        if kind == "I":
            table = (row[2].strip() or row[1].strip()).upper()
            if table in headers and headers[table] != row:  # the same figures, in a later version of the table
                records[table] = []
            headers[table] = row
        elif kind == "D" and table is not None:
            records.setdefault(table, []).append(number)
    filled = [table for table, numbers in records.items() if numbers]
    priced = [table for table in filled if "RRP" in map(str.upper, headers[table])]
    choices = [table for table in filled if table == wanted.strip().upper()] if wanted else priced or filled
    if wanted and not choices:
        raise InputError(f'{title}: the report has no table "{wanted}".{suggest(wanted, filled)}')
    if len(choices) != 1:
        raise InputError(f'{title}: the report has the tables {some_of(choices)}. Choose one with sheet = "...".')
    table = choices[0]
    names = [name.strip() for name in headers[table][_LEADING_CELLS:] if name.strip()]
    body = [rows[number][_LEADING_CELLS:] for number in records[table]]
    return replace(sheet_of(title, names, body, records[table]), layout=f"AEMO report, table {table}")
