"""Refuses, by name, the parts of a Pyomo model that have no meaning: missing numbers and stray variables."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr.visitor import identify_variables

from ..errors import InputError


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
