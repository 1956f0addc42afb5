"""What a device does when things turn out otherwise than planned, worked out from the rules of its `build` alone."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.visitor import identify_variables

from ..devices.base import State, unit_of
from ..devices.placement import Placed
from ..devices.realised import Realised, Violation
from ..devices.window import Window
from ..feeder.arrays import ComplexArray, RealArray
from ..solvers.ranked import Wish, nearest_by_rank
from .assets import add_power_variables, add_totals, block_plan, copy_values

_SLACK = 1e-5  # of a rule's largest term: a miss below this is the solver's tolerance
_EXACT = 1e-9
_EQUATIONS, _LIMITS, _POWERS, _TARGETS, _PLAN = range(5)  # what goes first
_MOST_ROUNDS = 30  # of linearising the rules that are not linear
_GROWING = 3.0  # a flow that grows counts so much more than one that shrinks, or a battery would burn energy
_CARRIED = 1e-3  # the weight of a variable that joins periods: it is to follow, and not to hold the others back


class Follower:
    """A device's block under the actual profiles. Its values move from the plan no further than they must."""

    def __init__(self, placed: Placed, planned: pyo.Block, actual: Window, state: State, periods: int) -> None:
        """`actual` is the whole window, of which `periods` are carried out."""
        self._device = placed.device
        self._window = actual
        self._state = state
        self._periods = periods
        self._model = pyo.ConcreteModel()
        block = self._block = self._model.device = pyo.Block()
        add_power_variables(block, actual.periods, len(placed.pairs), placed.device.phase_power == "free")
        block.voltage_pu = pyo.Expression(pyo.Any, rule=partial(_planned_voltage_pu, planned))
        add_totals(block, actual.periods)
        placed.device.build(block, actual, state)

        self._variables = list(block.component_data_objects(pyo.Var))
        self._column = {id(variable): k for k, variable in enumerate(self._variables)}
        self._lower = np.array([_bound(variable, variable.lb, -np.inf) for variable in self._variables])
        self._upper = np.array([_bound(variable, variable.ub, np.inf) for variable in self._variables])
        block.unfix_all_vars()
        copy_values(planned, block)
        self._planned = np.array([variable.value or 0.0 for variable in self._variables], dtype=float)
        self._whole = np.array([variable.is_integer() for variable in self._variables])
        self._planned[self._whole] = self._planned[self._whole].round()
        powers = [[self._column[id(power[t])] for t in actual.periods] for power in (block.p_kw, block.q_kvar)]
        self._powers = np.array(powers)[:, :periods]  # (P and Q, periods) columns
        self._sort_rules(powers)

    def delivered_kva(self, setpoint_kva: ComplexArray, least_kva: RealArray, most_kva: RealArray) -> ComplexArray:
        """The nearest powers that its rules allow, within (P and Q, periods) bounds that hold whatever they say."""
        wanted = np.array([setpoint_kva.real, setpoint_kva.imag]).clip(least_kva, most_kva)
        kw, kvar = self._nearest(wanted, least_kva, most_kva)[self._powers]
        return kw + 1j * kvar

    def realise(self, power_kva: ComplexArray) -> Realised:
        given = np.array([power_kva.real, power_kva.imag])
        self._nearest(given, given, given)
        block = self._block
        plan = block_plan(block, self._window, power_kva[None])
        carried_out = replace(self._window, length=self._periods)
        curves = self._device.curve_totals(power_kva, carried_out, plan.series.get("on", 1.0))
        state = self._device.state_after(block, self._window, self._state, self._periods)
        return Realised(state, plan.series, self._violations(), curves + np.array([plan.cost, plan.co2_kg]))

    def _sort_rules(self, powers: Sequence[Sequence[int]]) -> None:
        """Keeps those of the periods that are carried out.

        A variable belongs to the period of the nearest power, whatever its index, and a rule to that of its latest.
        """
        rules = list(self._block.component_data_objects(pyo.Constraint, active=True))
        members = [[self._column[id(variable)] for variable in identify_variables(rule.body)] for rule in rules]
        period = {column: t for columns in powers for t, column in enumerate(columns)}
        while True:
            reached: dict[int, int] = {}
            for columns in members:
                known = [period[column] for column in columns if column in period]
                for column in columns if known else ():
                    if column not in period:
                        reached[column] = min(max(known), reached.get(column, max(known)))
            if not reached:
                break
            period |= reached
        self._period = np.array([period.get(column, 0) for column in range(len(self._variables))])
        joining = {
            id(self._variables[column].parent_component())
            for columns in members
            for column in columns
            if self._period[column] < self._period[columns].max()
        }
        self._weights = np.array([_CARRIED if id(v.parent_component()) in joining else 1.0 for v in self._variables])
        self._rules = [
            (rule, columns, int(self._period[columns].max()))
            for rule, columns in zip(rules, members, strict=True)
            if columns and self._period[columns].max() < self._periods
        ]

    def _is_target(self, rule: Any, period: int) -> bool:
        """Such as a final charge. A device does not leave its setpoint for one."""
        is_single = not rule.parent_component().is_indexed()
        return is_single and period == self._window.length - 1 and (period > 0 or not rule.equality)

    def _nearest(self, wanted: RealArray, least: RealArray, most: RealArray) -> RealArray:
        """Loads the values that keep, in this order: equations, limits, the wanted powers, targets, the plan."""
        start = self._planned.copy()
        start[self._powers] = wanted
        point = self._load(start)
        if not any(self._misses(_EXACT, targets=False)):
            return point
        bounds = np.array([np.where(self._whole, self._lower, -np.inf), np.where(self._whole, self._upper, np.inf)])
        bounds[:, self._powers] = least, most
        rise = np.zeros((2, len(start)))  # (the powers and the rest, columns)
        rise[0, self._powers] = 2 - np.arange(self._periods) / self._periods  # it leaves its setpoint late
        rise[1] = self._weights * (rise[0] == 0)
        fall = rise.copy()
        rise[1] *= np.where(start >= 0, _GROWING, 1.0)
        fall[1] *= np.where(start <= 0, _GROWING, 1.0)
        moves = {_POWERS: (rise[0], fall[0]), _PLAN: (rise[1], fall[1])}
        rows = [
            Wish(_LIMITS, [column], [1.0], self._lower[column], self._upper[column])
            for column in np.flatnonzero(self._period < self._periods).tolist()
        ]
        tangents: list[Wish] = []
        for _ in range(_MOST_ROUNDS):
            linearised = [self._linearised(rule, columns, period, point) for rule, columns, period in self._rules]
            before = point
            point = self._load(nearest_by_rank(start, bounds, self._whole, [*rows, *tangents, *linearised], moves))
            curved = [rule.body.polynomial_degree() not in (0, 1) for rule, _, _ in self._rules]
            if not any(curved) or np.allclose(point, before, rtol=1e-7, atol=1e-7):
                break
            tangents += [row for row, bends in zip(linearised, curved, strict=True) if bends and row.lower != row.upper]
        return point

    def _linearised(self, rule: Any, columns: list[int], period: int, point: RealArray) -> Wish:
        slopes = np.array(differentiate(rule.body, wrt_list=[self._variables[column] for column in columns]))
        offset = pyo.value(rule.body) - slopes @ point[columns]
        rank = _TARGETS if self._is_target(rule, period) else _EQUATIONS if rule.equality else _LIMITS
        lower = -np.inf if rule.lb is None else rule.lb - offset
        upper = np.inf if rule.ub is None else rule.ub - offset
        return Wish(rank, columns, slopes.tolist(), lower, upper)

    def _load(self, point: RealArray) -> RealArray:
        within = point.clip(self._lower, self._upper)
        point = np.where(np.abs(within - point) < _EXACT * (1 + np.abs(point)), within, point)
        for variable, value in zip(self._variables, point.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        return point

    def _misses(self, slack: float, targets: bool) -> Iterator[tuple[int, str, float]]:
        """The period, name and size of each broken bound and rule."""
        point = np.array([variable.value for variable in self._variables])
        sizes = np.abs(np.nan_to_num([point, self._lower, self._upper], posinf=0, neginf=0)).max(axis=0).clip(1)
        beyond = np.maximum(self._lower - point, point - self._upper)
        for column in np.flatnonzero((beyond > slack * sizes) & (self._period < self._periods)).tolist():
            yield int(self._period[column]), self._variables[column].parent_component().local_name, beyond[column]
        for rule, columns, period in self._rules:
            if targets or not self._is_target(rule, period):
                missed = -rule.slack()
                if missed > slack * max(abs(pyo.value(rule.body)), sizes[columns].max()):
                    yield period, rule.parent_component().local_name, missed

    def _violations(self) -> list[Violation]:
        """A target counts only at the study's end."""
        worst: dict[tuple[int, str], float] = defaultdict(float)
        for period, name, missed in self._misses(_SLACK, targets=not self._window.periods_after):
            worst[period, name] = max(worst[period, name], float(missed))
        start = self._window.start
        return [
            Violation(start + t, name, self._device.title, size, unit_of(name)) for (t, name), size in worst.items()
        ]


def _bound(variable: Any, bound: float | None, otherwise: float) -> float:
    if variable.fixed:
        return float(variable.value)
    return otherwise if bound is None else float(bound)


def _planned_voltage_pu(planned: pyo.Block, _: pyo.Block, k: int, t: int) -> float:
    return float(pyo.value(planned.voltage_pu[k, t])) if (k, t) in planned.voltage_pu else 1.0
