"""From a window's Pyomo model to the program that the search works on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from ...feeder.arrays import BASE_KVA
from ...feeder.quantities import Power, Quantity
from ...solvers.compiler import Compiled, compile_model
from ...solvers.stamps import StampedVariables
from ..base import Problem
from ..extents import Attempt, scaled_to_network
from .plant import control_variables


def compile_window(
    model: pyo.Block,
    problem: Problem,
    quantities: Sequence[Quantity],
    linked: Mapping[tuple[int, int], Any],
    known_sizes: Mapping[int, float],
    attempt: Attempt | None = None,
) -> Compiled:
    """`linked` has a variable for each (quantity, period) in use. `known_sizes` go by the id of a variable."""
    controls: list[Any] = []
    for over_time in control_variables(problem):
        controls += [over_time] if isinstance(over_time, StampedVariables) else over_time
    sizes = dict.fromkeys(map(id, controls), problem.reach_kw)
    peak_load_kw = float(np.abs(problem.demand).sum(axis=0).max()) * BASE_KVA
    typical_kw = max(peak_load_kw, problem.reach_kw / 20)
    for (number, _), variable in linked.items():
        quantity = quantities[number]
        sizes[id(variable)] = typical_kw if isinstance(quantity, Power) else float(np.abs(quantity.weights).max())
    sizes |= known_sizes
    wanted = [*controls, *linked.values()]
    compiled = compile_model(model, "sequential", len(problem.periods), wanted, sizes, problem.stamped)
    links = [(variable, quantities[number]) for (number, _), variable in linked.items()]
    return scaled_to_network(compiled, problem, control_variables(problem), links, attempt or Attempt())
