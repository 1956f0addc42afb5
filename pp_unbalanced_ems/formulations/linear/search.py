"""Solves a linear model with the network's unknowns eliminated, and only the limit rows that turn out to matter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ...errors import SolveError
from ...feeder.arrays import IntArray, RealArray
from ...feeder.quantities import Power
from ...solvers.conflicts import find_conflicts
from ...solvers.convex import solve_convex
from ...solvers.duals import Duals, by_constraint, duals_at
from ...solvers.mixed import relative_gap, solve_mixed
from ...solvers.options import Budget
from ...solvers.program import Answer, widened
from ...solvers.progress import report_round
from ..base import ConflictError
from ..checked import TOLERANCE_PU
from ..explicit import PENALTY, Link
from .network import LinearNetwork
from .rows import check_only_capped, link_rows, polygons, with_polygons

_MOST_ROUNDS = 200
_TREES_SHARE = 0.8  # of the time left: a choice may break limits that the program does not hold yet
_CANDIDATES = 120
_PARALLEL = 0.9999
_SLACK_PU = 0.01  # a typical one
_NEGLIGIBLE = 1e-11  # of a row's largest term


@dataclass(frozen=True)
class Found:
    x: RealArray  # of the model's own variables, with the links at their quantities
    solved: list[RealArray]  # each period's y
    excess: RealArray  # (limits, periods)
    weights: RealArray  # (quantities, periods)
    loose_links: bool
    mip_gap: float
    duals: Callable[[], Duals]


class LazySearch:
    def __init__(
        self, network: LinearNetwork, links: Sequence[Link], penalties: RealArray, budget: Budget, reach: float
    ) -> None:
        """The devices' powers stay within `reach` times their size of the estimate."""
        self._network = network
        self._links = links
        self._budget = budget
        self.rounds = 0
        compiled = network.start.compiled
        self._periods = len(network.periods)
        self._compiled = compiled
        self._model_width = len(compiled.program.cost)
        self._columns = compiled.columns(link.variable for link in links)
        program = compiled.program
        plant = network.start.plant
        room = np.full(self._model_width, np.inf)
        powers = np.append(plant.active_columns, plant.reactive_columns)
        room[powers] = reach * program.scale[powers]
        lower = np.maximum(program.lower, program.centre - room)
        upper = np.minimum(program.upper, program.centre + room)
        self._bounded = replace(program, lower=lower, upper=upper)
        program = with_polygons(self._bounded, network.formulation.planes)
        prices = penalties.repeat(self._periods)
        self._program = program.with_variables(prices, np.full(len(prices), _SLACK_PU))
        self._slacks = self._model_width + np.arange(len(prices))
        self._link_rows: list[tuple[int, int]] = []  # (row, link)
        self._limit_rows: dict[tuple[int, ...], int] = {}  # by period, limit and planes
        self._in_period = [[k for k, link in enumerate(links) if link.period == t] for t in range(self._periods)]
        self._losses = [k for k, link in enumerate(links) if network.is_losses(link.quantity)]
        self._add_links()
        self._loose = np.zeros(0, dtype=int)

    def solve(self) -> Found:
        answer = self._converge(None)
        if (answer.x[np.append(self._slacks, self._loose)] > TOLERANCE_PU).any():
            cost = self._program.cost.copy()  # the penalty may have been less than what keeping the limit costs
            cost[np.append(self._slacks, self._loose)] *= 100
            self._program = replace(self._program, cost=cost)
            answer = self._converge(None)
        gap = 0.0
        if self._program.integer.any():
            answer = self._converge(self._budget)
            gap = relative_gap(answer.objective, answer.bound, self._program)
        solved = self._solved(answer.x)
        excess = np.column_stack([self._network.excess(t, y)[0] for t, y in enumerate(solved)])
        loose = bool((answer.x[self._loose] > TOLERANCE_PU).any())
        x = self._with_true_links(answer.x, solved)
        return Found(x, solved, excess, self._weights(answer), loose, gap, partial(self._duals, answer.x))

    def _duals(self, x: RealArray) -> Duals:
        """A disc takes those of its polygon's sides."""
        compiled = self._compiled.program
        of_rows, of_cones = duals_at(self._program, x)
        discs, _, disc_of_side = polygons(self._bounded, self._network.formulation.planes)
        of_sides = of_rows[len(compiled.row_lower) :][: len(disc_of_side)]
        duals = np.zeros(len(compiled.cone_upper))
        np.add.at(duals, disc_of_side, of_sides / (2 * compiled.cone_upper[disc_of_side]))
        others = np.setdiff1d(np.arange(len(duals)), discs)
        duals[others] = of_cones[: len(others)]
        return by_constraint(self._compiled, of_rows, duals)

    def _converge(self, budget: Budget | None) -> Answer:
        """Without a budget the integers are relaxed."""
        known = None
        for _ in range(_MOST_ROUNDS):
            self.rounds += 1
            if budget is None:
                answer = solve_convex(self._program)
            else:
                answer = solve_mixed(self._program, budget.portion(_TREES_SHARE), known)
            if answer is None:
                self._loosen_links()
            elif self._add_broken_limits(answer.x):
                known = answer.x
            else:
                return answer
        raise SolveError("The search for the limits that bind did not end.")

    def _solved(self, x: RealArray) -> list[RealArray]:
        return [period.solve(x[period.columns]) for period in self._network.periods]

    def _rows(self, t: int, dense: RealArray, subtracted: IntArray) -> sp.csr_array:
        """dense·controls, less one `subtracted` variable in each row."""
        columns = self._network.periods[t].columns
        sizes = np.abs(dense) * self._compiled.program.scale[columns]
        row, column = np.nonzero(sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True, initial=1e-3))
        shape = (len(dense), len(self._program.cost))
        rows = sp.csr_array((dense[row, column], (row, columns[column])), shape=shape)
        count = len(subtracted)
        return rows - sp.csr_array((np.ones(count), (np.arange(count), subtracted)), shape)

    def _add_links(self) -> None:
        network = self._network
        blocks = []
        lower = []
        upper = []
        capped = list(self._losses)
        for t, members in enumerate(self._in_period):
            if members := [k for k in members if k not in self._losses]:
                rows, owner, at_least = link_rows(network, [self._links[k] for k in members], t)
                dense = network.periods[t].eliminated(rows)
                owner = np.take(members, owner)
                self._link_rows += enumerate(owner.tolist(), len(self._program.row_lower) + len(self._link_rows))
                blocks.append(self._rows(t, dense[:, :-1], self._columns[owner]))
                lower.append(np.where(at_least, -np.inf, -dense[:, -1]))
                upper.append(-dense[:, -1])
                capped += owner[at_least].tolist()
        columns = self._columns[np.unique(capped).astype(int)]
        check_only_capped(self._compiled, columns, network.formulation.kind)
        if blocks:
            self._program = self._program.with_rows(sp.vstack(blocks, format="csr"), np.hstack(lower), np.hstack(upper))
        ceiling = self._program.upper.copy()  # one that nothing caps would drift without end in an interior method
        ceiling[columns] = np.minimum(ceiling[columns], 1e3 * self._program.scale[columns])
        self._program = replace(self._program, upper=ceiling)
        for k in self._losses:
            self._add_losses(k)

    def _add_losses(self, k: int) -> None:
        link = self._links[k]
        column = self._columns[k : k + 1]
        assert isinstance(link.quantity, Power)
        losses = self._network.losses(link.period)
        weight = link.quantity.weight.real
        first = len(self._program.cost)
        roots = losses.roots * np.sqrt(weight)
        count = len(losses.roots)
        sizes = np.abs(roots[:, :-1]) @ self._program.scale[self._network.periods[link.period].columns]
        self._program = program = self._program.with_variables(np.zeros(count), sizes / 4, -np.inf)
        root_columns = first + np.arange(count)
        width = len(program.cost)
        program = program.with_rows(self._rows(link.period, roots[:, :-1], root_columns), -roots[:, -1], -roots[:, -1])
        squares = sp.csr_array((np.ones(count), root_columns, [0, count]), shape=(1, width))
        slope = self._rows(link.period, weight * losses.row[None, :-1], column)
        self._program = replace(
            program,
            cone_squares=sp.vstack([program.cone_squares, squares], format="csr"),
            cone_rows=sp.vstack([program.cone_rows, slope], format="csr"),
            cone_upper=np.append(program.cone_upper, -weight * losses.row[-1]),
        )

    def _loosen_links(self) -> None:
        """The model's constraints rule out all that the network can do. Find by how much."""
        conflicts = find_conflicts(self._compiled, Budget(1e-2))
        if conflicts or len(self._loose) or not self._links:
            raise ConflictError(conflicts)
        program = self._program
        count = len(self._links)
        sizes = np.tile([link.size for link in self._links], 2)
        self._loose = len(program.cost) + np.arange(2 * count)
        wide = program.with_variables(np.full(2 * count, PENALTY * program.cost_scale), np.full(2 * count, _SLACK_PU))
        # Wherever the network's rows hold a link's variable, they now hold it plus a slack.
        shift = sp.csr_array((sizes * np.repeat([1, -1], count), (np.tile(self._columns, 2), self._loose)))
        shift.resize((len(wide.cost),) * 2)
        tied = np.isin(np.arange(len(wide.row_lower)), [row for row, _ in self._link_rows])
        cones = np.arange(len(wide.cone_upper)) >= len(wide.cone_upper) - len(self._losses)
        self._program = replace(
            wide,
            rows=sp.csr_array(wide.rows + sp.diags_array(1.0 * tied) @ wide.rows @ shift),
            cone_rows=sp.csr_array(wide.cone_rows + sp.diags_array(1.0 * cones) @ wide.cone_rows @ shift),
        )

    def _add_broken_limits(self, x: RealArray) -> bool:
        network = self._network
        blocks = []
        uppers = []
        first = len(self._program.row_lower)
        worst_pu = 0.0
        for t, y in enumerate(self._solved(x)):
            excess, planes = network.excess(t, y)
            worst_pu = excess.max(initial=worst_pu)
            slacks = self._slacks[network.limits.family * self._periods + t]
            broken = np.flatnonzero(excess - x[slacks] > TOLERANCE_PU / 4)
            broken = broken[np.argsort(-excess[broken])]
            broken = np.array([k for k in broken.tolist() if (t, k, *planes[k].tolist()) not in self._limit_rows])
            if not len(broken):
                continue
            # The worst, and a sample of the rest so that other regions are seen.
            spread = np.linspace(0, len(broken) - 1, _CANDIDATES // 2).astype(int)
            broken = broken[np.union1d(np.arange(min(_CANDIDATES // 2, len(broken))), spread)]
            rows, upper = network.limit_rows(t, broken, planes[broken])
            dense = network.periods[t].eliminated(rows)
            kept = _distinct(dense[:, :-1] * self._program.scale[network.periods[t].columns])
            for k in broken[kept].tolist():
                self._limit_rows[t, k, *planes[k].tolist()] = first
                first = first + 1
            blocks.append(self._rows(t, dense[kept, :-1], slacks[broken[kept]]))
            uppers.append((upper - dense[:, -1])[kept])
        report_round(self.rounds, self._compiled.program.objective(x[: self._model_width]), worst_pu)
        if blocks:
            rows = widened(sp.vstack(blocks, format="csr"), len(self._program.cost))
            upper = np.hstack(uppers)
            self._program = self._program.with_rows(rows, np.full(len(upper), -np.inf), upper)
        return bool(blocks)

    def _with_true_links(self, x: RealArray, solved: Sequence[RealArray]) -> RealArray:
        x = x[: self._model_width].copy()
        network = self._network
        for t, members in enumerate(self._in_period):
            if members:
                rows, owner, _ = link_rows(network, [self._links[k] for k in members], t)
                x[self._columns[members]] = np.maximum.reduceat(
                    rows @ solved[t], np.unique(owner, return_index=True)[1]
                )
        for k in self._losses:
            t = self._links[k].period
            size = self._links[k].size
            x[self._columns[k]] = size * network.losses(t).at(x[network.periods[t].columns])
        return x

    def _weights(self, answer: Answer) -> RealArray:
        limits = self._network.limits
        program = self._program
        weights = np.zeros((limits.quantities.count, self._periods))
        for row, k in self._link_rows:
            weights[self._links[k].number, self._links[k].period] += answer.duals[row]
        for k in self._losses:  # no cone's dual is at hand, but the variable's own balance gives it
            column = self._columns[k]
            slope = program.cost[column] + answer.duals @ program.rows[:, [column]].toarray()[:, 0]
            weights[self._links[k].number, self._links[k].period] = slope
        for (t, k, *_), row in self._limit_rows.items():
            if answer.duals[row] > 1e-5 * program.cost_scale:
                np.add.at(weights[:, t], limits.at[k], answer.duals[row] * limits.weights[k])
        return weights


def _distinct(rows: RealArray) -> IntArray:
    """Neighbouring nodes give nearly the same row: keep those that no earlier one stands for."""
    unit = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    parallel = unit @ unit.T > _PARALLEL
    kept: list[int] = []
    for k in range(len(rows)):
        if not parallel[k, kept].any():
            kept.append(k)
    return np.array(kept[:30])
