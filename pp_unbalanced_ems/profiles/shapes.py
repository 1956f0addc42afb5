"""Cells grouped by shape: "12.5" and "98.1" both have the shape "11.1".

A column of half a million cells has a few dozen shapes, so each pattern is matched that few times.
"""

import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..feeder.arrays import IntArray

_DIGITS = str.maketrans("0123456789", "1" * 10)
_LOOKALIKES = str.maketrans("−–—’", "---'")
LONGEST_VALUE = 100  # characters; a longer cell is text


def tidy(text: str) -> str:
    """Full-width digits, no-break spaces and typographic dashes become their plain forms."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_LOOKALIKES).replace("\u200b", "")


def shape_of(cell: str) -> str:
    return tidy(cell[: LONGEST_VALUE + 1]).translate(_DIGITS).strip()


def as_lines(cells: Sequence[str]) -> str:
    """One tidy line for each cell."""
    text = "\n".join(cells)
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.replace("\n", " ") for cell in cells)
    return tidy(text)


def group_by_shape(lines: str) -> tuple[list[str], IntArray]:
    """The distinct shapes, and which of them each line has."""
    codes, shapes = pd.factorize(np.array(lines.translate(_DIGITS).split("\n"), dtype=object))
    return list(shapes), codes
