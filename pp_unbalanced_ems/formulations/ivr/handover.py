"""What a model needs for the time that a nonlinear solver has it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyomo.core as pyo

from ...solvers.program import row_sizes
from ..explicit import Start

_SLACK_PU = 0.01  # a typical one


def scaling_factors(start: Start, block: pyo.Block) -> list[tuple[Any, float]]:
    """The devices count in kW and the network in per unit; a solver wants everything near one."""
    compiled = start.compiled
    program = start.compiled.program
    sizes = [
        *zip(compiled.variables, program.scale, strict=True),
        *zip(compiled.constraints, row_sizes(program.rows, program.scale), strict=True),
        *zip(compiled.cones, row_sizes(program.cone_squares, program.scale**2), strict=True),
        *((slack, _SLACK_PU) for part in (block.slack, block.loose) for slack in part.values()),
    ]
    factors = [(part, 1 / float(size)) for part, size in sizes if part is not None and part.ctype is not pyo.Objective]
    return [*factors, (block.merit, 10 / program.cost_scale)]


@contextmanager
def with_suffixes(model: pyo.Block, factors: Sequence[tuple[Any, float]], duals: bool) -> Iterator[Any]:
    """Scaling factors out and duals in. The user's scaling factors are used; the user's `dual` is set aside."""
    users_dual = model.component("dual")
    if users_dual is not None:
        model.del_component(users_dual)
    wanted = {"scaling_factor": pyo.Suffix.EXPORT} | ({"dual": pyo.Suffix.IMPORT} if duals else {})
    added = [name for name in wanted if model.component(name) is None]
    for name in added:
        model.add_component(name, pyo.Suffix(direction=wanted[name]))
    if "scaling_factor" in added:
        model.scaling_factor.update(factors)
    try:
        yield model.dual if duals else {}
    finally:
        for name in added:
            model.del_component(name)
        if users_dual is not None:
            model.add_component("dual", users_dual)


@contextmanager
def as_continuous(variables: Sequence[Any]) -> Iterator[None]:
    before = [(v, v.domain, v._lb, v._ub, v.bounds) for v in variables]
    for variable, _, _, _, (lower, upper) in before:
        variable.domain = pyo.Reals
        variable.setlb(lower and math.ceil(lower - 1e-9))
        variable.setub(upper and math.floor(upper + 1e-9))
    try:
        yield
    finally:
        for variable, domain, lower, upper, _ in before:
            variable.domain = domain
            variable.bounds = (lower, upper)
