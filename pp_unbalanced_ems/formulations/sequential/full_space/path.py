"""A primal-dual interior-point path on the exact network equations, with Mehrotra's and Gondzio's correctors."""

from dataclasses import dataclass

import numpy as np

from ....feeder.arrays import ComplexArray, RealArray
from ....solvers.constraints import Constraints
from ....solvers.sparse.crew import Crew
from .lifting import Lifted
from .network import Network
from .newton import Curvature, Newton
from .penalties import RisingPenalties
from .watching import Watch

_FIRST_ROOM = 0.1  # between a variable and its bounds, as a share of its range
_FIRST_SLACK = 0.2
_FIRST_PRODUCT = 0.1  # of a slack and its dual, as a share of a typical slope of the cost
_TO_BOUNDARY = 0.995
_LEAST_CENTRING = 0.02
_CORRECTORS = 2
_WIDE_GAP = 3e-3  # for each period
_MOST_MOVE = 0.2  # of a port's voltage in one step, within which the currents are nearly linear in it
_WIDENING = 1e-8  # of every inequality, so that constraints which leave a single point still have an inside
_SOFTNESS = 1e-9  # keeps the stiffness of a binding row finite


@dataclass(frozen=True)
class _Direction:
    z: RealArray
    voltages: ComplexArray
    adjoint: ComplexArray
    equation_duals: RealArray
    slack: RealArray
    duals: RealArray


class Path:
    """The inequalities are the program's and then the watched limits, each as value + slack = 0 with a dual.

    `z` are the scaled variables. Costs are in typical costs of a period.
    """

    def __init__(self, lifted: Lifted, network: Network, watch: Watch, voltages: ComplexArray, crew: Crew) -> None:
        self._lifted = lifted
        self._network = network
        self._watch = watch
        self._program = lifted.scaled
        self._constraints = Constraints(lifted.scaled)
        self._constraints.widen(_WIDENING)
        self._rows = self._constraints.inequalities  # of the program
        self._families = range(lifted.slack_columns.shape[1])
        family_nodes = [network.gauges.nodes_of(watch.all_quantities[watch.all_families == k]) for k in self._families]
        self._newton = Newton(lifted, self._constraints, network, family_nodes, crew)
        self._link_places = lifted.links.period * network.gauges.count + lifted.links.quantity
        self.flow_error_pu = _MOST_MOVE**2  # an estimate, in the voltages
        self.decrement = np.inf  # what the last step was to gain, beside closing the gap
        self._start(network.from_feeder(voltages))

    @property
    def x(self) -> RealArray:
        return self._lifted.x_at(self._z)

    @property
    def gap(self) -> float:
        """By how much the objective may lie above the optimum."""
        return float(self._slack @ self._duals)

    @property
    def penalty(self) -> float:
        """What is paid for giving way."""
        return float(self.penalties.prices @ self._z[self.penalties.columns])

    @property
    def program_error(self) -> float:
        """How far the program's constraints are from holding, against their typical sizes."""
        excess = self._primal_error[: self._rows] - self._slack[: self._rows]
        missed = self._equation_error[: len(self._equation_error) - len(self._link_places)]
        return float(max(excess.max(initial=0), np.abs(missed).max(initial=0)))

    @property
    def link_errors(self) -> RealArray:
        return np.abs(self._equation_error[len(self._equation_error) - len(self._link_places) :])

    @property
    def limit_error(self) -> float:
        """How far the limits are beyond their slacks, in the watch's units."""
        return float((self._primal_error - self._slack)[self._rows :].max(initial=0))

    @property
    def adjoint(self) -> ComplexArray:
        return self._adjoint

    def weights(self) -> RealArray:
        """The (periods, quantities) multipliers."""
        weights = self._on_quantities(self._watch.sign * self._duals[self._rows :])
        np.add.at(weights.reshape(-1), self._link_places, self._link_duals / self._lifted.link_scale)
        return weights

    def advance(self, least_gap: float) -> None:
        """One step, which aims no lower than at `least_gap`."""
        self._factorise()
        # Where the problem is concave, a path that nears the bounds before it has found its way can only crawl.
        if self._newton.system.shifts.any():
            least_gap = max(least_gap, min(10 * self.decrement, 2 * self.gap, _WIDE_GAP * self._network.periods))
        step = self._corrected_direction(least_gap)
        primal, dual = self._reaches(step, _TO_BOUNDARY)
        move = self._network.largest_move(step.voltages)
        primal = min(primal, _MOST_MOVE / max(move, _MOST_MOVE))
        self.decrement = abs(self._dual_error @ step.z + np.vdot(self._voltage_error, step.voltages).real)
        # A step leaves what it did not go of the error before, and about the square of its own size.
        self.flow_error_pu = (1 - primal) * self.flow_error_pu + (primal * move) ** 2
        self._z += primal * step.z
        self._voltages += primal * step.voltages
        self._slack += primal * step.slack
        self._duals += dual * step.duals
        self._equation_duals += dual * step.equation_duals
        self._adjoint += dual * step.adjoint
        self.penalties.rise(self._duals, primal * step.z)
        self._network.corners.narrow_to(self.gap / self._network.periods)
        # A regulator has almost no impedance, so the least error of a step in its tap would be a huge current.
        if len(self._network.levers) or primal * move > _MOST_MOVE / 2:
            self._restore()
        self._evaluate()

    @property
    def _link_duals(self) -> RealArray:
        return self._equation_duals[len(self._equation_duals) - len(self._link_places) :]

    def _start(self, voltages: ComplexArray) -> None:
        program = self._program
        constraints = self._constraints
        lifted = self._lifted
        floors = constraints.floors_of(lifted.giving_columns)
        self.penalties = RisingPenalties(lifted.giving_columns, program.cost[lifted.giving_columns], floors)
        room = _FIRST_ROOM * np.minimum(program.upper - program.lower, 1)
        self._z = np.clip(0, program.lower + room, program.upper - room)
        self._voltages = voltages
        self._adjoint = np.zeros(voltages.shape, dtype=complex)
        self._slack = np.ones(self._rows)
        self._duals = np.zeros(self._rows)
        # The curvature of the losses comes of the adjoint, so that begins at what the links cost.
        self._equation_duals = np.zeros(constraints.rows.shape[0] - self._rows)
        self._link_duals[:] = np.append(program.cost, 0.0)[lifted.position[lifted.links.column]]
        self._restore()
        self._evaluate()

        slopes = np.abs(self._dual_error[np.abs(self._dual_error) > 1e-9])
        product = _FIRST_PRODUCT * max(np.quantile(slopes, 0.75) if len(slopes) else 1e-2, 1e-5)
        self._z[lifted.slack_columns] = self._watch.worst(self._network.gauges.values).clip(0) + 1
        values = constraints.linearise(self._z)[: self._rows]
        self._slack = np.maximum(-values, _FIRST_SLACK)
        self._slack[constraints.bounds] = -values[constraints.bounds]
        self._duals = product / self._slack
        self._evaluate()
        self.penalties.begin_at(-self._dual_error[self.penalties.columns])
        self._dual_error[self.penalties.columns] += self.penalties.prices

    def _restore(self) -> None:
        """A Newton step of the power flow at the present variables, and the adjoint that belongs to it."""
        network = self._network
        newton = self._newton
        network.move_to(self.x, self._voltages)
        nothing = np.zeros(self._voltages.shape, dtype=complex)
        newton.system.factorise_nodes(network.jacobian())
        self._voltages += newton.solve_nodes(nothing, network.mismatch)[0]
        network.move_to(self.x, self._voltages)
        weights = self.weights()
        self._adjoint += newton.solve_nodes(-network.gradient(self._adjoint, weights), nothing)[1]
        if len(network.levers):
            self._adjoint[:, network.levers] -= network.gradient(self._adjoint, weights)[:, network.levers]

    def _on_quantities(self, by_limit: RealArray) -> RealArray:
        shape = self._network.periods, self._network.gauges.count
        return np.bincount(self._watch.place, by_limit, shape[0] * shape[1]).astype(float, copy=False).reshape(shape)

    def _on_slacks(self, by_limit: RealArray) -> RealArray:
        return np.bincount(self._watch.slack_column, by_limit, len(self._z))

    def _evaluate(self) -> None:
        """The errors in the conditions of an optimum."""
        network = self._network
        constraints = self._constraints
        rows = self._rows
        network.move_to(self.x, self._voltages)
        values = constraints.linearise(self._z)
        linked = network.gauges.values.reshape(-1)[self._link_places] / self._lifted.link_scale
        values[len(values) - len(linked) :] += linked
        if self._duals.any():
            self._watch_near_limits()
        inequalities = np.append(values[:rows], self._watch.excess(network.gauges.values, self._z))
        # A step bends a curved row's value, so a point that is well inside one takes its true slack.
        self._slack = np.where(-inequalities > self._slack / 2, -inequalities, self._slack)
        self._primal_error = inequalities + self._slack
        self._equation_error = values[rows:]

        slopes = self._program.cost + self._program.curvature * self._z
        slopes[self.penalties.columns] = self.penalties.prices
        self._weights = self.weights()
        self._dual_error = slopes + self._newton.linearise(self._adjoint) - self._on_slacks(self._duals[rows:])
        self._dual_error += constraints.transposed @ np.append(self._duals[:rows], self._equation_duals)
        self._voltage_error = network.gradient(self._adjoint, self._weights)

    def _watch_near_limits(self) -> None:
        added = self._watch.look(self._network.gauges.values, self._z)
        if added:
            product = self.gap / len(self._slack)
            least_slack = min(1.0, 1e3 * product**0.5)  # late on the path, a wide slack would undo its progress
            slack = np.maximum(-self._watch.excess(self._network.gauges.values, self._z)[-added:], least_slack)
            self._slack = np.append(self._slack, slack)
            self._duals = np.append(self._duals, product / slack)

    def _factorise(self) -> None:
        watch = self._watch
        self._stiffness = 1 / (self._slack / self._duals + _SOFTNESS)
        of_limits = self._stiffness[self._rows :]
        across = [self._on_quantities(-of_limits * watch.sign * (watch.family == k)) for k in self._families]
        limits = Curvature(self._on_quantities(of_limits * watch.sign**2), across)
        diagonal = self._program.curvature + self._constraints.curvature(self._duals) + self._on_slacks(of_limits)
        self._newton.factorise(diagonal, self._stiffness, self._adjoint, self._weights, limits)

    def _corrected_direction(self, least_gap: float) -> _Direction:
        products = self._slack * self._duals
        gap = self.gap
        guess = self._direction(products, self._primal_error)
        primal, dual = self._reaches(guess)
        shrunk = min(self._products_after(guess, primal, dual).sum() / gap, 1.0)
        target = max(max(shrunk**3, _LEAST_CENTRING) * gap, least_gap) / len(products)
        centring = products + primal * dual * guess.slack * guess.duals - target
        primal_error = self._primal_error.copy()
        primal_error[self._constraints.curved] += self._constraints.bend(primal * guess.z)
        step = self._direction(centring, primal_error)
        reaches = self._reaches(step)
        # A few rows mostly block the step. Each corrector centres those that a longer step would leave far out.
        for _ in range(_CORRECTORS):
            if min(reaches) > 0.8:
                break
            trial = self._products_after(step, *(min(1.5 * reach + 0.15, 1.0) for reach in reaches))
            centring = centring - np.maximum(np.clip(trial, target / 10, 10 * target) - trial, -10 * target)
            other = self._direction(centring, primal_error)
            longer = self._reaches(other)
            if sum(longer) < 1.02 * sum(reaches):
                break
            step = other
            reaches = longer
        return step

    def _products_after(self, step: _Direction, primal: float, dual: float) -> RealArray:
        return (self._slack + primal * step.slack) * (self._duals + dual * step.duals)

    def _reaches(self, step: _Direction, share: float = 1.0) -> tuple[float, float]:
        """The longest steps up to one that use no more than this share of any slack, and of any dual."""
        primal = -(step.slack / self._slack).min(initial=0) / share
        dual = -(step.duals / self._duals).min(initial=0) / share
        return 1 / max(primal, 1.0), 1 / max(dual, 1.0)

    def _direction(self, centring: RealArray, primal_error: RealArray) -> _Direction:
        """The step that takes `centring` off the products of slacks and duals, and clears every error."""
        network = self._network
        newton = self._newton
        watch = self._watch
        rows = self._rows
        missing = primal_error - centring / self._duals
        pushed = self._stiffness * missing
        by_row = np.append(pushed[:rows], self._equation_error) * newton.condensed
        side = self._on_slacks(pushed[rows:]) - self._dual_error - self._constraints.transposed @ by_row
        explicit_side = -np.append(missing[:rows], self._equation_error)[newton.explicit]
        voltage_side = -self._voltage_error - network.gauges.magnitude_gradient(
            self._on_quantities(watch.sign * pushed[rows:])
        )
        z, explicit, voltages, adjoint = newton.solve(np.append(side, explicit_side), voltage_side, network.mismatch)

        of_limits = watch.sign * network.gauges.magnitude_changes(voltages, watch.place) - z[watch.slack_column]
        duals = self._stiffness * np.append((self._constraints.rows @ z)[:rows], of_limits) + pushed
        inequalities = len(explicit) - len(self._equation_error)
        duals[newton.explicit[:inequalities]] = explicit[:inequalities]
        slack = -(centring + self._slack * duals) / self._duals
        return _Direction(z, voltages, adjoint, explicit[inequalities:], slack, duals)
