"""Exact first and second derivatives of the power flow in one period."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import ComplexArray, IntArray, RealArray
from .powerflow import OperatingPoints, PowerFlow
from .quantities import Quantities

_NO_PHASE_PU = 1e-12  # a phasor this small has no direction


@dataclass(frozen=True)
class Levers:
    """Controls beyond the injections."""

    load_groups: Sequence[IntArray] = ()  # each is served by one share of its full demand
    full_demand: ComplexArray | None = None  # (loads, periods)
    settings: Sequence[int] = ()
    alone: bool = False  # True leaves the injections out of the controls


class PortStates:
    """What the derivatives need of the ports, as (ports, periods). All periods at once cost little more than one."""

    def __init__(self, flow: PowerFlow, points: OperatingPoints, levers: Levers, periods: slice = slice(None)) -> None:
        self.first_period = periods.start or 0
        self.across = flow.port_voltages(points.voltages[:, periods])
        injections = points.injections[:, periods]
        self.powers = flow.port_powers(self.across, points.demand[:, periods], injections, order=2)
        self.full_powers: list[ComplexArray] = []  # if every load group were served in full
        if levers.load_groups and levers.full_demand is not None:
            self.full_powers = flow.port_powers(self.across, levers.full_demand[:, periods], injections, order=2)


class Sensitivity:
    """Derivatives by the *controls*: each injection's active power, then the reactive, in per unit; then the levers."""

    def __init__(
        self,
        flow: PowerFlow,
        points: OperatingPoints,
        period: int,
        levers: Levers | None = None,
        port_states: PortStates | None = None,
    ) -> None:
        feeder = flow.feeder
        levers = levers or Levers()
        port_states = port_states or PortStates(flow, points, levers, slice(period, period + 1))
        t = period - port_states.first_period
        self._flow = flow
        settings = points.settings[:, period]
        self._voltages = points.voltages[:, period]
        matrices = flow.matrices(settings)
        self._across = port_states.across[:, t]
        self._s, self._s1, self._s2 = (part[:, t] for part in port_states.powers)
        self._jacobian = flow.jacobians.at(matrices.admittance, self._across, self._s, self._s1)
        self._matrices = matrices
        self._state = matrices.expansion @ self._voltages - matrices.norton
        self._seen: tuple[Quantities, ComplexArray] | None = None
        self._polar: tuple[Quantities, RealArray, ComplexArray] | None = None

        # Each control drives a few ports: it adds `drawn` to a port's power, and `slope` to that power's slope.
        injections = 0 if levers.alone else len(flow.injections)
        owner = flow.injection_of[flow.injection_of < injections]
        ports = len(feeder.loads) + np.arange(len(owner))
        shares = flow.pair_shares[: len(owner)]
        self._first_setting = 2 * injections + len(levers.load_groups)
        self._count = self._first_setting + len(levers.settings)
        drives = [(ports, owner, -shares, 0 * shares), (ports, injections + owner, -1j * shares, 0 * shares)]
        if port_states.full_powers:
            full = port_states.full_powers
            for control, loads in enumerate(levers.load_groups, 2 * injections):
                drives.append((loads, np.full(len(loads), control), full[0][loads, t], full[1][loads, t]))
        self._driven, self._driving, self._drawn, self._drawn_slope = map(np.concatenate, zip(*drives, strict=True))

        self._changed = [feeder.branch_derivatives(settings, k) for k in levers.settings]
        self._direct = np.zeros((feeder.state_size, len(self._changed)), dtype=complex)  # with the voltages held
        for k, (branch, first, _) in enumerate(self._changed):
            self._direct[feeder.currents_of(branch), k] = first @ self._at_branch(branch, self._voltages)

    @cached_property
    def voltages(self) -> ComplexArray:
        """The (nodes, controls) derivatives. It takes a solve for each control, which `adjoint` does without."""
        nodes = len(self._voltages)
        currents = np.zeros((self._count, nodes + 1), dtype=complex)  # the last column is ground
        through_ports = -(self._drawn / self._across[self._driven]).conj()
        ends = self._flow.pairs[self._driven]
        np.add.at(currents, (self._driving, ends[:, 0]), through_ports)
        np.add.at(currents, (self._driving, ends[:, 1]), -through_ports)
        currents = currents[:, :nodes].T
        if self._changed:
            currents[:, self._first_setting :] = -self._flow.feeder.gather @ self._direct
        return self._jacobian.solve(currents)

    def by_injections(self, quantities: Quantities, rows: IntArray, weights: RealArray) -> ComplexArray:
        """∂/∂P + j·∂/∂Q of Σ weights·quantities[rows], for each injection."""
        flow = self._flow
        by_port = flow.across @ self.adjoint(quantities, rows, weights) / self._across
        gradient = np.zeros(len(flow.injections), dtype=complex)
        np.add.at(gradient, flow.injection_of, -flow.pair_shares * by_port[len(flow.feeder.loads) :].conj())
        return gradient

    def gradients(self, quantities: Quantities, rows: IntArray) -> RealArray:
        """The (rows, controls) derivatives of some quantities."""
        _, direction, moved = self._read(quantities)
        derivatives = (direction[rows, None].conj() * moved[rows]).real
        at, power = np.nonzero(rows[:, None] == quantities.power_rows)
        if len(at):
            flows = (
                self.voltages[quantities.power_nodes] * self._state[quantities.power_currents, None].conj()
                + self._voltages[quantities.power_nodes, None] * moved[quantities.count :].conj()
            )
            derivatives[at] = (quantities.power_weights[power] @ flows).real
        return derivatives

    def hessian(self, quantities: Quantities, rows: IntArray, weights: RealArray) -> RealArray:
        """The (controls, controls) second derivatives of Σ weights·quantities[rows]."""
        size, direction, moved = self._read(quantities)
        turning = (direction[rows, None].conj() * moved[rows]).imag
        hessian = turning.T @ ((weights / size[rows])[:, None] * turning)
        adjoint, pull, power_weights = self._pull(quantities, rows, weights)
        at_nodes = power_weights[:, None] * self.voltages[quantities.power_nodes]
        half = (at_nodes.T @ moved[quantities.count :].conj()).real
        half += self._port_curvature(self._flow.across @ adjoint / self._across)
        on_state = pull @ quantities.reads if self._changed else pull
        for k, (branch, first, second) in enumerate(self._changed, self._first_setting):
            on_currents = on_state[self._flow.feeder.currents_of(branch)] + self._at_branch(branch, adjoint).conj()
            half[k] += (on_currents @ first @ self._at_branch(branch, self.voltages)).real
            half[k, k] += (on_currents @ second @ self._at_branch(branch, self._voltages)).real / 2
        return hessian + half + half.T

    def adjoint(self, quantities: Quantities, rows: IntArray, weights: RealArray) -> ComplexArray:
        """By node: a further current i drawn there changes Σ weights·quantities[rows] by Re(conj(adjoint)·i)."""
        return self._pull(quantities, rows, weights)[0]

    @cached_property
    def relative_port_voltages(self) -> ComplexArray:
        """The (ports, controls) change of each port's voltage, over that voltage."""
        relative = self._flow.across @ self.voltages
        relative *= self._flow.live_ports / self._across[:, None]
        return relative

    def _read(self, quantities: Quantities) -> tuple[RealArray, ComplexArray, ComplexArray]:
        """The phasors' sizes and directions, and the (reads, controls) changes of `quantities.reads`."""
        if self._seen is None or self._seen[0] is not quantities:
            moved = self._matrices.forms(quantities)[0] @ self.voltages
            if self._changed:
                moved[:, self._first_setting :] += quantities.reads @ self._direct
            self._seen = quantities, moved
        return *self._phasors(quantities), self._seen[1]

    def _phasors(self, quantities: Quantities) -> tuple[RealArray, ComplexArray]:
        if self._polar is None or self._polar[0] is not quantities:
            self._polar = quantities, *_polar(quantities.phasors @ self._state)
        return self._polar[1:]

    def _pull(self, quantities: Quantities, rows: IntArray, weights: RealArray) -> tuple[ComplexArray, ...]:
        """The weighted sum's adjoint, its slope on `quantities.reads`, and the weight of each conductor's power."""
        by_quantity = np.bincount(rows, weights, quantities.count)
        power_weights = by_quantity[quantities.power_rows] @ quantities.power_weights
        on_currents = (power_weights * self._voltages[quantities.power_nodes]).conj()
        pull = np.append(by_quantity * self._phasors(quantities)[1].conj(), on_currents)
        on_nodes = self._matrices.forms(quantities)[1] @ pull
        np.add.at(on_nodes, quantities.power_nodes, power_weights * self._state[quantities.power_currents].conj())
        return -self._jacobian.solve(on_nodes.conj()[:, None], transposed=True)[:, 0], pull, power_weights

    def _port_curvature(self, weights: ComplexArray) -> RealArray:
        """The second-order term of Σ Re(weights·w·s/w'), where a port's voltage w moves to w' = w·(1 + α + jβ).

        That term is α²(s - s1 + s2/2) + jαβ(2s - s1) + β²(s1/2 - s) - ds·(α + jβ) + ds1·α.
        """
        relative = self.relative_port_voltages
        alpha = np.ascontiguousarray(relative.real)
        beta = np.ascontiguousarray(relative.imag)
        s, s1, s2 = ((weights * part)[:, None] for part in (self._s, self._s1, self._s2))
        times_alpha = (s - s1 + s2 / 2).real * alpha
        times_beta = (s1 / 2 - s).real * beta - (2 * s - s1).imag * alpha
        drawn, slope = (weights[self._driven] * part for part in (self._drawn, self._drawn_slope))
        times_alpha[self._driven, self._driving] += (slope - drawn).real
        times_beta[self._driven, self._driving] += drawn.imag
        return times_alpha.T @ alpha + times_beta.T @ beta

    def _at_branch(self, branch: int, by_node: ComplexArray) -> ComplexArray:
        nodes = self._flow.feeder.branches[branch].nodes
        return (by_node[nodes].T * (nodes >= 0)).T


def _polar(phasors: ComplexArray) -> tuple[RealArray, ComplexArray]:
    size = np.maximum(np.abs(phasors), _NO_PHASE_PU)
    return size, phasors / size
