"""The current balance, the limits and the quantities as Pyomo expressions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
import scipy.sparse as sp

from ...feeder.arrays import BASE_KVA, BoolArray, ComplexArray, IntArray, RealArray
from ...feeder.limits import LimitSet
from ...feeder.loads import DROPOUT_STEEPNESS
from ...feeder.powerflow import OperatingPoints
from ...feeder.quantities import Power, Quantities, Quantity
from ...solvers.delegation import linear_expressions
from ...solvers.options import check_time
from ..base import Problem
from ..circuit import Circuits
from ..explicit import Link

Phasor = tuple[Any, Any]  # its real and imaginary parts
_SMOOTHING_PU = 1e-6  # a magnitude has no derivative at zero
_INSIDE_PU = 1e-6


class Equations:
    """`block.real[k, t]` and `block.imag[k, t]` are the circuit's unknowns, which begin at `points`."""

    def __init__(self, block: pyo.Block, problem: Problem, circuits: Circuits, points: OperatingPoints) -> None:
        self._block = block
        self._problem = problem
        flow = problem.flow
        self._circuits = [circuits.at(settings) for settings in points.settings.T]
        self._settings = points.settings
        states = flow.states(points.voltages, points.settings)
        unknowns = [circuit.unknowns(state).tolist() for circuit, state in zip(self._circuits, states.T, strict=True)]
        index = [(k, t) for t in problem.periods for k in range(len(unknowns[t]))]
        block.real = pyo.Var(index, dense=False)
        block.imag = pyo.Var(index, dense=False)
        self._parts: list[list[Any]] = []  # by period, the real parts and then the imaginary ones
        block.current_balance, block.limits, block.links = (pyo.ConstraintList() for _ in range(3))
        self.ranges = load_ranges(problem, points.voltages)
        self._load_squares: list[list[Any]] = []
        for t in problem.periods:
            self._add_unknowns(t, unknowns[t])
            self._add_current_balance(t)

    def states(self) -> ComplexArray:
        """At the variables' values."""
        columns = []
        for circuit, parts in zip(self._circuits, self._parts, strict=True):
            real, imag = np.array([part.value for part in parts]).reshape(2, -1)
            columns.append(circuit.to_state @ (real + 1j * imag) + circuit.passed @ circuit.driven)
        return np.column_stack(columns)

    def add_link(self, link: Link, slack: Any = 0.0) -> Any:
        """quantity = variable, in per unit."""
        value = self._value(link.quantity, link.period)
        row = self._block.links.add((value - link.variable) / link.size - slack == 0)
        if not link.variable.fixed:
            link.variable.set_value(pyo.value(value), skip_validation=True)
        return row

    def add_limits(self, limits: LimitSet, slacks: Any = None) -> list[tuple[int, int, Any]]:
        """Each as (limit, period, row). `slacks[family, t]` is how far they may give way."""
        rows = []
        for t in self._problem.periods:
            squares = [re**2 + im**2 for re, im in self._of_state(limits.quantities.phasors, t)]
            for k, (limit, upper) in enumerate(zip(limits.limits, limits.upper[:, t].tolist(), strict=True)):
                check_time()
                slack = 0.0 if slacks is None else slacks[int(limits.family[k]), t]
                first, second = limits.at[k]
                bound = limit.sign * upper
                if not np.isfinite(upper):
                    continue
                if limit.relative_to is not None or isinstance(limit.quantity, Power) or bound == 0:
                    terms = zip(limits.weights[k].tolist(), (first, second), strict=True)
                    body = sum(weight * self._value(limits.listed[at], t) for weight, at in terms if weight) - upper
                elif bound < 0 and limit.sign < 0:
                    continue
                else:  # on the squares, which are smooth
                    body = limit.sign * (squares[first] - bound * abs(bound)) / (2 * abs(bound))
                rows.append((k, t, self._block.limits.add(body - slack <= 0)))
        return rows

    def pin_loads(self, pinned: BoolArray) -> None:
        """Keep these (loads, periods) within the range of voltage whose law they were given."""
        loads = self._problem.flow.feeder.loads
        for k, t in np.argwhere(pinned).tolist():
            lowest, highest = loads.span_pu(k, int(self.ranges[k, t]))
            self._block.limits.add(((lowest + _INSIDE_PU) ** 2, self._load_squares[t][k], (highest - _INSIDE_PU) ** 2))

    def _add_unknowns(self, t: int, first_values: Sequence[complex]) -> None:
        real, imag = ([part[k, t] for k in range(len(first_values))] for part in (self._block.real, self._block.imag))
        for re, im, value in zip(real, imag, first_values, strict=True):
            re.value = value.real
            im.value = value.imag
        self._parts.append(real + imag)

    def _phasors(self, matrix: sp.csr_array, constants: ComplexArray, t: int) -> list[Phasor]:
        """matrix @ unknowns + constants."""
        check_time()
        whole = sp.hstack([matrix, 1j * matrix, sp.csr_array(constants[:, None])], format="csr")
        real, imag = (linear_expressions(part, self._parts[t]) for part in (whole.real, whole.imag))
        return list(zip(real, imag, strict=True))

    def _of_state(self, rows: sp.csr_array, t: int) -> list[Phasor]:
        circuit = self._circuits[t]
        return self._phasors(rows @ circuit.to_state, rows @ (circuit.passed @ circuit.driven), t)

    def _value(self, quantity: Quantity, t: int) -> Any:
        feeder = self._problem.flow.feeder
        quantities = Quantities(feeder, [quantity])
        if not isinstance(quantity, Power):
            ((re, im),) = self._of_state(quantities.phasors, t)
            size = np.abs(quantity.weights).max()
            return pyo.sqrt(re**2 + im**2 + float(_SMOOTHING_PU * size) ** 2)
        # By node: Re(V·conj(I)), where I sums the conductors' currents there.
        nodes, row = np.unique(quantities.power_nodes, return_inverse=True)
        shape = (len(nodes), feeder.state_size)
        weights = quantities.power_weights[0].conj()
        voltages = self._of_state(sp.csr_array((np.ones(len(nodes)), (np.arange(len(nodes)), nodes)), shape=shape), t)
        currents = self._of_state(sp.csr_array((weights, (row, quantities.power_currents)), shape=shape), t)
        return pyo.quicksum(v[0] * i[0] + v[1] * i[1] for v, i in zip(voltages, currents, strict=True))

    def _add_current_balance(self, t: int) -> None:
        """Y·V + Σ conj(S/W) = 0 at each node, where W is the voltage across a port and S the power that it draws."""
        circuit = self._circuits[t]
        flow = self._problem.flow
        across = sp.csr_array(flow.across, shape=(len(flow.pairs), circuit.size))
        across = self._phasors(across, np.zeros(len(flow.pairs), dtype=complex), t)
        squares = [re**2 + im**2 for re, im in across]
        self._load_squares.append(squares)
        currents = []
        for (re, im), (g, b) in zip(across, self._port_admittances(squares, t), strict=True):
            currents.append((g * re + b * im, g * im - b * re))
        by_port = circuit.by_port
        for row, (re, im) in enumerate(self._phasors(circuit.matrix, circuit.by_conductor @ circuit.driven, t)):
            check_time()
            span = slice(by_port.indptr[row], by_port.indptr[row + 1])
            for port, sign in zip(by_port.indices[span].tolist(), by_port.data[span].real.tolist(), strict=True):
                re = re + sign * currents[port][0]
                im = im + sign * currents[port][1]
            self._block.current_balance.add(re == 0)
            self._block.current_balance.add(im == 0)

    def _port_admittances(self, squares: Sequence[Any], t: int) -> list[Phasor]:
        """P/|W|² and Q/|W|² of each port."""
        problem = self._problem
        flow = self._problem.flow
        loads = flow.feeder.loads
        admittances = []
        shares: dict[int, Any] = {}
        for group in problem.served:
            shares |= {k: shares.get(k, 1) * group.share[t] for k in group.loads.tolist()}
        for k, demand in enumerate(problem.demand[:, t].tolist()):
            if not flow.live_ports[k, 0] or not demand:
                admittances.append((0, 0))
                continue
            terms, dropout_pu = loads.terms(k, int(self.ranges[k, t]))
            share = shares.get(k, 1)
            if dropout_pu:
                v = pyo.sqrt(squares[k]) / float(loads.rated_pu[k])
                share = share * (1 + pyo.tanh(DROPOUT_STEEPNESS * (v - dropout_pu))) / 2
            g, b = (
                share * sum(nominal * factor * squares[k] ** (power / 2 - 1) for factor, power in law)
                for nominal, law in zip((demand.real, demand.imag), terms, strict=True)
            )
            admittances.append((g, b))
        for pair, injection in enumerate(flow.shares.argmax(axis=1).tolist() if flow.shares.size else []):
            factor = -float(flow.shares[pair, injection]) / BASE_KVA / squares[len(loads) + pair]
            admittances.append((factor * problem.p_kw[injection][t], factor * problem.q_kvar[injection][t]))
        return admittances


def load_magnitudes(problem: Problem, voltages: ComplexArray) -> RealArray:
    return np.abs(problem.flow.port_voltages(voltages)[: len(problem.demand)])


def load_ranges(problem: Problem, voltages: ComplexArray) -> IntArray:
    """Which piece of its law each load follows, as (loads, periods)."""
    return problem.flow.feeder.loads.ranges(load_magnitudes(problem, voltages))
