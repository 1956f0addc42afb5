"""From a window's Pyomo model to the program that the search works on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from ...feeder.arrays import BASE_KVA
from ...feeder.quantities import Power, Quantity
from ...solvers.compiler import Compiled, compile_model
from ..base import Problem
from .plant import control_variables


def compile_window(
    model: pyo.Block,
    problem: Problem,
    quantities: Sequence[Quantity],
    linked: Mapping[tuple[int, int], Any],
    known_sizes: Mapping[int, float],
) -> Compiled:
    """`linked` has a variable for each (quantity, period) in use. `known_sizes` go by the id of a variable."""
    controls = [variable for over_time in control_variables(problem) for variable in over_time]
    sizes = dict.fromkeys(map(id, controls), problem.reach_kw)
    peak_load_kw = float(np.abs(problem.demand).sum(axis=0).max()) * BASE_KVA
    typical_kw = max(peak_load_kw, problem.reach_kw / 20)
    for (number, _), variable in linked.items():
        quantity = quantities[number]
        is_power = isinstance(quantity, Power)
        sizes[id(variable)] = typical_kw if is_power else float(np.abs(quantity.weights).max())
    sizes |= known_sizes
    return compile_model(model, "sequential", len(problem.periods), [*controls, *linked.values()], sizes)
