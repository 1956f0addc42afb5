"""Follows the path until it has converged or has to stop, and ends on an exact power flow."""

import logging
import time
from dataclasses import dataclass, replace

import numpy as np

from ....errors import SolveError
from ....feeder.arrays import ComplexArray, RealArray
from ....solvers.convex import solve_convex
from ....solvers.newton_system import UnsuitableError
from ....solvers.options import OutOfTimeError, check_time, untimed
from ....solvers.program import Program
from ....solvers.sparse.crew import Crew
from ..local_model import TOLERANCE_PU
from ..search import BINDING, KEPT_PU, DevicesInfeasibleError, Iterate, Search
from ..starting import judged
from ..subproblem import SLACK_SCALE_PU, Penalties
from .lifting import Lifted, lift
from .network import Network
from .path import Path
from .watching import Watch

_log = logging.getLogger(__name__)

_MOST_STEPS = 150
_GAP = 1e-7  # typical costs of a period, for each period
_PROGRAM_TOLERANCE = 2e-7  # of a row's typical size
_STALLED_STEPS = 25  # in which the program's own error has not halved: it may have no solution at all
_STEPS_TO_FINISH = 3.0  # the time that it takes to make a schedule of a point on the path, in steps


@dataclass(frozen=True)
class _Sighting:
    """A point on the path that keeps the program's constraints."""

    x: RealArray  # of the lifted program
    voltages: ComplexArray  # as the network numbers them
    weights: RealArray
    merit: float


def converge_in_full_space(search: Search, start: Iterate, program: Program, looseness: float) -> Iterate:
    """A `Method`. If the path has to stop, it returns the best point on it that kept the program's constraints."""
    check_time()
    network = Network(search.plant)
    link_penalties = np.where(search.bound_links, search.link_penalties(), np.inf)
    penalties = Penalties(search.penalties.limits, link_penalties)
    lifted = lift(program, start.point, search.links, search.limits, penalties, network.gauges.is_plain)
    if lifted is None:
        raise DevicesInfeasibleError
    check_time()
    watch = Watch(search.plant.problem.flow.feeder, search.limits, lifted)
    follower = _Follower(search, lifted, network, watch, looseness)
    with Crew(network.nodes, check_time) as crew, np.errstate(all="ignore"):
        try:
            found = follower.follow(Path(lifted, network, watch, start.point.flows.voltages, crew), program)
        except UnsuitableError:
            found = None
        except OutOfTimeError:
            found = None
    if found is None and (follower.is_in_a_hurry or not search.budget.seconds_left):
        return follower.salvaged(start, program)
    if found is None and follower.best is not None:
        found = follower.exact(follower.best)
    if found is None:
        _check_devices(program)
        raise SolveError("The search lost its way before it found any dispatch that the network can carry.")
    search.remember(found)
    return found


def _check_devices(program: Program) -> None:
    """Raises if the program has no solution, whatever the network does."""
    nothing = np.zeros(len(program.cost))
    if solve_convex(replace(program, cost=nothing, curvature=nothing)) is None:
        raise DevicesInfeasibleError


class _Follower:
    def __init__(self, search: Search, lifted: Lifted, network: Network, watch: Watch, looseness: float) -> None:
        self._search = search
        self._lifted = lifted
        self._network = network
        self._watch = watch
        self._looseness = looseness
        self._concave = np.zeros(network.periods, dtype=bool)
        self.best: _Sighting | None = None
        self.is_in_a_hurry = False
        self._within_limits: list[RealArray] = []  # the first such point of the path, and the last

    def follow(self, path: Path, program: Program) -> Iterate | None:
        """None unless it converges."""
        search = self._search
        errors = []
        checked = False
        for step in range(_MOST_STEPS):
            began = time.monotonic()
            least_gap = _GAP * self._looseness * (self._network.periods + 100 * path.penalty)
            path.advance(least_gap / 5)
            if not np.isfinite(path.gap + path.decrement):
                return None
            search.count_round(path.x[: len(program.cost)], self._watch.violation_pu)
            _log.debug(
                "step %d: objective %.6f, gap %.1e, decrement %.1e, errors %.1e and %.1e, excess %.1e, %d limits",
                *(step + 1, program.objective(path.x[: len(program.cost)]), path.gap, path.decrement),
                *(path.program_error, path.limit_error, self._watch.violation_pu, len(self._watch.place)),
            )
            errors.append(path.program_error)
            if self._watch.violation_pu <= 0:
                self._within_limits[1:] = [path.x[: len(program.cost)]]
            if errors[-1] <= _PROGRAM_TOLERANCE * self._looseness:
                sighting = self._sight(path)
                is_near = path.gap <= least_gap and path.decrement <= least_gap and path.penalties.settled
                error = max(path.limit_error * SLACK_SCALE_PU, path.link_errors.max(initial=0))
                if is_near and error <= TOLERANCE_PU * self._looseness / 2:
                    found = self.exact(sighting)
                    if found is not None and self._agrees(found, sighting):
                        return replace(found, converged=True)
            elif not checked and step >= _STALLED_STEPS and errors[-1] > max(errors[-_STALLED_STEPS] / 2, 1e-4):
                _check_devices(program)
                checked = True
            if self._within_limits and search.budget.seconds_left < _STEPS_TO_FINISH * (time.monotonic() - began):
                self.is_in_a_hurry = True
                return None
        return None

    def salvaged(self, start: Iterate, program: Program) -> Iterate:
        """A whole schedule from the path so far. Its first point within the limits has the most room for mending."""
        search = self._search
        for x in reversed(self._within_limits):
            with untimed():
                mended = search.nearest_whole(x, program)
            found = None if mended is None else judged(search, mended, start.point)
            if found is not None and search.is_feasible(found):
                search.remember(found)
                return found
        raise OutOfTimeError

    def _sight(self, path: Path) -> _Sighting:
        search = self._search
        x = path.x
        count = len(search.program.cost)
        doubt_pu = max(self._watch.violation_pu + path.flow_error_pu - TOLERANCE_PU / 10, 0)
        broken = search.penalties.limits.max(initial=0) * doubt_pu
        loose = search.link_penalties() @ np.abs(self._lifted.link_slack @ x)
        merit = search.program.objective(x[:count]) + broken + loose
        sighting = _Sighting(x, self._network.voltages.copy(), path.weights(), merit)
        if self.best is None or merit < self.best.merit:
            self.best = sighting
        self._concave = self._network.source_prices(path.adjoint) < -BINDING
        return sighting

    def exact(self, sighting: _Sighting) -> Iterate | None:
        """With the true power flow at its dispatch; None if there is none."""
        search = self._search
        plant = self._search.plant
        program = self._lifted.reduced.original
        x = np.clip(sighting.x, program.lower, program.upper)[: len(search.program.cost)]
        near = self._network.to_feeder(sighting.voltages)
        point = plant.point_at(x, plant.problem.flow.solve(*plant.inputs(x, plant.settings), near))
        if len(point.flows.diverged):
            return None
        weights = sighting.weights.T * search.program.cost_scale
        is_linked = np.zeros(weights.shape, dtype=bool)
        is_linked[search.links.quantity, search.links.period] = True
        weights[~is_linked & (np.abs(weights) < BINDING * search.program.cost_scale)] = 0
        kept = (search.limits.excess(point.values) > -KEPT_PU) & (weights[search.limits.at[:, 0]] != 0)
        point = search.with_true_links(point)
        columns = search.links.column
        link_slack = (point.x - x)[columns] * search.bound_links
        link_slack[np.abs(link_slack) <= TOLERANCE_PU * search.program.scale[columns]] = 0
        if link_slack.any() and search.penalties.links is None:
            search.loosen_links()
        return Iterate(point, weights, kept, link_slack, self._concave)

    def _agrees(self, found: Iterate, sighting: _Sighting) -> bool:
        """Whether the true power flow keeps the limits and the links as the path believes."""
        search = self._search
        tolerance = TOLERANCE_PU * self._looseness
        slack_pu = sighting.x[self._lifted.reduced.free[self._lifted.slack_columns]].T
        missed = (search.violation(found) - slack_pu * (1 + 1e-3)).max(initial=0)
        link_error = np.abs(found.link_slack - self._lifted.link_slack @ sighting.x)
        link_error /= 2 * search.program.scale[search.links.column]
        return bool(max(missed, link_error[search.bound_links].max(initial=0)) <= tolerance)
