"""Keeps generous numbers from setting a program's scales, by which all tolerances go.

A bound of 1e8, a big M or a steep penalty says little about the size of the solution. The network's variables do.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..feeder.arrays import BoolArray, RealArray
from .program import Program, row_of_entries, row_sizes

_GENEROUS = 100.0  # times the size that the other terms imply
_FAR = 1e4  # scales: an interior method measures its residuals against such a bound
_MOST_HOPS = 5  # from the network's variables, along constraints
_PENALTIES_SHARE = 10.0  # of the network's costs, which penalties that are likely to be zero keep in the scale
_DEEPEST_CUT = 1e-7


@dataclass(frozen=True)
class Anchors:
    """What is known of the network's variables."""

    known: BoolArray  # (variables,), whose scales are right
    least: RealArray  # (variables,), beyond which they cannot go, whatever their bounds
    most: RealArray


def well_scaled(program: Program, anchors: Anchors, periods: int, bold: bool) -> tuple[Program, bool]:
    """The program, and whether it rests on a guess, which it may if it is `bold`.

    The guess is that far bounds do not bind, and that steep penalties are not paid. If it is wrong, the solution
    breaks such a bound or a limit of the network, or there is none.
    """
    program = _without_big_m(program, anchors)
    runs = _runs_to_its_bound(program) & ~anchors.known
    scale = _fitted_scales(program, anchors.known, ~runs, bold)
    terms = _cost_terms(program, scale)
    bound = np.where(program.cost < 0, program.upper, program.lower)
    settled = np.flatnonzero(runs & np.isfinite(bound) & (terms > terms[~runs].sum()))
    program = program.fixed(settled, bound[settled])
    counted = scale.copy()
    counted[settled] = 0.0  # a constant in the objective
    guessed = False
    if bold:
        lighter = _with_light_penalties(program, counted, anchors.known)
        guessed = lighter is not counted
        scale = np.where(program.integer | (lighter == counted), scale, lighter)
        counted = lighter
    if (counted != program.scale).any():
        nearest = np.clip(0.0, program.lower, program.upper)
        centre = np.where(bold & (np.abs(program.centre) > _FAR * scale), nearest, program.centre)
        program = replace(program, scale=scale, centre=centre)
        program = replace(program, cost_scale=float(_cost_terms(program, counted).sum()) / periods or 1.0)
    if not bold:
        return program, False
    near = _without_far_bounds(program, anchors.known)
    return near, guessed or near is not program


def _without_big_m(program: Program, anchors: Anchors) -> Program:
    """A binary that switches a row off needs no larger a coefficient than the most by which the row can be missed."""
    rows = program.rows
    is_binary = program.integer & (program.lower == 0) & (program.upper == 1)
    if not is_binary.any():
        return program
    owner = row_of_entries(rows)
    side = 1.0 * np.isfinite(program.row_upper) - np.isfinite(program.row_lower)  # 0 unless it has just one
    entries = rows.data * side[owner]
    bound = np.where(side > 0, program.row_upper, np.where(side < 0, -program.row_lower, 0.0))
    most = np.minimum(program.upper, anchors.most)[rows.indices]
    least = np.maximum(program.lower, anchors.least)[rows.indices]
    highest = entries * np.where(entries > 0, most, np.where(entries < 0, least, 0.0))
    excess = np.bincount(owner, highest, len(bound)) - bound
    is_big = is_binary[rows.indices] & (np.abs(entries) > _GENEROUS * excess[owner]) & (excess[owner] > 0)
    if not is_big.any():
        return program
    cut = np.zeros(len(entries))
    cut[is_big] = entries[is_big] - np.sign(entries[is_big]) * 2 * excess[owner[is_big]]
    shift = side * np.bincount(owner, np.maximum(cut, 0), len(bound))
    rows = sp.csr_array((rows.data - cut * side[owner], rows.indices, rows.indptr), shape=rows.shape)
    return replace(program, rows=rows, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift)


def _fitted_scales(program: Program, known: BoolArray, can_shrink: BoolArray, bold: bool) -> RealArray:
    """From the known variables outwards, each term is held against the largest known term in its constraints."""
    cones = sp.csr_array(abs(program.cone_rows))
    linear = sp.vstack([abs(program.rows), cones], format="csr")
    squares = sp.vstack([sp.csr_array(program.rows.shape), program.cone_squares], format="csr")
    demanded = np.append(np.maximum(program.row_lower, -program.row_upper), -program.cone_upper).clip(0)
    scale = program.scale.copy()
    known = known.copy()
    is_bounded = np.isfinite(program.lower) & np.isfinite(program.upper)
    floor = np.maximum(np.abs(np.clip(0.0, program.lower, program.upper)), program.integer)
    if not bold:
        floor = np.maximum(floor, np.abs(program.centre))
    for _ in range(_MOST_HOPS):
        if known.all():
            break
        # A binary's term may be a big M that no bound cuts down.
        sizes = scale * (known & ~program.integer)
        largest = np.maximum(_largest_terms(linear, sizes), _largest_terms(squares, sizes**2))
        largest = np.where(largest > 0, np.maximum(largest, demanded), 0.0)
        implied = np.maximum(_implied(linear, largest, known), np.sqrt(_implied(squares, largest, known)))
        if not implied.any():  # all that is left has no tie to the network
            implied = _implied(linear, demanded, known)
        reached = implied > 0
        if not reached.any():
            break
        too_large = reached & can_shrink & (scale > _GENEROUS * implied)
        too_small = reached & ~is_bounded & ~program.integer & (_FAR * scale < implied)
        scale[too_large] = np.minimum(np.maximum(implied, floor), scale)[too_large]
        scale[too_small] = implied[too_small] / _GENEROUS
        known |= reached
    return scale


def _runs_to_its_bound(program: Program) -> BoolArray:
    """The variables that their cost pushes away from zero, with no constraint in the way."""
    rows = program.rows
    owner = row_of_entries(rows)
    push = -np.sign(program.cost)
    in_the_way = np.where(push[rows.indices] * rows.data > 0, program.row_upper[owner], program.row_lower[owner])
    runs = ((push > 0) & (program.upper > 0)) | ((push < 0) & (program.lower < 0))
    runs &= program.curvature == 0
    runs[rows.indices[np.isfinite(in_the_way)]] = False
    runs[np.append(program.cone_squares.indices, program.cone_rows.indices)] = False
    return runs


def _largest_terms(matrix: sp.csr_array, sizes: RealArray) -> RealArray:
    largest = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        largest[filled] = np.maximum.reduceat(matrix.data * sizes[matrix.indices], matrix.indptr[:-1][filled])
    return largest


def _implied(matrix: sp.csr_array, largest: RealArray, known: BoolArray) -> RealArray:
    """The size at which an unknown variable would outweigh the largest term in each of its rows."""
    entries = np.flatnonzero(~known[matrix.indices] & (matrix.data > 0))
    implied = np.zeros(len(known))
    np.maximum.at(implied, matrix.indices[entries], largest[row_of_entries(matrix)[entries]] / matrix.data[entries])
    return implied


def _cost_terms(program: Program, scale: RealArray) -> RealArray:
    return np.abs(program.cost + program.curvature * program.centre) * scale + program.curvature * scale**2 / 2


def _with_light_penalties(program: Program, scale: RealArray, known: BoolArray) -> RealArray:
    """The same array if no penalty dwarfs the network's costs. A penalty is a cost that may well be zero."""
    cost = program.cost
    is_centred = (program.curvature == 0) | (cost == 0) | (program.lower == 0) | (program.upper == 0)
    rests_at_zero = is_centred & (program.lower <= 0) & (program.upper >= 0)
    terms = _cost_terms(program, scale)
    is_penalty = ~known & rests_at_zero & (terms > 0)
    ordinary = terms[~is_penalty].sum()
    if not 0 < _GENEROUS * ordinary < terms[is_penalty].sum():
        return scale
    share = _PENALTIES_SHARE * ordinary / is_penalty.sum()
    heavy = np.flatnonzero(is_penalty & (terms > share))
    slope = np.abs(cost[heavy])
    worth_its_share = 2 * share / (slope + np.sqrt(slope**2 + 2 * program.curvature[heavy] * share))
    lighter = scale.copy()
    lighter[heavy] = np.clip(worth_its_share, _DEEPEST_CUT * scale[heavy], scale[heavy])
    return lighter


def _without_far_bounds(program: Program, known: BoolArray) -> Program:
    """The same program if it has none. An integer keeps its bounds, which a tree needs."""
    reach = np.where(program.integer | known, np.inf, _FAR * program.scale)
    row_reach = _FAR * row_sizes(program.rows, program.scale)
    row_reach[np.diff(program.rows.indptr) == 0] = np.inf
    near: dict[str, Any] = {
        "lower": np.where(program.lower < -reach, -np.inf, program.lower),
        "upper": np.where(program.upper > reach, np.inf, program.upper),
        "row_lower": np.where(program.row_lower < -row_reach, -np.inf, program.row_lower),
        "row_upper": np.where(program.row_upper > row_reach, np.inf, program.row_upper),
    }
    if all(np.array_equal(bounds, getattr(program, key)) for key, bounds in near.items()):
        return program
    return replace(program, **near)
