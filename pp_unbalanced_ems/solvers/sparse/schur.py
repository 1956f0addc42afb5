"""Cᵀ·K⁻¹·C for one period's factored K and its sparse border C, without a solve for each column.

A battery's column touches one block. Its forward solve then stays on the path from there to the root of the elimination
tree, and a pair's entry is finished where their two paths meet, by the few entries of K⁻¹ that lie on the factors'
pattern (Takahashi's recurrence). Only a column that is spread over the network takes a whole solve.
"""

from typing import NamedTuple

import numpy as np

from ...feeder.arrays import IntArray, RealArray
from .blocks import WIDTH, Blocks, solve
from .kernels import kernel


class Paths(NamedTuple):
    """The block columns that the narrow columns of C pass, in the order of elimination.

    The narrow columns are numbered so that those which pass one step are a run.
    """

    columns: IntArray  # (steps,), of K
    first: IntArray  # (steps,), where each step's run begins
    joining: IntArray  # from here on the run's members start at this step
    end: IntArray
    lanes: IntArray  # (steps,), a row of the work array that no step above it in the same front has
    offsets: IntArray  # (steps + 1,), of each step's blocks among those of all steps
    above: IntArray  # (blocks of all steps,), the step of each block's row


class PeriodBorder:
    """The columns of C in one period, whose entries are `rows[starts[k]:starts[k + 1]]` of the scalar matrix."""

    def __init__(self, blocks: Blocks, columns: IntArray, starts: IntArray, rows: IntArray) -> None:
        self._blocks = blocks
        self._columns = columns
        self._starts = starts
        self._rows = rows
        origins = _origins(blocks, starts, rows)
        narrow = np.flatnonzero(origins >= 0)
        steps, counts = _steps(blocks, columns, origins[narrow])
        # Within a run the largest branch comes first, so that only the small ones are multiplied by K⁻¹.
        largest_first = np.lexsort((-steps, -counts))
        paths, places = _paths(blocks, steps, counts, largest_first, np.searchsorted(steps, origins[narrow]))
        self._paths = Paths(*paths)
        self._narrow_count = len(narrow)
        self.order: IntArray = np.append(narrow[np.argsort(places)], np.flatnonzero(origins < 0))

    def complement(self, entries: RealArray, work: RealArray) -> RealArray:
        """The matrix, with its rows and columns in `order`. It overwrites this period's rows of `work`."""
        blocks = self._blocks
        starts = self._starts
        rows = self._rows
        order = self.order
        matrix = np.zeros((len(order), len(order)))
        if self._narrow_count:
            inverse = _selected_inverse(blocks, self._paths)
            _meet(blocks, self._paths, inverse, starts, rows, entries, order[: self._narrow_count], matrix)
        self._fill_by_solving(entries, work, order, self._narrow_count, matrix)
        return matrix

    def among(self, chosen: IntArray, entries: RealArray, work: RealArray) -> RealArray:
        """Only these few rows and columns of `complement`."""
        matrix = np.zeros((len(chosen), len(chosen)))
        self._fill_by_solving(entries, work, self.order[chosen], 0, matrix)
        return matrix

    def _fill_by_solving(
        self, entries: RealArray, work: RealArray, order: IntArray, first: int, matrix: RealArray
    ) -> None:
        for k in range(first, len(order)):
            _spread(work, self._columns, self._rows, entries, self._starts[order[k]], self._starts[order[k] + 1])
            solve(self._blocks, self._columns, work)
            _gather(work, self._starts, self._rows, entries, order[: k + 1], matrix[k])
            matrix[:k, k] = matrix[k, :k]


@kernel
def _origins(blocks: Blocks, starts: IntArray, rows: IntArray) -> IntArray:
    """For each column of C, the block column whose front holds all its entries; -1 if there is none."""
    origins = np.empty(len(starts) - 1, dtype=np.int64)
    for k in range(len(origins)):
        origin = rows[starts[k]] // WIDTH
        for entry in range(starts[k], starts[k + 1]):
            origin = min(origin, rows[entry] // WIDTH)
        origins[k] = origin
        for entry in range(starts[k], starts[k + 1]):
            found = False
            for block in range(blocks.starts[origin], blocks.starts[origin + 1]):
                found |= blocks.rows[block] == rows[entry] // WIDTH
            if not found:
                origins[k] = -1
                break
    return origins


def _steps(blocks: Blocks, columns: IntArray, origins: IntArray) -> tuple[IntArray, IntArray]:
    """The block columns on the paths from the origins, and how many paths pass each."""
    counts = np.bincount(np.searchsorted(columns, origins), minlength=len(columns))
    below_diagonal = blocks.starts[columns] + 1
    has_parent = below_diagonal < blocks.starts[columns + 1]
    parents = np.full(len(columns), -1)
    parents[has_parent] = np.searchsorted(columns, blocks.rows[below_diagonal[has_parent]])
    _add_up(counts, parents)
    return columns[counts > 0], counts[counts > 0]


@kernel
def _add_up(counts: IntArray, parents: IntArray) -> None:
    for k in range(len(counts)):
        if parents[k] >= 0:
            counts[parents[k]] += counts[k]


def _paths(
    blocks: Blocks, steps: IntArray, counts: IntArray, top_down: IntArray, origins: IntArray
) -> tuple[tuple[IntArray, ...], IntArray]:
    """The fields of `Paths`, and each narrow column's number. `origins` are steps."""
    lengths = blocks.starts[steps + 1] - blocks.starts[steps]
    offsets = np.append(0, np.cumsum(lengths))
    chosen = np.repeat(blocks.starts[steps] - offsets[:-1], lengths) + np.arange(offsets[-1])
    above = np.searchsorted(steps, blocks.rows[chosen])
    first, joining, lanes, places = _number(offsets, above, counts, top_down, origins)
    return (steps, first, joining, first + counts, lanes, offsets, above), places


@kernel
def _number(
    offsets: IntArray, above: IntArray, counts: IntArray, top_down: IntArray, origins: IntArray
) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    first = np.zeros(len(counts), dtype=np.int64)
    joining = np.zeros(len(counts), dtype=np.int64)
    lanes = np.zeros(len(counts), dtype=np.int64)
    lane_barred_for = np.full(len(counts) + 1, -1)
    taken = 0
    for step in top_down:
        if offsets[step] + 1 == offsets[step + 1]:  # a root
            first[step] = taken
            taken += counts[step]
        else:
            parent = above[offsets[step] + 1]
            first[step] = joining[parent]
            joining[parent] += counts[step]
        joining[step] = first[step]
        for block in range(offsets[step] + 1, offsets[step + 1]):
            lane_barred_for[lanes[above[block]]] = step
        while lane_barred_for[lanes[step]] == step:
            lanes[step] += 1
    places = np.zeros(len(origins), dtype=np.int64)
    joined = np.zeros(len(counts), dtype=np.int64)
    for k in range(len(origins)):
        places[k] = joining[origins[k]] + joined[origins[k]]
        joined[origins[k]] += 1
    return first, joining, lanes, places


@kernel
def _selected_inverse(blocks: Blocks, paths: Paths) -> RealArray:
    """K⁻¹ on the steps' blocks: Z[i, j] = D⁻¹[i, j] - Σ Z[i, k]·L[k, j], from the root down."""
    values = blocks.values
    offsets = paths.offsets
    above = paths.above
    inverse = np.zeros((offsets[-1], WIDTH, WIDTH))
    for step in range(len(paths.columns) - 1, -1, -1):
        pivot = offsets[step]
        end = offsets[step + 1]
        shift = blocks.starts[paths.columns[step]] - pivot
        for upper in range(pivot + 1, end):
            known = offsets[above[upper]]
            for lower in range(upper, end):
                while above[known] != above[lower]:
                    known += 1
                for i in range(WIDTH):
                    for j in range(WIDTH):
                        straight = mirrored = 0.0
                        for k in range(WIDTH):
                            straight += inverse[known, i, k] * values[shift + upper, k, j]
                            mirrored += inverse[known, k, i] * values[shift + lower, k, j]
                        inverse[lower, i, j] -= straight
                        if lower != upper:
                            inverse[upper, i, j] -= mirrored
        for i in range(WIDTH):
            for j in range(i + 1):
                total = values[shift + pivot, i, j]
                for block in range(pivot + 1, end):
                    for k in range(WIDTH):
                        total -= values[shift + block, k, i] * inverse[block, k, j]
                inverse[pivot, i, j] = inverse[pivot, j, i] = total
    return inverse


@kernel
def _meet(
    blocks: Blocks,
    paths: Paths,
    inverse: RealArray,
    starts: IntArray,
    rows: IntArray,
    entries: RealArray,
    order: IntArray,
    matrix: RealArray,
) -> None:
    """Carry all narrow columns up the tree, and fill in the matrix for those that meet at each step."""
    values = blocks.values
    offsets = paths.offsets
    above = paths.above
    lanes = paths.lanes
    lane_count = 0
    for lane in lanes:
        lane_count = max(lane_count, lane + 1)
    carried = np.zeros((lane_count * WIDTH, len(order)))
    product = np.zeros(lane_count * WIDTH)
    group_start = np.arange(len(order))  # of the run that each column came in
    for step in range(len(lanes)):
        pivot = offsets[step]
        end = offsets[step + 1]
        first = paths.first[step]
        joining = paths.joining[step]
        last = paths.end[step]
        shift = blocks.starts[paths.columns[step]] - pivot
        for member in range(joining, last):
            for entry in range(starts[order[member]], starts[order[member] + 1]):
                block = pivot
                while blocks.rows[shift + block] != rows[entry] // WIDTH:
                    block += 1
                carried[lanes[above[block]] * WIDTH + rows[entry] % WIDTH, member] += entries[entry]
            group_start[member] = member + 1  # so that it meets itself

        for member in range(last - 1, first - 1, -1):
            partners_end = group_start[member]
            if partners_end == first:
                break
            group_start[member] = first
            for k in range(len(product)):
                product[k] = 0.0
            for upper in range(pivot, end):
                known = offsets[above[upper]]
                upper_lane = lanes[above[upper]] * WIDTH
                for lower in range(upper, end):
                    while above[known] != above[lower]:
                        known += 1
                    lower_lane = lanes[above[lower]] * WIDTH
                    for i in range(WIDTH):
                        for j in range(WIDTH):
                            product[lower_lane + i] += inverse[known, i, j] * carried[upper_lane + j, member]
                            if lower != upper:
                                product[upper_lane + j] += inverse[known, i, j] * carried[lower_lane + i, member]
            met = matrix[member, first:partners_end]
            for k in range(len(product)):
                if product[k] != 0:
                    weight = product[k]
                    partners = carried[k, first:partners_end]
                    for partner in range(len(met)):
                        met[partner] += weight * partners[partner]
            for partner in range(first, partners_end):
                matrix[partner, member] = matrix[member, partner]

        lane = lanes[step] * WIDTH
        x0 = carried[lane, first:last]
        x1 = carried[lane + 1, first:last]
        x2 = carried[lane + 2, first:last]
        x3 = carried[lane + 3, first:last]
        for block in range(pivot + 1, end):
            for i in range(WIDTH):
                l0 = values[shift + block, i, 0]
                l1 = values[shift + block, i, 1]
                l2 = values[shift + block, i, 2]
                l3 = values[shift + block, i, 3]
                target = carried[lanes[above[block]] * WIDTH + i, first:last]
                for k in range(len(target)):
                    target[k] -= l0 * x0[k] + l1 * x1[k] + l2 * x2[k] + l3 * x3[k]
        for k in range(len(x0)):
            x0[k] = x1[k] = x2[k] = x3[k] = 0.0


@kernel
def _spread(work: RealArray, columns: IntArray, rows: IntArray, entries: RealArray, first: int, end: int) -> None:
    for column in columns:
        for i in range(WIDTH):
            work[column, i] = 0.0
    for entry in range(first, end):
        work[rows[entry] // WIDTH, rows[entry] % WIDTH] += entries[entry]


@kernel
def _gather(
    work: RealArray, starts: IntArray, rows: IntArray, entries: RealArray, chosen: IntArray, products: RealArray
) -> None:
    for k in range(len(chosen)):
        for entry in range(starts[chosen[k]], starts[chosen[k] + 1]):
            products[k] += entries[entry] * work[rows[entry] // WIDTH, rows[entry] % WIDTH]
