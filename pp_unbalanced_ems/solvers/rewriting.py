"""For the time of one solve, puts linear rules in the place of what the solvers cannot take as it is written."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.repn import generate_standard_repn

from .conflicts import Conflict
from .domains import add_domain_rules
from .norms import Norm, Range, bound_above, norm_terms, signed_squares, span_of


class Rewriting(ExitStack):
    """Leaving it gives the model back as it was, with the values of the solution."""

    def __init__(self, model: Any, range_of: Range, largest: float) -> None:
        """No variable is typically above `largest`."""
        super().__init__()
        self._model = model
        self._range_of = range_of
        self._largest = largest
        self._blocks: Any = None
        self._origins: dict[int, Any] = {}  # by the id of the block that stands for it
        self._heights: dict[int, Any] = {}  # t, by the id of a constraint Σu² ≤ t²

    def hold_in_domain(self, variable: Any) -> None:
        add_domain_rules(self._block_for(variable), variable)
        self.callback(_set_domain, variable, variable.domain, variable._lb, variable._ub)
        _set_domain(variable, pyo.Reals, *variable.bounds)

    def follow_fixed(self, boolean: Any) -> None:
        """Pyomo does not pass it on to its binary when a Boolean is fixed after the transformation."""
        binary = boolean.get_associated_binary()
        if boolean.fixed and binary is not None and not binary.fixed:
            binary.fix(int(boolean.value))
            self.callback(binary.unfix)

    def take_as_cone(self, part: Any) -> bool:
        """Whether this constraint or objective is convex by its norms, and now linear in their bounds."""
        if part.ctype is pyo.Objective:
            rewritten = self._with_bounded_norms(part, part.expr, float(part.sense))
        else:
            lower, body, upper = part.to_bounded_expression(evaluate_bounds=True)
            if (lower is None) == (upper is None):
                return False
            side = 1.0 if lower is None else -1.0
            excess = body - (upper if lower is None else lower)
            if excess.polynomial_degree() == 2:
                rewritten = self._as_norm_below_height(part, excess, side)
            else:
                rewritten = self._with_bounded_norms(part, excess, side)
            if rewritten is not None:
                rewritten = rewritten <= 0 if side > 0 else rewritten >= 0
        if rewritten is None:
            return False
        self.callback(part.set_value, part.expr)
        part.set_value(rewritten)
        return True

    def conflicts_as_written(self, conflicts: Sequence[Conflict]) -> list[Conflict]:
        origins = (self._origins.get(id(each.component.parent_block()), each.component) for each in conflicts)
        return [replace(each, component=origin) for each, origin in zip(conflicts, origins, strict=True)]

    def duals_as_written(self, duals: Sequence[tuple[Any, float]]) -> list[tuple[Any, float]]:
        written = []
        for constraint, dual in duals:
            if id(constraint) in self._heights:  # Σu² - t² moves 2·t times as fast as ‖u‖ - t
                height = pyo.value(self._heights[id(constraint)])
                dual = dual / (2 * height) if height > 0 else 0.0
            if id(constraint.parent_block()) not in self._origins:
                written.append((constraint, dual))
        return written

    def _with_bounded_norms(self, part: Any, expression: Any, side: float) -> Any:
        repn = generate_standard_repn(expression, quadratic=True)
        terms = None if repn.nonlinear_expr is None else norm_terms(repn.nonlinear_expr)
        if not terms or any(side * factor < 0 for factor, _ in terms):
            return None
        repn.nonlinear_expr = None
        block = self._block_for(part)
        return repn.to_expression() + sum(factor * self._bound(block, norm) for factor, norm in terms)

    def _as_norm_below_height(self, part: Any, excess: Any, side: float) -> Any:
        """Σu² ≤ t² is two cones, and convex only where the bounds leave t one sign."""
        norm, heights = signed_squares(side * excess)
        if len(heights) != 1 or not norm:
            return None
        least, most = span_of(heights[0], self._range_of)
        if least < -1e-9 and most > 1e-9:
            return None
        height = heights[0] if least >= -1e-9 else -heights[0]
        self._heights[id(part)] = height
        return side * (self._bound(self._block_for(part), norm) - height)

    def _bound(self, block: pyo.Block, norm: Norm) -> Any:
        typical = partial(_within, self._range_of, self._largest)
        size = max(abs(end) for linear in norm for end in span_of(linear, typical))
        return bound_above(block, norm, size or 1.0)

    def _block_for(self, origin: Any) -> pyo.Block:
        if self._blocks is None:
            self._blocks = pyo.Block(pyo.Any)
            self._model.add_component(unique_component_name(self._model, "rewritten"), self._blocks)
            self.callback(self._model.del_component, self._blocks)
        block = self._blocks[len(self._origins)]
        self._origins[id(block)] = origin
        return block


def _within(range_of: Range, largest: float, variable: Any) -> tuple[float, float]:
    least, most = range_of(variable)
    if not math.isfinite(most - least):
        return -1.0, 1.0
    return max(least, -largest), min(most, largest)


def _set_domain(variable: Any, domain: Any, lower: Any, upper: Any) -> None:
    variable.domain = domain
    variable.bounds = (lower, upper)
