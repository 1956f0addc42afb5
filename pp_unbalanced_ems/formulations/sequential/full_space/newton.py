"""The Newton system of the full-space method: which unknown belongs to which period, and every entry."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ....feeder.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ....solvers.constraints import Constraints
from ....solvers.periods import period_range_by_row, spread_periods
from ....solvers.program import pairs_within, row_of_entries
from ....solvers.sparse.blocks import WIDTH
from ....solvers.sparse.crew import Crew
from ....solvers.sparse.system import Layout, SparseSystem
from .gauges import Slopes
from .lifting import Lifted
from .network import Network

_LONG_ROW = 12  # entries; the square of a longer row would fill the factors
_FEW_POWERS = 200  # linked in a period, which the border has room for
_REFINEMENTS = 2
_RESIDUAL = 1e-9
_WIDE = 40  # entries of one unknown, likewise
_PRIMAL_REGULARISATION = 1e-9
_DUAL_REGULARISATION = 1e-10


@dataclass(frozen=True)
class Curvature:
    """What the direct limits add to the system, each family apart: Σ stiffness·(sign·d|φ| - d slack)²/2."""

    on_quantities: RealArray  # (periods, quantities)
    across: list[RealArray]  # by family: (periods, quantities), between each quantity and the slack


class Newton:
    """Its unknowns are the variables, the multipliers of the *explicit* rows, and the nodes'.

    Equations are explicit, and so are inequalities that are long or that join periods. All others are condensed into
    the Hessian.
    """

    def __init__(
        self, lifted: Lifted, constraints: Constraints, network: Network, family_nodes: list[IntArray], crew: Crew
    ) -> None:
        self._lifted = lifted
        self._constraints = constraints
        self._network = network
        self._family_nodes = family_nodes
        rows = constraints.rows
        links = lifted.links
        self._count = rows.shape[1]
        self._slopes = Slopes(network.gauges, links.quantity, links.period)
        coupled = lifted.position[network.coupled_columns].ravel()
        self._free_couplings = np.flatnonzero(coupled >= 0)
        self._coupled = coupled[self._free_couplings]
        self._coupling_scale = lifted.reduced.original.scale[lifted.reduced.free][self._coupled]
        coupled_periods, which = np.divmod(self._free_couplings, max(len(network.coupled_nodes), 1))
        self._coupled_nodes = coupled_periods * network.nodes + network.coupled_nodes[which]

        period, on_border, is_explicit = self._partition(coupled_periods)
        self.explicit: IntArray = np.flatnonzero(is_explicit)
        self.condensed: BoolArray = ~is_explicit
        self._explicit_inequalities = self.explicit[self.explicit < constraints.inequalities]
        self.size = self._count + len(self.explicit)
        is_multiplier = np.arange(self.size) >= self._count
        places = self._places(is_explicit)
        layout = Layout(network.periods, network.nodes, network.neighbours, period, on_border, is_multiplier, *places)
        self.system = SparseSystem(layout, crew)

    def _partition(self, coupled_periods: IntArray) -> tuple[IntArray, BoolArray, BoolArray]:
        """Each unknown's period and whether it is on the border; and which rows are explicit."""
        lifted = self._lifted
        rows = self._constraints.rows
        links = self._lifted.links
        original = lifted.reduced.original
        periods = np.arange(self._network.periods)[:, None]
        seeds = np.full(len(original.cost), -1)
        seeds[self._network.coupled_columns] = periods
        seeds[links.column] = links.period
        seeds[lifted.reduced.free[lifted.slack_columns]] = periods
        loose = lifted.link_slack.tocoo()
        seeds[loose.col] = links.period[loose.row]
        cones = sp.csr_array(abs(original.cone_squares) + abs(original.cone_rows))
        period = spread_periods(seeds, sp.vstack([original.rows, cones], format="csr"))[lifted.reduced.free].clip(0)

        is_wide = np.bincount(np.append(rows.indices, self._coupled), minlength=self._count) > _WIDE
        is_wide[lifted.slack_columns] = True
        is_wide[self._coupled[period[self._coupled] != coupled_periods]] = True
        first, last = period_range_by_row(rows, ~is_wide[rows.indices], period)
        joins = (first != last) & (last >= 0)
        is_long = np.diff(rows.indptr) > _LONG_ROW
        link_rows = slice(rows.shape[0] - len(links.column), None)
        joins[link_rows] |= (last[link_rows] != links.period) & (last[link_rows] >= 0)
        is_long[link_rows] = np.bincount(self._slopes.owners, minlength=len(links.column)) > _WIDE
        # A power at a stiff source has a huge gradient, whose square would swamp the network's own entries.
        is_power = self._slopes.is_power
        is_long[link_rows] |= is_power & (is_power.sum() <= _FEW_POWERS * len(periods))
        is_explicit = joins | is_long | (np.arange(rows.shape[0]) >= self._constraints.inequalities)
        row_on_border = joins | is_long | (last < 0)
        last[link_rows] = links.period
        return np.append(period, last[is_explicit]), np.append(is_wide, row_on_border[is_explicit]), is_explicit

    def _places(self, is_explicit: BoolArray) -> tuple[IntArray, IntArray]:
        """The rows and the columns of the entries, in the order in which `factorise` lists them."""
        network = self._network
        lifted = self._lifted
        rows = self._constraints.rows
        owners, first, second = pairs_within(rows.indptr, np.flatnonzero(~is_explicit))
        once = first <= second
        self._pairs = owners[once], first[once], second[once]
        self._explicit_entries = np.flatnonzero(is_explicit[row_of_entries(rows)])
        multiplier = self._count + np.cumsum(is_explicit) - 1
        link_multiplier = multiplier[len(multiplier) - len(lifted.links.column) :]

        def at_nodes(unknowns: IntArray, nodes: IntArray, width: int) -> tuple[IntArray, IntArray]:
            return unknowns.repeat(width), (self.size + WIDTH * nodes.reshape(-1, 1) + np.arange(width)).ravel()

        link_nodes = lifted.links.period[self._slopes.owners] * network.nodes + self._slopes.nodes
        first_nodes = network.nodes * np.arange(network.periods)[:, None]
        places = [
            (np.arange(self.size), np.arange(self.size)),
            (rows.indices[self._pairs[1]], rows.indices[self._pairs[2]]),
            (multiplier[row_of_entries(rows)[self._explicit_entries]], rows.indices[self._explicit_entries]),
            at_nodes(self._coupled, self._coupled_nodes, WIDTH),
            at_nodes(link_multiplier[self._slopes.owners], link_nodes, 2),
            *(
                at_nodes(slacks.repeat(len(nodes)), first_nodes + nodes, 2)
                for slacks, nodes in zip(lifted.slack_columns.T, self._family_nodes, strict=True)
            ),
        ]
        return np.concatenate([rows for rows, _ in places]), np.concatenate([columns for _, columns in places])

    def linearise(self, adjoint: ComplexArray) -> RealArray:
        """Returns the gradient of Σ Re(conj(adjoint)·mismatch) by the variables."""
        self._couplings = self._network.couplings(adjoint).reshape(-1, 2)[self._free_couplings]
        self._couplings *= self._coupling_scale[:, None]
        worth = (adjoint.ravel()[self._coupled_nodes].conj() * self._couplings[:, 1]).real
        return np.bincount(self._coupled, worth, self._count)

    def factorise(
        self, diagonal: RealArray, stiffness: RealArray, adjoint: ComplexArray, weights: RealArray, limits: Curvature
    ) -> None:
        """`diagonal` is the Hessian on the variables, and `stiffness` each inequality's multiplier over its slack."""
        network = self._network
        data = self._constraints.rows.data
        self.refines = True  # until a solve with these factors has needed none
        softness = np.full(len(self.explicit), _DUAL_REGULARISATION)
        softness[: len(self._explicit_inequalities)] = 1 / stiffness[self._explicit_inequalities]
        owners, first, second = self._pairs
        entries = [
            diagonal + _PRIMAL_REGULARISATION,
            -softness,
            stiffness[owners] * data[first] * data[second],
            data[self._explicit_entries],
            self._couplings.view(float).ravel(),
            (self._slopes.values() / self._lifted.link_scale[self._slopes.owners]).view(float),
            *(
                network.gauges.magnitude_gradient(across).take(nodes, axis=1).view(float).ravel()
                for across, nodes in zip(limits.across, self._family_nodes, strict=True)
            ),
        ]
        self.system.factorise(np.concatenate(entries), network.newton_matrix(adjoint, weights, limits.on_quantities))

    def solve(
        self, side: RealArray, voltage_side: ComplexArray, mismatch: ComplexArray
    ) -> tuple[RealArray, RealArray, ComplexArray, ComplexArray]:
        """The steps of the variables, the explicit rows' multipliers, the voltages and the adjoint."""
        node_side = np.stack([voltage_side, -mismatch], axis=-1).view(float)
        steps, at_nodes = self.system.solve(side, node_side)
        for done in range(_REFINEMENTS if self.refines else 0):
            product, node_product = self.system.times(steps, at_nodes)
            if not np.abs(side - product).max() > _RESIDUAL:
                self.refines = done > 0
                break
            more, more_at_nodes = self.system.solve(side - product, node_side - node_product)
            steps = steps + more
            at_nodes = at_nodes + more_at_nodes
        at_nodes = at_nodes.view(complex)
        return steps[: self._count], steps[self._count :], at_nodes[..., 0].copy(), at_nodes[..., 1].copy()

    def solve_nodes(self, voltage_side: ComplexArray, mismatch: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """The steps of the voltages and the adjoint, after `system.factorise_nodes`."""
        at_nodes = self.system.solve_nodes(np.stack([voltage_side, -mismatch], axis=-1).view(float)).view(complex)
        return at_nodes[..., 0], at_nodes[..., 1]
