"""All linear elements of a net as the feeder's branches."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...feeder.arrays import BASE_KVA, GROUND, BoolArray, ComplexArray, IntArray, RealArray
from ...feeder.elements import Branch, CapacitorBank, Tap
from .buses import ENDS, Buses, nodes_of
from .lines import impedance_admittances, line_admittances, switch_admittances, xward_admittances
from .sequences import ROTATION, balanced, in_phases, opened, pi_section
from .series import WARDS
from .sources import free_sources, voltage_range
from .tables import BASE_MVA, Net, flags, named, numbers, refuse, texts, warn
from .transformers import plain_tap_changers, trafo3w_admittances, trafo_admittances

VOLTAGE_FACTOR = 1.1  # c of IEC 60909, which runpp_3ph puts into a grid's impedance
# An ideal source sags by this much at full load. A stiffer one would drown its own current in rounding.
_SOURCE_SAG_PU = 2e-8
_UNRATED_KA = 1e4  # converted cases carry 99999 for none
_SERIES = {
    "line": ("line", line_admittances),
    "impedance": ("line", impedance_admittances),
    "trafo": ("transformer", trafo_admittances),
    "trafo3w": ("transformer", trafo3w_admittances),
}


class Dial(NamedTuple):
    """The cell of the net behind one of the feeder's settings: cell = offset + gain·setting^power."""

    table: str
    row: int
    column: str
    offset: float = 0.0
    gain: float = 1.0
    power: int = 1

    def cell(self, setting: Any) -> Any:
        return np.round(self.offset + self.gain * setting**self.power, 9)

    def setting(self, cell: float) -> float:
        return float(((cell - self.offset) / self.gain) ** (1 / self.power))


class Branches:
    def __init__(
        self,
        net: Net,
        buses: Buses,
        three_phase: bool,
        throughput_mva: float,
        controlled: Collection[str],
        banks: Collection[str] = (),
    ) -> None:
        """`controlled` are the transformers with a tap controller. `banks` are shunts of one step to switch too."""
        self.all: list[Branch] = []
        self.taps: list[Tap] = []
        self.capacitors: list[CapacitorBank] = []
        self.dials: list[Dial] = []
        self.rows: dict[str, IntArray] = {}  # by table: the rows that became branches
        self.first: dict[str, int] = {}  # by table: the first of those branches
        self._net = net
        self._buses = buses
        self._three_phase = three_phase
        with np.errstate(all="ignore"):  # `_add` names the rows whose data give no finite admittance
            for table, (kind, admittances) in _SERIES.items():
                rows = np.flatnonzero(buses.energised(table))
                if len(rows):
                    y = opened(admittances(net, buses, three_phase), buses.closed[table])
                    self._add(table, kind, rows, buses.ends[table][rows], y[:, rows], self._rated_ka(table)[rows])
            ends = buses.switch_ends
            rated_ka = numbers(net.switch, "in_ka")[buses.switch_rows, None]
            self._add("switch", "line", buses.switch_rows, ends, switch_admittances(net, buses, three_phase), rated_ka)
            self._add_taps("trafo", np.ones(len(net.trafo), dtype=bool))
            self._add_taps("trafo3w", np.isin([f"trafo3w.{index}" for index in net.trafo3w.index], list(controlled)))
            self._add_shunts(banks)
            ends = np.column_stack([buses.of("xward")[buses.xward_rows], buses.inner])
            self._add("xward", "line", buses.xward_rows, ends, xward_admittances(net, buses))
            self.stiffest_mva = BASE_MVA * max((np.abs(branch.admittance).max() for branch in self.all), default=1.0)
            self._add_sources(throughput_mva)
        self._add_fused_buses()

    def _add(
        self, table: str, kind: Any, rows: IntArray, ends: IntArray, y: ComplexArray, rated_ka: Any = np.inf
    ) -> None:
        broken = rows[~np.isfinite(y).all(axis=(0, 2, 3))]
        refuse(self._net, table, broken, "its data give no admittance. Look for a missing value or a zero impedance.")
        self.rows[table] = rows
        self.first[table] = len(self.all)
        nodes = np.where(ends[..., None] == GROUND, GROUND, nodes_of(ends)).reshape(len(rows), 3 * ends.shape[1])
        kv = self._buses.kv[np.where(ends == GROUND, ends[:, :1], ends)]
        base_amps = np.repeat(BASE_KVA * np.sqrt(3) / kv, 3, axis=1)
        rated_ka = np.broadcast_to(rated_ka, ends.shape)
        rated_amps = np.repeat(np.where((rated_ka > 0) & (rated_ka < _UNRATED_KA), 1000 * rated_ka, np.inf), 3, axis=1)
        for k, (index, admittance) in enumerate(zip(self._net[table].index[rows], in_phases(y), strict=True)):
            name = f"{table}.{index}"
            self.all.append(Branch(name, kind, nodes[k], admittance, base_amps[k], rated_amps[k], ends.shape[1]))

    def _rated_ka(self, table: str) -> RealArray:
        """The (rows, ends or 1) currents at which pandapower reports a loading of 100 %."""
        frame = self._net[table]
        share = (numbers(frame, "df", 1) * numbers(frame, "parallel", 1))[:, None]
        if not table.startswith("trafo"):
            return share * numbers(frame, "max_i_ka")[:, None]
        sides = [column.removesuffix("_bus") for column in ENDS[table]]
        mva = [numbers(frame, "sn_mva" if table == "trafo" else f"sn_{side}_mva") for side in sides]
        return share * np.transpose(np.divide(mva, [numbers(frame, f"vn_{side}_kv") for side in sides])) / np.sqrt(3)

    def _add_taps(self, table: str, wanted: BoolArray) -> None:
        frame = self._net[table]
        plain = plain_tap_changers(self._net, table, self._three_phase) & self._buses.closed[table].all(axis=1)
        step_pu = numbers(frame, "tap_step_percent") / 100
        neutral = numbers(frame, "tap_neutral")
        ratios = [1 + step_pu * (numbers(frame, f"tap_{key}") - neutral) for key in ("pos", "min", "max")]
        sides = texts(frame, "tap_side")
        for k, row in enumerate(self.rows.get(table, [])):
            if plain[row] and wanted[row]:
                branch = self.first[table] + k
                now, *ends = (float(ratio[row]) for ratio in ratios)
                winding = 1 + ENDS[table].index(f"{sides[row]}_bus")
                conductors = np.repeat(1 + np.arange(len(ENDS[table])), 3) == winding
                untapped = np.zeros((len(conductors), len(conductors)), dtype=complex)
                lowest = min(*ends, now)
                highest = max(*ends, now)
                step = abs(float(step_pu[row]))
                name = self.all[branch].name
                self.taps.append(Tap(name, winding, branch, conductors, untapped, now, lowest, highest, step))
                self.dials.append(Dial(table, row, "tap_pos", neutral[row] - 1 / step_pu[row], 1 / step_pu[row]))

    def _add_shunts(self, banks: Collection[str]) -> None:
        net = self._net
        buses = self._buses
        tabled = flags(net.shunt, "step_dependency_table") & buses.energised("shunt")
        refuse(net, "shunt", tabled, "step_dependency_table is not modelled. Give the present step as p_mw and q_mvar.")
        kv = buses.kv[buses.of("shunt")]
        per_step = (numbers(net.shunt, "p_mw") - 1j * numbers(net.shunt, "q_mvar")) * np.nan_to_num(
            (kv / numbers(net.shunt, "vn_kv")) ** 2, nan=1.0
        )
        steps = numbers(net.shunt, "step")
        most = numbers(net.shunt, "max_step", 1)
        wards = {table: numbers(net[table], "pz_mw") - 1j * numbers(net[table], "qz_mvar") for table in WARDS}
        for table, mva in {"shunt": per_step * steps, **wards}.items():
            rows = np.flatnonzero(buses.energised(table))
            self._add(table, "capacitor", rows, buses.of(table)[rows, None], self._shunt(table, mva)[:, rows])
        one_step = in_phases(self._shunt("shunt", per_step))
        for k, row in enumerate(self.rows["shunt"]):
            if (most[row] > 1 or f"shunt.{net.shunt.index[row]}" in banks) and steps[row] in range(int(most[row]) + 1):
                branch = self.first["shunt"] + k
                admittances = np.arange(int(most[row]) + 1)[:, None, None] * one_step[row]
                self.capacitors.append(CapacitorBank(self.all[branch].name, branch, admittances, int(steps[row])))
                self.dials.append(Dial("shunt", row, "step"))

    def _shunt(self, table: str, mva: ComplexArray) -> ComplexArray:
        admittances = balanced(mva[:, None, None])
        if self._three_phase:  # see `_grid_sequences`
            admittances[2, np.isin(self._buses.of(table), self._buses.slack)] = 0
        return admittances

    def _add_sources(self, throughput_mva: float) -> None:
        """A source is ideal in the positive sequence. Here it is a Norton equivalent too stiff to tell apart."""
        net = self._net
        buses = self._buses
        stiff_mva = -1j * max(throughput_mva, self._outlet_mva(), 1e-3) / _SOURCE_SAG_PU
        setpoints: dict[int, tuple[complex, str]] = {}
        for table, chosen in buses.sources.items():
            rows = np.flatnonzero(chosen)
            hubs = buses.of(table)
            y = balanced(np.full(len(chosen), stiff_mva))
            if self._three_phase and table == "ext_grid":
                y[0], y[2] = self._grid_sequences()
            ends = np.column_stack([hubs, np.full(len(hubs), GROUND)])
            self._add(table, "grid", rows, ends[rows], np.stack([pi_section(part, 0 * part) for part in y[:, rows]]))
            volts = numbers(net[table], "vm_pu") * np.exp(1j * np.radians(numbers(net[table], "va_degree", 0)))
            refuse(net, table, chosen & ~(np.abs(volts) > 0), "vm_pu must be positive.")
            for k, row in enumerate(rows, start=self.first[table]):
                first_volts, first = setpoints.setdefault(hubs[row], (volts[row], named(net, table, [row])))
                if first != named(net, table, [row]):
                    if abs(first_volts - volts[row]) > 1e-12:
                        refuse(net, table, [row], f"it is on one bus with {first}, but holds another voltage.")
                    warn(net, table, [row], f"it is on one bus with {first}, so each supplies an equal share.")
                currents = stiff_mva / BASE_MVA * volts[row] * ROTATION
                self.all[k] = replace(self.all[k], norton=np.append(currents, -currents))
            self._add_source_taps(table, y * np.array([[1], [0], [1]]) * self._three_phase)

    def _add_source_taps(self, table: str, untapped: ComplexArray) -> None:
        """A tap divides a source's admittance by its square and leaves its current, so it sets the voltage."""
        net = self._net
        buses = self._buses
        rows = self.rows[table]
        ratios = np.sqrt(np.abs([numbers(net[table], "vm_pu"), *voltage_range(net, buses, table)]))
        for k in np.flatnonzero(free_sources(net, buses, table)[rows]).tolist():
            row = int(rows[k])
            branch = self.first[table] + k
            rest = in_phases(pi_section(untapped[:, row], 0 * untapped[:, row])[:, None])[0]
            name = self.all[branch].name
            now, lowest, highest = ratios[:, row].tolist()
            self.dials.insert(len(self.taps), Dial(table, row, "vm_pu", power=2))
            self.taps.append(Tap(name, 1, branch, np.ones(6, bool), rest, now, lowest, highest, 0.0, of_source=True))

    def _outlet_mva(self) -> float:
        """What the branches at the sources may carry, for power that the net's own elements do not account for."""
        slack_nodes = set((3 * self._buses.slack).tolist())
        most_pu = 0.0
        for branch in self.all:
            if not slack_nodes.isdisjoint(branch.nodes.tolist()):
                rated_pu = (branch.rated_amps / branch.base_amps).min()
                most_pu = max(most_pu, min(rated_pu, 0.01 * np.abs(branch.admittance).max()))
        return BASE_MVA * most_pu

    def _grid_sequences(self) -> tuple[ComplexArray, ComplexArray]:
        """The zero and negative-sequence admittance of each external grid."""
        net = self._net
        buses = self._buses
        grid = self._net.ext_grid
        negative = numbers(grid, "s_sc_max_mva") / VOLTAGE_FACTOR * np.exp(-1j * np.arctan2(1, numbers(grid, "rx_max")))
        zero = 1 / ((1 / negative).imag * numbers(grid, "x0x_max") * (numbers(grid, "r0x0_max") + 1j))
        for table in ("shunt", "ward"):
            zero[np.isin(buses.of("ext_grid"), buses.of(table))] = 0
            warn(
                net,
                table,
                np.isin(buses.of(table), buses.slack),
                "on the bus of an ext_grid, runpp_3ph lets it replace the grid's zero-sequence admittance, and drops "
                "its own negative sequence. The study does the same. Move it behind a short line.",
            )
        return zero, negative

    def _add_fused_buses(self) -> None:
        """Each hangs on its hub by a link that carries no current, so it has the hub's voltage exactly."""
        hub = self._buses.hub
        rows = np.flatnonzero((hub != np.arange(len(hub))) & self._buses.live)
        link_mva = np.full(len(rows), self.stiffest_mva + 0j)
        self._add("bus", "line", rows, np.column_stack([hub[rows], rows]), balanced(pi_section(link_mva, 0 * link_mva)))
