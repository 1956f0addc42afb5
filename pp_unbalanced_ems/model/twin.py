"""A solved device's block, built once more under other profiles: its variables as one vector, and its rules."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.core.expr.visitor import identify_variables

from ..devices.base import State
from ..devices.placement import Placed
from ..devices.window import Window
from ..feeder.arrays import BoolArray, IntArray, RealArray
from .assets import add_power_variables, add_totals, copy_values

_ROUNDING = 1e-9
_STEP = 1e-6  # of a difference quotient, relative


@dataclass(frozen=True)
class Rule:
    constraint: Any
    columns: list[int]
    period: int  # that of its latest variable


class Twin:
    """What its rules read from the rest of the model, such as a voltage, stays as planned."""

    def __init__(self, placed: Placed, planned: pyo.Block, window: Window, state: State) -> None:
        is_free = placed.device.phase_power == "free"
        self._model = pyo.ConcreteModel()
        # Past Pyomo, which would take these components away from the planned model.
        vars(self._model).update({name: getattr(planned.model(), name) for name in ("periods", "network", "device")})
        self._model.window = window
        self._model.twin = pyo.Block()
        block = self._model.twin
        add_power_variables(block, window.periods, len(placed.pairs), is_free)
        block.voltage_pu = pyo.Expression(pyo.Any, rule=partial(_planned_voltage_pu, planned))
        add_totals(block, window.periods)
        placed.device.build(block, window, state)
        self.block: pyo.Block = block

        self.variables = list(block.component_data_objects(pyo.Var))
        self._column = {id(variable): column for column, variable in enumerate(self.variables)}
        self.lower = np.array([_bound(variable, variable.lb, -np.inf) for variable in self.variables])
        self.upper = np.array([_bound(variable, variable.ub, np.inf) for variable in self.variables])
        self.is_whole = np.array([variable.is_integer() for variable in self.variables])
        for variable in self.variables:
            variable.unfix()
        copy_values(planned, block)
        self.planned = np.array([variable.value or 0.0 for variable in self.variables], dtype=float)
        self.planned[self.is_whole] = self.planned[self.is_whole].round()

        self.totals = np.array([self.columns_of(block.p_kw), self.columns_of(block.q_kvar)])  # (P and Q, periods)
        self.setpoints = self.totals[:, None]  # (P and Q, the phases if they are free, periods)
        if is_free:
            by_phase = [self.columns_of(block.phase_p_kw), self.columns_of(block.phase_q_kvar)]
            self.setpoints = np.reshape(by_phase, (2, -1, window.length))
        constraints = list(block.component_data_objects(pyo.Constraint, active=True))
        members = [self.columns_in(constraint.body) for constraint in constraints]
        self.period = self._periods(members)
        self.rules = [
            Rule(constraint, columns, int(self.period[columns].max()))
            for constraint, columns in zip(constraints, members, strict=True)
            if columns
        ]

    def columns_of(self, variable: pyo.Var) -> list[int]:
        return [self._column[id(entry)] for entry in variable.values()]

    def columns_in(self, expression: Any) -> list[int]:
        found = map(id, identify_variables(expression))
        return [self._column[key] for key in found if key in self._column]

    def flows(self) -> BoolArray:
        """The variables that share an equation with a power, and are not carried into later periods' rules."""
        joining = {
            id(self.variables[column].parent_component())
            for rule in self.rules
            for column in rule.columns
            if self.period[column] < rule.period
        }
        powers = {*self.totals.ravel().tolist(), *self.setpoints.ravel().tolist()}
        is_flow = np.zeros(len(self.variables), dtype=bool)
        for rule in self.rules:
            is_flow[rule.columns] |= rule.constraint.equality and not powers.isdisjoint(rule.columns)
        return is_flow & np.array([id(variable.parent_component()) not in joining for variable in self.variables])

    def load(self, point: RealArray) -> RealArray:
        """Gives the variables these values, without the rounding errors at their bounds."""
        within = point.clip(self.lower, self.upper)
        point = np.where(np.abs(within - point) < _ROUNDING * (1 + np.abs(point)), within, point)
        for variable, value in zip(self.variables, point.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        return point

    def slopes(self, expression: Any, columns: Sequence[int]) -> RealArray:
        """At the loaded values."""
        variables = [self.variables[column] for column in columns]
        try:
            return np.array(differentiate(expression, wrt_list=variables), dtype=float)
        except DifferentiationException:  # Pyomo lacks some functions, such as tanh
            return np.array([_difference_quotient(expression, variable) for variable in variables])

    def misses(self, slack: float) -> Iterator[tuple[int, str, float]]:
        """The period, name and size of each bound and rule that the loaded values break. `slack` is relative."""
        point = np.array([variable.value for variable in self.variables])
        sizes = np.abs(np.nan_to_num([point, self.lower, self.upper], posinf=0, neginf=0)).max(axis=0).clip(1)
        beyond = np.maximum(self.lower - point, point - self.upper)
        for column in np.flatnonzero(beyond > slack * sizes).tolist():
            yield int(self.period[column]), self.variables[column].parent_component().local_name, float(beyond[column])
        for rule in self.rules:
            missed = -rule.constraint.slack()
            if missed > slack * max(abs(pyo.value(rule.constraint.body)), sizes[rule.columns].max()):
                yield rule.period, rule.constraint.parent_component().local_name, float(missed)

    def _periods(self, members: Sequence[Sequence[int]]) -> IntArray:
        """A variable belongs to the period of the nearest power, whatever its index."""
        period = {column: t for columns in self.totals.tolist() for t, column in enumerate(columns)}
        while True:
            reached: dict[int, int] = {}
            for columns in members:
                latest = max((period[column] for column in columns if column in period), default=None)
                for column in columns:
                    if latest is not None and column not in period:
                        reached[column] = min(latest, reached.get(column, latest))
            if not reached:
                return np.array([period.get(column, 0) for column in range(len(self.variables))])
            period |= reached


def _bound(variable: Any, bound: float | None, otherwise: float) -> float:
    if variable.fixed:
        return float(variable.value)
    return otherwise if bound is None else float(bound)


def _planned_voltage_pu(planned: pyo.Block, _: pyo.Block, k: int, t: int) -> float:
    return float(pyo.value(planned.voltage_pu[k, t])) if (k, t) in planned.voltage_pu else 1.0


def _difference_quotient(expression: Any, variable: Any) -> float:
    value = variable.value
    step = _STEP * (1 + abs(value))
    before = pyo.value(expression)
    variable.set_value(value + step, skip_validation=True)
    after = pyo.value(expression)
    variable.set_value(value, skip_validation=True)
    return float(after - before) / step
