"""Evaluates a Pyomo model's constraints, bounds and domains at its variables' values. It reads no compiled copy."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.core.expr.visitor import identify_variables

from .conflicts import Conflict
from .domains import nearest_in_domain
from .vetting import active_parts

_TOLERANCE = 1e-5  # of the largest term in a constraint
_EXACT = 1e-9


class Audit:
    """A generous bound or a big M widens no tolerance: an integer has none, and no term counts above `largest_term`."""

    def __init__(self, sizes: Mapping[int, float], largest_term: float, totals: Mapping[int, float]) -> None:
        """Both mappings go by a variable's id. `totals` are the values of those that stand for stamped devices."""
        self._sizes = sizes
        self._largest_term = largest_term
        self._totals = totals

    def conflicts(self, model: Any, variables: Sequence[Any]) -> list[Conflict]:
        """Worst first. A variable within the tolerance of its bounds and its domain is first put exactly there."""
        found = self._outside_their_domains(model, variables)
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            value = self._value(body)
            missed = _distance(lower, value, upper)
            if missed > _EXACT and (math.isinf(missed) or missed > _TOLERANCE * self._size_of_terms(body)):
                found.append(Conflict(constraint, missed))
        return sorted(found, key=lambda conflict: -conflict.amount)

    def _outside_their_domains(self, model: Any, variables: Sequence[Any]) -> list[Conflict]:
        outside = []
        for variable in variables:
            value = variable.value
            if value is None:
                continue
            nearest = nearest_in_domain(variable.domain, value)
            lower, upper = variable.bounds
            missed = abs(nearest - value) + _distance(lower, nearest, upper)
            if not missed:
                continue
            size = 1.0 if variable.is_integer() else max(abs(value), self._size(variable), 1e-3)
            if not missed <= _TOLERANCE * size:
                outside.append(Conflict(variable, missed))
            elif not variable.fixed:
                variable.set_value(nearest, skip_validation=True)
        if not outside:
            return []
        # No solver gives a value to a variable that nothing uses.
        used = {id(variable) for part in active_parts(model) for variable in identify_variables(part.expr)}
        return [each for each in outside if id(each.component) in used or id(each.component) in self._sizes]

    def _value(self, body: Any) -> float:
        """NaN where it has none."""
        value = pyo.value(body, exception=False)
        if value is None and self._totals:
            for variable in identify_variables(body):
                if id(variable) in self._totals:
                    variable.set_value(self._totals[id(variable)])
            value = pyo.value(body, exception=False)
        return math.nan if value is None or isinstance(value, complex) else value

    def _size(self, variable: Any) -> float:
        bounds = [abs(bound) for bound in variable.bounds if bound is not None]
        widest = max(bounds) if len(bounds) == 2 else math.inf
        if id(variable) in self._sizes:
            return min(widest, self._sizes[id(variable)])
        return min(widest, self._largest_term) if len(bounds) == 2 else 1.0

    def _size_of_terms(self, body: Any) -> float:
        variables = [v for v in identify_variables(body, include_fixed=False) if not v.is_integer()]
        largest = max(abs(self._value(body)), 1e-3)
        for variable, slope in zip(variables, self._slopes(body, variables), strict=True):
            term = abs(slope) * self._size(variable)
            if id(variable) not in self._sizes:
                term = min(term, self._largest_term)
            largest = max(largest, term, abs(slope * variable.value))
        return largest

    def _slopes(self, body: Any, variables: Sequence[Any]) -> list[float]:
        """Of a linear expression, exactly. A curved one may be flat at the point, so it takes a short secant."""
        if len(variables) > 20:
            try:
                return list(differentiate(body, wrt_list=variables))
            except (DifferentiationException, ArithmeticError, ValueError):
                pass
        here = self._value(body)
        slopes = []
        for variable in variables:
            value = variable.value
            step = 1e-2 * max(self._size(variable), 1e-3)
            variable.set_value(value + step, skip_validation=True)
            change = self._value(body) - here
            variable.set_value(value, skip_validation=True)
            slopes.append(change / step if math.isfinite(change) else 0.0)
        return slopes


def _distance(lower: float | None, value: float, upper: float | None) -> float:
    if math.isnan(value):
        return math.inf
    if lower is not None and value < lower:
        return lower - value
    return value - upper if upper is not None and value > upper else 0.0
