"""Finds the Euclidean norms in an expression, and bounds each from above by linear rules.

The rules are Ben-Tal and Nemirovski's: each stage turns a vector by half of the last angle and folds it at the axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
import scipy.sparse as sp
from pyomo.core.expr import numeric_expr
from pyomo.repn import generate_standard_repn
from scipy.sparse.csgraph import connected_components

Range = Callable[[Any], tuple[float, float]]  # the least and the most that a variable can be
Norm = list[Any]  # the linear expressions whose squares it sums

_STAGES = 12  # the bound is at most 7e-8 of a pair's norm above it
_NEGLIGIBLE = 1e-11  # of the largest eigenvalue


def norm_terms(expression: Any, factor: float = 1.0) -> list[tuple[float, Norm]] | None:
    """A sum of multiples of abs(linear) and sqrt(sum of squares), term by term. None for anything else."""
    if not hasattr(expression, "is_fixed") or expression.is_fixed():
        return None if pyo.value(expression) else []
    arguments: Any = expression.args if expression.is_expression_type() else ()
    if expression.is_named_expression_type():
        return norm_terms(arguments[0], factor)
    if isinstance(expression, numeric_expr.NegationExpression):
        return norm_terms(arguments[0], -factor)
    if isinstance(expression, numeric_expr.SumExpression):
        parts = [norm_terms(argument, factor) for argument in arguments]
        return None if None in parts else [term for part in parts for term in part or ()]
    if isinstance(expression, numeric_expr.ProductExpression):
        for constant, other in (arguments, arguments[::-1]):
            if pyo.is_fixed(constant):
                return norm_terms(other, factor * pyo.value(constant))
    if isinstance(expression, numeric_expr.DivisionExpression) and pyo.is_fixed(arguments[1]):
        return norm_terms(arguments[0], factor / pyo.value(arguments[1]))
    if isinstance(expression, numeric_expr.AbsExpression) and arguments[0].polynomial_degree() == 1:
        return [(factor, [arguments[0]])]
    if _is_square_root(expression) and arguments[0].polynomial_degree() == 2:
        added, subtracted = signed_squares(arguments[0])
        return None if subtracted or not added else [(factor, added)]
    return None


def signed_squares(quadratic: Any) -> tuple[Norm, Norm]:
    """Linear expressions u and t with quadratic = Σu² - Σt²."""
    repn = generate_standard_repn(quadratic, quadratic=True)
    one = 1.0
    pairs = [*repn.quadratic_vars, *((variable, one) for variable in repn.linear_vars), (one, one)]
    members = list({id(member): member for pair in pairs for member in pair}.values())
    place = {id(member): k for k, member in enumerate(members)}
    places = np.array([[place[id(member)] for member in pair] for pair in pairs]).T
    entries = np.array([*repn.quadratic_coefs, *repn.linear_coefs, repn.constant], dtype=float)
    half = sp.csr_array((entries / 2, tuple(places)), shape=(len(members),) * 2)
    matrix = half + half.T
    # Kilowatts, per unit and the constant differ by far in size, which would hide the small eigenvalues.
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    sizes[sizes == 0] = 1.0
    groups, labels = connected_components(matrix, directed=False)
    added: Norm = []
    subtracted: Norm = []
    for group in range(groups):
        inside = np.flatnonzero(labels == group)
        weights, directions = np.linalg.eigh(matrix[inside][:, inside].toarray() / np.outer(*[sizes[inside]] * 2))
        for k in np.flatnonzero(np.abs(weights) > _NEGLIGIBLE * np.abs(weights).max()):
            factors = directions[:, k] * sizes[inside] * np.sqrt(abs(weights[k]))
            linear = sum(factor * members[m] for factor, m in zip(factors.tolist(), inside, strict=True))
            (added if weights[k] > 0 else subtracted).append(linear)
    return added, subtracted


def span_of(linear: Any, range_of: Range) -> tuple[float, float]:
    """The least and the most that a linear expression can be."""
    repn = generate_standard_repn(linear, quadratic=False)
    least = most = repn.constant
    for variable, factor in zip(repn.linear_vars, repn.linear_coefs, strict=True):
        ends = [factor * end for end in range_of(variable)]
        least += min(ends)
        most += max(ends)
    return least, most


def bound_above(block: pyo.Block, norm: Norm, size: float) -> Any:
    """A linear expression that the rules, which go on `block`, keep at or above the norm. `size` is a typical norm."""
    if block.component("lengths") is None:
        block.lengths = pyo.VarList(bounds=(0, None))
        block.rules = pyo.ConstraintList()
    lengths: Sequence[Any] = [_at_least_absolute(block, linear / size) for linear in norm]
    while len(lengths) > 1:
        paired = [_at_least_hypotenuse(block, *lengths[k : k + 2]) for k in range(0, len(lengths) - 1, 2)]
        lengths = [*paired, *lengths[2 * len(paired) :]]
    return size * lengths[0]


def _is_square_root(expression: Any) -> bool:
    if isinstance(expression, numeric_expr.PowExpression):
        return pyo.is_fixed(expression.args[1]) and pyo.value(expression.args[1]) == 0.5
    return isinstance(expression, numeric_expr.UnaryFunctionExpression) and expression.getname() == "sqrt"


def _new_length(block: pyo.Block, like: Any) -> Any:
    length = block.lengths.add()
    length.set_value(abs(pyo.value(like, exception=False) or 0.0), skip_validation=True)
    return length


def _at_least_absolute(block: pyo.Block, linear: Any) -> Any:
    length = _new_length(block, linear)
    block.rules.add(linear <= length)
    block.rules.add(-linear <= length)
    return length


def _at_least_hypotenuse(block: pyo.Block, along: Any, across: Any) -> Any:
    for stage in range(_STAGES):
        angle = math.pi / 2 ** (stage + 2)
        turned = math.cos(angle) * along + math.sin(angle) * across
        across = _at_least_absolute(block, math.cos(angle) * across - math.sin(angle) * along)
        along = _new_length(block, turned)
        block.rules.add(along == turned)
    block.rules.add(across <= math.tan(angle) * along)
    return along / math.cos(angle)
