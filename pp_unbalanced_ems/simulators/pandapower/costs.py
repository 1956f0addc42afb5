"""`poly_cost` and `pwl_cost` as prices and curves, in kW into the network."""

from typing import Any, NamedTuple

import numpy as np

from ...devices.curves import Curve
from ...feeder.arrays import RealArray
from .powers import sign_of
from .series import Values
from .tables import numbers, positions, refuse, texts, warn

_POLYNOMIAL = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


class Cost(NamedTuple):
    per_kwh: RealArray  # (periods or 1,)
    curve: Curve | None
    reactive_curve: Curve | None


class Costs:
    """Costs follow each table's own sign: those of a load or a storage rise with the power that it draws."""

    def __init__(self, values: Values) -> None:
        self._net = net = values.net
        self._per_mwh = values("cp1_eur_per_mw", "poly_cost", 0)
        self._terms = {kind: [numbers(net.poly_cost, key, 0) for key in keys] for kind, keys in _POLYNOMIAL.items()}
        self._rows: dict[tuple[str, int, str], tuple[str, int]] = {}
        self._used: set[tuple[str, int, str]] = set()
        for costs in ("poly_cost", "pwl_cost"):
            for row, (table, kind) in enumerate(
                zip(texts(net[costs], "et"), texts(net[costs], "power_type"), strict=True)
            ):
                if table not in net:
                    refuse(net, costs, [row], f'et "{table}" names no table of the net.')
                element = int(positions(net, costs, "element", table, [row])[0])
                for key in ((str(table), element, power) for power in (kind or "pq")):
                    if key in self._rows and key[2] == "p":
                        refuse(net, costs, [row], f"its {table} has a cost already. Keep one of the two.")
                    self._rows[key] = (costs, row)

    def __bool__(self) -> bool:
        return bool(self._rows)

    def of(self, table: str, row: int, reach_kva: float) -> Cost:
        """`reach_kva` is a power that the element cannot exceed either way."""
        self._used.add((table, row, "p"))
        per_kwh, active = self._part(table, row, "p", reach_kva)
        per_kvarh, reactive = self._part(table, row, "q", reach_kva)
        reactive["linear"] = float(per_kvarh[0])
        return Cost(per_kwh, *(Curve(**part) if any(part.values()) else None for part in (active, reactive)))

    def warn_of_unused(self, working: dict[str, np.ndarray]) -> None:
        for table, rows in working.items():
            unused = [key[1] for key in self._rows.keys() - self._used if key[::2] == (table, "p") and rows[key[1]]]
            warn(self._net, table, sorted(unused), "it is not controllable, so its cost is left out, as in runopp.")

    def _part(self, table: str, element: int, kind: str, reach_kva: float) -> tuple[RealArray, dict[str, Any]]:
        """The price, and the keys of a curve for the rest."""
        if (table, element, kind) not in self._rows:
            return np.zeros(1), {}
        costs, row = self._rows[table, element, kind]
        inward = -sign_of(table)
        if costs == "pwl_cost":
            return self._piecewise(row, inward, reach_kva)
        constant, linear, quadratic = (float(term[row]) for term in self._terms[kind])
        if quadratic < 0:
            refuse(self._net, costs, [row], f"{_POLYNOMIAL[kind][2]} must not be negative. Use a pwl_cost instead.")
        if inward < 0 and (constant or quadratic):
            reason = f"runopp flips the constant and quadratic cost of a {table}. The study takes them as written."
            warn(self._net, costs, [row], reason)
        per_mwh = self._per_mwh[row] if kind == "p" else np.array([linear])
        return inward * per_mwh / 1000, {"constant": constant, "quadratic": quadratic / 1e6}

    def _piecewise(self, row: int, inward: int, reach_kva: float) -> tuple[RealArray, dict[str, Any]]:
        """As in `runopp`, the first piece goes through the origin, and the outer pieces have no end."""
        try:
            starts, ends, slopes = np.array(self._net.pwl_cost.points.iloc[row], dtype=float).T
            sound = np.isfinite(slopes).all() and (starts < ends).all() and (starts[1:] == ends[:-1]).all()
        except (TypeError, ValueError, IndexError):
            sound = False
        if not sound:
            refuse(self._net, "pwl_cost", [row], "points must be [from, to, cost] ranges that rise and leave no gap.")
        if len(slopes) == 1:
            return inward * slopes / 1000, {}
        if inward < 0:
            reason = "runopp mirrors the ranges of a load or a storage. The study takes them as written."
            warn(self._net, "pwl_cost", [row], reason)
        reach_mw = reach_kva / 1000
        mw = np.array([min(-reach_mw, starts[1] - reach_mw), *starts[1:], max(reach_mw, starts[-1] + reach_mw)])
        per_hour = mw[0] * slopes[0] + np.append(0, np.cumsum(np.diff(mw) * slopes))
        return np.zeros(1), {
            "points": tuple(sorted(zip((inward * 1000 * mw).tolist(), per_hour.tolist(), strict=True)))
        }
