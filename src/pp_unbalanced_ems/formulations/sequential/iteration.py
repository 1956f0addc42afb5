"""Sequential quadratic programming: solve the local model, run the exact power flow there, and repeat."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import SolveError
from ...feeder.arrays import BoolArray, RealArray
from ...feeder.limits import LimitSet
from ...solvers.convex import solve_convex
from ...solvers.options import Budget
from ...solvers.program import Program
from .local_model import TOLERANCE_PU, Anchor, Links, LocalModel, choose_limits, convex_part
from .plant import Plant, Point
from .subproblem import Penalties, Step, Subproblem

_log = logging.getLogger(__name__)

_MOST_ROUNDS = 60
_FREE_ROUNDS = 3  # before the multipliers have settled, an error of the model says little about its curvature
_PATIENT_ROUNDS = 20
_PENALTY = 1e3  # typical costs of a period, for each pu of excess
_KEPT_PU = 0.004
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


class Search:
    """Finds a local optimum of a program whose `links` and `limits` follow a plant. Integers are relaxed."""

    def __init__(self, program: Program, plant: Plant, links: Links, limits: LimitSet, budget: Budget) -> None:
        self.program, self.plant, self.links, self.limits, self.budget = program, plant, links, limits, budget
        self.rounds = 0
        self._periods = plant.problem.periods
        self._links_in = [np.flatnonzero(links.period == t) for t in self._periods]
        stiffness = [10.0 if family == HOLD_FAMILY else 1.0 for family in limits.families]
        self.penalties = Penalties(_PENALTY * program.cost_scale * np.array(stiffness), None)
        self._stiffened = False
        in_constraints = np.concatenate([program.rows.indices, program.cone_rows.indices, program.cone_squares.indices])
        bounded = np.isfinite(program.lower) | np.isfinite(program.upper) | (program.curvature != 0)
        self._bound_links = np.isin(links.column, in_constraints) | bounded[links.column]

    def start(self, point: Point, weights: RealArray | None = None, kept: BoolArray | None = None) -> Iterate:
        point, columns = self._with_true_links(point), self.links.column
        if weights is None:
            weights = np.zeros(point.values.shape)
            slopes = self.program.cost[columns] + self.program.curvature[columns] * point.x[columns]
            weights[self.links.quantity, self.links.period] = slopes
        if kept is None:
            kept = np.zeros((len(self.limits), len(self._periods)), dtype=bool)
        return Iterate(point, weights, kept, np.zeros(len(columns)), np.zeros(len(self._periods), dtype=bool))

    def violation(self, iterate: Iterate) -> RealArray:
        """The (families, periods) worst excess."""
        worst = np.zeros((len(self.limits.families), len(self._periods)))
        excess = self.limits.excess(iterate.point.values)
        for family in range(len(worst)):
            worst[family] = excess[self.limits.family == family].max(axis=0, initial=0)
        return worst

    def is_feasible(self, iterate: Iterate) -> bool:
        loose = np.abs(iterate.link_slack) > TOLERANCE_PU * self.program.scale[self.links.column]
        return self.violation(iterate).max(initial=0) <= 2 * TOLERANCE_PU and not loose.any()

    def merit(self, iterate: Iterate) -> float:
        """The true objective, with the price of what is broken."""
        broken = self.penalties.limits @ np.maximum(self.violation(iterate) - 2 * TOLERANCE_PU, 0).sum(axis=1)
        loose = 0.0 if self.penalties.links is None else self.penalties.links @ np.abs(iterate.link_slack)
        return self.program.objective(iterate.point.x) + float(broken + loose)

    def converge(self, iterate: Iterate, program: Program | None = None, looseness: float = 1.0) -> Iterate:
        """`program` may narrow the bounds. `looseness` widens the tolerances, for a point that is only a guide."""
        iterate = self._converge(iterate, program or self.program, looseness)
        if looseness == 1 and not self._stiffened and not self.is_feasible(iterate):
            # The penalty may have been less than what keeping the limit costs.
            self._stiffened, links = True, self.penalties.links
            self.penalties = Penalties(100 * self.penalties.limits, None if links is None else 100 * links)
            iterate = self._converge(iterate, program or self.program, looseness)
        return iterate

    def local_models(self, iterate: Iterate, program: Program, damping: RealArray | None = None) -> list[LocalModel]:
        excess, models = self.limits.excess(iterate.point.values), []
        for t in self._periods:
            columns, links = self.plant.columns[t], self._links_in[t]
            reach = np.minimum(program.upper[columns] - program.lower[columns], 2 * program.scale[columns]).clip(0)
            point, linked, damped = iterate.point, self.links.quantity[links], damping is not None and damping[t] > 0
            voltages, values, weights = (
                own[:, t].copy() for own in (point.flows.voltages, point.values, iterate.weights)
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
        columns, family = self.plant.columns, self.limits.family
        return Subproblem(program, columns, self.links, family, iterate.point, excess, models, self.penalties)

    def loosen_links(self) -> None:
        """Let the links give way too, once the model's constraints have ruled out what the network can do."""
        if self.penalties.links is not None:
            raise DevicesInfeasibleError
        stiffness = _PENALTY * (100 if self._stiffened else 1) * self.program.cost_scale
        self.penalties = replace(self.penalties, links=stiffness / self.program.scale[self.links.column])

    def move(self, iterate: Iterate, x: RealArray) -> tuple[Point, BoolArray]:
        """The power flow at x, or as far towards x as it has a solution; and the periods in which x had none."""
        diverged, flow = np.zeros(len(self._periods), dtype=bool), self.plant.problem.flow
        for halvings in range(12):
            point = self.plant.evaluate(iterate.point.x + (x - iterate.point.x) / 2**halvings, iterate.point)
            # A leap in voltage may have landed on the lower branch of the power flow.
            across = [flow.port_voltages(own.flows.voltages) * flow.live_ports for own in (iterate.point, point)]
            failed = ~(np.abs(np.abs(across[1]) - np.abs(across[0])).max(axis=0, initial=0) < _LEAP_PU)
            if not failed.any():
                return self._with_true_links(point), diverged
            diverged |= failed
        raise SolveError("The power flow diverges at every step from here: the network is at the point of collapse.")

    def _converge(self, iterate: Iterate, program: Program, looseness: float) -> Iterate:
        damping, ever_dropped = np.zeros(len(self._periods)), np.zeros_like(iterate.kept)
        for done in range(_MOST_ROUNDS):
            self.rounds += 1
            models = self.local_models(iterate, program, damping)
            while (answer := solve_convex((subproblem := self.subproblem(iterate, program, models)).program)) is None:
                self.loosen_links()
            step = subproblem.step(answer)
            point, diverged = self.move(iterate, step.x)
            before, iterate = iterate, self._next(point, step, models, ever_dropped)

            error, bowl = self._model_error(before, iterate, models, step.limit_duals)
            link_error = np.abs(point.x - step.x)[self.links.column] - np.abs(step.link_slack)
            link_error = (link_error / program.scale[self.links.column])[self._bound_links].max(initial=0)
            missed = (self.violation(iterate) - step.slack * (1 + 1e-3)).max(axis=0, initial=0)
            size = self._size(step)
            _log.debug(
                "round %d: objective %.6f, model error %.1e, excess %.1e, link error %.1e, %d limits, %d damped",
                *(self.rounds, program.objective(point.x), np.abs(error).sum() / size, missed.max(), link_error),
                *(sum(len(model.limits) for model in models), np.count_nonzero(damping)),
            )
            tolerance = TOLERANCE_PU * looseness
            exact = max(missed.max(), link_error) <= tolerance and not diverged.any()
            if exact and np.abs(error).sum() <= 10 * tolerance * size:
                return replace(iterate, converged=True)
            if exact and not self.budget.seconds_left:
                break

            wrong = (error > bowl / 2) & (error > tolerance * size / len(error)) & (done >= _FREE_ROUNDS)
            wrong |= diverged | ((missed > tolerance) & (done >= _PATIENT_ROUNDS))
            moved = np.abs((point.x - before.point.x) / program.scale)[self.plant.columns].max(axis=1, initial=0)
            needed = np.maximum(np.abs(error) / np.maximum(moved, 1e-3) ** 2, 1e-3 * program.cost_scale)
            damping = np.where(wrong, np.maximum(4 * damping, needed), damping / (3 if done < _PATIENT_ROUNDS else 1.2))
            damping[damping < 1e-5 * program.cost_scale] = 0
        return iterate

    def _size(self, step: Step) -> float:
        """What an error of the model is held against. Penalties magnify the power flow's rounding, so they count."""
        pressure = np.abs(step.link_duals) @ self.program.scale[self.links.column] / 100
        broken = self.penalties.limits @ step.slack.sum(axis=1) + np.abs(step.link_duals) @ np.abs(step.link_slack)
        return float(len(self._periods) * self.program.cost_scale / 10 + pressure + 10 * broken)

    def _next(self, point: Point, step: Step, models: Sequence[LocalModel], ever_dropped: BoolArray) -> Iterate:
        weights, kept = np.zeros(point.values.shape), np.zeros_like(ever_dropped)
        weights[self.links.quantity, self.links.period] = step.link_duals
        excess = self.limits.excess(point.values)
        for t, (model, duals) in enumerate(zip(models, step.limit_duals, strict=True)):
            rows, binding = model.limits, duals > 1e-5 * self.program.cost_scale
            np.add.at(weights[:, t], self.limits.at[rows], (duals * binding)[:, None] * self.limits.weights[rows])
            # A limit that came back after it was dropped stays, or the two could alternate.
            kept[rows, t] = (excess[rows, t] > -_KEPT_PU) | binding | ever_dropped[rows, t]
            ever_dropped[rows, t] |= ~kept[rows, t]
        concave = np.array([model.concave for model in models])
        return Iterate(point, weights, kept, step.link_slack, concave, models=models)

    def _model_error(
        self, before: Iterate, after: Iterate, models: Sequence[LocalModel], limit_duals: Sequence[RealArray]
    ) -> RealArray:
        """By period: how much more the Lagrangian bent over the step than its model, and how much the model bent."""
        change, errors = after.point.values - before.point.values, np.zeros((2, len(models)))
        for t, model in enumerate(models):
            step = (after.point.x - before.point.x)[self.plant.columns[t]]
            linked = self.links.quantity[model.links]
            bent = after.weights[linked, t] @ (change[linked, t] - model.link_gradients @ step)
            limit_change = (self.limits.weights[model.limits] * change[self.limits.at[model.limits], t]).sum(axis=1)
            bent += limit_duals[t] @ (limit_change - model.limit_gradients @ step)
            bowl = step @ model.hessian @ step / 2
            errors[:, t] = bent - bowl - model.tilt(before.point.x[self.plant.columns[t]]) @ step, bowl
        return errors

    def _with_true_links(self, point: Point) -> Point:
        x = point.x.copy()
        x[self.links.column] = point.values[self.links.quantity, self.links.period]
        return replace(point, x=x)


def _normalised(metric: RealArray, reach: RealArray) -> RealArray:
    """Scaled so that the control that moves the voltages most counts one over its reach; every other a little."""
    floor = np.diag(np.divide(1e-2, reach**2, out=np.zeros(len(reach)), where=reach > 0))
    return metric / max((metric.diagonal() * reach**2).max(initial=0), 1e-300) + floor
