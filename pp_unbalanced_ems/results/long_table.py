"""Values by item and period, as a table with a row for each pair."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

NUMBER_FORMAT = "%.10g"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text(name: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return "'" + name if isinstance(name, str) and name.startswith(_FORMULA_STARTS) else name


@dataclass(frozen=True)
class LongTable:
    """A large one is written period by period, which takes a fraction of the time and memory of its DataFrame."""

    labels: Mapping[str, Sequence[Any]]  # (items,)
    values: Mapping[str, NDArray[Any]]  # (items, periods)

    def __len__(self) -> int:
        return next(iter(self.values.values())).size

    def frame(self) -> pd.DataFrame:
        items, periods = next(iter(self.values.values())).shape
        columns = {"period": np.repeat(np.arange(periods), items)}
        for key, label in self.labels.items():
            is_text = not label or isinstance(label[0], str)
            columns[key] = np.tile(np.array(label, dtype=object if is_text else None), periods)
        columns |= {key: value.T.flatten() for key, value in self.values.items()}
        return pd.DataFrame(columns, copy=False)

    def csv_parts(self) -> Iterator[str]:
        """The heading, and then the rows of each period."""
        yield ",".join(["period", *self.labels, *self.values]) + "\n"
        present = np.zeros(0, dtype=bool)
        rows = list[str]()
        for period in range(next(iter(self.values.values())).shape[1]):
            cells = np.column_stack([value[:, period] for value in self.values.values()])  # (items, columns)
            if not np.array_equal(present, now_present := ~np.isnan(cells)):
                present = now_present
                rows = self._row_templates(now_present)
            yield str(period).join(["", *rows]) % tuple(cells[present].tolist())

    def _row_templates(self, present: NDArray[np.bool_]) -> list[str]:
        """Each item's row from the comma after the period, with a placeholder for each number that is present."""
        labels = [[str(as_text(name)).replace("%", "%%") for name in label] for label in self.labels.values()]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        rows = zip([""] * len(present), *labels, *np.where(present, NUMBER_FORMAT, "").T.tolist(), strict=True)
        lengths = [writer.writerow(row) for row in rows]
        text.seek(0)
        return [text.read(length) for length in lengths]
