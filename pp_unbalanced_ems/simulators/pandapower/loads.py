"""The elements that nobody schedules, generation included, as the feeder's load branches."""

from collections.abc import Mapping

import numpy as np

from ...feeder.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ...feeder.loads import Demand, LoadBranch, LoadSet, VoltageLaw
from .buses import Buses, ports_of
from .powers import TABLES, controllable, drawn_mva, in_delta
from .series import POWER_COLUMNS, Values
from .tables import refuse

SCALED = ("load", "asymmetric_load", "motor")  # by a study's loads.scale


class FixedElements:
    """One load branch for each port that ever draws power. A port's MVA are its power in per unit."""

    def __init__(self, values: Values, buses: Buses, shares: RealArray, with_controllable: bool = False) -> None:
        net = values.net
        self.rows: dict[str, IntArray] = {}  # by table
        self.ports: dict[str, BoolArray] = {}  # by table: (its `rows`, 3), those that are load branches
        branches = []
        for table in TABLES:
            power = drawn_mva(values, table)
            hubs = buses.of(table)
            chosen = values.ever_in_service(table) & buses.live[hubs]
            broken = chosen & ~np.isfinite(power).all(axis=(1, 2))
            refuse(net, table, broken, f"its power is not a number. Check {', '.join(POWER_COLUMNS[table])}.")
            rows = self.rows[table] = np.flatnonzero(chosen & (with_controllable | ~controllable(net, table)))
            self.ports[table] = np.asarray(power[rows].any(axis=2))
            delta = in_delta(net, table)
            peak = _peak(power)
            index = net[table].index
            pairs = ports_of(hubs, delta).tolist()
            for k, port in np.argwhere(self.ports[table]).tolist():
                row = rows[k]
                rated_pu = np.sqrt(3) if delta[row] else 1.0
                law = _law(shares[hubs[row]])
                branches.append(
                    LoadBranch(f"{table}.{index[row]}", tuple(pairs[row][port]), rated_pu, peak[row, port], law)
                )
        self.loads = LoadSet(branches)

    def demand(
        self, values: Values, periods: int, scale: RealArray | None, standing: Mapping[str, RealArray]
    ) -> Demand:
        """Without a `scale`, the `standing` one of each row holds: that of the schedule last applied to the net."""
        unscaled = np.ones(periods)
        multipliers = [(1 + 1j) * np.array([unscaled, unscaled if scale is None else scale])]
        powers = []
        rows = []
        for table, ports in self.ports.items():
            power = drawn_mva(values, table)
            if scale is None and table in SCALED:
                power = power * standing[table][:, None, None]
            power = power[self.rows[table]][ports]
            peak = _peak(power)
            varying = (power != power[:, :1]).any(axis=1)
            multiplier_rows = np.full(len(power), int(table in SCALED))
            if varying.any():
                multiplier_rows[varying] = sum(map(len, multipliers)) + np.arange(varying.sum())
                p, q = (part(power[varying]) / _nonzero(part(peak[varying]))[:, None] for part in (np.real, np.imag))
                multipliers.append((p + 1j * q) * multipliers[0][int(table in SCALED)].real)
            powers.append(peak)
            rows.append(multiplier_rows)
        return Demand(np.concatenate(powers), np.concatenate(rows), np.vstack(multipliers))

    def by_table(self, demand: ComplexArray) -> dict[str, ComplexArray]:
        """From (loads, periods) to each table's (`rows`, 3, periods)."""
        tables = {}
        first = 0
        for table, ports in self.ports.items():
            tables[table] = np.zeros((*ports.shape, demand.shape[1]), dtype=complex)
            tables[table][ports] = demand[first : first + ports.sum()]
            first += int(ports.sum())
        return tables


def _peak(power: ComplexArray) -> ComplexArray:
    """The P and the Q that are largest in size along the last axis, with their signs."""
    p, q = (np.take_along_axis(part, np.abs(part).argmax(axis=-1)[..., None], -1) for part in (power.real, power.imag))
    return (p + 1j * q)[..., 0]


def _nonzero(values: RealArray) -> RealArray:
    return np.where(values == 0, 1.0, values)


def _law(shares: RealArray) -> VoltageLaw:
    if not shares.any():
        return VoltageLaw()
    active, reactive = (
        (1 - current - impedance, current, impedance, 0.0) for current, impedance in shares.reshape(2, 2)
    )
    return VoltageLaw(active=(active,) * 4, reactive=(reactive,) * 4)
