"""A Pyomo block whose numbers are parameters, compiled once to the patterns of its matrices."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
import scipy.sparse as sp
from pyomo.repn import generate_standard_repn

from ..feeder.arrays import IntArray, RealArray
from .formulas import Formulas

Address = tuple[str, Any]  # a component's name in its block, and an index


@dataclass(frozen=True)
class Pattern:
    """Sparse rows over a template's variables. Each coefficient is a slot of its formulas."""

    lengths: IntArray  # (rows,)
    variables: IntArray  # (entries,)
    slots: IntArray  # (entries,)

    def times(self, numbers: RealArray, values: RealArray) -> RealArray:
        """The (rows, copies) products, from the (slots, copies) numbers and the (variables, copies) values."""
        return self._adding @ (numbers[self.slots] * values[self.variables])

    @cached_property
    def _adding(self) -> sp.csr_array:
        """Sums the entries of each row."""
        entries = len(self.slots)
        starts = np.append(0, np.cumsum(self.lengths))
        return sp.csr_array((np.ones(entries), np.arange(entries), starts), shape=(len(self.lengths), entries))


@dataclass(frozen=True)
class Linear:
    """An `Expression` of the block: terms + constants, with a row for each index."""

    terms: Pattern
    constants: IntArray


class Template:
    """Every array of numbers here holds slots, which `evaluate` fills for any values of the `parameters`.

    The block has linear constraints, sums of squares with an upper bound, and linear `Expression`s. Its suffix `start`
    has the first value of each variable that starts from a parameter.
    """

    def __init__(self, block: pyo.Block, parameters: Sequence[Any]) -> None:
        formulas = Formulas(parameters)
        variables = list(block.component_data_objects(pyo.Var))
        position = {id(variable): k for k, variable in enumerate(variables)}

        def pattern(rows: Sequence[tuple[Sequence[Any], Sequence[Any]]]) -> Pattern:
            lengths = np.array([len(used) for used, _ in rows], dtype=int)
            positions = np.array([position[id(variable)] for used, _ in rows for variable in used], dtype=int)
            return Pattern(lengths, positions, formulas.slots(entry for _, entries in rows for entry in entries))

        def linear_part(repns: Iterable[Any]) -> Pattern:
            return pattern([(repn.linear_vars, repn.linear_coefs) for repn in repns])

        self.variables = [_address(variable) for variable in variables]
        self.positions = {  # of each variable's entries, in the order of its index
            variable.local_name: np.array([position[id(entry)] for entry in variable.values()], dtype=int)
            for variable in block.component_objects(pyo.Var)
        }
        self.lower = formulas.slots(_or(variable.lower, -np.inf) for variable in variables)
        self.upper = formulas.slots(_or(variable.upper, np.inf) for variable in variables)
        self.start = formulas.slots(block.start.get(variable, variable.value or 0.0) for variable in variables)
        self.integer = np.array([variable.is_integer() for variable in variables])

        constraints = [_Expanded.of(each) for each in block.component_data_objects(pyo.Constraint, active=True)]
        rows = [each for each in constraints if not each.repn.quadratic_vars]
        self.constraints = [row.address for row in rows]
        self.rows = linear_part(row.repn for row in rows)
        self.row_lower = formulas.slots(row.lower for row in rows)
        self.row_upper = formulas.slots(row.upper for row in rows)
        cones = [each for each in constraints if each.repn.quadratic_vars]
        self.cones = [cone.address for cone in cones]
        self.cone_squares = pattern([cone.squares() for cone in cones])
        self.cone_rows = linear_part(cone.repn for cone in cones)
        self.cone_upper = formulas.slots(cone.upper for cone in cones)

        self.expressions: dict[str, Linear] = {}
        for expression in block.component_objects(pyo.Expression):
            repns = [_expanded(expression.local_name, entry.expr, quadratic=False) for entry in expression.values()]
            constants = formulas.slots(repn.constant for repn in repns)
            self.expressions[expression.local_name] = Linear(linear_part(repns), constants)
        self.evaluate = formulas.evaluator()


@dataclass(frozen=True)
class _Expanded:
    """A constraint, with its body's constant moved into its bounds."""

    address: Address
    repn: Any
    lower: Any
    upper: Any

    @classmethod
    def of(cls, constraint: Any) -> "_Expanded":
        lower, body, upper = constraint.to_bounded_expression()
        repn = _expanded(constraint.local_name, body, quadratic=True)
        if repn.quadratic_vars and lower is not None:
            raise NotImplementedError(f"A template cannot hold {constraint.local_name}: it has squares bounded below.")
        lower = -np.inf if lower is None else lower - repn.constant
        upper = np.inf if upper is None else upper - repn.constant
        return cls(_address(constraint), repn, lower, upper)

    def squares(self) -> tuple[Sequence[Any], Sequence[Any]]:
        pairs = self.repn.quadratic_vars
        weights = self.repn.quadratic_coefs
        if any(first is not second for first, second in pairs) or min(weights) < 0:
            raise NotImplementedError(f"A template cannot hold {self.address[0]}: it is no sum of squares.")
        return [first for first, _ in pairs], weights


def _expanded(name: str, expression: Any, quadratic: bool) -> Any:
    repn = generate_standard_repn(expression, compute_values=False, quadratic=quadratic)
    if repn.nonlinear_expr is not None:
        raise NotImplementedError(f"A template cannot hold {name}: its degree is too high.")
    return repn


def _address(entry: Any) -> Address:
    return entry.parent_component().local_name, entry.index()


def _or(bound: Any, default: float) -> Any:
    return default if bound is None else bound
