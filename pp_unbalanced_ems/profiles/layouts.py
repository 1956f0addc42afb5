"""Which of the known layouts the rows of a file have. Most are one table under a header."""

import re

from ..errors import InputError
from .sheet import SAMPLE_ROWS, Row, Sheet, find_table


def read_rows(title: str, rows: list[Row], wanted: str | None = None) -> Sheet:
    """`wanted` chooses among the tables of a report. Each reader is loaded only for a file of its layout."""
    head = [row for row in rows[:SAMPLE_ROWS] if row]
    leads = [row[0].strip().casefold() for row in head]
    records = {lead: row for lead, row in zip(leads, head, strict=True) if len(row) > 4}
    if "i" in records and "d" in records and records["i"][3].strip().isdigit():
        from .aemo import read_report

        return read_report(title, rows, wanted)
    if wanted is not None:
        raise InputError(f"{title}: sheet is given, but the file is not a workbook.")
    if "location" in records and "data periods" in records:
        from .epw import read_epw

        return read_epw(title, rows)
    version = next((row[1].strip().upper() for row in head[:10] if row[0].strip() == "100" and len(row) > 1), None)
    if version == "NEM12" or ("200" in records and "300" in records and _opens_channel(records["200"])):
        from .nem12 import read_nem12

        return read_nem12(title, rows)
    if version == "NEM13":
        raise InputError(f"{title}: a NEM13 file holds meter readings months apart. Ask for interval data, as NEM12.")
    if any(lead.startswith("data for period starting") for lead in leads):
        from .green_button import read_blocks

        return read_blocks(title, rows)
    return find_table(title, rows)


def _opens_channel(row: Row) -> bool:
    """Whether a row has a channel such as E1 and its minutes where NEM12 has them. Some files lack the record 100."""
    return len(row) > 8 and row[8].strip().isdigit() and re.fullmatch(r"[A-Za-z]\d", row[4].strip()) is not None
