"""The devices' program together with the local model of the network in every period."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...feeder.arrays import IntArray, RealArray
from ...solvers.program import Answer, Bowl, Program
from ...solvers.warm import DualMemory, WarmStart
from .local_model import Links, LocalModel
from .plant import Point

SLACK_SCALE_PU = 0.01


@dataclass(frozen=True)
class Penalties:
    """The cost of giving way. Limits always may, so that a poor linearisation does not end the search."""

    limits: RealArray  # (families,), per unit of a family's worst excess in a period
    links: RealArray | None  # (links,), per unit of a variable's distance from its quantity


@dataclass(frozen=True)
class Step:
    x: RealArray
    link_duals: RealArray  # (links,)
    link_slack: RealArray  # (links,), the quantity less its variable
    limit_duals: list[RealArray]  # for each period's limits
    slack: RealArray  # (families, periods)


class Subproblem:
    def __init__(
        self,
        program: Program,
        columns: IntArray,
        links: Links,
        family: IntArray,
        point: Point,
        excess: RealArray,
        models: Sequence[LocalModel],
        penalties: Penalties,
    ) -> None:
        self._count = len(program.cost)
        self._first_row = len(program.row_lower)
        self._models = models
        self._links = len(links.column)
        self._periods = len(models)
        self._families = len(penalties.limits)
        used = np.zeros((self._families, self._periods), dtype=bool)
        entries = []
        indices = []
        lengths = []
        lower = []
        upper = []
        for t, model in enumerate(models):
            used[family[model.limits], t] = True
            slack_columns = self._count + family[model.limits] * self._periods + t
            gradients = np.vstack([model.link_gradients, model.limit_gradients])
            entries.append(np.column_stack([gradients, -np.ones(len(gradients))]).ravel())
            row_variables = np.append(links.column[model.links], slack_columns)
            indices.append(np.column_stack([np.tile(columns[t], (len(row_variables), 1)), row_variables]).ravel())
            lengths.append(np.full(len(row_variables), columns.shape[1] + 1))
            now = np.append(point.values[links.quantity[model.links], t], excess[model.limits, t])
            upper.append(gradients @ point.x[columns[t]] - now)
            lower.append(np.where(np.arange(len(row_variables)) < len(model.links), upper[-1], -np.inf))
        self._starts = self._first_row + np.cumsum([0, *map(len, lengths)])
        self._link_rows = np.empty(self._links, dtype=int)
        for start, model in zip(self._starts, models, strict=False):
            self._link_rows[model.links] = start + np.arange(len(model.links))

        bowls = [Bowl(columns[t], model.hessian) for t, model in enumerate(models)]
        tilt = np.zeros(self._count)
        for t, model in enumerate(models):
            tilt[columns[t]] += model.tilt(point.x[columns[t]])
        cost = program.cost + tilt
        offset = program.offset - float(tilt @ point.x)
        program = replace(program, cost=cost, offset=offset, centre=point.x, bowls=bowls)
        program = program.with_variables(penalties.limits.repeat(self._periods), np.full(used.size, SLACK_SCALE_PU))
        program = program.fixed(self._count + np.flatnonzero(~used), np.zeros(1))
        starts = np.append(0, np.cumsum(np.concatenate(lengths)))
        shape = (len(starts) - 1, len(program.cost))
        rows = sp.csr_array((np.concatenate(entries), np.concatenate(indices), starts), shape=shape)
        program = program.with_rows(rows, np.concatenate(lower), np.concatenate(upper))
        if penalties.links is not None:
            shape = (len(program.row_lower), self._links)
            loose = sp.csr_array((np.ones(self._links), (self._link_rows, np.arange(self._links))), shape=shape)
            rows = sp.hstack([program.rows, -loose, loose], format="csr")
            sizes = np.tile(program.scale[links.column] / 100, 2)
            program = replace(program.with_variables(np.tile(penalties.links, 2), sizes), rows=rows)
        self.program = program

    def warm_start(self, memory: DualMemory) -> WarmStart:
        """The limits come and go between rounds, so a limit's row is known by the limit and its period."""
        row_keys = np.arange(len(self.program.row_lower))
        row_keys[self._link_rows] = self._first_row + np.arange(self._links)
        first_limit = self._first_row + self._links
        for t, (end, model) in enumerate(zip(self._starts[1:], self._models, strict=True)):
            row_keys[end - len(model.limits) : end] = first_limit + model.limits * self._periods + t
        return WarmStart(memory, np.arange(len(self.program.cost)), row_keys)

    def step(self, answer: Answer) -> Step:
        x, slack, loose = np.split(answer.x, [self._count, self._count + self._families * self._periods])
        ends = zip(self._starts, self._starts[1:], self._models, strict=False)
        return Step(
            x=x,
            link_duals=answer.duals[self._link_rows],
            link_slack=loose[: self._links] - loose[self._links :] if len(loose) else np.zeros(self._links),
            limit_duals=[answer.duals[start + len(model.links) : end] for start, end, model in ends],
            slack=slack.reshape(self._families, self._periods),
        )
