"""From a Pyomo model to a `Program`, once; and its solution back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.core as pyo
import scipy.sparse as sp
from pyomo.repn import generate_standard_repn
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from ..feeder.arrays import IntArray, RealArray
from .program import Program

_UNBOUNDED = 1e9  # data files write numbers like this for "no limit"
_HARMLESS = (pyo.Block, pyo.Var, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression, pyo.Suffix)
_Terms = tuple[list[int], list[float]]  # columns and their coefficients


@dataclass(frozen=True)
class Compiled:
    program: Program
    variables: list[Any]  # by column; None for those that the compiler added
    constraints: list[Any]  # by row
    cones: list[Any]
    column_of: Mapping[int, int]  # by id of the variable

    def columns(self, variables: Iterable[Any]) -> IntArray:
        return np.array([self.column_of[id(variable)] for variable in variables], dtype=int)

    def load(self, x: RealArray) -> None:
        values = np.clip(x, self.program.lower, self.program.upper)
        for variable, value in zip(self.variables, values.tolist(), strict=True):
            if variable is not None and not variable.fixed:
                variable.set_value(value, skip_validation=True)


def compile_model(
    model: pyo.Block, formulation: str, periods: int, wanted: Iterable[Any] = (), sizes: Mapping[int, float] = {}
) -> Compiled:
    """`wanted` variables get a column even if nothing uses them. `sizes` gives some a scale, by their id,
    for where their bounds are wider.
    """
    compiler = _Compiler(formulation)
    for variable in wanted:
        compiler.column(variable)
    for kind in model.collect_ctypes(active=True) - {*_HARMLESS, pyo.Constraint, pyo.Objective, pyo.BuildAction}:
        component = next(model.component_objects(kind, active=True))
        raise compiler.refusal(component, f"it is a {kind.__name__}. Transform it into constraints first")
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"The model needs one active objective, not {len(objectives)}. Add to model.objective.expr.")
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        compiler.add(constraint)
    return compiler.finish(objectives[0], periods, sizes)


def beyond_convex(model: pyo.Block) -> list[Any]:
    """The constraints and objectives that `compile_model` would refuse."""
    compiler, refused = _Compiler(""), []
    for part in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
        try:
            if part.ctype is pyo.Objective:
                compiler._squares(part, compiler._expand(part, part.expr)[0], float(part.sense))
            elif part.body.polynomial_degree() not in (0, 1):
                compiler.add(part)
        except InputError:
            refused.append(part)
    return refused


@dataclass
class _Rows:
    starts: list[int] = field(default_factory=lambda: [0])
    columns: list[int] = field(default_factory=list)
    entries: list[float] = field(default_factory=list)

    def add(self, terms: _Terms) -> None:
        self.columns += terms[0]
        self.entries += terms[1]
        self.starts.append(len(self.columns))

    def matrix(self, width: int) -> sp.csr_array:
        parts = np.array(self.entries, float), np.array(self.columns, np.int32), np.array(self.starts, np.int32)
        return sp.csr_array(parts, shape=(len(self.starts) - 1, width))


class _Compiler:
    def __init__(self, formulation: str) -> None:
        self._formulation = formulation
        self._variables: list[Any] = []
        self._column_of: dict[int, int] = {}
        self._rows, self._cone_squares, self._cone_rows = _Rows(), _Rows(), _Rows()
        self._constraints: list[Any] = []
        self._cones: list[Any] = []
        self._row_bounds: list[tuple[float, float]] = []
        self._cone_upper: list[float] = []

    def column(self, variable: Any) -> int:
        column = self._column_of.setdefault(id(variable), len(self._variables))
        if column == len(self._variables):
            self._variables.append(variable)
        return column

    def refusal(self, component: Any, reason: str) -> InputError:
        return InputError(f'The {self._formulation} formulation cannot take "{component.name}": {reason}.')

    def add(self, constraint: Any) -> None:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        repn, linear = self._expand(constraint, body)
        lower = -np.inf if lower is None else lower - repn.constant
        upper = np.inf if upper is None else upper - repn.constant
        if not repn.quadratic_vars:
            self._add_row(constraint, linear, lower, upper)
            return
        if np.isfinite(lower) and np.isfinite(upper):
            raise self.refusal(constraint, 'it is not convex. Use formulation="ivr"')
        sign = -1.0 if np.isfinite(lower) else 1.0
        self._cone_squares.add(self._squares(constraint, repn, sign))
        self._cone_rows.add((linear[0], [sign * entry for entry in linear[1]]))
        self._cone_upper.append(upper if sign > 0 else -lower)
        self._cones.append(constraint)

    def finish(self, objective: Any, periods: int, sizes: Mapping[int, float]) -> Compiled:
        sign = 1.0 if objective.sense == pyo.minimize else -1.0
        repn, linear = self._expand(objective, objective.expr)
        squares = self._squares(objective, repn, sign)
        count = len(self._variables)
        cost = sign * np.bincount(np.array(linear[0], int), linear[1], count)
        curvature = 2.0 * np.bincount(np.array(squares[0], int), squares[1], count)
        lower, upper, start, integer, size = np.array([_facts(v, sizes) for v in self._variables], float).T
        lower, upper = np.where(lower > -_UNBOUNDED, lower, -np.inf), np.where(upper < _UNBOUNDED, upper, np.inf)
        scale = np.minimum(np.maximum(np.abs(lower), np.abs(upper)), size)
        scale = np.where(np.isfinite(scale) & (scale > 0), scale, np.maximum(np.abs(start), 1.0))
        row_lower, row_upper = np.array(self._row_bounds).reshape(-1, 2).T
        program = Program(
            cost=cost,
            curvature=curvature,
            offset=sign * repn.constant,
            lower=lower,
            upper=upper,
            integer=integer > 0,
            scale=scale,
            centre=np.clip(start, lower, upper),
            rows=self._rows.matrix(count),
            row_lower=row_lower,
            row_upper=row_upper,
            cone_squares=self._cone_squares.matrix(count),
            cone_rows=self._cone_rows.matrix(count),
            cone_upper=np.array(self._cone_upper),
            cost_scale=float(np.abs(cost + curvature * start) @ scale + curvature @ scale**2 / 2) / periods or 1.0,
        )
        return Compiled(program, self._variables, self._constraints, self._cones, self._column_of)

    def _add_row(self, owner: Any, terms: _Terms, lower: float, upper: float) -> None:
        self._rows.add(terms)
        self._row_bounds.append((lower, upper))
        self._constraints.append(owner)

    def _expand(self, owner: Any, expression: Any) -> tuple[Any, _Terms]:
        repn = generate_standard_repn(expression, quadratic=True)
        if repn.nonlinear_expr is not None:
            raise self.refusal(owner, 'it is neither linear nor quadratic. Use formulation="ivr"')
        return repn, ([self.column(variable) for variable in repn.linear_vars], list(repn.linear_coefs))

    def _squares(self, owner: Any, repn: Any, sign: float) -> _Terms:
        """The quadratic part as a sum of squares; products of different variables take new variables."""
        first = [self.column(a) for a, _ in repn.quadratic_vars]
        second = [self.column(b) for _, b in repn.quadratic_vars]
        entries = [sign * entry for entry in repn.quadratic_coefs]
        if first == second and min(entries, default=0) >= 0:
            return first, entries
        columns, local = np.unique(first + second, return_inverse=True)
        half = sp.csr_array((entries, local.reshape(2, -1)), shape=(len(columns),) * 2) / 2
        matrix = half + half.T
        groups, labels = connected_components(matrix, directed=False)
        squares: _Terms = ([], [])
        for members in (np.flatnonzero(labels == group) for group in range(groups)):
            weights, directions = np.linalg.eigh(matrix[members][:, members].toarray())
            if weights[0] < -1e-9 * np.abs(weights).max():
                raise self.refusal(owner, 'it is not convex. Use formulation="ivr"')
            for k in np.flatnonzero(weights > 1e-9 * weights[-1]):
                squares[0].append(len(self._variables))
                squares[1].append(float(weights[k]))
                self._add_row(owner, ([*columns[members], len(self._variables)], [*directions[:, k], -1.0]), 0, 0)
                self._variables.append(None)
        return squares


def _facts(variable: Any, sizes: Mapping[int, float]) -> tuple[float, float, float, bool, float]:
    """Its bounds, its value, whether it is an integer, and the most that its scale may be."""
    if variable is None:
        return -np.inf, np.inf, 0.0, False, np.inf
    value, (lower, upper) = variable.value or 0.0, variable.bounds
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if variable.fixed:  # outside its bounds, the two cross and the program is infeasible
        lower, upper = max(lower, value), min(upper, value)
    return lower, upper, value, variable.is_integer(), sizes.get(id(variable), np.inf)
