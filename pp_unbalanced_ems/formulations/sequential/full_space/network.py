"""The current balance at every node, with first and second derivatives by the voltages.

The Lagrangian's part here is Σ Re(conj(adjoint)·mismatch) + Σ weights·quantities. Arrays are (periods, ...), and nodes
are numbered in the order of their elimination. A node's two rows of the Newton system are one complex number.
"""

import numpy as np
import scipy.sparse as sp

from ....feeder.arrays import BASE_KVA, ComplexArray, IntArray, RealArray
from ....feeder.jacobian import elimination_order, port_slopes
from ....solvers.program import entries_of
from ..plant import Plant
from .corners import Corners
from .forms import ADJOINT_ROWS, VOLTAGE_ROWS, NodeMatrix, StateForms, Term
from .gauges import Gauges
from .state_map import StateMap


class Network:
    """Call `move_to` first: all else is at that point."""

    def __init__(self, plant: Plant) -> None:
        problem = plant.problem
        self._plant = plant
        self._flow = problem.flow
        self.periods = len(problem.periods)
        states = self._states = StateMap(problem.flow, plant.settings, [choice.setting for choice in problem.chosen])
        self.nodes = states.nodes
        self.gauges = Gauges(states, plant.quantities)
        self.corners = Corners(problem.flow.feeder.loads, self.periods)
        self._each_node = StateForms.picking(states, states.voltage_rows)
        self._balance = self._balance_forms()
        self._ports = StateForms(states, problem.flow.across)
        self._bent_levers = StateForms.picking(states, states.voltage_rows[states.bent_pairs[0]])
        self._bent_nodes = StateForms.picking(states, states.voltage_rows[states.bent_pairs[1]])
        self._number_nodes()
        self._list_drives()

    def _balance_forms(self) -> StateForms:
        """A dead node is tied to ground, and a lever's equation holds its voltage to the setting's change."""
        states = self._states
        feeder = self._flow.feeder
        is_live = feeder.live[states.kept]
        tied = np.append(~is_live, np.ones(self.nodes - len(is_live)))
        ties = sp.csr_array((tied, states.voltage_rows, np.arange(self.nodes + 1)), shape=(self.nodes, states.size))
        currents = feeder.gather.tocsr()[states.kept]
        currents.resize(ties.shape)
        balance = StateForms(states, ties + currents)
        balance.offsets[:, : len(is_live)] *= is_live
        return balance

    def _number_nodes(self) -> None:
        pairs = [(self._each_node, self._balance), (self._ports, self._ports), (self._bent_levers, self._bent_nodes)]
        pairs += self.gauges.pairs
        graph = sum(left.pattern().T @ right.pattern() for left, right in pairs)
        graph = graph + self._joined_by_injections()
        graph = sp.tril(graph + sp.csr_array(graph).T, -1, format="coo")
        self._number = elimination_order(graph.row, graph.col, self.nodes)  # of each of the state map's nodes
        self._by_number = np.argsort(self._number)
        self._kept_nodes, self.levers = np.split(self._number, [len(self._states.kept)])
        self.neighbours: IntArray = self._number[np.array([graph.row, graph.col])]
        self._all_forms = list({id(forms): forms for pair in pairs for forms in pair}.values())
        for forms in self._all_forms:
            forms.renumber(self._number)

    def _joined_by_injections(self) -> sp.csr_array:
        """An injection's variables join its phases. In a balanced network nothing else tells the order so."""
        flow = self._flow
        pairs = np.arange(len(flow.injection_of))
        shares = sp.csr_array((flow.pair_shares, (flow.injection_of, pairs)), shape=(len(flow.injections), len(pairs)))
        touched = shares @ self._ports.pattern()[len(flow.feeder.loads) :]
        return touched.T @ touched

    def _list_drives(self) -> None:
        """A *drive* is one variable's hold on the power of one port."""
        plant = self._plant
        flow = self._flow
        served = self._plant.problem.served
        injected = len(flow.feeder.loads) + np.arange(len(flow.injection_of))
        self._served = np.concatenate([np.zeros(0, dtype=int), *(group.loads for group in served)])
        group_of = np.repeat(np.arange(len(served)), [len(group.loads) for group in served])
        self._driven = np.concatenate([injected, injected, self._served])
        per_kw = -flow.pair_shares * flow.live_ports[injected, 0] / BASE_KVA
        self._drawn_by_injections = np.append(per_kw, 1j * per_kw)
        powers = plant.active_columns[flow.injection_of], plant.reactive_columns[flow.injection_of]
        columns = np.vstack([*powers, plant.share_columns[group_of]])
        self._drive_of, self._drive_entries = entries_of(self._ports.forms.starts, self._driven)
        # (periods, couplings): each variable with each node that it acts on, the levers last
        self.coupled_columns: IntArray = np.vstack([columns[self._drive_of], plant.position_columns]).T
        self.coupled_nodes: IntArray = np.append(self._ports.forms.nodes[self._drive_entries], self.levers)

    def from_feeder(self, voltages: ComplexArray) -> ComplexArray:
        """From the feeder's own (nodes, periods)."""
        numbered = np.zeros((self.periods, self.nodes), dtype=complex)
        numbered[:, self._kept_nodes] = voltages[self._states.kept].T
        return numbered

    def to_feeder(self, voltages: ComplexArray) -> ComplexArray:
        return self._states.to_feeder @ voltages[:, self._kept_nodes].T

    def move_to(self, x: RealArray, voltages: ComplexArray) -> None:
        """Sets `mismatch` and the gauges. A lever's voltage goes back to zero, since x has taken over its change."""
        flow = self._flow
        plant = self._plant
        demand, injections, settings = plant.inputs(x, plant.settings)
        voltages[:, self.levers] = 0
        self.voltages = voltages
        if len(self._states.varying_rows):
            self._states.move_to(settings, voltages[:, self._kept_nodes])
            for forms in self._all_forms:
                forms.refresh()
        self.gauges.move_to(voltages)

        across = self._ports.changes(voltages)
        across[across == 0] = 1e-30
        self._inverse_across = 1 / across
        self._s, self._s1, self._s2 = (part.T for part in flow.port_powers(across.T, demand, injections, order=2))
        self.corners.add_rounding(across, demand, self._s, self._s1)
        self._by_change, self._by_conjugate = port_slopes(across, self._s, self._s1)
        self.mismatch: ComplexArray = self._balance.values(voltages)[:, self._by_number]
        self._ports.add_gradient((self._s * self._inverse_across).conj(), self.mismatch)

        # What a unit of each drive adds to its port's power, and to that power's slope
        self._drawn = np.tile(self._drawn_by_injections, (self.periods, 1))
        self._drawn_slope = np.zeros(self._drawn.shape)
        if len(self._served):
            full = flow.port_powers(across.T, plant.problem.demand, injections, order=2)
            self._drawn = np.hstack([self._drawn, full[0][self._served].T])
            self._drawn_slope = np.hstack([self._drawn_slope, full[1][self._served].T])

    def largest_move(self, steps: ComplexArray) -> float:
        """Of any port's voltage, as a share of that voltage."""
        moves = np.abs(self._ports.changes(steps) * self._inverse_across)
        return float(moves.max(initial=0, where=self._flow.live_ports.T))

    def source_prices(self, adjoint: ComplexArray) -> RealArray:
        """By period, what more load at the sources' own nodes adds to the Lagrangian."""
        feeder = self._flow.feeder
        nodes = self._number[self._states.among_kept(feeder.conductor_nodes[feeder.conductors_of_kind("grid")])]
        return (adjoint[:, nodes].conj() * self.voltages[:, nodes]).real.sum(axis=1)

    def gradient(self, adjoint: ComplexArray, weights: RealArray) -> ComplexArray:
        """Of the Lagrangian, by the voltages."""
        gradient = np.zeros(adjoint.shape, dtype=complex)
        on_ports = self._ports.changes(adjoint)
        self._ports.add_gradient(self._by_change.conj() * on_ports + self._by_conjugate * on_ports.conj(), gradient)
        for forms, pull in self._pulls(adjoint, weights):
            forms.add_gradient(pull, gradient)
        return gradient

    def couplings(self, adjoint: ComplexArray) -> ComplexArray:
        """The (periods, couplings, 2) derivatives by each variable of a node's gradient and of its mismatch."""
        inverse = self._inverse_across[:, self._driven]
        worth = self._ports.changes(adjoint)[:, self._driven] * inverse
        drawn = worth * self._drawn
        slope = worth * self._drawn_slope
        by_drive = np.stack([(slope - drawn).real + 1j * drawn.imag, self._drawn.conj()], axis=-1)
        by_drive *= inverse.conj()[:, :, None]
        couplings = np.zeros((*self.coupled_columns.shape, 2), dtype=complex)
        signs = self._ports.forms.weights[0, self._drive_entries].real
        couplings[:, : len(signs)] = by_drive[:, self._drive_of] * signs[:, None]
        couplings[:, len(signs) :, 1] = [-choice.step for choice in self._plant.problem.chosen]
        return couplings

    def jacobian(self) -> NodeMatrix:
        ones = np.ones((1, self.nodes), dtype=complex)
        of_branches = Term(self._each_node, self._balance, ones, 0 * ones, ADJOINT_ROWS)
        of_ports = Term(self._ports, self._ports, self._by_change, self._by_conjugate, ADJOINT_ROWS)
        return NodeMatrix([of_branches, of_ports])

    def newton_matrix(self, adjoint: ComplexArray, weights: RealArray, stiffness: RealArray) -> NodeMatrix:
        """The Jacobian, and the Hessian of the Lagrangian + Σ ½·stiffness·(the change in each magnitude)²."""
        terms = [*self.jacobian().terms, self._port_hessian(adjoint), *self.gauges.hessian(weights, stiffness)]
        if len(self.levers):
            rows = self._states.pulled_rows
            on_currents = sum(pull @ forms.on_state[:, rows].conj() for forms, pull in self._pulls(adjoint, weights))
            bends = self._states.bends(np.asarray(on_currents))
            terms.append(Term(self._bent_levers, self._bent_nodes, bends, 0 * bends[:1], VOLTAGE_ROWS))
        return NodeMatrix(terms)

    def _pulls(self, adjoint: ComplexArray, weights: RealArray) -> list[tuple[StateForms, ComplexArray]]:
        return [(self._balance, adjoint[:, self._number]), *self.gauges.pulls(weights)]

    def _port_hessian(self, adjoint: ComplexArray) -> Term:
        """As a port's voltage moves to w·(1 + α + jβ), the second-order term is radial·α² + mixed·αβ + turning·β²."""
        inverse = self._inverse_across
        worth = self._ports.changes(adjoint) * inverse
        radial = (worth * (self._s - self._s1 + self._s2 / 2)).real
        self.corners.add_curvature(worth, radial)
        mixed = -(worth * (2 * self._s - self._s1)).imag
        turning = (worth * (self._s1 / 2 - self._s)).real
        by_change = (radial + turning) * (inverse * inverse.conj())
        by_conjugate = (radial - turning + 1j * mixed) * inverse.conj() ** 2
        return Term.symmetric(self._ports, by_change, by_conjugate)
