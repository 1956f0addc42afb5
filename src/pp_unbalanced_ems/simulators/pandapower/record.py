"""What `apply` has done to a net, kept in the net so that it can be taken back before the next reading or writing.

`net.ems_applied` has a row for each cell that a setpoint replaced. Rows of `net.asymmetric_sgen` that `apply` added,
the *companions*, name their owner in the column `ems_owner`.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...errors import InputError
from .tables import Net, numbers, texts

RECORD = "ems_applied"
COMPANIONS = "asymmetric_sgen"
OWNER = "ems_owner"
_FORMAT_VERSION = 1
_COLUMNS = ["element", "element_index", "column", "before", "written"]


def new_record(cells: Iterable[tuple[str, int, str, float, float]]) -> pd.DataFrame:
    return pd.DataFrame(list(cells), columns=_COLUMNS).assign(format_version=_FORMAT_VERSION)


def take_back(net: Net) -> None:
    """Remove the companions, and restore each cell that still holds what was written. Tables change in place."""
    record = net.get(RECORD, new_record([]))
    if (numbers(record, "format_version") != _FORMAT_VERSION).any():
        raise InputError(f"net.{RECORD} was written by a newer version of pp-unbalanced-ems. Upgrade the package.")
    for (table, column), cells in record.groupby(["element", "column"]):
        rows, values = net[table].index.get_indexer(cells.element_index), numbers(net[table], column)
        cells, rows = cells[rows >= 0], rows[rows >= 0]
        untouched = np.isclose(values[rows], numbers(cells, "written"), rtol=1e-9, atol=1e-14)  # JSON rounds
        values[rows[untouched]] = numbers(cells, "before")[untouched]
        net[table][column] = values.astype(bool) if net[table][column].dtype == bool else values
    net.pop(RECORD, None)
    for table in (COMPANIONS, "ext_grid"):  # an island's former has an ext_grid
        if OWNER in net[table]:
            net[table] = net[table][texts(net[table], OWNER) == ""].drop(columns=OWNER)
