"""Some periods of a schedule as changes to a net's tables."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...feeder.arrays import ComplexArray, IntArray, RealArray
from .islands import Former, add_sources, switch_sources
from .powers import CONNECTED, connect_in_wye, drawn_mva, in_delta, sign_of, unconnected
from .record import COMPANIONS, OWNER, keep_record
from .series import POWER_COLUMNS, WARDS, Values
from .tables import PHASES, Net, numbers

_NOTHING_MVA = 1e-12
_PORT_COLUMNS = [(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in PHASES]


class Companion(NamedTuple):
    owner: str
    bus: int  # its index
    delta: bool
    mva: ComplexArray  # (3, periods), into the network


class Changes:
    """Inputs are the values that the study read. Setpoints replace them, and are recorded in the net."""

    def __init__(self, values: Values, three_phase: bool, periods: int) -> None:
        self.companions: list[Companion] = []
        self.formers: list[Former] = []
        self._values = values
        self._three_phase = three_phase
        self._periods = periods
        self._inputs: dict[tuple[str, str], RealArray] = {}  # (rows, periods), of the whole table
        self._wanted: dict[tuple[str, str], RealArray] = {}  # likewise, with the setpoints
        self._companion_rows = np.zeros(0, dtype=int)
        for key in (
            *((table, column) for table, columns in POWER_COLUMNS.items() for column in columns),
            *values.series,
        ):
            if len(values.net[key[0]]):
                self._column(*key)

    def set_input(self, table: str, rows: IntArray, column: str, values: RealArray) -> None:
        """A change that stays in the net, such as a tap."""
        self._column(table, column)[rows] = self._inputs[table, column][rows] = values

    def set(self, table: str, rows: IntArray, column: str, values: RealArray | float) -> None:
        self._column(table, column)[rows] = values

    def clear(self, table: str, row: int, flag: str, periods: np.ndarray) -> None:
        self._column(table, flag)[row, periods] = 0

    def scale(self, table: str, rows: IntArray, factors: RealArray) -> None:
        self._column(table, "scaling")[rows] *= factors

    def draw(self, table: str, rows: IntArray, mva: ComplexArray, standing_mva: ComplexArray) -> None:
        """Let rows draw (rows, 3, periods) in place of `standing_mva`. Companions take what they cannot express."""
        changed = np.abs(mva - standing_mva).max(axis=1, keepdims=True) > _NOTHING_MVA
        rest: ComplexArray = mva - standing_mva
        if table.startswith("asymmetric"):
            self._express(table, rows, _PORT_COLUMNS, mva, changed)
            rest = 0 * mva
        elif table not in ("motor", *WARDS):
            self._express(table, rows, [("p_mw", "q_mvar")], mva.sum(axis=1, keepdims=True), changed)
            rest = mva - mva.mean(axis=1, keepdims=True)
        needed = np.abs(rest).max(axis=(1, 2)) > _NOTHING_MVA
        if self._three_phase and table not in CONNECTED:
            # runpp_3ph ignores these tables and runpp does not, so all of the power moves to a companion.
            for column in ("ps_mw", "qs_mvar") if table == "ward" else ("scaling",):
                self.set(table, rows, column, 0.0)
            rest = mva
            needed = mva.any(axis=(1, 2)) | (table == "storage")
        frame = self._values.net[table]
        delta = in_delta(self._values.net, table)
        for row, power in zip(rows[needed], rest[needed], strict=True):
            self.companions.append(Companion(f"{table}.{frame.index[row]}", frame.bus.iloc[row], delta[row], -power))

    def prepare(self, net: Net) -> None:
        """Make the changes that all periods share, once, on a net that has no companions."""
        if self._three_phase:
            for table in CONNECTED:
                connect_in_wye(net[table], unconnected(net[table]))
        if self.formers:
            add_sources(net, self.formers)
        if not self.companions:
            return
        frame = net[COMPANIONS]
        owners, buses, delta, _ = zip(*self.companions, strict=True)
        added = pd.DataFrame(
            {"name": owners, "bus": buses, "type": np.where(delta, "delta", "wye").astype(object), OWNER: owners},
            index=np.arange(len(owners)) + (frame.index.max() + 1 if len(frame) else 0),
        ).assign(scaling=1.0, in_service=True, **{column: 0.0 for pair in _PORT_COLUMNS for column in pair})
        flags = {column: False for column in frame if frame[column].dtype == bool and column not in added}
        joined = frame.reindex(
            index=frame.index.append(added.index), columns=frame.columns.union(added.columns, sort=False)
        )
        for column, values in added.assign(**flags).items():
            existing = frame[column] if column in frame else pd.Series([None] * len(frame), dtype=object)
            dtype = (
                float if values.dtype == float else existing.dtype if len(existing) or column in frame else values.dtype
            )
            joined[column] = pd.Series([*existing, *values], index=joined.index, dtype=dtype)
        net[COMPANIONS] = joined
        self._companion_rows = np.arange(len(frame), len(joined))

    def write(self, net: Net, period: int, columns: Iterable[tuple[str, str]] | None = None) -> None:
        """Put one of the periods onto a prepared net: all columns, or only some."""
        for table, column in self._wanted if columns is None else columns:
            rows = net[table].index.get_indexer(self._values.net[table].index)
            _assign(net[table], rows, column, self._wanted[table, column][:, period])
        if self.formers:
            switch_sources(net, self.formers, period)
        if self.companions:
            mva = np.array([companion.mva[:, period] for companion in self.companions])
            for port, (p_column, q_column) in zip(mva.T, _PORT_COLUMNS, strict=True):
                _assign(net[COMPANIONS], self._companion_rows, p_column, port.real)
                _assign(net[COMPANIONS], self._companion_rows, q_column, port.imag)

    def record(self, net: Net, period: int) -> None:
        cells: dict[str, dict[int, dict[str, tuple[float, float]]]] = {}
        for (table, column), wanted in self._wanted.items():
            before = self._inputs[table, column][:, period]
            written = wanted[:, period]
            for row in np.flatnonzero(abs(before - written) > 0):
                of_row = cells.setdefault(table, {}).setdefault(self._values.net[table].index[row], {})
                of_row[column] = (before[row], written[row])
        for table, by_index in cells.items():
            keep_record(net[table], by_index)

    def differing(self, period: int) -> list[tuple[str, str]]:
        """The columns that change from the period before."""
        return [
            key for key, wanted in self._wanted.items() if (abs(wanted[:, period] - wanted[:, period - 1]) > 0).any()
        ]

    def standing_mva(self, table: str, rows: IntArray) -> ComplexArray:
        """What some rows draw with the changes so far."""
        everyone = np.arange(len(self._values.net[table]))
        series = {key: (everyone, wanted) for key, wanted in self._wanted.items() if key[0] == table}
        return drawn_mva(Values(self._values.net, series), table)[rows]

    def _express(
        self, table: str, rows: IntArray, columns: list[tuple[str, str]], mva: ComplexArray, changed: np.ndarray
    ) -> None:
        """The row keeps its `scaling`, unless that is zero."""
        changed = changed[:, 0]
        scaling = self._column(table, "scaling")[rows]
        scaling = np.where(changed & (scaling == 0), 1.0, scaling)
        self.set(table, rows, "scaling", scaling)
        for (p_column, q_column), power in zip(columns, mva.swapaxes(0, 1), strict=True):
            written = sign_of(table) * power / np.where(changed, scaling, 1.0) + 0.0
            for column, part in ((p_column, written.real), (q_column, written.imag))[: 1 if table == "gen" else 2]:
                self.set(table, rows, column, np.where(changed, part, self._column(table, column)[rows]))

    def _column(self, table: str, column: str) -> RealArray:
        if (table, column) not in self._wanted:
            values = self._values(column, table)
            self._inputs[table, column] = np.broadcast_to(values, (len(values), self._periods)).copy()
            self._wanted[table, column] = self._inputs[table, column].copy()
        return self._wanted[table, column]


def _assign(frame: pd.DataFrame, rows: IntArray, column: str, values: RealArray) -> None:
    """A column of flags stays one, and so does a column of whole numbers where it can."""
    merged = numbers(frame, column)
    dtype = frame[column].dtype if column in frame else np.dtype(float)
    merged[rows] = values
    whole = (
        column in ("step", "tap_pos") and isinstance(dtype, np.dtype) and dtype.kind in "iu" and not (merged % 1).any()
    )
    frame[column] = merged.astype(bool if column in ("in_service", "closed") else dtype if whole else float)
