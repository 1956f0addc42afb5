"""From a Pyomo model to a `Program`, once; and its solution back."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.core as pyo
import scipy.sparse as sp
from pyomo.core.expr.visitor import identify_variables
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from ..feeder.arrays import IntArray, RealArray
from .options import check_time
from .program import Program
from .stamps import Components, Entries, Imprint, Stamp, Stamped, StampedVariables
from .vetting import (
    active_parts,
    bounded_form,
    not_a_number,
    refuse_missing_numbers,
    refuse_strays,
    standard_form,
    variable_facts,
)

_UNBOUNDED = 1e9  # data files write numbers like this for "no limit"
_KNOWN_KINDS = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Var, pyo.BooleanVar, pyo.Param}
_KNOWN_KINDS |= {pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck}
_Terms = tuple[list[int], list[float]]  # columns and their coefficients


class BeyondConvexError(InputError):
    """As it is written, a part of the model is not a linear or a convex quadratic one."""


@dataclass(frozen=True)
class Compiled:
    program: Program
    variables: list[Any] | Components  # by column; None for those that the compiler added
    constraints: list[Any] | Components  # by row
    cones: list[Any] | Components
    column_of: Mapping[int, int]  # by id of the variable, for those that are not stamped
    imprints: Mapping[Stamp, Imprint] = field(default_factory=dict)

    def columns(self, variables: Iterable[Any]) -> IntArray:
        if isinstance(variables, StampedVariables) and variables.stamp in self.imprints:
            columns = self.imprints[variables.stamp].columns[variables.positions, variables.copy]
            if columns[0] >= 0:
                return columns
        return np.array([self.column_of[id(variable)] for variable in variables], dtype=int)

    def load(self, x: RealArray) -> None:
        values = np.clip(x, self.program.lower, self.program.upper)
        columns = list(self.column_of.values())
        for column, value in zip(columns, values[columns].tolist(), strict=True):
            variable = self.variables[column]
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        for imprint in self.imprints.values():
            imprint.load(values)


def compile_model(
    model: pyo.Block,
    formulation: str,
    periods: int,
    wanted: Iterable[Any] = (),
    sizes: Mapping[int, float] = {},
    stamped: Stamped | None = None,
) -> Compiled:
    """`wanted` variables get the first columns, even if nothing uses them; `StampedVariables` may be among them.

    `sizes` gives some of them a scale, by their id, for where their bounds are wider.
    """
    if stamped is not None:
        wanted = list(wanted)
        try:
            with stamped.as_built() as totals:
                return _Compiler(formulation, stamped.stamps, totals).compile(model, periods, wanted, sizes)
        except _NotLinearInTotalError:
            stamped.build_all()
    return _Compiler(formulation).compile(model, periods, wanted, sizes)


class _NotLinearInTotalError(Exception):
    """Only the devices' own variables can tell whether such an expression is convex."""


def beyond_convex(model: pyo.Block) -> list[Any]:
    """The constraints and objectives that `compile_model` would refuse."""
    compiler = _Compiler("")
    refused = []
    for part in active_parts(model):
        try:
            if part.ctype is pyo.Objective:
                compiler._squares(part, compiler._expand(part, part.expr)[0], float(part.sense))
            elif part.expr.polynomial_degree() not in (0, 1):
                compiler.add(part)
        except BeyondConvexError:
            refuse_missing_numbers(part)
            refuse_strays(model, identify_variables(part.expr, include_fixed=False))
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

    def matrix(self, width: int, further: Sequence[Entries]) -> sp.csr_array:
        entries = np.concatenate([np.array(self.entries, float), *(part.coefficients for part in further)])
        columns = np.concatenate([np.array(self.columns, int), *(part.columns for part in further)])
        lengths = np.concatenate([np.diff(self.starts), *(part.lengths for part in further)])
        starts = np.append(0, np.cumsum(lengths))
        return sp.csr_array((entries, columns.astype(np.int32), starts.astype(np.int32)), shape=(len(lengths), width))


class _Compiler:
    def __init__(self, formulation: str, stamps: Sequence[Stamp] = (), totals: Mapping[int, str] = {}) -> None:
        """`totals` names, by the id of a variable that stands for it, an expression summed over the stamped copies."""
        self._formulation = formulation
        self._imprints = {stamp: Imprint(stamp) for stamp in stamps if not stamp.built.all()}
        self._totals = totals
        self._variables: list[Any] = []  # by column; None for the stamped ones and the compiler's own
        self._column_of: dict[int, int] = {}
        self._sizes: list[tuple[slice, float]] = []
        self._rows = _Rows()
        self._cone_squares = _Rows()
        self._cone_rows = _Rows()
        self._constraints: list[Any] = []
        self._cones: list[Any] = []
        self._row_bounds: list[tuple[float, float]] = []
        self._cone_upper: list[float] = []

    def compile(self, model: pyo.Block, periods: int, wanted: Iterable[Any], sizes: Mapping[int, float]) -> Compiled:
        for each in wanted:
            if isinstance(each, StampedVariables):
                self._want_stamped(each, sizes.get(id(each), np.inf))
            else:
                self.column(each)
        for imprint in self._imprints.values():
            by_copy = imprint.columns.T
            missing = (by_copy < 0) & ~imprint.stamp.built[:, None]
            by_copy[missing] = self._new_columns(int(missing.sum()))
        for kind in model.collect_ctypes(active=True) - _KNOWN_KINDS:
            for component in model.component_data_objects(kind, active=True):
                raise self.refusal(
                    component.parent_component(), f"it is a {kind.__name__}. Transform it into constraints first"
                )
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError(
                f"The model needs one active objective, not {len(objectives)}. Add to model.objective.expr."
            )
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            check_time()
            self.add(constraint)
        compiled = self._finish(objectives[0], periods, sizes)
        refuse_strays(model, (self._variables[column] for column in self._column_of.values()))
        return compiled

    def column(self, variable: Any) -> int:
        column = self._column_of.setdefault(id(variable), len(self._variables))
        if column == len(self._variables):
            self._variables.append(variable)
        return column

    def refusal(self, component: Any, reason: str) -> InputError:
        return BeyondConvexError(f'The {self._formulation} formulation cannot take "{component.name}": {reason}.')

    def add(self, constraint: Any) -> None:
        lower, body, upper = bounded_form(constraint)
        repn, linear = self._expand(constraint, body)
        lower = -np.inf if lower is None else lower - repn.constant
        upper = np.inf if upper is None else upper - repn.constant
        if not (lower < np.inf and upper > -np.inf):
            raise not_a_number(constraint)
        if np.isinf(lower) and np.isinf(upper):
            self._add_row(constraint, ([], []), lower, upper)
            return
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

    def _finish(self, objective: Any, periods: int, sizes: Mapping[int, float]) -> Compiled:
        sign = 1.0 if objective.sense == pyo.minimize else -1.0
        repn, linear = self._expand(objective, objective.expr)
        if not math.isfinite(repn.constant):
            raise not_a_number(objective)
        squares = self._squares(objective, repn, sign)
        count = len(self._variables)
        cost = sign * np.bincount(np.array(linear[0], int), linear[1], count)
        curvature = 2.0 * np.bincount(np.array(squares[0], int), squares[1], count)
        lower, upper, start, integer, size = self._column_facts(sizes)
        lower = np.where(lower > -_UNBOUNDED, lower, -np.inf)
        upper = np.where(upper < _UNBOUNDED, upper, np.inf)
        scale = np.minimum(np.maximum(np.abs(lower), np.abs(upper)), size)
        scale = np.where(np.isfinite(scale) & (scale > 0), scale, np.maximum(np.abs(start), 1.0))
        row_lower, row_upper = np.array(self._row_bounds).reshape(-1, 2).T
        stamped = [(imprint, imprint.stamp.template) for imprint in self._imprints.values()]
        program = Program(
            cost=cost,
            curvature=curvature,
            offset=sign * repn.constant,
            lower=lower,
            upper=upper,
            integer=integer > 0,
            scale=scale,
            centre=np.clip(start, lower, upper),
            rows=self._rows.matrix(count, [each.entries(kind.rows) for each, kind in stamped]),
            row_lower=np.hstack([row_lower, *(each.numbers(kind.row_lower) for each, kind in stamped)]),
            row_upper=np.hstack([row_upper, *(each.numbers(kind.row_upper) for each, kind in stamped)]),
            cone_squares=self._cone_squares.matrix(count, [each.entries(kind.cone_squares) for each, kind in stamped]),
            cone_rows=self._cone_rows.matrix(count, [each.entries(kind.cone_rows) for each, kind in stamped]),
            cone_upper=np.hstack([self._cone_upper, *(each.numbers(kind.cone_upper) for each, kind in stamped)]),
            cost_scale=float(np.abs(cost + curvature * start) @ scale + curvature @ scale**2 / 2) / periods or 1.0,
        )
        if not stamped:
            return Compiled(program, self._variables, self._constraints, self._cones, self._column_of)
        columns = [(each, kind.variables, each.columns[:, each.copies]) for each, kind in stamped]
        return Compiled(
            program,
            variables=Components(self._variables, columns),
            constraints=Components.appended(self._constraints, [(each, kind.constraints) for each, kind in stamped]),
            cones=Components.appended(self._cones, [(each, kind.cones) for each, kind in stamped]),
            column_of=self._column_of,
            imprints=self._imprints,
        )

    def _new_columns(self, count: int) -> IntArray:
        self._variables += [None] * count
        return np.arange(len(self._variables) - count, len(self._variables))

    def _want_stamped(self, variables: StampedVariables, size: float) -> None:
        first = len(self._variables)
        if variables.built:
            for variable in variables:
                self.column(variable)
        else:
            columns = self._imprints[variables.stamp].columns
            columns[variables.positions, variables.copy] = self._new_columns(len(variables))
        self._sizes.append((slice(first, len(self._variables)), size))

    def _column_facts(self, sizes: Mapping[int, float]) -> RealArray:
        """The (5, columns) bounds, values, integrality and largest scales."""
        facts = np.repeat([[-np.inf], [np.inf], [0.0], [0.0], [np.inf]], len(self._variables), axis=1)
        plain = list(self._column_of.values())
        facts[:, plain] = np.array([variable_facts(self._variables[k], sizes) for k in plain], float).reshape(-1, 5).T
        for imprint in self._imprints.values():
            columns, stamped_facts = imprint.facts()
            facts[:4, columns] = stamped_facts
        for span, size in self._sizes:
            facts[4, span] = np.minimum(facts[4, span], size)
        return facts

    def _add_row(self, owner: Any, terms: _Terms, lower: float, upper: float) -> None:
        self._rows.add(terms)
        self._row_bounds.append((lower, upper))
        self._constraints.append(owner)

    def _expand(self, owner: Any, expression: Any) -> tuple[Any, _Terms]:
        repn = standard_form(owner, expression)
        if self._totals and not repn.is_linear():
            involved = [*repn.nonlinear_vars, *(variable for pair in repn.quadratic_vars for variable in pair)]
            if any(id(variable) in self._totals for variable in involved):
                raise _NotLinearInTotalError
        if repn.nonlinear_expr is not None:
            raise self.refusal(owner, 'it is neither linear nor quadratic. Use formulation="ivr"')
        if not self._totals:
            return repn, ([self.column(variable) for variable in repn.linear_vars], list(repn.linear_coefs))
        terms: _Terms = ([], [])
        for variable, coefficient in zip(repn.linear_vars, repn.linear_coefs, strict=True):
            if id(variable) in self._totals:
                repn.constant += self._add_total(terms, self._totals[id(variable)], coefficient)
            else:
                terms[0].append(self.column(variable))
                terms[1].append(coefficient)
        return repn, _merged(terms)

    def _add_total(self, terms: _Terms, name: str, factor: float) -> float:
        """Add so many times an expression of all stamped copies, and return the constant that goes with it."""
        constant = 0.0
        for imprint in self._imprints.values():
            linear = imprint.stamp.template.expressions[name]
            entries = imprint.entries(linear.terms)
            terms[0].extend(entries.columns.tolist())
            terms[1].extend((factor * entries.coefficients).tolist())
            constant += factor * float(imprint.numbers(linear.constants).sum())
        return constant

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


def _merged(terms: _Terms) -> _Terms:
    """With each column once: a generator's power is in the total of the cost, and in that of the CO2."""
    if len(set(terms[0])) == len(terms[0]):
        return terms
    columns, same = np.unique(terms[0], return_inverse=True)
    return columns.tolist(), np.bincount(same, terms[1]).tolist()
