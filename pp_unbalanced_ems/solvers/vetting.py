"""Reads the parts of a Pyomo model, and refuses by name those without meaning: missing numbers, stray variables."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from ..errors import InputError
from .domains import is_irregular


def variables_of(model: Any) -> Iterator[Any]:
    """Also those within other kinds of block, such as the indicator of a transformed `Disjunct`."""
    return iter(model.component_data_objects(pyo.Var, descend_into=_block_kinds(model)))


def booleans_of(model: Any) -> Iterator[Any]:
    return iter(model.component_data_objects(pyo.BooleanVar, descend_into=_block_kinds(model)))


def active_parts(model: Any) -> Iterator[Any]:
    """The constraints and objectives."""
    return iter(model.component_data_objects((pyo.Constraint, pyo.Objective), active=True))


def not_a_number(part: Any, cause: object = "it holds a number that is NaN or infinite") -> InputError:
    reason = " ".join(str(cause).split()).rstrip(".")
    return InputError(
        f'"{part.name}" cannot be evaluated: {reason}. Give every parameter and fixed variable in it a finite value.'
    )


def bounded_form(constraint: Any) -> tuple[float | None, Any, float | None]:
    try:
        return constraint.to_bounded_expression(evaluate_bounds=True)
    except (ValueError, TypeError, ArithmeticError) as error:
        raise not_a_number(constraint, error) from None


def standard_form(owner: Any, expression: Any) -> Any:
    """With finite coefficients. The constant may be infinite, as that of a limit which is none."""
    try:
        repn = generate_standard_repn(expression, quadratic=True)
        is_finite = math.isfinite(sum(repn.linear_coefs) + sum(repn.quadratic_coefs))
        is_finite &= not math.isnan(repn.constant)
    except (ValueError, TypeError, ArithmeticError) as error:
        raise not_a_number(owner, error) from None
    if not is_finite:
        raise not_a_number(owner)
    return repn


def variable_facts(variable: Any, sizes: Mapping[int, float]) -> tuple[float, float, float, bool, float]:
    """Its bounds, its value, whether it is an integer, and the most that its scale may be."""
    value = variable.value or 0.0
    if not math.isfinite(value):
        if variable.fixed:
            raise not_a_number(variable)
        value = 0.0
    if is_irregular(variable) and not variable.fixed:
        raise InputError(f'The domain of "{variable.name}" has gaps, which this model cannot take. Use integers.')
    try:
        lower, upper = variable.bounds
    except (ValueError, TypeError) as error:
        raise not_a_number(variable, error) from None
    lower = -np.inf if lower is None else lower
    upper = np.inf if upper is None else upper
    if variable.is_integer():
        lower = float(np.ceil(lower - 1e-9))
        upper = float(np.floor(upper + 1e-9))
    if variable.fixed:  # outside its bounds, the two cross and the program is infeasible
        lower = max(lower, value)
        upper = min(upper, value)
    return lower, upper, value, variable.is_integer(), sizes.get(id(variable), np.inf)


def refuse_missing_numbers(part: Any) -> None:
    """For a constraint or an objective that is too far from linear to have coefficients."""
    waiting = [part.expr]
    while waiting:
        node = waiting.pop()
        if hasattr(node, "is_expression_type") and node.is_expression_type():
            waiting += node.args
        elif isinstance(node, int | float) or (hasattr(node, "is_fixed") and node.is_fixed()):
            number = pyo.value(node, exception=False)
            if number is None or math.isnan(number):
                raise not_a_number(part, f"{node} is not a number")


def refuse_strays(model: Any, variables: Iterable[Any]) -> None:
    """Nothing ties such a variable to this model's network, so a constraint on it would hold nothing."""
    root = model.model()
    known = set()
    for variable in variables:
        component = variable.parent_component()
        if id(component) in known:
            continue
        if component is not None and component.model() is root:
            known.add(id(component))
            continue
        users = (part for part in active_parts(model) if any(v is variable for v in identify_variables(part.expr)))
        raise InputError(
            f'"{next(users, model).name}" uses "{variable.name}", which is not a variable of this model. It is '
            "another model's, or deleted, or one of network.equations, which every solve writes anew. Use this "
            "model's devices, and quantities such as network.voltage_pu."
        )


def _block_kinds(model: Any) -> tuple[type, ...]:
    kinds = {pyo.Block}
    while True:
        found = model.collect_ctypes(descend_into=tuple(kinds))
        further = {kind for kind in found if issubclass(kind, pyo.Block)} - kinds
        if not further:
            return tuple(kinds)
        kinds |= further
