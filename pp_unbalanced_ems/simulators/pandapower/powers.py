"""The power that the rows of a net draw, on pandapower's three ports a, b and c."""

import numpy as np
import pandas as pd

from ...feeder.arrays import BoolArray, ComplexArray, RealArray
from .buses import Buses
from .series import WARDS, Values
from .tables import PHASES, Net, complexes, flags, numbers, refuse, texts, warn

CONNECTED = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")  # those that runpp_3ph sees, by their `type`
TABLES = (*CONNECTED, "storage", "motor", *WARDS)
ZIP_COLUMNS = ("const_i_p_percent", "const_z_p_percent", "const_i_q_percent", "const_z_q_percent")


def sign_of(table: str) -> int:
    """1 where the table counts consumption as positive."""
    return -1 if table.endswith(("gen", "ext_grid")) else 1


def drawn_mva(values: Values, table: str) -> ComplexArray:
    """The (rows, 3, periods or 1) power at nominal voltage, with `scaling` and `in_service`."""
    if not len(values.net[table]):
        return np.zeros((0, 3, 1), dtype=complex)
    if table.startswith("asymmetric"):
        ports = [values(f"p_{phase}_mw", table) + 1j * values(f"q_{phase}_mvar", table) for phase in PHASES]
        power = np.stack(np.broadcast_arrays(*ports), axis=1)
    else:
        power = declared_phases(values.net, table)[..., None] * _total_mva(values, table)[:, None]
        power = power / declared_phases(values.net, table).sum(axis=1)[:, None, None]
    scaled = sign_of(table) * power * values("scaling", table, 1)[:, None]
    return np.where(values("in_service", table)[:, None] != 0, scaled, 0)


def _total_mva(values: Values, table: str) -> ComplexArray:
    if table in WARDS:
        return values("ps_mw", table) + 1j * values("qs_mvar", table)
    if table == "motor":
        p_mw = values("pn_mech_mw", table) * values("loading_percent", table) / values("efficiency_percent", table)
        return p_mw * (1 + 1j * np.tan(np.arccos(values("cos_phi", table))))
    return values("p_mw", table) + 1j * (0 if table == "gen" else values("q_mvar", table))


def declared_phases(net: Net, table: str) -> BoolArray:
    """The (rows, 3) ports in the column `ems_phases`, which makes a storage single or two-phase; all by default."""
    if "ems_phases" not in net[table]:
        return np.ones((len(net[table]), 3), dtype=bool)
    written = texts(net[table], "ems_phases")
    if table != "storage" and not table.startswith("asymmetric"):
        refuse(net, table, written != "", "only a storage or an asymmetric element can have ems_phases.")
    wrong = np.array([bool(text.strip(PHASES)) for text in written], dtype=bool)
    refuse(net, table, wrong, 'ems_phases must be made of a, b and c, such as "a" or "bc".')
    return np.array([[not text or phase in text for phase in PHASES] for text in written], dtype=bool).reshape(-1, 3)


def in_delta(net: Net, table: str) -> BoolArray:
    return texts(net[table], "type") == "delta"


def controllable(net: Net, table: str) -> BoolArray:
    """As in `runopp`, a gen is controllable unless it says otherwise, and the others only if they say so."""
    if table in ("motor", *WARDS):
        return np.zeros(len(net[table]), dtype=bool)
    return flags(net[table], "controllable", default=table == "gen")


def unconnected(frame: pd.DataFrame) -> BoolArray:
    return ~np.isin(texts(frame, "type"), ("wye", "delta"))


def connect_in_wye(frame: pd.DataFrame, rows: BoolArray) -> None:
    """A label such as "PV" that stood in `type` moves to `ems_type`."""
    if not rows.any():
        return
    if (labelled := rows & (texts(frame, "type") != "")).any():
        frame["ems_type"] = np.where(labelled, frame["type"], frame.get("ems_type"))
    frame["type"] = np.where(rows, "wye", frame.get("type")).astype(object)


def bus_shares(net: Net, buses: Buses) -> RealArray:
    """The (buses, 4) shares of `ZIP_COLUMNS`. `runpp` applies the mean of a bus's loads to all power on that bus."""
    load_shares = np.column_stack([numbers(net.load, column, 0) for column in ZIP_COLUMNS]) / 100
    shares = np.zeros((len(buses.names), 4))
    working = buses.energised("load")
    hubs = buses.of("load")
    if not load_shares[working].any():
        return shares
    excess = working & ((load_shares[:, ::2] + load_shares[:, 1::2]) > 1).any(axis=1)
    refuse(net, "load", excess, "its const_z and const_i shares add up to more than 100 %.")
    for bus in set(net.load.bus):  # of fused buses, the last in this order decides
        if (rows := working & (net.load.bus.to_numpy() == bus)).any():
            shares[hubs[rows][0]] = load_shares[rows].mean(axis=0)
    for table in TABLES:
        expected = load_shares if table == "load" else 0.0
        warn(
            net,
            table,
            buses.energised(table)
            & ~controllable(net, table)
            & (abs(shares[buses.of(table)] - expected) > 1e-12).any(axis=1),
            "runpp gives all power on a bus the mean const_z and const_i shares of its loads, and so does the study.",
        )
    return shares


def voltage_factors(shares: RealArray, voltage_pu: RealArray) -> ComplexArray:
    """What (n, 4) shares make of P (real part) and Q (imaginary part) at (n, periods) voltages."""
    factors = (
        1 + shares[:, ::2, None] * (voltage_pu[:, None] - 1) + shares[:, 1::2, None] * (voltage_pu[:, None] ** 2 - 1)
    )
    return complexes(factors[:, 0], factors[:, 1])


def times(power: ComplexArray, factors: ComplexArray) -> ComplexArray:
    return complexes(power.real * factors.real, power.imag * factors.imag)
