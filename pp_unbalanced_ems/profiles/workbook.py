"""Excel workbooks."""

import io
import re
import zipfile
import zlib
from dataclasses import replace
from typing import Any

from ..errors import InputError, some_of, suggest
from .frames import cell_text
from .layouts import read_rows
from .limits import MOST_BYTES, check_bytes, check_table
from .sheet import Sheet

_FILLED_CELL = re.compile(rb"""\sr=["']([A-Za-z]{1,9})(\d{1,12})["'][^<>]*(?<!/)>""")
_SHARED_CELL = re.compile(rb"""\st=["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d{1,12})""")


def read_workbook(title: str, data: bytes, wanted: str | None) -> Sheet:
    """The named sheet, or the only one that holds a table. Formulas give the values that were saved with them."""
    import python_calamine

    try:
        book = python_calamine.CalamineWorkbook.from_filelike(_unpacked(title, data))
        if wanted is not None:
            names = [name for name in book.sheet_names if name.strip().casefold() == wanted.strip().casefold()]
            if not names:
                raise InputError(f'{title}: there is no sheet "{wanted}".{suggest(wanted, book.sheet_names)}')
        else:
            visible = python_calamine.SheetVisibleEnum.Visible
            names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == visible]
        return _only_table(title, book, names)
    except (python_calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{title}: the workbook is damaged or locked ({error}). Save it again as xlsx.") from None


def _only_table(title: str, book: Any, names: list[str]) -> Sheet:
    tables = {}
    refusals = []
    for name in names:
        cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        place = title if len(book.sheet_names) == 1 else f'{title}, sheet "{name}"'
        try:
            table = read_rows(place, [[cell_text(cell) for cell in row] for row in cells])
        except InputError as refusal:
            refusals.append((len(cells), refusal))
        else:
            tables[name] = replace(table, form=f'workbook, sheet "{name}"')
    if len(tables) > 1:  # a cover sheet may hold a date or a figure
        tables = {name: table for name, table in tables.items() if len(table.rows) > 1} or tables
    if len(tables) > 1:
        choices = some_of(f'"{name}"' for name in tables)
        raise InputError(f'{title}: several sheets hold tables: {choices}. Choose one with sheet = "...".')
    if not tables:
        raise max(refusals, key=lambda pair: pair[0])[1] if refusals else InputError(f"{title}: no sheet is visible.")
    return next(iter(tables.values()))


def _unpacked(title: str, data: bytes) -> io.BytesIO:
    """A copy without compression, so that the parser gets nothing but what was measured here."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{title}: this archive is not an xlsx workbook. Unpack it, or save it as xlsx or CSV.")
        check_bytes(title, sum(member.file_size for member in archive.infolist()), "unpacks to")
        parts = {}
        for member in archive.infolist():
            with archive.open(member) as stream:
                parts[member.filename] = stream.read(member.file_size)
    _check_sheets(title, parts)
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    copy.seek(0)
    return copy


def _check_sheets(title: str, parts: dict[str, bytes]) -> None:
    """The parser fills the whole rectangle up to a sheet's last cell, and copies a shared text into each cell."""
    shared = b"".join(content for name, content in parts.items() if name.lower().endswith("sharedstrings.xml"))
    text_sizes = [len(text) for text in re.split(rb"<(?:\w+:)?si[\s>/]", shared)[1:]]
    cells = text_bytes = 0
    for content in parts.values():
        if b"sheetData" not in content:
            continue
        letters = set()
        rows = content.count(b"<row")
        check_table(title, rows, 1)
        for column, row in map(re.Match.groups, _FILLED_CELL.finditer(content)):
            letters.add(column)
            rows = max(rows, int(row))
        columns = max((_column_number(column) for column in letters), default=1)
        cells += max(rows * columns, content.count(b"<c"))
        check_table(title, rows, columns, cells)
        if max(text_sizes, default=0) * cells > MOST_BYTES:
            text_bytes += sum(text_sizes[n] for n in map(int, _SHARED_CELL.findall(content)) if n < len(text_sizes))
            check_bytes(title, text_bytes, "unpacks to")


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters.upper())))
