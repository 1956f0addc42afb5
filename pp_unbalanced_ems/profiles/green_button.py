"""Green Button exports that give each day, and each direction of flow, a block under a header of its own."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from ..errors import InputError
from .limits import check_table
from .shapes import tidy
from .sheet import Row, Sheet


def read_blocks(title: str, rows: list[Row]) -> Sheet:
    """One column for each name that heads a block, side by side."""
    places: dict[tuple[str, int], int] = {}  # of a time, and of its second coming when the clocks go back
    row_numbers: dict[str, dict[int, int]] = {}  # by name and place
    seen: Counter[tuple[str, str]] = Counter()
    name = None
    for number, row in enumerate(rows):
        if len(row) < 2:
            continue
        lead = " ".join(tidy(row[0]).split())
        if re.search(r"time[ _]period$", lead, re.IGNORECASE):
            name = " ".join(tidy(row[1]).split())
        elif name and re.search(r"^\W*(?:\w+,? ){0,2}\d.*\d:\d\d", lead) and not lead.casefold().startswith("data"):
            place = places.setdefault((lead, seen[name, lead]), len(places))
            seen[name, lead] += 1
            row_numbers.setdefault(name, {})[place] = number
    if not places:
        raise InputError(f"{title}: the export has no readings. Download a range of days that has some.")
    check_table(title, len(places), len(row_numbers))
    first_rows = np.zeros(len(places), int)
    for numbers in reversed(row_numbers.values()):
        first_rows[list(numbers)] = list(numbers.values())
    columns = [[time for time, _ in places]]
    cell_rows = {}
    for name, numbers in row_numbers.items():
        columns.append([rows[numbers[place]][1] if place in numbers else "" for place in range(len(places))])
        cell_rows[name] = np.array([numbers.get(place, first_rows[place]) for place in range(len(places))]) + 1
    sheet = Sheet(title, ["time period", *row_numbers], columns, first_rows + 1)
    return replace(sheet, layout="Green Button", cell_rows=cell_rows)
