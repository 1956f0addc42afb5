"""Pyomo expressions in parameters, evaluated for many sets of values at once."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numvalue import NumericValue, value

from ..feeder.arrays import IntArray, RealArray

_OPERATIONS: dict[type, np.ufunc] = {
    numeric_expr.SumExpression: np.add,
    numeric_expr.ProductExpression: np.multiply,
    numeric_expr.DivisionExpression: np.divide,
    numeric_expr.PowExpression: np.power,
    numeric_expr.MaxExpression: np.maximum,
    numeric_expr.MinExpression: np.minimum,
}


class Formulas:
    """Each parameter, constant and distinct operation has a slot. The parameters' come first."""

    def __init__(self, parameters: Sequence[Any]) -> None:
        self._parameters = {id(parameter): slot for slot, parameter in enumerate(parameters)}
        self._constants: dict[float, int] = {}
        self._operations: dict[tuple[np.ufunc, int, int], int] = {}
        self._depths = [0] * len(parameters)

    def slots(self, expressions: Iterable[Any]) -> IntArray:
        return np.array([self._slot(expression) for expression in expressions], dtype=int)

    def evaluator(self) -> "Evaluator":
        """For the slots given out so far."""
        batches = defaultdict(list)
        for (operation, left, right), slot in self._operations.items():
            batches[self._depths[slot], operation].append((slot, left, right))
        in_order = sorted(batches, key=lambda key: key[0])
        steps = [(key[1], np.array(batches[key]).T) for key in in_order]
        return Evaluator(len(self._parameters), len(self._depths), self._constants, steps)

    def _slot(self, expression: Any) -> int:
        if not isinstance(expression, NumericValue) or expression.is_constant():
            return self._numbered(self._constants, float(value(expression)), 0)
        if expression.is_parameter_type():
            return self._parameters[id(expression)]
        arguments = [self._slot(argument) for argument in expression.args]
        if isinstance(expression, numeric_expr.NegationExpression):
            return self._applied(np.multiply, self._slot(-1.0), arguments[0])
        for kind, operation in _OPERATIONS.items():
            if isinstance(expression, kind):
                return reduce(partial(self._applied, operation), arguments)
        raise NotImplementedError(f"A template cannot hold a {type(expression).__name__}: {expression}")

    def _applied(self, operation: np.ufunc, left: int, right: int) -> int:
        depth = 1 + max(self._depths[left], self._depths[right])
        return self._numbered(self._operations, (operation, left, right), depth)

    def _numbered(self, known: dict[Any, int], key: Any, depth: int) -> int:
        if key not in known:
            known[key] = len(self._depths)
            self._depths.append(depth)
        return known[key]


class Evaluator:
    """Holds no Pyomo object. One NumPy call does all the operations of one kind and depth."""

    def __init__(
        self, parameters: int, slots: int, constants: dict[float, int], steps: Sequence[tuple[np.ufunc, IntArray]]
    ) -> None:
        self._parameters = parameters
        self._slots = slots
        self._constants = np.array(list(constants))[:, None]
        self._constant_slots = np.array(list(constants.values()), dtype=int)
        self._steps = steps

    def __call__(self, parameters: RealArray) -> RealArray:
        """From (parameters, sets) to (slots, sets)."""
        values = np.empty((self._slots, parameters.shape[1]))
        values[: self._parameters] = parameters
        values[self._constant_slots] = self._constants
        for operation, (slots, left, right) in self._steps:
            values[slots] = operation(values[left], values[right])
        return values
