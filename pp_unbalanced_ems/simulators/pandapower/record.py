"""What `apply` has done to a net, kept in the net so that it can be taken back before the next reading or writing.

A row whose cells setpoints replaced has their old and new values in its column `ems_applied`, as JSON, so the record
follows the row when a net is reindexed or merged. Rows of `net.asymmetric_sgen` that `apply` added, the *companions*,
name their owner in the column `ems_owner`.
"""

import json
import math
from collections.abc import Mapping

import pandas as pd

from .tables import Net, numbers, refuse, texts

RECORD = "ems_applied"
COMPANIONS = "asymmetric_sgen"
OWNER = "ems_owner"
_FORMAT_VERSION = 1

Cells = Mapping[str, tuple[float, float]]  # by column: what it held before, and what was written


def keep_record(frame: pd.DataFrame, by_index: Mapping[int, Cells]) -> None:
    entries = {index: json.dumps({"format_version": _FORMAT_VERSION, **cells}) for index, cells in by_index.items()}
    frame[RECORD] = [entries.get(index) for index in frame.index]


def _restore(net: Net, table: str) -> None:
    frame = net[table]
    columns = {}
    for row, entry in enumerate(texts(frame, RECORD).tolist()):
        if not entry:
            continue
        try:
            cells = json.loads(entry)
            if cells.pop("format_version") != _FORMAT_VERSION:
                raise ValueError
            for column, (before, written) in cells.items():
                if column not in columns:
                    columns[column] = numbers(frame[[column]], column)
                if math.isclose(columns[column][row], written, rel_tol=1e-9, abs_tol=1e-14):  # to_json rounds
                    columns[column][row] = before
        except (ValueError, TypeError, KeyError, AttributeError):
            refuse(net, table, [row], f"this version cannot read its {RECORD}. Upgrade, or drop that column.")
    restored = {key: values.astype(bool) if frame[key].dtype == bool else values for key, values in columns.items()}
    net[table] = frame.drop(columns=RECORD).assign(**restored)


def take_back(net: Net) -> None:
    """Remove the companions, and restore each cell that still holds what was written. Tables are replaced."""
    for table in [key for key, frame in net.items() if isinstance(frame, pd.DataFrame) and RECORD in frame]:
        _restore(net, table)
    for table in (COMPANIONS, "ext_grid"):  # an island's former has an ext_grid
        if OWNER in net[table]:
            net[table] = net[table][texts(net[table], OWNER) == ""].drop(columns=OWNER)
