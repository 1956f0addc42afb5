"""Exact first and second derivatives of the power flow in one period."""

from functools import cached_property

import numpy as np

from .arrays import ComplexArray, IntArray, RealArray
from .powerflow import OperatingPoints, PowerFlow, factorise
from .quantities import Quantities

_NO_PHASE_PU = 1e-12  # a phasor this small has no direction


class Sensitivity:
    """Derivatives by the *controls*: the active power of every injection, then the reactive, in per unit."""

    def __init__(self, flow: PowerFlow, points: OperatingPoints, period: int) -> None:
        self._flow, self._settings = flow, points.settings[:, period]
        self._voltages = points.voltages[:, period]
        matrices, t = flow.matrices(self._settings), slice(period, period + 1)
        across = flow.port_voltages(points.voltages[:, t])
        powers = flow.port_powers(across, points.demand[:, t], points.injections[:, t], order=2)
        self._across, self._s, self._s1, self._s2 = (part[:, 0] for part in (across, *powers))
        self._factors = factorise(flow.jacobian(matrices, self._across, self._s, self._s1))
        self._expansion = matrices.expansion
        self._state = self._expansion @ self._voltages - flow.feeder.norton

        self._loads = len(flow.feeder.loads)
        self._drawn = -np.hstack([flow.shares, 1j * flow.shares])  # (pairs of injections, controls)
        currents = np.zeros((len(self._across), self._drawn.shape[1]), dtype=complex)
        currents[self._loads :] = (self._drawn / self._across[self._loads :, None]).conj()
        self.voltages: ComplexArray = self._response(flow.into_nodes @ currents)  # (nodes, controls)

    def gradients(self, quantities: Quantities, rows: IntArray) -> RealArray:
        """The (rows, controls) derivatives of some quantities."""
        return self._derivatives(quantities, rows, self.voltages)

    def tap_gradients(self, quantities: Quantities, rows: IntArray) -> RealArray:
        """The (rows, taps) derivatives of some quantities by the tap ratios."""
        return self._derivatives(quantities, rows, *self._tap_response)

    def hessian(self, quantities: Quantities, rows: IntArray, weights: RealArray) -> RealArray:
        """The (controls, controls) second derivatives of Σ weights·quantities[rows]."""
        phasors = quantities.phasors[rows]
        size, direction = _polar(phasors @ self._state)
        forms = phasors @ self._expansion
        turning = (direction.conj()[:, None] * (forms @ self.voltages)).imag
        hessian = turning.T @ ((weights / size)[:, None] * turning)
        pull = forms.T @ (weights * direction.conj())  # the sum changes by Re(pull·dv)

        by_quantity = np.bincount(rows, weights, quantities.count)
        power_weights = by_quantity[quantities.power_rows] @ quantities.power_weights
        currents = self._expansion[quantities.power_currents]
        cross = (power_weights[:, None] * self.voltages[quantities.power_nodes]).T @ (currents @ self.voltages).conj()
        np.add.at(pull, quantities.power_nodes, power_weights * self._state[quantities.power_currents].conj())
        pull += currents.T @ (power_weights * self._voltages[quantities.power_nodes]).conj()

        adjoint = -self._factors.solve(pull.conj().view(float), trans="T").view(complex)
        half = cross.real + self._port_curvature(self._flow.across @ adjoint / self._across)
        return hessian + half + half.T

    @cached_property
    def relative_port_voltages(self) -> ComplexArray:
        """The (ports, controls) change of each port's voltage, over that voltage."""
        return self._flow.across @ self.voltages * (self._flow.live_ports / self._across[:, None])

    def _port_curvature(self, weights: ComplexArray) -> RealArray:
        """The second-order term of Σ Re(weights·w·s/w'), where a port's voltage w moves to w' = w·(1 + α + jβ).

        That term is α²(s - s1 + s2/2) + jαβ(2s - s1) + β²(s1/2 - s) - ds·(α + jβ).
        """
        relative = self.relative_port_voltages
        alpha, beta = np.ascontiguousarray(relative.real), np.ascontiguousarray(relative.imag)
        s, s1, s2 = ((weights * part)[:, None] for part in (self._s, self._s1, self._s2))
        by_voltage = alpha.T @ ((s - s1 + s2 / 2).real * alpha - (2 * s - s1).imag * beta)
        by_voltage += beta.T @ ((s1 / 2 - s).real * beta)
        return by_voltage - ((weights[self._loads :, None] * self._drawn).T @ relative[self._loads :]).real

    @cached_property
    def _tap_response(self) -> tuple[ComplexArray, ComplexArray]:
        direct = self._flow.feeder.tap_derivatives(self._settings, self._voltages)
        return self._response(self._flow.feeder.gather @ direct), direct

    def _response(self, drawn_currents: ComplexArray) -> ComplexArray:
        """The change of the node voltages when these (nodes, cases) currents are drawn."""
        if not drawn_currents.shape[1]:
            return drawn_currents
        solved = self._factors.solve(np.ascontiguousarray(-drawn_currents.T).view(float).T)
        return np.ascontiguousarray(np.ascontiguousarray(solved.T).view(complex).T)

    def _derivatives(
        self, quantities: Quantities, rows: IntArray, voltages: ComplexArray, direct: ComplexArray | None = None
    ) -> RealArray:
        phasors = quantities.phasors[rows]
        moved = (phasors @ self._expansion) @ voltages
        currents = self._expansion[quantities.power_currents] @ voltages
        if direct is not None:
            moved, currents = moved + phasors @ direct, currents + direct[quantities.power_currents]
        derivatives = (_polar(phasors @ self._state)[1].conj()[:, None] * moved).real
        flows = (
            voltages[quantities.power_nodes] * self._state[quantities.power_currents, None].conj()
            + self._voltages[quantities.power_nodes, None] * currents.conj()
        )
        at, power = np.nonzero(rows[:, None] == quantities.power_rows)
        derivatives[at] = (quantities.power_weights[power] @ flows).real
        return derivatives


def _polar(phasors: ComplexArray) -> tuple[RealArray, ComplexArray]:
    size = np.maximum(np.abs(phasors), _NO_PHASE_PU)
    return size, phasors / size
