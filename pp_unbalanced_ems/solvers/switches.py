"""Binaries that each switch one period between two convex sets, such as the two wedges of a power factor.

Relaxed, such a binary binds nothing, so a tree has to try nearly every combination over the periods. But the periods
meet only in a few rows, such as those of stored energy. With prices on those rows each period can be solved alone, in
each of its *ways*, which gives a plane below that way's cost. The planes and the joining rows make a small program
whose optimum bounds the whole: Benders' decomposition with Lagrangian cuts.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..feeder.arrays import BoolArray, IntArray, RealArray
from .highs import solve_linear
from .options import Budget
from .periods import Periods
from .program import Bowl, Program, widened

_FEWEST = 4  # periods with a switch: with fewer, the tree is the quickest
_MOST_IN_A_PERIOD = 2
_INSISTENCE = 100.0  # typical costs of a period, for a switch that is not where it is asked to be


class Switches:
    """The binaries that share a row with a network quantity, and none with another period.

    Bit k of a period's way is the value of its switch k.
    """

    def __init__(self, program: Program, controls: Sequence[IntArray], links: Sequence[IntArray]) -> None:
        """`controls` and `links` are each period's columns that the network takes, and that it gives."""
        self.program = program
        self.period_count = len(controls)
        seeds = [np.append(*columns) for columns in zip(controls, links, strict=True)]
        periods = Periods(replace(program, bowls=[Bowl(columns, np.zeros((0, 0))) for columns in seeds]))
        self.lower = periods.lower
        self.upper = periods.upper
        self.period_of = periods.of_columns
        self.joining: BoolArray = periods.shared_rows
        self.is_boundary = _used_in(program.rows[self.joining])

        curved = _used_in(program.cone_squares) | _used_in(program.cone_rows) | (program.curvature != 0)
        self.is_inner = curved | _used_in(program.rows[~self.joining & ~periods.absorbed])
        self.is_inner[np.concatenate(seeds)] = True
        self.is_inner &= periods.free
        self._falls_apart = not periods.shares_cones and bool((self.period_of[self.is_inner] >= 0).all())

        on_links = np.diff(program.rows[:, np.concatenate(links)].indptr) > 0
        is_binary = program.integer & (self.lower == 0) & (self.upper == 1)
        found = np.flatnonzero(is_binary & _used_in(program.rows[on_links]) & ~self.is_boundary)
        self.columns: IntArray = found[np.argsort(self.period_of[found], kind="stable")]
        self._periods = self.period_of[self.columns]
        self._bits = np.arange(len(found)) - np.searchsorted(self._periods, self._periods)

    @property
    def are_worth_splitting(self) -> bool:
        few_in_each = self._bits.max(initial=0) < _MOST_IN_A_PERIOD
        return self._falls_apart and few_in_each and len(np.unique(self._periods)) >= _FEWEST

    def all_ways(self) -> BoolArray:
        """The (periods, ways) that there are."""
        counts = 2 ** np.bincount(self._periods, minlength=self.period_count)
        return np.arange(counts.max()) < counts[:, None]

    def values(self, ways: IntArray) -> RealArray:
        return 1.0 * (ways[self._periods] >> self._bits & 1)

    def ways_at(self, x: RealArray) -> IntArray:
        return np.bincount(self._periods, x[self.columns].round() * 2**self._bits, self.period_count).astype(int)

    def within(self, open_ways: BoolArray) -> Program:
        """With each switch fixed on which the (periods, ways) that are open agree."""
        each = np.array([self.values(np.full(self.period_count, way)) for way in range(open_ways.shape[1])])
        is_open = open_ways[self._periods].T
        may_be_on, may_be_off = ((is_open & (each == value)).any(axis=0) for value in (1, 0))
        agreed = may_be_on != may_be_off
        return self.program.fixed(self.columns[agreed], 1.0 * may_be_on[agreed])

    def inclined(self, program: Program, ways: IntArray) -> Program:
        """The switches are drawn to these ways at a high price. Fixed, one impossible period would fail them all."""
        price = _INSISTENCE * program.cost_scale
        wanted = self.values(ways)
        cost = program.cost.copy()
        cost[self.columns] += price * (1 - 2 * wanted)
        return replace(program, cost=cost, offset=program.offset + price * wanted.sum())

    def prices(self, duals: RealArray) -> RealArray:
        """What the joining rows add to the cost of each period's own variables."""
        return self.is_inner * (duals[self.joining] @ self.program.rows[self.joining])

    def apart(self, prices: RealArray, x: RealArray) -> Program:
        """Without the joining rows. Its objective is the whole's at x."""
        program = self.program
        kept = ~self.joining
        outer = np.flatnonzero(~self.is_inner)
        return replace(
            program.fixed(outer, x[outer].clip(self.lower[outer], self.upper[outer])),
            cost=program.cost + prices,
            offset=program.offset - float(prices @ x),
            rows=program.rows[kept],
            row_lower=program.row_lower[kept],
            row_upper=program.row_upper[kept],
        )

    def costs(self, program: Program, ways: IntArray, x: RealArray) -> RealArray:
        """By period: the objective of its own variables, with the price of switches that are not in these ways."""
        terms = program.cost * x + program.curvature * x**2 / 2
        terms[self.columns] += _INSISTENCE * program.cost_scale * np.abs(x[self.columns] - self.values(ways))
        return np.bincount(self.period_of[self.is_inner], terms[self.is_inner], self.period_count)


class Planes:
    """The small program: the variables that join the periods, a cost for each period, and a binary for each way."""

    def __init__(self, switches: Switches) -> None:
        whole = switches.program
        self._switches = switches
        self.open_ways = switches.all_ways()
        self._kept = kept = np.flatnonzero(switches.is_boundary | ~switches.is_inner)
        periods, ways = self.open_ways.shape
        curved = (whole.curvature != 0) & ~switches.is_inner  # and so fixed
        none = sp.csr_array((0, len(kept)))
        self._joined = Program(
            cost=(whole.cost * ~switches.is_inner)[kept],
            curvature=np.zeros(len(kept)),
            offset=whole.offset + float(whole.curvature[curved] @ switches.lower[curved] ** 2) / 2,
            lower=switches.lower[kept],
            upper=switches.upper[kept],
            integer=np.zeros(len(kept), dtype=bool),
            scale=whole.scale[kept],
            centre=whole.centre[kept],
            rows=whole.rows[switches.joining][:, kept],
            row_lower=whole.row_lower[switches.joining],
            row_upper=whole.row_upper[switches.joining],
            cone_squares=none,
            cone_rows=none,
            cone_upper=np.zeros(0),
            cost_scale=whole.cost_scale,
        )
        joined = self._joined.with_variables(np.ones(periods), np.full(periods, whole.cost_scale), -np.inf)
        self._first_way = len(joined.cost)
        joined = joined.with_variables(np.zeros(periods * ways), np.ones(periods * ways))
        is_way = np.arange(len(joined.cost)) >= self._first_way
        one_way = sp.hstack([sp.csr_array((periods, self._first_way)), _by_period(np.ones((periods, ways)))], "csr")
        self._program = replace(joined, integer=is_way).with_rows(one_way, np.ones(periods), np.ones(periods))
        self._bounds = np.full((periods, ways), -np.inf)  # on the whole, if a period goes that way
        self.bounds_of_all = self._bounds  # those that also hold if other periods go ways that were ruled out

    def add(self, prices: RealArray, least: RealArray) -> None:
        """cost[t] + prices·x[t] ≥ least[t, way], for the (periods, ways) that are open."""
        switches = self._switches
        periods = len(least)
        at = np.flatnonzero(prices[self._kept])
        places = switches.period_of[self._kept[at]], at
        slopes = sp.csr_array((prices[self._kept[at]], places), shape=(periods, len(self._kept)))
        lowest = np.where(self.open_ways, least, np.inf).min(axis=1)
        extra = np.where(self.open_ways, least - lowest[:, None], 0.0)
        rows = sp.hstack([slopes, sp.eye_array(periods), -_by_period(extra)], format="csr")
        self._program = self._program.with_rows(widened(rows, len(self._program.cost)), lowest, lowest * 0 + np.inf)

        # With these planes alone the periods' ways do not interact, which bounds each way by itself.
        joined = solve_linear(replace(self._joined, cost=self._joined.cost - prices[self._kept]), Budget(0.0))
        if joined is not None:
            self._bounds = np.maximum(self._bounds, joined.objective + lowest.sum() + extra)
        if np.array_equal(self.open_ways, switches.all_ways()):
            self.bounds_of_all = self._bounds

    def rule_out(self, best: float, ways: IntArray) -> None:
        """Close the ways that cannot beat the best objective, which `ways` reached."""
        self.open_ways &= self._bounds < best
        self.open_ways[np.arange(len(ways)), ways] = True

    def choose(self, budget: Budget, allowance: float) -> tuple[IntArray, float] | None:
        """The ways that the planes favour, and a bound on all choices. None if the planes give no bound."""
        upper = np.append(self._program.upper[: self._first_way], self.open_ways)
        answer = solve_linear(replace(self._program, upper=upper), replace(budget, mip_gap=0.0), None, allowance)
        if answer is None:
            return None
        return answer.x[self._first_way :].reshape(self.open_ways.shape).argmax(axis=1), answer.bound


def _used_in(rows: sp.csr_array) -> BoolArray:
    return np.bincount(rows.indices, rows.data != 0, rows.shape[1]) > 0


def _by_period(entries: RealArray) -> sp.csr_array:
    """A row for each period, on the columns of its own ways."""
    starts = np.arange(len(entries) + 1) * entries.shape[1]
    return sp.csr_array((entries.ravel(), np.arange(entries.size), starts), shape=(len(entries), entries.size))
