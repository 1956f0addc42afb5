"""The data that a three-phase power flow needs beyond a balanced one: what is missing, and typical values for it."""

import warnings
from collections.abc import Iterator
from string import digits
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import EmsWarning, InputError
from ...feeder.arrays import BoolArray
from .powers import CONNECTED, connect_in_wye, unconnected
from .tables import Net, named, numbers, open_net, texts

VECTOR_GROUPS = ("dyn", "ynyn", "yzn")  # all that runpp_3ph models


class Typical(NamedTuple):
    table: str
    column: str
    factor: float
    of: str | None = None  # the column that the factor multiplies
    nonzero: bool = False  # zero is no usable value, and counts as missing

    def __str__(self) -> str:
        return f"{self.column} = {self.factor:g}" + (f" × {self.of}" if self.of else "")


TYPICAL = (
    Typical("line", "r0_ohm_per_km", 3, "r_ohm_per_km"),
    Typical("line", "x0_ohm_per_km", 3, "x_ohm_per_km"),
    Typical("line", "c0_nf_per_km", 1, "c_nf_per_km"),
    Typical("trafo", "vk0_percent", 1, "vk_percent"),
    Typical("trafo", "vkr0_percent", 1, "vkr_percent"),
    Typical("trafo", "mag0_percent", 10_000, nonzero=True),
    Typical("trafo", "mag0_rx", 0),
    Typical("trafo", "si0_hv_partial", 0.9, nonzero=True),
    Typical("ext_grid", "s_sc_max_mva", 1000, nonzero=True),
    Typical("ext_grid", "rx_max", 0.1),
    Typical("ext_grid", "x0x_max", 1, nonzero=True),
    Typical("ext_grid", "r0x0_max", 0.1),
    *(
        Typical("impedance", f"{key}0_pu", 1, f"{key}_pu")
        for key in ("rft", "xft", "rtf", "xtf", "gf", "bf", "gt", "bt")
    ),
)
# runpp_3ph grounds a Yzn transformer through its magnetising impedance, so the usual value would leave it floating.
_ZIGZAG = Typical("trafo", "mag0_percent", 100)


def gaps(net: Net) -> Iterator[tuple[Typical, BoolArray]]:
    """Each value that some rows lack, with those rows."""
    for typical in TYPICAL:
        frame = net[typical.table]
        values = numbers(frame, typical.column)
        missing = np.isnan(values) | (typical.nonzero & (values == 0))
        if typical.column.endswith("0_ohm_per_km"):
            missing |= (numbers(frame, "r0_ohm_per_km", 0) == 0) & (numbers(frame, "x0_ohm_per_km", 0) == 0)
        if missing.any():
            yield typical, missing


def unusable_groups(net: Net) -> BoolArray:
    return ~np.isin(np.char.lower(texts(net.trafo, "vector_group")), VECTOR_GROUPS)


def fill_zero_sequence(net: Net) -> pd.DataFrame:
    """Make a net fit for `runpp_3ph` and for unbalanced studies, in place, with typical values where data are missing.

    The numbers that the net has stay. A vector group loses its clock number, and becomes Dyn if `runpp_3ph` does not
    model it. Loads and sgens that are neither wye nor delta become wye. A warning states each rule that was used.

    Returns one row for each changed cell: `element`, `index`, `column`, `before` and `value`.
    """
    if open_net(net) is not net:
        raise InputError("fill_zero_sequence changes a net in place. Load the file with pandapower.from_json first.")
    changes: list[tuple[str, str, BoolArray, np.ndarray, str]] = []
    bare = np.array([group.rstrip(digits) for group in texts(net.trafo, "vector_group")], dtype=str)
    for usual, missing in gaps(net):
        zigzag = np.char.lower(bare) == "yzn" if usual.column == _ZIGZAG.column else np.zeros_like(missing)
        for typical, rows in ((usual, missing & ~zigzag), (_ZIGZAG, missing & zigzag)):
            scale = numbers(net[usual.table], typical.of, 0) if typical.of else np.ones(len(rows))
            changes.append((typical.table, typical.column, rows, typical.factor * scale, str(typical)))
    usable = np.isin(np.char.lower(bare), VECTOR_GROUPS)
    changes.append(("trafo", "vector_group", unusable_groups(net) & usable, bare, "vector_group without its number"))
    changes.append(("trafo", "vector_group", ~usable, np.full(len(bare), "Dyn"), 'vector_group = "Dyn"'))
    for table in CONNECTED:
        changes.append((table, "type", unconnected(net[table]), np.full(len(net[table]), "wye"), 'type = "wye"'))

    cells = []
    rules = []
    for table, column, rows, values, rule in (change for change in changes if change[2].any()):
        frame = net[table]
        before = frame[column].to_numpy(object) if column in frame else np.full(len(frame), None)
        changed = zip(frame.index[rows], before[rows], values[rows].tolist(), strict=True)
        cells += [(table, index, column, old, new) for index, old, new in changed]
        rules.append(f"{rule} for {f'every {table}' if rows.all() else named(net, table, rows)}")
        if column == "type":
            connect_in_wye(frame, rows)
        else:
            frame[column] = np.where(rows, values, before if column == "vector_group" else numbers(frame, column))
    if rules:
        warnings.warn(f"Filled in typical values, not data: {'; '.join(rules)}.", EmsWarning, stacklevel=2)
    return pd.DataFrame(cells, columns=["element", "index", "column", "before", "value"])
