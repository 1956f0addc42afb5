"""A search for the optimum of a program on a network: how its points are judged, and the local model about one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import SolveError
from ...feeder.arrays import BoolArray, RealArray
from ...feeder.limits import LimitSet
from ...feeder.powerflow import DivergedError
from ...solvers.nearest import nearest_whole
from ...solvers.options import Budget, check_time
from ...solvers.program import Program
from ...solvers.progress import report_round
from ...solvers.rounding import rounded
from .local_model import TOLERANCE_PU, Anchor, Links, LocalModel, choose_limits, convex_part
from .plant import Plant, Point
from .subproblem import Penalties, Subproblem

_PENALTY = 1e3  # typical costs of a period, for each pu of excess
KEPT_PU = 0.004  # a limit that is nearer stays in the local model
BINDING = 1e-5  # typical costs of a period for each pu: a smaller multiplier is the solver's tolerance
_LEAP_PU = 0.35
HOLD_FAMILY = "control"


class DevicesInfeasibleError(Exception):
    """The program has no solution even if the network gives way."""


@dataclass(frozen=True)
class Iterate:
    point: Point
    weights: RealArray  # (quantities, periods), the Lagrange multipliers
    kept: BoolArray  # (limits, periods), those in the local model
    link_slack: RealArray  # (links,), how far the model's constraints hold a variable from its quantity
    concave: BoolArray  # (periods,)
    converged: bool = False
    models: Sequence[LocalModel | None] = ()  # by period, those that led here


Method = Callable[["Search", Iterate, Program, float], Iterate]  # with the arguments of `Search.converge`


class Search:
    """Finds a local optimum of a program whose `links` and `limits` follow a plant. Integers are relaxed."""

    def __init__(
        self, program: Program, plant: Plant, links: Links, limits: LimitSet, budget: Budget, method: Method
    ) -> None:
        self.program = program
        self.plant = plant
        self.links = links
        self.limits = limits
        self.budget = budget
        self.method = method
        self.rounds = 0
        self.best_whole: Iterate | None = None  # the cheapest schedule seen that keeps every limit and integer
        self._periods = plant.problem.periods
        self._links_in = [np.flatnonzero(links.period == t) for t in self._periods]
        stiffness = [10.0 if family == HOLD_FAMILY else 1.0 for family in limits.families]
        self.penalties = Penalties(_PENALTY * program.cost_scale * np.array(stiffness), None)
        self._stiffened = False
        in_constraints = np.concatenate([program.rows.indices, program.cone_rows.indices, program.cone_squares.indices])
        bounded = np.isfinite(program.lower) | np.isfinite(program.upper) | (program.curvature != 0)
        self.bound_links = np.isin(links.column, in_constraints) | bounded[links.column]

    def start(self, point: Point) -> Iterate:
        if len(point.flows.diverged):
            raise DivergedError(int(point.flows.diverged[0]))
        point = self.with_true_links(point)
        columns = self.links.column
        periods = len(self._periods)
        weights = np.zeros(point.values.shape)
        slopes = self.program.cost[columns] + self.program.curvature[columns] * point.x[columns]
        weights[self.links.quantity, self.links.period] = slopes
        kept = np.zeros((len(self.limits), periods), dtype=bool)
        return Iterate(point, weights, kept, np.zeros(len(columns)), np.zeros(periods, dtype=bool))

    def violation(self, iterate: Iterate) -> RealArray:
        """The (families, periods) worst excess."""
        worst = np.zeros((len(self.limits.families), len(self._periods)))
        excess = self.limits.excess(iterate.point.values)
        for family in range(len(worst)):
            worst[family] = excess[self.limits.family == family].max(axis=0, initial=0)
        return worst

    def is_feasible(self, iterate: Iterate) -> bool:
        return self.violation(iterate).max(initial=0) <= 2 * TOLERANCE_PU and not self.loose_links(iterate).any()

    def loose_links(self, iterate: Iterate) -> BoolArray:
        return np.abs(iterate.link_slack) > TOLERANCE_PU * self.program.scale[self.links.column]

    def made_whole(self, iterate: Iterate) -> Iterate | None:
        """With its integers rounded, if that breaks nothing, costs nothing and leaves its power flow as it is."""
        x, unsettled = rounded(self.program, iterate.point.x)
        moved = np.abs(x - iterate.point.x)[self.plant.columns].max(initial=0)
        if unsettled.any() or moved > TOLERANCE_PU:
            return None
        return replace(iterate, point=replace(iterate.point, x=x))

    def nearest_whole(self, x: RealArray, program: Program | None = None) -> RealArray | None:
        """What keeps the program's constraints with whole integers, and looks the most like x to the network."""
        return nearest_whole(program or self.program, x, np.append(self.plant.columns, self.links.column), self.budget)

    def merit(self, iterate: Iterate) -> float:
        """The true objective, with the price of what is broken."""
        broken = self.penalties.limits @ np.maximum(self.violation(iterate) - 2 * TOLERANCE_PU, 0).sum(axis=1)
        loose = 0.0 if self.penalties.links is None else self.penalties.links @ np.abs(iterate.link_slack)
        return self.program.objective(iterate.point.x) + float(broken + loose)

    def converge(self, iterate: Iterate, program: Program | None = None, looseness: float = 1.0) -> Iterate:
        """`program` may narrow the bounds. `looseness` widens the tolerances, for a point that is only a guide."""
        iterate = self.method(self, iterate, program or self.program, looseness)
        if looseness == 1 and self._may_be_too_soft(iterate):
            self._stiffened = True
            links = self.penalties.links
            self.penalties = Penalties(100 * self.penalties.limits, None if links is None else 100 * links)
            iterate = self.method(self, iterate, program or self.program, looseness)
        return iterate

    def count_round(self, x: RealArray, violation_pu: float) -> None:
        self.rounds += 1
        report_round(self.rounds, self.program.objective(x), violation_pu)

    def remember(self, iterate: Iterate) -> None:
        """Keep it as `best_whole`, if it is. Its variables must keep the program's constraints."""
        best = self.best_whole
        if (best is not None and self.merit(best) <= self.merit(iterate)) or not self.is_feasible(iterate):
            return
        if (whole := self.made_whole(iterate)) is not None:
            self.best_whole = replace(whole, converged=False)

    def _may_be_too_soft(self, iterate: Iterate) -> bool:
        """Whether the penalty may have been less than what keeping the limits costs."""
        if self._stiffened or self.is_feasible(iterate) or not self.budget.seconds_left:
            return False
        penalty = self.merit(iterate) - self.program.objective(iterate.point.x)
        # No two dispatches differ in cost by more, so none that keeps the limits can have lost to this one.
        return penalty < 2 * len(self._periods) * self.program.cost_scale

    def local_models(self, iterate: Iterate, program: Program, damping: RealArray | None = None) -> list[LocalModel]:
        excess = self.limits.excess(iterate.point.values)
        models = []
        for t in self._periods:
            check_time()
            columns = self.plant.columns[t]
            links = self._links_in[t]
            reach = np.minimum(program.upper[columns] - program.lower[columns], 2 * program.scale[columns]).clip(0)
            point = iterate.point
            linked = self.links.quantity[links]
            damped = damping is not None and damping[t] > 0
            voltages, values, weights = (
                by_period[:, t].copy() for by_period in (point.flows.voltages, point.values, iterate.weights)
            )
            anchor = None if damped else Anchor(point.x[columns], reach, voltages, values, weights, linked)
            known = iterate.models[t] if iterate.models else None
            if known and known.anchor and anchor and known.anchor.is_near(anchor):
                wanted = iterate.kept[:, t] | (excess[:, t] > TOLERANCE_PU)
                if wanted[known.limits].sum() == wanted.sum():
                    models.append(replace(known, links=links))
                    continue
            expansion = self.plant.expand(point, t)
            limits, gradients = choose_limits(expansion, self.limits, excess[:, t], iterate.kept[:, t], reach)
            weighted = np.flatnonzero(iterate.weights[:, t])
            hessian = expansion.hessian(weighted, iterate.weights[weighted, t])
            hessian, concave = convex_part(hessian, reach, program.cost_scale)
            if damping is not None and damped:
                hessian = hessian + damping[t] * _normalised(expansion.metric(), reach)
            link_gradients = expansion.gradients(linked)
            models.append(LocalModel(links, link_gradients, limits, gradients, hessian, concave, anchor))
        return models

    def subproblem(self, iterate: Iterate, program: Program, models: Sequence[LocalModel]) -> Subproblem:
        excess = self.limits.excess(iterate.point.values)
        columns = self.plant.columns
        family = self.limits.family
        return Subproblem(program, columns, self.links, family, iterate.point, excess, models, self.penalties)

    def loosen_links(self) -> None:
        """Let the links give way too, once the model's constraints have ruled out what the network can do."""
        if self.penalties.links is not None:
            raise DevicesInfeasibleError
        self.penalties = replace(self.penalties, links=self.link_penalties())

    def link_penalties(self) -> RealArray:
        stiffness = _PENALTY * (100 if self._stiffened else 1) * self.program.cost_scale
        return stiffness / self.program.scale[self.links.column]

    def move(self, iterate: Iterate, x: RealArray) -> tuple[Point, BoolArray]:
        """The power flow at x, or as far towards x as it has a solution; and the periods in which x had none."""
        diverged = np.zeros(len(self._periods), dtype=bool)
        flow = self.plant.problem.flow
        for halvings in range(12):
            point = self.plant.evaluate(iterate.point.x + (x - iterate.point.x) / 2**halvings, iterate.point)
            # A leap in voltage may have landed on the lower branch of the power flow.
            across = [flow.port_voltages(end.flows.voltages) * flow.live_ports for end in (iterate.point, point)]
            leap = np.abs(across[1]) - np.abs(across[0]) if flow.feeder.held else across[1] - across[0]
            failed = ~(np.abs(leap).max(axis=0, initial=0) < _LEAP_PU)
            if not failed.any():
                return self.with_true_links(point), diverged
            diverged |= failed
        raise SolveError("The power flow diverges at every step from here: the network is at the point of collapse.")

    def with_true_links(self, point: Point) -> Point:
        x = point.x.copy()
        x[self.links.column] = point.values[self.links.quantity, self.links.period]
        return replace(point, x=x)


def _normalised(metric: RealArray, reach: RealArray) -> RealArray:
    """Scaled so that the control that moves the voltages most counts one over its reach; every other a little."""
    floor = np.diag(np.divide(1e-2, reach**2, out=np.zeros(len(reach)), where=reach > 0))
    return metric / max((metric.diagonal() * reach**2).max(initial=0), 1e-300) + floor
