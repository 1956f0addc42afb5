"""Which of pandapower's power flows judges a net, and what in the net neither it nor a study would honour."""

import warnings

import numpy as np
import pandas as pd

from ...errors import EmsWarning, InputError
from .buses import ENDS, Buses
from .powers import CONNECTED, TABLES, ZIP_COLUMNS, declared_phases, drawn_mva, unconnected
from .series import Values
from .tables import Net, any_row, flags, named, numbers, positions, refuse, texts, warn
from .zero_sequence import gaps, unusable_groups

_UNMODELLED = (
    *("dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar"),
    *("line_dc", "load_dc", "source_dc"),
)
_PHYSICAL_OPTIONS = {
    "calculate_voltage_angles": True,
    "trafo_model": "t",
    "trafo_loading": "current",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "voltage_depend_loads": True,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
    "distributed_slack": False,
    "tdpf": False,
}
_FILL = "pp_unbalanced_ems.fill_zero_sequence(net)"


def refuse_unmodelled(net: Net) -> None:
    for table, frame in net.items():
        if isinstance(frame, pd.DataFrame) and "in_service" in frame and not frame.index.is_unique:
            refuse(net, table, frame.index.duplicated(), f"its index stands twice in net.{table}.")
    for table in _UNMODELLED:
        if table in net:
            advice = f"net.{table} is not modelled. Replace it by loads, sgens or gens, or take it out of service."
            refuse(net, table, flags(net[table], "in_service"), advice)
    for option, default in _PHYSICAL_OPTIONS.items():
        if (value := net.get("user_pf_options", {}).get(option, default)) != default:
            message = f"net.user_pf_options has {option}={value!r}. The study and its validation use {default!r}."
            warnings.warn(message, EmsWarning, stacklevel=2)


def three_phase_obstacle(net: Net, buses: Buses) -> str | None:
    """Why `runpp_3ph` cannot judge this net, and the way out; None if it can."""
    if (gens := buses.energised("gen")).any():
        return (
            f"{named(net, 'gen', gens)}: a gen holds its voltage only in a balanced study, as runpp_3ph miscounts the "
            "power on its bus. Make it an sgen with pandapower.toolbox.replace_gen_by_sgen"
        )
    for table in ("trafo3w", "xward", "dcline"):  # even out of service, they make it raise or delete gens
        if len(net[table]):
            return f"{named(net, table, slice(None))}: runpp_3ph cannot solve a net with a {table}. Drop or replace it"
    if not (len(buses.switch_rows) or any(buses.energised(table).any() for table in ENDS)):
        return "runpp_3ph cannot solve a net without a line or a transformer. Add one"
    dangling = sum(~flags(net.bus, "in_service")[positions(net, "line", end)] for end in ENDS["line"]) == 1
    if (rows := dangling & buses.energised("line")).any():
        return (
            f"{named(net, 'line', rows)}: runpp_3ph gives NaN if a line ends at a bus that is out of service. "
            "Take the line out of service too"
        )
    for typical, rows in gaps(net):
        needed = rows & flags(net[typical.table], "in_service") if typical.column in net[typical.table] else rows
        if needed.any():
            return (
                f"{named(net, typical.table, needed)}: {typical.column} is missing. Give the net its zero-sequence "
                f"data, or let {_FILL} fill in typical values"
            )
    if (rows := unusable_groups(net)).any():
        group = str(texts(net.trafo, "vector_group")[rows][0])
        return (
            f'{named(net, "trafo", rows)}: runpp_3ph models the vector groups "Dyn", "YNyn" and "Yzn", with the clock '
            f'number in shift_degree, but not "{group}". Set one of them, or let {_FILL} choose'
        )
    return None


def require_balance(values: Values, buses: Buses, obstacle: str) -> None:
    net = values.net
    for table in TABLES:
        power = drawn_mva(values, table)
        unequal = (np.abs(power - power[:, :1]) > 1e-12).any(axis=(1, 2)) | ~declared_phases(net, table).all(axis=1)
        if any_row(rows := unequal & values.ever_in_service(table) & buses.live[buses.of(table)]):
            raise unbalanced(named(net, table, rows), obstacle)


def unbalanced(culprit: str, obstacle: str) -> InputError:
    return InputError(f"{culprit}: unequal phases need runpp_3ph, which cannot solve this net. {obstacle}.")


def warn_of_cut_off(values: Values, buses: Buses) -> None:
    net = values.net
    for table in (*TABLES, "gen"):
        rows = values.ever_in_service(table) & ~buses.live[buses.of(table)]
        if rows.any():
            peak_kw = 1000 * np.abs(drawn_mva(values, table)[rows].real.sum(axis=(0, 1))).max()
            warn(net, table, rows, f"cut off from every source, so {peak_kw:.6g} kW are left out of the study.")


def warn_of_three_phase_blind_spots(net: Net, buses: Buses) -> None:
    """What the tables say and a plain `runpp_3ph` does not do."""
    for table in CONNECTED:
        warn(
            net,
            table,
            unconnected(net[table]) & buses.energised(table),
            'runpp_3ph ignores it, as its type is neither "wye" nor "delta". The study takes it as wye, and apply sets '
            "that type.",
        )
    for table in ("storage", "motor", "ward"):
        warn(
            net,
            table,
            drawn_mva(Values(net), table).any(axis=(1, 2))
            & buses.energised(table)
            & ~flags(net[table], "controllable"),
            "runpp_3ph ignores its constant power. The study counts it, and apply moves it to an asymmetric_sgen.",
        )
    shares = np.any([numbers(net.load, column, 0) for column in ZIP_COLUMNS], axis=0) & buses.energised("load")
    warn(
        net, "load", shares, "runpp_3ph ignores its const_z and const_i shares, so the study takes constant power too."
    )
