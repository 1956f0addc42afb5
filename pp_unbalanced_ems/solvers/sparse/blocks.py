"""L·D·Lᵀ of a sparse symmetric matrix of 4 × 4 blocks, which pivots within a block and never across.

A node's voltage and the multiplier of its current balance fill one block. So the factors have the network's own graph,
and on a tree they take time linear in the nodes.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...feeder.arrays import ComplexArray, IntArray, RealArray
from .kernels import inlined, kernel

WIDTH = 4
_DIAGONAL_PIVOT = 0.64  # Bunch and Parlett's bound on growth: the least share of the largest entry


class Blocks(NamedTuple):
    """The lower triangle by columns, each beginning with its diagonal block, with room for the factors' fill.

    Factoring leaves the inverse of D on the diagonal and L below it.
    """

    starts: IntArray  # (columns + 1,)
    rows: IntArray  # (blocks,), rising within a column
    values: RealArray  # (blocks, 4, 4); of a diagonal block only the lower triangle is read


class Forms(NamedTuple):
    """Complex linear forms on the nodes' voltages, as sparse rows whose entries differ by period."""

    starts: IntArray  # (forms + 1,)
    nodes: IntArray  # (entries,), which may repeat within a form
    weights: ComplexArray  # (periods or 1, entries)


def lay_out(first: IntArray, second: IntArray, count: int) -> Blocks:
    """For a matrix of `count` block columns that joins each of `first` to its `second`, eliminated in their order."""
    places = np.maximum(first, second), np.minimum(first, second)
    by_row = sp.csr_array((np.ones(len(first), dtype=bool), places), shape=(count, count))
    starts, rows = _fill(by_row.indptr.astype(np.int64), by_row.indices.astype(np.int64))
    return Blocks(starts, rows, np.empty((len(rows), WIDTH, WIDTH)))


@kernel
def _fill(row_starts: IntArray, columns: IntArray) -> tuple[IntArray, IntArray]:
    """Row i of L holds every column on the elimination tree's paths from the matrix's own entries up to i."""
    count = len(row_starts) - 1
    parent = np.full(count, -1)
    seen_by = np.full(count, -1)
    starts = np.zeros(count + 1, dtype=np.int64)
    lengths = np.zeros(count, dtype=np.int64)
    rows = np.zeros(0, dtype=np.int64)
    for filling in range(2):
        for row in range(count):
            seen_by[row] = row
            lengths[row] = 1
            if filling:
                rows[starts[row]] = row
            for entry in range(row_starts[row], row_starts[row + 1]):
                column = columns[entry]
                while seen_by[column] != row:
                    seen_by[column] = row
                    if filling:
                        rows[starts[column] + lengths[column]] = row
                    lengths[column] += 1
                    if parent[column] < 0:
                        parent[column] = row
                    column = parent[column]
        if not filling:
            for column in range(count):
                starts[column + 1] = starts[column] + lengths[column]
            rows = np.zeros(starts[count], dtype=np.int64)
    return starts, rows


@inlined
def _find(starts: IntArray, rows: IntArray, row: int, column: int) -> int:
    block = starts[column]
    while rows[block] != row:
        block += 1
    return block


@kernel
def slots_of(blocks: Blocks, rows: IntArray, columns: IntArray) -> IntArray:
    """Where these entries of the lower triangle stand in the flattened values."""
    slots = np.empty(len(rows), dtype=np.int64)
    for k in range(len(rows)):
        block = _find(blocks.starts, blocks.rows, rows[k] // WIDTH, columns[k] // WIDTH)
        slots[k] = (block * WIDTH + rows[k] % WIDTH) * WIDTH + columns[k] % WIDTH
    return slots


@kernel
def add_entries(values: RealArray, slots: IntArray, entries: RealArray, chosen: IntArray) -> None:
    """values[slots] += entries[chosen], where slots may repeat."""
    for k in range(len(slots)):
        values[slots[k]] += entries[chosen[k]]


@kernel
def add_product(
    blocks: Blocks, first_node: int, period: int, left: Forms, right: Forms, a: ComplexArray, b: ComplexArray, side: int
) -> None:
    """Add leftᴴ·(a·φ + b·conj(φ)) with φ = right·dv, and its transpose. `a` and `b` have a value for each form.

    It goes to the rows of the voltages if `side` is 0, and to those of the multipliers if it is 2.
    """
    starts, rows, values = blocks
    left_starts = left.starts
    left_nodes = left.nodes
    left_weights = left.weights[period % len(left.weights)]
    right_starts = right.starts
    right_nodes = right.nodes
    right_weights = right.weights[period % len(right.weights)]
    for form in range(len(a)):
        if a[form] == 0 and b[form] == 0:
            continue
        for outer in range(left_starts[form], left_starts[form + 1]):
            row = first_node + left_nodes[outer]
            outer_weight = np.conj(left_weights[outer])
            for inner in range(right_starts[form], right_starts[form + 1]):
                column = first_node + right_nodes[inner]
                straight = outer_weight * a[form] * right_weights[inner]
                mirrored = outer_weight * b[form] * np.conj(right_weights[inner])
                by_real = straight + mirrored
                by_imaginary = 1j * (straight - mirrored)
                block = _find(starts, rows, max(row, column), min(row, column))
                if row >= column:
                    values[block, side, 0] += by_real.real
                    values[block, side + 1, 0] += by_real.imag
                    values[block, side, 1] += by_imaginary.real
                    values[block, side + 1, 1] += by_imaginary.imag
                if row <= column:
                    values[block, 0, side] += by_real.real
                    values[block, 0, side + 1] += by_real.imag
                    values[block, 1, side] += by_imaginary.real
                    values[block, 1, side + 1] += by_imaginary.imag


@inlined
def _sweep(values: RealArray, block: int, row: int, column: int) -> None:
    """One step of Gauss and Jordan's exchange, on this pivot."""
    inverse = 1 / values[block, row, column]
    values[block, row, column] = 1.0
    for j in range(WIDTH):
        values[block, row, j] *= inverse
    for i in range(WIDTH):
        if i != row:
            factor = values[block, i, column]
            values[block, i, column] = 0.0
            for j in range(WIDTH):
                values[block, i, j] -= factor * values[block, row, j]


@inlined
def _invert(values: RealArray, block: int) -> int:
    """In place, by symmetric pivots of one or two rows. Returns the number of negative eigenvalues."""
    for i in range(WIDTH):
        for j in range(i):
            values[block, j, i] = values[block, i, j]
    negative = 0
    left = 2**WIDTH - 1  # a bit for each row that has not been a pivot
    while left:
        single = first = second = 0
        on_diagonal = off_diagonal = -1.0
        for i in range(WIDTH):
            if left >> i & 1:
                if not abs(values[block, i, i]) <= on_diagonal:
                    single = i
                    on_diagonal = abs(values[block, i, i])
                for j in range(i):
                    if left >> j & 1 and abs(values[block, i, j]) > off_diagonal:
                        first = i
                        second = j
                        off_diagonal = abs(values[block, i, j])
        if not on_diagonal < _DIAGONAL_PIVOT * off_diagonal:
            negative += values[block, single, single] < 0
            _sweep(values, block, single, single)
            left -= 1 << single
            continue
        # The pair's determinant is negative, so it has one eigenvalue of each sign.
        negative += 1
        _sweep(values, block, first, second)
        _sweep(values, block, second, first)
        for k in range(WIDTH):
            values[block, first, k], values[block, second, k] = values[block, second, k], values[block, first, k]
        for k in range(WIDTH):
            values[block, k, first], values[block, k, second] = values[block, k, second], values[block, k, first]
        left -= (1 << first) + (1 << second)
    return negative


@inlined
def _row(values: RealArray, block: int, i: int) -> tuple[float, float, float, float]:
    return values[block, i, 0], values[block, i, 1], values[block, i, 2], values[block, i, 3]


@inlined
def _dot(x: tuple[float, ...], y: tuple[float, ...]) -> float:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2] + x[3] * y[3]


@inlined
def _times(values: RealArray, block: int, x: tuple[float, ...]) -> tuple[float, float, float, float]:
    return (
        _dot(_row(values, block, 0), x),
        _dot(_row(values, block, 1), x),
        _dot(_row(values, block, 2), x),
        _dot(_row(values, block, 3), x),
    )


@kernel
def factor(blocks: Blocks, columns: IntArray) -> int:
    """Eliminate these columns, which no other column touches. Returns the number of negative eigenvalues."""
    starts, rows, values = blocks
    negative = 0
    for column in columns:
        pivot = starts[column]
        end = starts[column + 1]
        negative += _invert(values, pivot)
        for upper in range(pivot + 1, end):
            # Tuples stay in registers, where the compiler would read an array again after every write.
            multiplier = (
                _times(values, pivot, _row(values, upper, 0)),
                _times(values, pivot, _row(values, upper, 1)),
                _times(values, pivot, _row(values, upper, 2)),
                _times(values, pivot, _row(values, upper, 3)),
            )
            target = starts[rows[upper]]
            for lower in range(upper, end):
                while rows[target] != rows[lower]:
                    target += 1
                for i in range(WIDTH):
                    entries = _row(values, lower, i)
                    values[target, i, 0] -= _dot(entries, multiplier[0])
                    values[target, i, 1] -= _dot(entries, multiplier[1])
                    values[target, i, 2] -= _dot(entries, multiplier[2])
                    values[target, i, 3] -= _dot(entries, multiplier[3])
            for j in range(WIDTH):
                for i in range(WIDTH):
                    values[upper, i, j] = multiplier[i][j]
    return negative


@kernel
def solve(blocks: Blocks, columns: IntArray, x: RealArray) -> None:
    """In place, on the rows of the (columns, 4) right-hand side that belong to these factored columns."""
    starts, rows, values = blocks
    for column in columns:
        known = x[column, 0], x[column, 1], x[column, 2], x[column, 3]
        if known[0] == 0 and known[1] == 0 and known[2] == 0 and known[3] == 0:
            continue
        for block in range(starts[column] + 1, starts[column + 1]):
            product = _times(values, block, known)
            for i in range(WIDTH):
                x[rows[block], i] -= product[i]
        product = _times(values, starts[column], known)
        for i in range(WIDTH):
            x[column, i] = product[i]
    for k in range(len(columns) - 1, -1, -1):
        column = columns[k]
        x0 = x[column, 0]
        x1 = x[column, 1]
        x2 = x[column, 2]
        x3 = x[column, 3]
        for block in range(starts[column] + 1, starts[column + 1]):
            for i in range(WIDTH):
                above = x[rows[block], i]
                x0 -= values[block, i, 0] * above
                x1 -= values[block, i, 1] * above
                x2 -= values[block, i, 2] * above
                x3 -= values[block, i, 3] * above
        x[column, 0] = x0
        x[column, 1] = x1
        x[column, 2] = x2
        x[column, 3] = x3
