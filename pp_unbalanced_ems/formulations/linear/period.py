"""The network in one period as linear equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from ...errors import InputError
from ...feeder.arrays import ComplexArray, IntArray, RealArray
from ...feeder.jacobian import factorise
from ...feeder.powerflow import PowerFlow
from ...feeder.quantities import Quantities
from ...solvers.options import check_time
from ..circuit import Circuit
from ..sequential.plant import Plant, Point
from .planes import Fans


@dataclass(frozen=True)
class NoLoad:
    """The network without loads and shunts, at one choice of settings."""

    voltages: ComplexArray  # (nodes,)
    shunts: sp.csr_array  # (state, nodes), the currents of the shunts that were left out

    @classmethod
    def of(cls, flow: PowerFlow, settings: RealArray) -> "NoLoad":
        check_time()
        feeder = flow.feeder
        matrices = flow.matrices(settings)
        # A shunt on a neutral or an ungrounded phase holds that voltage, and has to stay.
        held = np.append(np.isin(feeder.nodes.number, (1, 2, 3)) & ~feeder.ungrounded, True)
        rows = [np.zeros(0, int)]
        columns = [np.zeros(0, int)]
        for k, branch in enumerate(feeder.branches):
            if branch.kind in ("line", "capacitor") and held[branch.nodes].all():
                currents = feeder.currents_of(k)
                to_ground = branch.kind == "capacitor" or branch.terminals == 1 or (branch.nodes[-1] < 0)
                # What flows in at both ends of a line is its charging current.
                for others in [currents, currents if to_ground else np.roll(currents, len(currents) // 2)]:
                    rows.append(currents)
                    columns.append(others)
        places = (np.concatenate(rows), np.concatenate(columns))
        shape = (feeder.state_size,) * 2
        shunts = sp.csr_array((np.full(len(places[0]), 0.5), places), shape=shape) @ matrices.expansion
        series = matrices.admittance - sp.diags_array(1.0 * feeder.live) @ feeder.gather @ shunts
        factors = factorise(sp.csc_array(series + 1e-6 * flow.shunt_matrix))
        return cls(factors.solve(matrices.source_currents), shunts)


@dataclass(frozen=True)
class About:
    """The point that a formulation expands about. A port draws conj((power + slope·Re δ - turning·δ)/w) where the
    voltage across it is w·(1 + δ).
    """

    state: ComplexArray
    power: ComplexArray  # (ports,)
    slope: ComplexArray
    turning: ComplexArray
    full_power: ComplexArray  # (ports,), with no load shed
    shunts: sp.csr_array | None = None  # these draw their power in proportion to the squared voltage


class LinearPeriod:
    """Everything is a sparse matrix on y: the unknowns' real parts, their imaginary parts, the controls, and one."""

    def __init__(self, plant: Plant, point: Point, t: int, circuit: Circuit, about: About) -> None:
        flow = plant.problem.flow
        feeder = plant.problem.flow.feeder
        self.feeder = feeder
        self.about = about
        self.columns = plant.columns[t]
        self.unknowns = 2 * circuit.size
        nodes = len(feeder.nodes)
        width = self.unknowns + len(self.columns) + 1
        one = sp.eye_array(1, width, k=width - 1, format="csr")
        z = sp.eye_array(circuit.size, width, format="csr") + 1j * sp.eye_array(circuit.size, width, k=circuit.size)
        moved = sp.eye_array(len(self.columns), width, k=self.unknowns) - _column(point.x[self.columns]) @ one
        changes = sp.csr_array(plant.chain) @ moved  # of `Sensitivity`'s controls
        voltages = z[:nodes]
        reference = about.state[:nodes]

        across = flow.port_voltages(reference[:, None])[:, 0]
        relative = sp.diags_array(1 / across) @ (flow.across @ voltages) - _column(np.ones(len(across))) @ one
        by_port, by_conductor = _levers(plant, point.flows.settings[:, t], about)
        drawn = _column(about.power) @ one + by_port @ changes
        drawn += sp.diags_array(about.slope) @ relative.real - sp.diags_array(about.turning) @ relative
        currents = (sp.diags_array(flow.live_ports[:, 0] / across) @ drawn).conj()

        further = _column(circuit.driven) @ one + by_conductor @ changes
        if about.shunts is not None:
            turn = sp.diags_array(np.exp(2j * np.angle(reference)))
            further += about.shunts @ (turn @ voltages.conj() - _column(reference) @ one)
        balance = circuit.matrix @ z + circuit.by_conductor @ further + circuit.by_port @ currents
        self.equations: sp.csr_array = sp.vstack([balance.real, balance.imag], format="csr")  # each is zero
        self.equations.eliminate_zeros()
        self.state: sp.csr_array = sp.csr_array(circuit.to_state @ z + circuit.passed @ further)
        self._one = one
        self._given = self.equations[:, self.unknowns :]

    @cached_property
    def _factors(self) -> SuperLU:
        try:
            return splu(self.equations[:, : self.unknowns].tocsc())
        except RuntimeError:
            raise InputError('The linear model of this network is singular. Use formulation="sequential".') from None

    def solve(self, controls: RealArray) -> RealArray:
        """y at these controls."""
        given = np.append(controls, 1.0)
        return np.append(-self._factors.solve(self._given @ given), given)

    def eliminated(self, rows: sp.csr_array) -> RealArray:
        """Real rows on y, as dense rows on the controls and one."""
        check_time()
        adjoints = self._factors.solve(rows[:, : self.unknowns].toarray().T, trans="T")
        return rows[:, self.unknowns :].toarray() - (self._given.T @ adjoints).T

    def responses(self) -> ComplexArray:
        """The (state, controls) derivatives."""
        unknowns = -self._factors.solve(self._given[:, :-1].toarray())
        return self.state[:, :-1] @ np.vstack([unknowns, np.eye(len(self.columns))])

    def powers(self, conductors: IntArray) -> sp.csr_array:
        """The complex power into each conductor, on y: V·conj(I) without the product of their changes."""
        nodes = self.feeder.conductor_nodes[conductors]
        currents = len(self.feeder.nodes) + conductors
        volts = self.about.state[nodes] * (nodes >= 0)
        amps = self.about.state[currents].conj() * (nodes >= 0)
        rows = sp.diags_array(volts) @ self.state[currents].conj() + sp.diags_array(amps) @ self.state[nodes]
        return sp.csr_array(rows - _column(volts * amps) @ self._one)

    def planes(self, quantities: Quantities, fans: Fans, rows: IntArray, planes: IntArray) -> sp.csr_array:
        """One plane of each of these quantities, on y."""
        heights = (sp.diags_array(fans.directions(rows, planes)) @ quantities.phasors[rows]) @ self.state
        at, power = np.nonzero(rows[:, None] == quantities.power_rows)
        if len(at):
            picked = sp.csr_array((np.ones(len(at)), (at, power)), shape=(len(rows), len(quantities.power_rows)))
            flows = self.powers(quantities.power_currents - len(self.feeder.nodes))
            heights += picked @ sp.csr_array(quantities.power_weights) @ flows
        return sp.csr_array(heights.real + _column(fans.offset[rows]) @ self._one)

    def values(self, quantities: Quantities, fans: Fans, y: RealArray, planes: Sequence[IntArray]) -> list[RealArray]:
        """Every quantity, for each of several choices of planes."""
        state = self.state @ y
        phasors = quantities.phasors @ state
        powers = self.power_values(quantities.power_currents, state)
        values = [fans.magnitudes(fans.heights(phasors, chosen)) for chosen in planes]
        for value in values:
            value[quantities.power_rows] = (quantities.power_weights @ powers).real
        return values

    def power_values(self, currents: IntArray, state: ComplexArray) -> ComplexArray:
        """`powers` at one state. `currents` are the conductors' places in it."""
        nodes = self.feeder.conductor_nodes[currents - len(self.feeder.nodes)]
        about = self.about.state
        flows = about[nodes] * state[currents].conj() + (state[nodes] - about[nodes]) * about[currents].conj()
        return flows * (nodes >= 0)


def _column(values: RealArray | ComplexArray) -> sp.csr_array:
    return sp.csr_array(values[:, None])


def _levers(plant: Plant, settings: RealArray, about: About) -> tuple[sp.csr_array, sp.csr_array]:
    """What one unit of each control adds to the ports' powers, and to the conductors' currents."""
    problem = plant.problem
    flow = plant.problem.flow
    feeder = plant.problem.flow.feeder
    first_share = 2 * flow.shares.shape[1]
    by_port = sp.lil_array((len(flow.pairs), len(plant.chain)), dtype=complex)
    by_conductor = sp.lil_array((feeder.state_size, len(plant.chain)), dtype=complex)
    if first_share:
        by_port[len(feeder.loads) :, :first_share] = -np.hstack([flow.shares, 1j * flow.shares])
    for k, group in enumerate(problem.served, first_share):
        by_port[group.loads, k] = about.full_power[group.loads]
    for k, choice in enumerate(problem.chosen, first_share + len(problem.served)):
        branch, slope, _ = feeder.branch_derivatives(settings, choice.setting)
        nodes = feeder.branches[branch].nodes
        by_conductor[feeder.currents_of(branch), k] = slope @ (about.state[nodes] * (nodes >= 0))
    return by_port.tocsr(), by_conductor.tocsr()
