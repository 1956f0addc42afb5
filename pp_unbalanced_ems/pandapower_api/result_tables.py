"""A result as tables of the net, in pandapower's units and signs.

They are long, with the period as a column and no infinity or time stamp in them, so that `to_json` keeps them.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..results.result import Result
from ..simulators.pandapower.powers import CONNECTED, sign_of
from ..simulators.pandapower.tables import PHASES

PREFIX = "res_ems_"
_FORMAT_VERSION = 1


def result_tables(net: Any, result: Result) -> dict[str, pd.DataFrame]:
    tables = {"period": _periods(result), "bus": _buses(net, result), **_elements(net, result), **_branches(result)}
    return {PREFIX + name: table.reset_index(drop=True) for name, table in tables.items() if len(table)}


def _periods(result: Result) -> pd.DataFrame:
    periods = result.periods
    powers = {"p_grid_mw": periods.grid_p_kw, "q_grid_mvar": periods.grid_q_kvar, "pl_mw": periods.losses_kw}
    return periods[["period", "start", "cost"]].assign(
        start=periods.start.astype(str),
        **{column: kilo / 1000 for column, kilo in powers.items()},
        min_vm_pu=periods.v_min_pu,
        max_vm_pu=periods.v_max_pu,
        status=result.status,
        format_version=_FORMAT_VERSION,
    )


def _buses(net: Any, result: Result) -> pd.DataFrame:
    # The phases of a bus follow each other, in the order of net.bus. The other nodes are inside xwards.
    voltages = result.voltages[result.voltages.phase.isin(list(PHASES))]
    size, angle = (voltages[key].to_numpy().reshape(-1, 3) for key in ("vm_pu", "va_degree"))
    table = {"period": voltages.period.to_numpy()[::3], "bus": np.resize(net.bus.index.to_numpy(), len(size))}
    for k, phase in enumerate(PHASES):
        table[f"vm_{phase}_pu"] = np.where(size[:, k] > 0, size[:, k], np.nan)
        table[f"va_{phase}_degree"] = np.where(size[:, k] > 0, angle[:, k], np.nan)
    return pd.DataFrame(table)


def _elements(net: Any, result: Result) -> dict[str, pd.DataFrame]:
    """One table for each of the net's that has scheduled rows, one for the grids and one for the added devices."""
    rest = result.devices
    rest = rest[~rest.device.isin([f"xward.{index}" for index in net.xward.index])]  # nobody schedules their sources
    tables = {}
    for table in (*CONNECTED, "storage", "gen"):
        index = rest.device.map({f"{table}.{index}": index for index in net[table].index})
        of_table = index.notna() & (rest.kind != "grid")
        tables[table] = _powers(rest[of_table], table, index[of_table].astype(int), -sign_of(table))
        rest = rest[~of_table]
    for name, rows in (("grid", rest[rest.kind == "grid"]), ("device", rest[rest.kind != "grid"])):
        tables[name] = _powers(rows, "name", rows.device, 1)
    return tables


def _powers(rows: pd.DataFrame, key: str, labels: pd.Series, sign: int) -> pd.DataFrame:
    powers = {"p_mw": sign * rows.p_kw / 1000 + 0.0, "q_mvar": sign * rows.q_kvar / 1000 + 0.0}
    table = pd.DataFrame({"period": rows.period, key: labels, **powers, "cost": rows.cost})
    return table.assign(soc_percent=100 * rows.soc, e_mwh=rows.energy_kwh / 1000) if rows.soc.notna().any() else table


def _branches(result: Result) -> dict[str, pd.DataFrame]:
    loading = result.loading
    names = loading.branch.unique()
    index = loading.branch.map({name: int(name.partition(".")[2]) for name in names})
    owner = loading.branch.map({name: name.partition(".")[0] for name in names})
    return {
        table: pd.DataFrame({"period": rows.period, table: index[rows.index], "loading_percent": rows.loading_percent})
        for table, rows in loading.astype({"loading_percent": float}).groupby(owner)
    }
