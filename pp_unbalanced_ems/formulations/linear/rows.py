"""The rows that tie a model's variables to a linear network, for the matrix solvers and for Pyomo alike."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...feeder.arrays import IntArray
from ...feeder.quantities import Quantities
from ...solvers.compiler import Compiled
from ...solvers.program import Program
from ..explicit import Link
from .network import LinearNetwork
from .planes import inscribed


def link_rows(network: LinearNetwork, links: list[Link], t: int) -> tuple[sp.csr_array, IntArray, np.ndarray]:
    """Rows on y, the link that each belongs to, and whether that link's variable is only at least the row."""
    known = network.limits.listed
    if all(link.number < len(known) and known[link.number] is link.quantity for link in links):
        quantities = network.limits.quantities
        fans = network.fans[t]
        resting = network.resting[t]
        numbers = np.array([link.number for link in links], dtype=int)
    else:
        quantities = Quantities(network.feeder, [link.quantity for link in links])
        numbers = np.arange(len(links))
        fans = network.fans_of(quantities, t)
        resting = fans.top(quantities.phasors @ network.estimates[:, t])
    owner = np.repeat(np.arange(len(links)), np.where(fans.circling, fans.count, 1)[numbers])
    rows = numbers[owner]
    within = np.arange(len(owner)) - np.searchsorted(owner, owner)
    planes = np.where(fans.circling[rows], within, resting[rows])
    return network.periods[t].planes(quantities, fans, rows, planes), owner, fans.circling[rows]


def polygons(program: Program, planes: int) -> tuple[IntArray, sp.csr_array, IntArray]:
    """The cones that are discs, rows·x ≤ 1 for their inscribed polygons, and the cone of each row.

    The sides that bounds cut off are left out.
    """
    squares = program.cone_squares
    plain = (np.diff(squares.indptr) == 2) & (np.diff(program.cone_rows.indptr) == 0)
    discs = np.flatnonzero(plain & (program.cone_upper > 0))
    entries = squares.indptr[discs, None] + np.arange(2)
    columns = squares.indices[entries]
    radii = np.sqrt(program.cone_upper[discs, None] / squares.data[entries])
    first, pitch, size = inscribed(planes)
    angles = first + pitch * np.arange(planes)
    normals = size * np.column_stack([np.cos(angles), np.sin(angles)])[:, None] / radii  # (planes, discs, 2)
    lower, upper = (np.clip(bound[columns], -radii, radii) for bound in (program.lower, program.upper))
    plane, disc = np.nonzero(np.maximum(normals * lower, normals * upper).sum(axis=2) > 1 + 1e-9)
    parts = normals[plane, disc].ravel(), columns[disc].ravel(), 2 * np.arange(len(disc) + 1)
    return discs, sp.csr_array(parts, shape=(len(disc), len(program.cost))), discs[disc]


def with_polygons(program: Program, planes: int) -> Program:
    discs, rows, _ = polygons(program, planes)
    upper = np.ones(rows.shape[0])
    rest = np.setdiff1d(np.arange(len(program.cone_upper)), discs)
    cones = {key: getattr(program, key)[rest] for key in ("cone_squares", "cone_rows", "cone_upper")}
    return replace(program, **cones).with_rows(rows, upper * -np.inf, upper)


def check_only_capped(compiled: Compiled, columns: IntArray, formulation: str) -> None:
    """These variables lie anywhere above their quantities, so nothing may push them up."""
    program = compiled.program
    rows = program.rows[:, columns].tocoo()
    cones = program.cone_rows[:, columns].tocoo()
    pushed = np.isfinite(np.where(rows.data > 0, program.row_lower[rows.row], program.row_upper[rows.row]))
    culprits = [compiled.constraints[k].name for k in rows.row[pushed & (rows.data != 0)]]
    culprits += [compiled.cones[k].name for k in cones.row[cones.data < 0]]
    culprits += ["objective"] * bool((program.cost[columns] < 0).any())
    culprits += [compiled.variables[k].name for k in columns[program.lower[columns] > 0]]
    if culprits:
        raise InputError(
            f'The {formulation} formulation cannot take "{culprits[0]}": it can cap or minimise a current, a '
            'sequence voltage or the losses, but not hold one up. Use formulation="ivr" or "sequential".'
        )
