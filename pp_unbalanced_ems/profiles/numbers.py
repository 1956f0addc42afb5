"""Numbers as people write them: either decimal mark, thousands marks, a unit beside each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..feeder.arrays import RealArray
from .shapes import LONGEST_VALUE, as_lines, group_by_shape
from .units import Unit, parse_unit


class Stored(str):
    """A cell that its file holds as a number, so that no decimal mark is in doubt."""

    __slots__ = ()


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    # In these shapes a leading zero is kept as "0": it shows that "0.550" has no thousands mark.
    whole = rf"[01]1*|1{{1,3}}(?P<mark>[{thousands} '])111(?:(?P=mark)111)*|11?(?:,11)+,111(?=\.|$)"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]1*)?|[{decimal}]1+)(?:[eE][+-]?[01]+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PARTS = re.compile(r"'?([+-]?)([^\d.,+-]*?) ?([+-]?[\d.,](?:[\d.,' ]*\d)?\.?(?:[eE][+-]?\d+)?) ?(\D.*)?")
_MISSING = re.compile(r"|-+|\?|n/?[ae]|n\.a\.|nan|null|none|[+-]?inf(?:inity)?|#.*[!?]|#n/?[av]", re.IGNORECASE)


def _minus_first(lines: str) -> str:
    """Accounts write a negative number as (1.5) or 1.5-."""
    if "(" in lines:
        lines = re.sub(r"^ *\(([^\s()+-][^\n()]*)\) *$", r"-\1", lines, flags=re.MULTILINE)
    if "-\n" in lines or lines.endswith("-"):
        lines = re.sub(r"^ *(\d[\d.,]*)-$", r"-\1", lines, flags=re.MULTILINE)
    return lines


@dataclass(frozen=True)
class _Form:
    marks: str  # the decimal marks with which the shape is a number
    doubtful: bool = False  # a different number with each
    unit: Unit | None = None


@lru_cache(maxsize=4096)
def _form(shape: str) -> _Form:
    parts = _PARTS.fullmatch(_minus_first(shape).strip()) if len(shape) <= LONGEST_VALUE else None
    if parts is None:
        return _Form("")
    sign, before, digits, after = parts.groups("")
    # The shape has lost the 2 of m2.
    unit = parse_unit((before + after).replace("m1", "m2")) if before or after else None
    if (before or after) and (unit is None or unit.text in ("-", "k", "K") or (before and unit.kind != "money")):
        return _Form("")
    marks = "".join(mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(sign + digits))
    return _Form(marks, len(marks) == 2 and ("." in digits or "," in digits), unit)


def is_number(shape: str) -> bool:
    return bool(_form(shape).marks)


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or holds one of the usual signs for no value."""
    return bool(_MISSING.fullmatch(cell.strip()))


class NumberColumn:
    """A column of text, read in two steps, since one column's decimal mark can settle another's."""

    def __init__(self, cells: Sequence[str]) -> None:
        self._cells = cells
        self._stored = np.zeros(len(cells), bool)
        if Stored in set(map(type, cells)):
            self._stored = np.array([type(cell) is Stored for cell in cells])
            cells = ["" if type(cell) is Stored else cell for cell in cells]
        self._lines = _minus_first(as_lines(cells))
        marked = "\n" + self._lines
        for lead in ("\n", "\n-", "\n+", "\n "):
            marked = marked.replace(f"{lead}0", f"{lead}\x01")
        shapes, self._codes = group_by_shape(marked[1:])
        self._forms = [_form(shape.replace("\x01", "0")) for shape in shapes]
        self._counts = np.bincount(self._codes)

    @property
    def decimal(self) -> str | None:
        """The mark that most cells need, if any does."""
        votes = {mark: self._counts[[form.marks == mark for form in self._forms]].sum() for mark in ".,"}
        return max(votes, key=votes.__getitem__) if any(votes.values()) else None

    @property
    def first_doubt(self) -> int | None:
        """The first cell such as 1.234, which is a different number with each decimal mark."""
        doubtful = np.array([form.doubtful for form in self._forms])[self._codes]
        return int(doubtful.argmax()) if doubtful.any() else None

    @property
    def unit(self) -> Unit | None:
        """The unit that is typed beside the numbers."""
        typed = [(count, form.unit) for count, form in zip(self._counts, self._forms, strict=True) if form.unit]
        return max(typed, key=lambda pair: pair[0])[1] if typed else None

    def values(self, decimal: str) -> RealArray:
        """NaN where a cell is no number, or has another unit than the rest."""
        unit = self.unit
        good = np.array([decimal in form.marks and form.unit in (None, unit) for form in self._forms])[self._codes]
        text = self._lines
        if unit:
            text = "\n".join(
                parts[1] + parts[3] if fits and (parts := _PARTS.fullmatch(line.strip())) else ""
                for line, fits in zip(text.split("\n"), good, strict=True)
            )
        for mark in (" ", "'", "," if decimal == "." else "."):
            text = text.replace(mark, "")
        values = np.full(len(good), np.nan)
        values[good] = np.array(text.replace(",", ".").split("\n"), dtype=object)[good].astype(float)
        if self._stored.any():
            values[self._stored] = np.array(self._cells, dtype=object)[self._stored].astype(float)
        return np.where(np.isfinite(values), values, np.nan)
