"""pandapower's conventions for an optimal power flow, as a study's devices, grids and limits."""

from typing import Any

import numpy as np

from ...devices.base import Device
from ...devices.grid import Grid
from ...devices.net_elements import NetStorage, Unit
from ...devices.placement import Placed
from ...feeder.arrays import BoolArray, ComplexArray, RealArray
from ..base import Defaults
from .branches import Branches
from .buses import Buses, ports_of
from .costs import Costs
from .powers import CONNECTED, TABLES, controllable, declared_phases, drawn_mva, in_delta, sign_of
from .series import BOUNDS, POWER_COLUMNS, Values
from .sources import NO_LIMIT_PU, free_sources, voltage_range
from .tables import flags, numbers, refuse, warn

_UNBOUNDED_MW = 1e6  # converted cases write 1e9 for no bound
_DEFAULT_SOC_PERCENT = 50.0
_STAND_IN_MVA = 99.999  # what converted cases write for a transformer without a rating
_LETS_GO = (
    "to hold vm_pu it would pass min_q_mvar or max_q_mvar, which runpp ignores. As it is controllable, the study keeps "
    "those bounds and chooses its voltage. Widen them, or set controllable to False to insist on vm_pu."
)


def running_gens(buses: Buses) -> BoolArray:
    return buses.energised("gen") & ~buses.sources["gen"]


class Units:
    """`held_mvar` is the reactive power over time of the running gens and then the xwards, in a plain power flow."""

    def __init__(
        self, values: Values, buses: Buses, branches: Branches, held_mvar: RealArray, reach_kva: float
    ) -> None:
        self.placed: list[Placed] = []
        self.rows: dict[str, tuple[str, int]] = {}  # the table and row of each element
        self.inner: dict[str, int] = {}  # the position of the source inside each xward
        self.columns: dict[str, RealArray] = {}  # the profile columns that the devices and grids name
        self._values = values
        self._net = values.net
        self._buses = buses
        self._costs = Costs(values)
        self._reach_kva = reach_kva
        self._held = set(buses.slack.tolist())  # buses whose voltage is not for the study to choose
        for table in (*CONNECTED, "storage"):
            self._add_elements(table)
        gen_mvar, xward_mvar = np.split(held_mvar, [running_gens(buses).sum()])
        self._add_gens(gen_mvar)
        self._add_xwards(xward_mvar)
        v_min_pu, v_max_pu = self._voltage_limits()
        self.defaults = Defaults(self._grids(), v_min_pu, v_max_pu, self._loading_limits(branches))
        self._costs.warn_of_unused({table: buses.energised(table) for table in TABLES})

    def _add_elements(self, table: str) -> None:
        net = self._net
        values = self._values
        working = values.ever_in_service(table) & self._buses.live[self._buses.of(table)]
        chosen = working & controllable(net, table)
        if table == "storage":
            unset = working & np.isnan(numbers(net.storage, "controllable"))
            warn(net, table, unset, "it keeps its p_mw. Set controllable to True to schedule it, or False to confirm.")
        if not chosen.any():
            return
        refuse(net, table, chosen & values.varies(table, "in_service"), "in_service of a controllable one cannot vary.")
        self._warn_of_capability_curves(table, chosen)
        ports_kva = -1000 * drawn_mva(values, table)
        bounds = self._bounds(table)
        rating_kva = self._rating_kva(table)
        phases = self._phases(table, chosen, ports_kva)
        profiled = values.varies(table, "scaling", *(key for key in POWER_COLUMNS[table] if key.startswith("p_")))
        for row in np.flatnonzero(chosen).tolist():
            standing = ports_kva[row].sum(axis=0)
            p_min, p_max, q_min, q_max = (bound[row] for bound in bounds)
            kva = None if all(np.isfinite(bound[row]).all() for bound in bounds) else rating_kva[row]
            if table == "storage":
                if not (kva or np.isfinite(p_max - p_min).all()):
                    refuse(net, table, [row], "a controllable storage needs min_p_mw and max_p_mw, or sn_mva.")
            elif sign_of(table) < 0:
                p_min, p_max = _up_to_available(p_min, p_max, standing.real, profiled[row])
            elif np.isinf(p_max).any():
                refuse(net, table, [row], "a controllable load needs min_p_mw, the least that it must draw.")
            else:
                p_max, p_min = (-bound for bound in _up_to_available(-p_max, -p_min, -standing.real, profiled[row]))
            if not kva:  # nothing says how much reactive power it can give
                q_min = np.where(np.isinf(q_min), np.minimum(standing.imag, q_max), q_min)
                q_max = np.where(np.isinf(q_max), np.maximum(standing.imag, q_min), q_max)
            self._place(table, row, phases[row], standing, [p_min, p_max, q_min, q_max], kva=kva)

    def _phases(self, table: str, chosen: BoolArray, ports_kva: ComplexArray) -> BoolArray:
        """The (rows, 3) ports that each element uses."""
        phases = declared_phases(self._net, table)
        if table.startswith("asymmetric"):
            rated = np.column_stack([flags(self._net[table], f"sn_{phase}_mva") for phase in "abc"])
            used = ports_kva.any(axis=2) | rated
            phases = np.where(phases.all(axis=1, keepdims=True) & used.any(axis=1, keepdims=True), used, phases)
            equal = ports_kva.sum(axis=1, keepdims=True) * (phases / phases.sum(axis=1, keepdims=True))[..., None]
            unequal = chosen & ~np.isclose(ports_kva, equal).all(axis=(1, 2))
            refuse(self._net, table, unequal, "a controllable one has equal power on its phases. Use a row for each.")
        return phases

    def _add_gens(self, gen_mvar: RealArray) -> None:
        net = self._net
        values = self._values
        running = running_gens(self._buses)
        self._warn_of_capability_curves("gen", running)
        bounds = self._bounds("gen")
        hubs = self._buses.of("gen")
        rating_kva = self._rating_kva("gen")
        standing_kw = -1000 * drawn_mva(values, "gen").real.sum(axis=1)
        held_pu = values("vm_pu", "gen")
        free = controllable(net, "gen") & np.asarray(np.isfinite(np.hstack(bounds[:2])).any(axis=1))
        may_let_go = controllable(net, "gen") & ~np.isin(hubs, self._buses.slack)
        profiled = values.varies("gen", "p_mw", "scaling")
        for mvar, row in zip(gen_mvar, np.flatnonzero(running).tolist(), strict=True):
            box = [bound[row] for bound in bounds]
            keys: dict[str, Any] = {"standing_pu": self._series(f"gen.{net.gen.index[row]}", "vm_pu", held_pu[row])}
            if free[row]:
                box[:2] = _up_to_available(box[0], box[1], standing_kw[row], profiled[row])
            else:
                box[:2] = standing_kw[row], standing_kw[row]
                if may_let_go[row] and ((1000 * mvar < box[2]) | (1000 * mvar > box[3])).any():
                    warn(net, "gen", [row], _LETS_GO)
                elif hubs[row] not in self._held:
                    keys["voltage_pu"] = keys["standing_pu"]
                    self._held.add(hubs[row])
            keys["kva"] = rating_kva[row] if free[row] and not np.isfinite(box[3] - box[2]).all() else None
            self._place("gen", row, np.ones(3, dtype=bool), standing_kw[row] + 1000j * mvar, box, **keys)

    def _add_xwards(self, xward_mvar: RealArray) -> None:
        """The source inside an xward gives no active power, and whatever reactive power holds its voltage."""
        frame = self._net.xward
        buses = self._buses
        for mvar, row, inner in zip(xward_mvar, buses.xward_rows.tolist(), buses.inner.tolist(), strict=True):
            name = f"xward.{frame.index[row]}"
            bus = str(frame.bus.iloc[row])
            held_pu = float(frame.vm_pu.iloc[row])
            source = Unit(
                name=name,
                bus=bus,
                connection="wye",
                p_min_kw=0.0,
                p_max_kw=0.0,
                voltage_pu=held_pu,
                standing_pu=held_pu,
                standing_kvar=self._series(name, "kvar", 1000 * mvar),
            )
            self.placed.append(Placed(source, ports_of(np.array(inner), np.array(False)), name, bus))
            self.inner[name] = inner

    def _place(
        self, table: str, row: int, phases: BoolArray, standing: ComplexArray, box: list[RealArray], **keys: Any
    ) -> None:
        net = self._net
        name = f"{table}.{net[table].index[row]}"
        delta = bool(in_delta(net, table)[row])
        pairs = ports_of(self._buses.of(table)[row], np.array(delta))[phases]
        numbered = (
            "" if phases.all() else "".join(f".{node % 3 + 1}" for node in dict.fromkeys(pairs[pairs >= 0].tolist()))
        )
        keys |= {
            "name": name,
            "bus": f"{net[table].bus.iloc[row]}{numbered}",
            "connection": "delta" if delta else "wye",
        }
        keys |= self._priced_box(table, row, box, "cost_per_kwh")
        device: Device
        if table == "storage":
            keys["kva"] = keys["kva"] or max(_reach_kva(box), 1e-6)
            device = NetStorage(**keys, **self._energy(row))
        else:
            standing_kw = self._series(name, "kw", standing.real)
            standing_kvar = self._series(name, "kvar", standing.imag)
            device = Unit(**keys, standing_kw=standing_kw, standing_kvar=standing_kvar)
        self.placed.append(Placed(device, pairs, name, str(net[table].bus.iloc[row])))
        self.rows[name] = (table, row)

    def _energy(self, row: int) -> dict[str, Any]:
        net = self._net
        most_mwh = numbers(net.storage, "max_e_mwh")[row]
        least_mwh = numbers(net.storage, "min_e_mwh", 0)[row]
        percent = numbers(net.storage, "soc_percent")[row]
        if not (0 <= least_mwh <= most_mwh < np.inf and most_mwh > 0):
            refuse(net, "storage", [row], "max_e_mwh must be positive, and min_e_mwh between zero and it.")
        if np.isnan(percent):
            percent = max(_DEFAULT_SOC_PERCENT, 100 * least_mwh / most_mwh)
            warn(net, "storage", [row], f"it has no soc_percent, so it starts at {percent:g} %.")
        if not 0 <= percent <= 100:
            refuse(net, "storage", [row], f"soc_percent must be between 0 and 100, not {percent:g}.")
        return {"kwh": 1000 * most_mwh, "soc_min": least_mwh / most_mwh, "soc_initial": percent / 100}

    def _grids(self) -> list[Grid]:
        net = self._net
        grids = []
        for table, rows in self._buses.sources.items():
            held = rows & flags(net[table], "controllable") & ~free_sources(net, self._buses, table)
            if table == "gen":  # controllable by default, so only a limit shows the wish
                held &= voltage_range(net, self._buses, table)[0] > NO_LIMIT_PU[0]
                refuse(net, table, rows & self._values.varies(table, "vm_pu"), "the vm_pu of a slack cannot vary.")
            reason = "it holds vm_pu. To be controllable it needs min_vm_pu and max_vm_pu on a bus that it holds alone."
            warn(net, table, held, reason)
            bounds = self._bounds(table)
            for row in np.flatnonzero(rows).tolist():
                keys = self._priced_box(table, row, [bound[row] for bound in bounds], "price")
                if not self._costs:
                    del keys["price"]
                name = f"{table}.{net[table].index[row]}"
                grids.append(Grid(name=name, source=name, **keys))
        if not any(grid.given().keys() - {"name", "source"} for grid in grids):
            return []
        if len(grids) == 1:
            return [grids[0].replace(name="grid")]
        return grids

    def _priced_box(self, table: str, row: int, box: list[RealArray], price_key: str) -> dict[str, Any]:
        name = f"{table}.{self._net[table].index[row]}"
        keys = dict[str, Any]()
        for lower, upper, quantity in zip(box[::2], box[1::2], ("p_mw", "q_mvar"), strict=True):
            if (lower > upper).any():
                refuse(self._net, table, [row], f"min_{quantity} is above max_{quantity}.")
        for key, bound in zip(("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar"), box, strict=True):
            if np.isfinite(bound).any():
                keys[key] = self._series(name, key, np.clip(bound, -1000 * _UNBOUNDED_MW, 1000 * _UNBOUNDED_MW))
        cost = self._costs.of(table, row, max(self._reach_kva, _reach_kva(box)))
        curves = {"cost_curve": cost.curve, "reactive_cost_curve": cost.reactive_curve}
        keys[price_key] = self._series(name, price_key, cost.per_kwh)
        return keys | {key: curve for key, curve in curves.items() if curve is not None}

    def _bounds(self, table: str) -> list[RealArray]:
        """The least and most kW and kvar into the network, each (rows, periods or 1), and infinite if not given."""
        bounds = []
        for column in BOUNDS:
            mw = self._values(column, table)
            missing = -np.inf if column.startswith("min") else np.inf
            bounds.append(np.where(np.abs(mw) < _UNBOUNDED_MW, 1000 * mw, missing))
        return bounds if sign_of(table) < 0 else [-bounds[k] for k in (1, 0, 3, 2)]

    def _rating_kva(self, table: str) -> list[float | None]:
        frame = self._net[table]
        by_phase = sum(numbers(frame, f"sn_{phase}_mva", 0) for phase in "abc")
        mva = np.where(flags(frame, "sn_mva"), numbers(frame, "sn_mva"), by_phase)
        return [1000 * rating if rating > 0 else None for rating in mva.tolist()]

    def _series(self, owner: str, key: str, values: RealArray) -> float | str:
        if (values == values[0]).all():
            return float(values[0]) + 0.0  # no negative zero
        self.columns[f"{owner}.{key}"] = values
        return f"{owner}.{key}"

    def _warn_of_capability_curves(self, table: str, rows: BoolArray) -> None:
        curved = rows & flags(self._net[table], "reactive_capability_curve")
        warn(self._net, table, curved, "its capability curve is not modelled. min_q_mvar and max_q_mvar hold instead.")

    def _voltage_limits(self) -> list[dict[str, float]]:
        net = self._net
        buses = self._buses
        limits = []
        running = running_gens(buses)
        for column, none, tighter in zip(("min_vm_pu", "max_vm_pu"), NO_LIMIT_PU, (np.fmax, np.fmin), strict=True):
            limit_pu = numbers(net.bus, column, none)
            tighter.at(limit_pu, buses.of("gen")[running], numbers(net.gen, column)[running])
            limited = (tighter(limit_pu, none) != none) & buses.live & ~np.isin(buses.hub, list(self._held))
            limits.append({buses.names[bus]: float(limit_pu[bus]) for bus in np.flatnonzero(limited)})
        crossed = [limits[0].get(name, 0) > limits[1].get(name, np.inf) for name in buses.names]
        refuse(net, "bus", np.array(crossed), "min_vm_pu is above max_vm_pu.")
        return limits

    def _loading_limits(self, branches: Branches) -> dict[str, float]:
        trafo = self._net.trafo
        stand_ins = np.isclose(numbers(trafo, "sn_mva"), _STAND_IN_MVA, rtol=1e-9) & flags(trafo, "max_loading_percent")
        warn(
            self._net,
            "trafo",
            stand_ins & self._buses.energised("trafo"),
            f"an sn_mva of {_STAND_IN_MVA} is how a converted case says that there is no rating, but the study keeps "
            "max_loading_percent of it, as runopp does. Set that to NaN to lift the limit.",
        )
        limits = {}
        for table in ("line", "trafo", "trafo3w", "switch"):
            rows = branches.rows.get(table, np.zeros(0, dtype=int))
            for k, percent in enumerate(numbers(self._net[table], "max_loading_percent")[rows].tolist()):
                branch = branches.all[branches.first[table] + k]
                if 0 < percent < np.inf and np.isfinite(branch.rated_amps).any():
                    limits[branch.name] = percent
        return limits


def _up_to_available(least: RealArray, most: RealArray, standing: RealArray, profiled: bool) -> list[RealArray]:
    """A profile of an element's power, or that power where no bound is given, is the most that it has to offer."""
    most = np.where(profiled | np.isinf(most), np.minimum(most, standing), most)
    least = np.where(np.isinf(least), np.minimum(most, 0), least)
    return [np.minimum(least, most) if profiled else least, most]


def _reach_kva(box: list[RealArray]) -> float:
    """The largest apparent power within the finite bounds."""
    sizes = [np.abs(bound[np.isfinite(bound)]).max(initial=0) for bound in box]
    return float(np.hypot(max(sizes[:2]), max(sizes[2:])))
