"""Which buses are fused by switches, which branch ends are open, and what the sources reach."""

from collections import Counter

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...errors import InputError
from ...feeder.arrays import GROUND, BoolArray, IntArray
from ...feeder.elements import NEUTRAL, Nodes
from .tables import Net, flags, numbers, positions, refuse, texts

ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
_SWITCH_KINDS = {"line": "l", "trafo": "t", "trafo3w": "t3"}


class Buses:
    """Buses count by their position in `net.bus`. The bus at position k has the nodes 3k, 3k + 1 and 3k + 2.

    Of buses that closed switches fuse, one is the *hub*: every element of the group connects there.

    The source inside each working xward has an *inner* position, after those of the buses. Its nodes are further nodes
    of the xward's hub, and no phases, so that no voltage limit or price applies to them.
    """

    def __init__(self, net: Net) -> None:
        self._net = net
        self.names = [str(index) for index in net.bus.index]
        self.kv = numbers(net.bus, "vn_kv")
        refuse(net, "bus", ~(self.kv > 0), "vn_kv must be positive.")
        self._in_service = flags(net.bus, "in_service")

        closed = np.flatnonzero((texts(net.switch, "et") == "b") & flags(net.switch, "closed"))
        ends = np.column_stack([positions(net, "switch", key, rows=closed) for key in ("bus", "element")])
        usable = self._in_service[ends].all(axis=1)
        resistive = numbers(net.switch, "z_ohm", 0)[closed] > 0
        groups = self._components(ends[usable & ~resistive])
        self.hub: IntArray = np.unique(groups, return_index=True)[1][groups]
        self.switch_rows: IntArray = closed[usable & resistive]  # those with an impedance
        self.switch_ends: IntArray = self.hub[ends[usable & resistive]]

        links: list[IntArray] = [self.switch_ends]
        self.ends: dict[str, IntArray] = {}  # (rows, ends), hubs
        self.closed: dict[str, BoolArray] = {}  # (rows, ends)
        for table, columns in ENDS.items():
            end_buses = np.column_stack([positions(net, table, column) for column in columns])
            self.ends[table], self.closed[table] = self.hub[end_buses], self._closed_ends(table, end_buses)
            for pair in ([0, 1], [0, -1], [1, -1]):
                links.append(self.ends[table][self.closed[table][:, pair].all(axis=1)][:, pair])

        self.sources = {"ext_grid": self._working("ext_grid"), "gen": self._working("gen") & flags(net.gen, "slack")}
        self.slack: IntArray = np.concatenate([self.of(table)[rows] for table, rows in self.sources.items()])
        if not len(self.slack):
            raise InputError("The net has no source: add an ext_grid, or a gen with slack=True, in service.")
        islands = self._components(np.vstack(links))
        self.live: BoolArray = np.isin(islands, islands[self.slack])[self.hub]

        self.xward_rows: IntArray = np.flatnonzero(self.energised("xward"))
        self.inner: IntArray = len(self.names) + np.arange(len(self.xward_rows))
        self.kv = np.append(self.kv, self.kv[self.of("xward")[self.xward_rows]])  # of every position

    def of(self, table: str) -> IntArray:
        """The hub of each row of a table of bus elements."""
        return self.hub[positions(self._net, table, "bus")]

    def energised(self, table: str) -> BoolArray:
        """The rows of a table of branches or bus elements that are in service and that a source reaches."""
        if table in ENDS:
            return np.asarray((self.closed[table] & self.live[self.ends[table]]).any(axis=1))
        return flags(self._net[table], "in_service") & self.live[self.of(table)]

    def nodes(self) -> Nodes:
        names = list(self.names)
        first_numbers = [1] * len(names)
        earlier: Counter[int] = Counter()
        for hub in self.of("xward")[self.xward_rows].tolist():
            names.append(self.names[hub])
            first_numbers.append(NEUTRAL + 1 + 3 * earlier[hub])
            earlier[hub] += 1
        node_numbers = np.add.outer(first_numbers, np.arange(3)).ravel()
        return Nodes(
            [name for name in names for _ in range(3)], node_numbers, np.repeat(self.kv * 1000 / np.sqrt(3), 3)
        )

    def _working(self, table: str) -> BoolArray:
        return flags(self._net[table], "in_service") & self._in_service[self.of(table)]

    def _closed_ends(self, table: str, end_buses: IntArray) -> BoolArray:
        net = self._net
        closed = self._in_service[end_buses]
        if table not in ("line", "trafo3w"):  # only these stay energised up to a bus that is out of service
            closed &= closed.all(axis=1, keepdims=True)
        if table in _SWITCH_KINDS:
            switches = np.flatnonzero((texts(net.switch, "et") == _SWITCH_KINDS[table]) & ~flags(net.switch, "closed"))
            rows = positions(net, "switch", "element", table, switches)
            at_end = end_buses[rows] == positions(net, "switch", "bus", rows=switches)[:, None]
            refuse(net, "switch", switches[~at_end.any(axis=1)], f"its bus is at no end of its {table}.")
            closed[rows, at_end.argmax(axis=1)] = False
        return closed & flags(net[table], "in_service")[:, None]

    def _components(self, pairs: IntArray) -> IntArray:
        graph = sp.coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(len(self.names),) * 2)
        return connected_components(graph, directed=False)[1]


def nodes_of(buses: IntArray) -> IntArray:
    """The (..., 3) nodes of some buses."""
    return 3 * np.asarray(buses)[..., None] + np.arange(3)


def ports_of(buses: IntArray, delta: BoolArray) -> IntArray:
    """The (..., 3, 2) node pairs that pandapower calls a, b and c: to ground, or ab, bc and ca in delta."""
    nodes = nodes_of(buses)
    return np.stack([nodes, np.where(np.asarray(delta)[..., None], np.roll(nodes, -1, axis=-1), GROUND)], axis=-1)
