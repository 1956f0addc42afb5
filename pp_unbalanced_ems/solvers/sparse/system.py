"""The Newton system of a window: the same network in every period, and a program's unknowns around it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf
from scipy.sparse.csgraph import connected_components

from ...feeder.arrays import BoolArray, IntArray, RealArray
from ..newton_system import UnsuitableError
from ..program import pairs_within
from .blocks import WIDTH, Blocks, add_entries, factor, lay_out, slots_of, solve
from .border import Border, group_by
from .crew import Crew
from .schur import PeriodBorder

_LEAST_SHIFT = 1e-7
_MOST_SHIFT = 1e9
_RELIEF = 3.0  # by which a shift falls from one factorisation to the next, if it can
_ROUNDING = 1e-12
_MOST_JOINT_ENTRIES = 8


class Nodes(Protocol):
    """The network's own entries."""

    def add(self, blocks: Blocks, first_node: int, t: int) -> None: ...

    def times(self, x: RealArray) -> RealArray: ...


@dataclass(frozen=True)
class Layout:
    """The program's unknowns come first, and then four for each node of each period.

    Each symmetric pair of entries is listed once, with one of the program's unknowns as its row. Entries may repeat.
    No entry may join two periods unless one of its unknowns is on the border.
    """

    periods: int
    nodes: int  # numbered in the order of their elimination
    neighbours: IntArray  # (2, pairs), the nodes that the network's own entries join
    period: IntArray  # (program's unknowns,), negative for one that belongs to none
    on_border: BoolArray
    is_multiplier: BoolArray
    rows: IntArray  # (entries,)
    columns: IntArray


class SparseSystem:
    """Within a period the program's unknowns are eliminated first, in *cells* of those that touch each other, and then
    the nodes. The periods are independent of each other until their `Border`.

    A *joint* is a variable that touches the border alone, as stored energy does. It is eliminated before all else.
    """

    def __init__(self, layout: Layout, crew: Crew) -> None:
        self._layout = layout
        self._crew = crew
        self.shifts: RealArray = np.zeros(layout.periods)  # on each period's variables, to outweigh negative curvature
        cell, is_joint = _cells(layout)
        self._joints = np.flatnonzero(is_joint)
        self._outer = np.flatnonzero(layout.on_border)
        self._inner = np.flatnonzero(~layout.on_border & ~is_joint)
        position = self._place(cell)
        rows = position[layout.rows]
        columns = position[layout.columns]
        self._lay_out_blocks(rows, columns)
        members = self._lay_out_coupling(rows, columns)
        self._lay_out_border(is_joint, members)

    def factorise(self, entries: RealArray, network: Nodes) -> None:
        """`shifts` is updated, to what makes each period convex with room to spare."""
        self._entries = entries
        self._network = network
        self._coupling.data[:] = entries[self._coupling_entries]
        diagonal = np.bincount(self._outer_diagonal_of, entries[self._outer_diagonal], len(self._outer))

        def eliminate(t: int) -> RealArray:
            border = self._period_borders[t]
            variables, unknowns = self._variable_members[t]

            def is_convex(complement: RealArray) -> bool:
                return _is_definite(np.diag(diagonal[unknowns] * (1 + _ROUNDING)) - complement)

            shift = self.shifts[t] / _RELIEF
            if shift < _LEAST_SHIFT:
                self.shifts[t] = 0.0
                shift = _LEAST_SHIFT
                if self._factor_period(t, 0.0, entries, network):
                    complement = border.complement(self._coupling.data, self._work)
                    if is_convex(complement[np.ix_(variables, variables)]):
                        return complement
            # A shift that only just suffices leaves the matrix nearly singular, and the step without bounds.
            while not (
                self._factor_period(t, shift / 2, entries, network)
                and is_convex(border.among(variables, self._coupling.data, self._work))
            ):
                shift *= _RELIEF if self.shifts[t] else _RELIEF**2
                if shift > _MOST_SHIFT:
                    raise UnsuitableError
            self.shifts[t] = shift
            self._factor_period(t, shift, entries, network)
            return border.complement(self._coupling.data, self._work)

        with self._crew.stream(eliminate, self._layout.periods) as complements:
            self._factorise_border(entries, complements)

    def factorise_nodes(self, network: Nodes) -> None:
        """The network alone, with all of the program's unknowns held. It takes the place of the whole's factors."""

        def eliminate(t: int) -> None:
            first = self._cell_blocks + t * self._layout.nodes
            self._clear(first, first + self._layout.nodes)
            network.add(self._blocks, first, t)
            factor(self._blocks, self._columns[t][-self._layout.nodes :])

        self._crew.each(eliminate, self._layout.periods)

    def solve_nodes(self, node_side: RealArray) -> RealArray:
        x = self._work
        nodes = self._layout.nodes
        x[self._cell_blocks :] = node_side.reshape(-1, WIDTH)
        self._crew.each(lambda t: solve(self._blocks, self._columns[t][-nodes:], x), self._layout.periods)
        return x[self._cell_blocks :].reshape(node_side.shape).copy()

    def solve(self, side: RealArray, node_side: RealArray) -> tuple[RealArray, RealArray]:
        """For the program's unknowns, and for the (periods, nodes, 4) of the nodes."""
        x = self._padded(side, node_side)
        solution = np.empty(len(side))
        self._solve_periods(x)
        at_joints = side[self._joints] / self._joint_diagonal
        outer_side = side[self._outer] - self._joint_coupling.T @ at_joints
        outer_side -= np.bincount(self._member, self._coupling @ x.ravel(), len(self._outer))
        outer = self._border.solve(outer_side)
        if len(self._member):
            answer = (self._coupling.T @ outer[self._member]).reshape(x.shape)
            self._solve_periods(answer)
            x -= answer
        solution[self._outer] = outer
        solution[self._joints] = at_joints - self._joint_coupling @ outer / self._joint_diagonal
        solution[self._inner] = x.ravel()[self._positions]
        return solution, x[self._cell_blocks :].reshape(node_side.shape)

    def times(self, x: RealArray, at_nodes: RealArray) -> tuple[RealArray, RealArray]:
        """The matrix that was factorised last, with its shifts."""
        layout = self._layout
        whole = np.append(x, at_nodes)
        product = np.bincount(layout.rows, self._entries * whole[layout.columns], len(whole))
        mirrored = self._entries * (layout.rows != layout.columns) * whole[layout.rows]
        product += np.bincount(layout.columns, mirrored, len(whole))
        variables = self._inner[~layout.is_multiplier[self._inner]]
        product[variables] += self.shifts[layout.period[variables].clip(0)] * x[variables]
        return product[: len(x)], product[len(x) :].reshape(at_nodes.shape) + self._network.times(at_nodes)

    def _padded(self, side: RealArray, node_side: RealArray) -> RealArray:
        x = np.empty(self._work.shape)
        x[: self._cell_blocks] = 0
        x.ravel()[self._positions] = side[self._inner]
        x[self._cell_blocks :] = node_side.reshape(-1, WIDTH)
        return x

    def _solve_periods(self, x: RealArray) -> None:
        self._crew.each(lambda t: solve(self._blocks, self._columns[t], x), self._layout.periods)

    def _clear(self, first: int, end: int) -> None:
        self._blocks.values[self._blocks.starts[first] : self._blocks.starts[end]] = 0

    def _factor_period(self, t: int, shift: float, entries: RealArray, network: Nodes) -> bool:
        """Whether it is convex while its border is held: it then has one negative eigenvalue for each multiplier."""
        flat = self._blocks.values.reshape(-1)
        first_node = self._cell_blocks + t * self._layout.nodes
        self._clear(self._first_cell[t], self._first_cell[t + 1])
        self._clear(first_node, first_node + self._layout.nodes)
        flat[self._padding_slots[t]] = 1
        flat[self._variable_slots[t]] = shift
        add_entries(flat, self._slots[t], entries, self._block_entries[t])
        network.add(self._blocks, first_node, t)
        return factor(self._blocks, self._columns[t]) <= self._negative[t]

    def _factorise_border(self, entries: RealArray, complements: Iterator[RealArray]) -> None:
        joints = len(self._joints)
        coupling = self._joint_coupling
        self._joint_diagonal = np.bincount(self._diagonal_joint, entries[self._diagonal_entries], joints)
        coupling.data[:] = entries[self._joint_entries]
        joint, first, second = self._through_joints
        through = -coupling.data[first] * coupling.data[second] / self._joint_diagonal[joint]
        self._border.factorise(np.append(entries[self._border_entries], through), complements)

    def _place(self, cell: IntArray) -> IntArray:
        """Each unknown's row in the matrix of blocks; -1 if it has none. A cell's variables precede its multipliers."""
        layout = self._layout
        inner = self._inner
        period = layout.period[inner].clip(0)
        order = np.lexsort((layout.is_multiplier[inner], cell[inner], period))
        self._inner = inner[order]
        period = period[order]
        firsts = np.flatnonzero(np.diff(cell[self._inner], prepend=-1))
        sizes = np.diff(firsts, append=len(inner))
        first_blocks = np.append(0, np.cumsum(-(-sizes // WIDTH)))
        self._positions = np.repeat(WIDTH * first_blocks[:-1] - firsts, sizes) + np.arange(len(inner))
        self._cell_blocks = int(first_blocks[-1])
        self._first_cell = first_blocks[np.searchsorted(period[firsts], np.arange(layout.periods + 1))]
        multipliers = np.bincount(period, layout.is_multiplier[self._inner], layout.periods)
        self._negative = multipliers.astype(int) + 2 * layout.nodes

        node_blocks = self._cell_blocks + np.arange(layout.periods * layout.nodes).reshape(layout.periods, -1)
        cell_blocks = np.split(np.arange(self._cell_blocks), self._first_cell[1:-1])
        self._columns = [np.append(cells, nodes) for cells, nodes in zip(cell_blocks, node_blocks, strict=True)]
        self._work = np.empty((self._cell_blocks + node_blocks.size, WIDTH))
        self._block_period = np.empty(len(self._work), dtype=np.int32)
        for t, columns in enumerate(self._columns):
            self._block_period[columns] = t
        position = np.append(np.full(len(cell), -1), np.arange(WIDTH * self._cell_blocks, self._work.size))
        position[self._inner] = self._positions
        return position

    def _lay_out_blocks(self, rows: IntArray, columns: IntArray) -> None:
        layout = self._layout
        inside = np.flatnonzero((rows >= 0) & (columns >= 0))
        rows, columns = np.maximum(rows, columns)[inside], np.minimum(rows, columns)[inside]
        first_nodes = self._cell_blocks + layout.nodes * np.arange(layout.periods)[:, None]
        first, second = ((first_nodes + nodes).ravel() for nodes in layout.neighbours)
        self._blocks = lay_out(np.append(rows // WIDTH, first), np.append(columns // WIDTH, second), len(self._work))

        def by_period(rows: IntArray, columns: IntArray) -> tuple[list[IntArray], list[IntArray]]:
            slots = slots_of(self._blocks, rows, columns)
            groups = group_by(self._block_period[columns // WIDTH], layout.periods)
            return [slots[group] for group in groups], groups

        self._slots, groups = by_period(rows, columns)
        self._block_entries = [inside[group] for group in groups]
        is_padding = np.ones(WIDTH * self._cell_blocks, dtype=bool)
        is_padding[self._positions] = False
        padding = np.flatnonzero(is_padding)
        variables = self._positions[~layout.is_multiplier[self._inner]]
        self._padding_slots = by_period(padding, padding)[0]
        self._variable_slots = by_period(variables, variables)[0]

    def _lay_out_coupling(self, rows: IntArray, columns: IntArray) -> list[IntArray]:
        """`_coupling` has a row for each *member*, a border unknown in a period that it touches. Returns them."""
        layout = self._layout
        outer_count = len(self._outer)
        across = np.flatnonzero((rows >= 0) != (columns >= 0))
        inner_rows = np.maximum(rows[across], columns[across])
        unknown = np.where(rows[across] < 0, layout.rows[across], layout.columns[across])
        keys = self._block_period[inner_rows // WIDTH].astype(int) * outer_count + np.searchsorted(self._outer, unknown)
        order = np.argsort(keys, kind="stable")
        self._coupling_entries = across[order]
        keys = keys[order]
        inner_rows = inner_rows[order]
        firsts = np.flatnonzero(np.diff(keys, prepend=-1))
        starts = np.append(firsts, len(keys))
        member_period, self._member = np.divmod(keys[firsts], max(outer_count, 1))
        self._coupling = sp.csr_array((np.zeros(len(keys)), inner_rows, starts), shape=(len(firsts), self._work.size))
        bounds = np.searchsorted(member_period, np.arange(layout.periods + 1))
        self._period_borders = [
            PeriodBorder(self._blocks, self._columns[t], starts[bounds[t] : bounds[t + 1] + 1], inner_rows)
            for t in range(layout.periods)
        ]
        return [self._member[first + border.order] for first, border in zip(bounds, self._period_borders, strict=False)]

    def _lay_out_border(self, is_joint: BoolArray, members: list[IntArray]) -> None:
        layout = self._layout
        count = len(is_joint)
        number = np.full(count, -1)
        number[self._outer] = np.arange(len(self._outer))
        number[self._joints] = np.arange(len(self._joints))
        listed = np.flatnonzero(layout.columns < count)
        mirrored = listed[layout.rows[listed] != layout.columns[listed]]
        entries = np.append(listed, mirrored)
        rows = np.append(layout.rows[listed], layout.columns[mirrored])
        columns = np.append(layout.columns[listed], layout.rows[mirrored])

        on_diagonal = is_joint[rows] & is_joint[columns]
        self._diagonal_entries = entries[on_diagonal]
        self._diagonal_joint = number[rows[on_diagonal]]
        joining = np.flatnonzero(is_joint[rows] & layout.on_border[columns])
        joining = joining[np.argsort(rows[joining], kind="stable")]
        self._joint_entries = entries[joining]
        joined = number[columns[joining]]
        starts = np.searchsorted(number[rows[joining]], np.arange(len(self._joints) + 1))
        shape = len(self._joints), len(self._outer)
        self._joint_coupling = sp.csr_array((np.zeros(len(joining)), joined, starts), shape=shape)
        self._through_joints = _, first, second = pairs_within(starts, np.arange(len(self._joints)))

        direct = layout.on_border[rows] & layout.on_border[columns]
        self._border_entries = entries[direct]
        on_diagonal = direct & (rows == columns)
        self._outer_diagonal = entries[on_diagonal]
        self._outer_diagonal_of = number[rows[on_diagonal]]
        is_variable = ~layout.is_multiplier[self._outer]
        self._variable_members = [(np.flatnonzero(is_variable[each]), each[is_variable[each]]) for each in members]
        places = np.append(number[rows[direct]], joined[first]), np.append(number[columns[direct]], joined[second])
        self._border = Border(layout.is_multiplier[self._outer], layout.period[self._outer], members, *places)


def _is_definite(matrix: RealArray) -> bool:
    return not len(matrix) or not dpotrf(matrix)[1]


def _cells(layout: Layout) -> tuple[IntArray, BoolArray]:
    """A label for each of the program's unknowns, shared by those of one cell; and which of them are joints."""
    count = len(layout.period)
    rows = layout.rows
    columns = layout.columns
    in_program = columns < count
    within = np.flatnonzero(in_program & (rows != columns))
    entry_counts = np.bincount(np.append(rows[within], columns[within]), minlength=count)
    within = within[~layout.on_border[rows[within]] & ~layout.on_border[columns[within]]]
    graph = sp.csr_array((np.ones(len(within), dtype=bool), (rows[within], columns[within])), shape=(count, count))
    cell = connected_components(graph, directed=False)[1]
    is_joint = (np.bincount(cell)[cell] == 1) & ~layout.on_border & ~layout.is_multiplier
    is_joint[rows[~in_program]] = False
    return cell, is_joint & (entry_counts <= _MOST_JOINT_ENTRIES)
