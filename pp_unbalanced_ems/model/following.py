"""What a device does when things turn out otherwise than planned, worked out from the rules of its `build` alone."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pyomo.core as pyo

from ..devices.base import State, unit_of
from ..devices.placement import Placed
from ..devices.realised import Realised, Violation
from ..devices.window import Window
from ..feeder.arrays import ComplexArray, RealArray
from ..solvers.ranked import Moves, Wish, nearest_by_rank
from .assets import block_plan
from .twin import Rule, Twin

_SLACK = 1e-5  # of a rule's largest term: a miss below this is the solver's tolerance
_EXACT = 1e-9
_EQUATIONS, _LIMITS, _POWERS, _TARGETS, _DECISIONS, _COST, _PLAN = range(7)  # what goes first
_MOST_ROUNDS = 30  # of linearising the rules that are not linear
_GROWING = 3.0  # a flow that grows counts so much more than one that shrinks, or a battery would burn energy
_FOLLOWING = 1e-3  # the weight of a variable that is no flow, such as an energy: it is not to hold the flows back


class Follower:
    """A device's block under the actual profiles. Its values move from the plan no further than they must."""

    def __init__(self, placed: Placed, planned: pyo.Block, actual: Window, state: State, periods: int) -> None:
        """`actual` is the whole window, of which `periods` are carried out."""
        self._device = placed.device
        self._window = actual
        self._state = state
        self._periods = periods
        self._twin = Twin(placed, planned, actual, state)
        self._totals = self._twin.totals[:, :periods]
        self._setpoints = self._twin.setpoints[:, :, :periods]
        self._is_carried_out = self._twin.period < periods
        self._rules = [rule for rule in self._twin.rules if rule.period < periods]

    def delivered_kva(self, setpoint_kva: ComplexArray, least: RealArray, most: RealArray) -> ComplexArray:
        """The nearest (pairs, periods) powers that its rules allow.

        The (P and Q, periods) bounds on their sum hold whatever the rules say.
        """
        start = self._with_powers(setpoint_kva)
        bounds = self._bounds()
        bounds[:, self._totals] = least, most
        kw, kvar = self._nearest(start, bounds, self._rules)[self._setpoints]
        return kw + 1j * kvar

    def realise(self, power_kva: ComplexArray, as_planned: bool) -> Realised:
        """From the (pairs, periods) powers that it gave."""
        point = self._with_powers(power_kva)
        bounds = self._bounds()
        for columns in (self._totals, self._setpoints):
            bounds[:, columns] = point[columns]
        worst: dict[tuple[int, str], float] = defaultdict(float)
        settled = 0
        while settled < self._periods:
            rules = [rule for rule in self._rules if rule.period >= settled]
            point = self._nearest(point, bounds, rules) if as_planned else self._cheapest(point, bounds, rules)
            possible = self._within_capacity(point)
            last = int(self._twin.period[possible != point].min(initial=self._periods - 1))
            for period, name, missed in self._twin.misses(_SLACK):
                if settled <= period <= last:
                    worst[period, name] = max(worst[period, name], missed)
            # What it lacked it has not borrowed from later periods, which go on from empty or full.
            point = self._twin.load(possible)
            is_settled = self._twin.period <= last
            bounds[:, is_settled] = point[is_settled]
            settled = last + 1

        total_kva = power_kva.sum(axis=0)
        plan = block_plan(self._twin.block, self._window, total_kva[None])
        carried_out = replace(self._window, length=self._periods)
        curves = self._device.curve_totals(total_kva, carried_out, plan.series.get("on", 1.0))
        state = self._device.state_after(self._twin.block, self._window, self._state, self._periods)
        violations = [self._violation(period, name, missed) for (period, name), missed in worst.items()]
        return Realised(state, plan.series, violations, curves + np.array([plan.cost, plan.co2_kg]))

    def _with_powers(self, power_kva: ComplexArray) -> RealArray:
        parts = np.array([power_kva.real, power_kva.imag])
        point = self._twin.planned.copy()
        if self._device.phase_power == "free":
            point[self._setpoints] = parts
        point[self._totals] = parts.sum(axis=1)
        return point

    def _bounds(self) -> RealArray:
        """Those that always hold. The others may give way to the powers."""
        twin = self._twin
        return np.array([np.where(twin.is_whole, twin.lower, -np.inf), np.where(twin.is_whole, twin.upper, np.inf)])

    def _within_capacity(self, point: RealArray) -> RealArray:
        energy_kwh = self._twin.block.component("energy_kwh")
        capacity_kwh = self._device.nameplate.kwh
        possible = point.copy()
        if isinstance(energy_kwh, pyo.Var) and capacity_kwh is not None:
            columns = self._twin.columns_of(energy_kwh)
            possible[columns] = point[columns].clip(0, capacity_kwh)
        return possible

    def _violation(self, period: int, name: str, missed: float) -> Violation:
        kind = "energy" if name == "energy_kwh" else name
        return Violation(self._window.start + period, kind, self._device.title, missed, unit_of(name))

    def _cheapest(self, start: RealArray, bounds: RealArray, rules: list[Rule]) -> RealArray:
        """A variable that only its price holds down, such as fuel or a shortfall, falls as far as it now may."""
        twin = self._twin
        priced = sum(twin.block.cost[t] + twin.block.co2_kg[t] for t in range(self._periods))
        nearest = self._nearest(start, bounds, rules)
        nearest_cost = pyo.value(priced)
        columns = [column for column in twin.columns_in(priced) if bounds[0, column] < bounds[1, column]]
        if not columns:
            return nearest
        slopes = np.zeros(len(start))
        slopes[columns] = twin.slopes(priced, columns) * self._is_carried_out[columns]
        cheaper = self._nearest(start, bounds, rules, Moves(rise=slopes, fall=-slopes))
        return cheaper if pyo.value(priced) < nearest_cost else twin.load(nearest)  # a curved cost may overshoot

    def _nearest(self, start: RealArray, bounds: RealArray, rules: list[Rule], cost: Moves | None = None) -> RealArray:
        """Loads the values that meet the ranks in their order."""
        twin = self._twin
        point = twin.load(start)
        moves = self._moves(start)
        if cost is not None:
            moves[_COST] = cost
        elif all(period >= self._periods for period, _, _ in twin.misses(_EXACT)):
            return point
        limits = [
            Wish(_LIMITS, [column], [1.0], twin.lower[column], twin.upper[column])
            for column in np.flatnonzero(self._is_carried_out).tolist()
        ]
        curved = [k for k, rule in enumerate(rules) if rule.constraint.body.polynomial_degree() not in (0, 1)]
        tangents: list[tuple[int, Wish]] = []  # from earlier rounds, each with its rule's number
        for _ in range(_MOST_ROUNDS):
            linearised = [self._linearised(rule, point) for rule in rules]
            # A tangent that is stricter than its rule shows that the rule is not convex.
            tangents = [(k, old) for k, old in tangents if old.excess(point) <= linearised[k].excess(point) + _EXACT]
            wishes = [*limits, *linearised, *(tangent for _, tangent in tangents)]
            before = point
            point = twin.load(nearest_by_rank(start, bounds, twin.is_whole, wishes, moves))
            if not curved or np.allclose(point, before, rtol=1e-7, atol=1e-7):
                break
            tangents += [(k, linearised[k]) for k in curved if not rules[k].constraint.equality]
        return point

    def _moves(self, start: RealArray) -> dict[int, Moves]:
        """The price of leaving the start, by rank."""
        twin = self._twin
        powers = np.zeros(len(start))
        powers[self._setpoints] = 2 - np.arange(self._periods) / self._periods  # it leaves its setpoint late
        others = np.where(twin.flows(), 1.0, _FOLLOWING) * (powers == 0)
        rise = others * np.where(start >= 0, _GROWING, 1.0)
        fall = others * np.where(start <= 0, _GROWING, 1.0)
        moves = {_POWERS: Moves(powers, powers), _PLAN: Moves(rise, fall)}
        if twin.is_whole.any():
            moves[_DECISIONS] = Moves(1.0 * twin.is_whole, 1.0 * twin.is_whole)
        return moves

    def _linearised(self, rule: Rule, point: RealArray) -> Wish:
        constraint = rule.constraint
        slopes = self._twin.slopes(constraint.body, rule.columns)
        offset = pyo.value(constraint.body) - slopes @ point[rule.columns]
        rank = _TARGETS if self._is_target(rule) else _EQUATIONS if constraint.equality else _LIMITS
        lower = -np.inf if constraint.lb is None else constraint.lb - offset
        upper = np.inf if constraint.ub is None else constraint.ub - offset
        return Wish(rank, rule.columns, slopes.tolist(), lower, upper)

    def _is_target(self, rule: Rule) -> bool:
        """A single rule on one variable at the study's end, such as a final charge. No setpoint is left for one."""
        constraint = rule.constraint
        if self._window.periods_after or rule.period < self._window.length - 1:
            return False
        if constraint.parent_component().is_indexed() or constraint.parent_block().parent_component().is_indexed():
            return False
        if constraint.equality and rule.period == 0:  # it may as well say where the device begins
            return False
        at_the_end = [column for column in rule.columns if self._twin.period[column] == rule.period]
        is_power = at_the_end[0] in self._totals or at_the_end[0] in self._setpoints
        return len(at_the_end) == 1 and not is_power
