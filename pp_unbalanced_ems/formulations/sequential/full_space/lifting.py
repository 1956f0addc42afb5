"""A search's program with its limits and links written out, and scaled for the interior-point method."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ....feeder.arrays import BoolArray, IntArray, RealArray
from ....feeder.limits import LimitSet
from ....solvers.presolve import Reduced, reduce
from ....solvers.program import Program, widened
from ..local_model import Links
from ..plant import Point
from ..subproblem import SLACK_SCALE_PU, Penalties


@dataclass(frozen=True)
class Lifted:
    """Its variables are the program's; a slack for each family and period; the indirect limits' quantities; and by how
    much each link may give way.

    A limit is *direct* if it bounds one magnitude, and is then left to the path. Any other is a row on further links.
    The last rows of `scaled` are the links' equations, each still without its term quantity/`link_scale`.
    """

    reduced: Reduced
    scaled: Program
    links: Links
    link_scale: RealArray  # (links,)
    link_slack: sp.csr_array  # (the search's own links, variables): the quantity less its variable
    direct: IntArray  # which of the limits
    slack_columns: IntArray  # (periods, families), among the scaled variables
    giving_columns: IntArray  # those, and the links' own slacks
    position: IntArray  # of each variable among the scaled ones; -1 if it is fixed

    def x_at(self, z: RealArray) -> RealArray:
        x = self.reduced.origin.copy()
        x[self.reduced.free] += self.reduced.original.scale[self.reduced.free] * z
        return x


def lift(
    program: Program, point: Point, links: Links, limits: LimitSet, penalties: Penalties, can_be_direct: BoolArray
) -> Lifted | None:
    """About `point`. `can_be_direct` goes by quantity. None if the bounds alone show that it is infeasible."""
    assert penalties.links is not None
    count = len(program.cost)
    periods = point.values.shape[1]
    families = len(limits.families)
    program = replace(program, centre=np.clip(point.x, program.lower, program.upper))
    program = program.with_variables(np.tile(penalties.limits, periods), np.full(periods * families, SLACK_SCALE_PU))
    slack_columns = count + np.arange(periods * families).reshape(periods, families)
    is_direct = can_be_direct[limits.at[:, 0]] & (limits.weights[:, 1] == 0)
    search_links = len(links.column)
    if not is_direct.all():
        program, links = _with_rows_for(program, point, links, limits, np.flatnonzero(~is_direct), slack_columns)

    elastic = np.flatnonzero(np.isfinite(penalties.links))
    first = len(program.cost)
    sizes = program.scale[links.column[elastic]] * SLACK_SCALE_PU
    program = program.with_variables(np.tile(penalties.links[elastic], 2), np.tile(sizes, 2))
    shape = (len(links.column), len(program.cost))
    places = np.tile(elastic, 2), np.arange(first, len(program.cost))
    link_slack = sp.csr_array((np.repeat([1.0, -1.0], len(elastic)), places), shape=shape)
    variables = sp.csr_array((np.ones(shape[0]), links.column, np.arange(shape[0] + 1)), shape=shape)

    reduced = reduce(program)
    if reduced is None:
        return None
    link_scale = program.scale[links.column]
    equations = sp.diags_array(-1 / link_scale) @ (variables + link_slack)
    sides = -equations @ reduced.origin
    rows = sp.csr_array(equations[:, reduced.free] @ sp.diags_array(program.scale[reduced.free]))
    position = np.full(len(program.cost), -1)
    position[reduced.free] = np.arange(len(reduced.free))
    return Lifted(
        reduced=reduced,
        scaled=reduced.program.with_rows(rows, sides, sides),
        links=links,
        link_scale=link_scale,
        link_slack=link_slack[:search_links],
        direct=np.flatnonzero(is_direct),
        slack_columns=position[slack_columns],
        giving_columns=position[np.append(slack_columns, np.arange(first, len(program.cost)))],
        position=position,
    )


def _with_rows_for(
    program: Program, point: Point, links: Links, limits: LimitSet, chosen: IntArray, slack_columns: IntArray
) -> tuple[Program, Links]:
    periods = len(slack_columns)
    first = len(program.cost)
    quantities, which = np.unique(limits.at[chosen], return_inverse=True)
    columns = first + np.arange(len(quantities) * periods).reshape(-1, periods)
    program = program.with_variables(np.zeros(columns.size), np.ones(columns.size), -np.inf)
    program.centre[first:] = point.values[quantities].ravel()
    links = Links(
        np.append(links.quantity, quantities.repeat(periods)),
        np.append(links.period, np.tile(np.arange(periods), len(quantities))),
        np.append(links.column, columns),
    )
    which = which.reshape(-1, 2)
    # (limits, periods, 3): the two quantities and the slack
    entry_columns = np.stack([columns[which[:, 0]], columns[which[:, 1]], slack_columns.T[limits.family[chosen]]], -1)
    entries = np.column_stack([limits.weights[chosen], -np.ones(len(chosen))])[:, None].repeat(periods, axis=1)
    rows = sp.csr_array((entries.ravel(), entry_columns.ravel(), np.arange(0, entries.size + 1, 3)))
    rows.sum_duplicates()
    upper = np.broadcast_to(limits.upper[chosen], (len(chosen), periods)).ravel()
    return program.with_rows(widened(rows, len(program.cost)), np.full(len(upper), -np.inf), upper), links
