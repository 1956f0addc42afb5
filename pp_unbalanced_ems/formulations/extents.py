"""How large the network's variables can be, whatever bounds the model gives them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..feeder.arrays import BASE_KVA
from ..feeder.quantities import Power, Quantity
from ..solvers.compiler import Compiled
from ..solvers.scaling import Anchors, well_scaled
from .base import Problem

Linked = Sequence[tuple[Any, Quantity]]  # each variable that stands for a quantity

_MOST_VOLTAGE_PU = 3.0


@dataclass
class Attempt:
    """One try at solving a model."""

    bold: bool = False  # the scaling may rest on a guess
    wants_duals: bool = False
    guessed: bool = False  # it did


def extent_of(quantity: Quantity, problem: Problem) -> tuple[float, float]:
    """No power flow takes the quantity beyond these."""
    most_power_pu = 2 * problem.reach_kw / BASE_KVA
    if isinstance(quantity, Power):
        return -abs(quantity.weight) * most_power_pu, abs(quantity.weight) * most_power_pu
    is_voltage = max(quantity.at) < len(problem.flow.feeder.nodes)
    most_pu = _MOST_VOLTAGE_PU * (1.0 if is_voltage else max(most_power_pu, 1.0))
    return 0.0, most_pu * float(sum(map(abs, quantity.weights)))


def size_of(quantity: Quantity, problem: Problem) -> float:
    """What an error in the quantity is held against."""
    if isinstance(quantity, Power):
        return abs(quantity.weight) * max(problem.reach_kw / 2 / BASE_KVA, 0.25)
    return float(max(map(abs, quantity.weights)))


def scaled_to_network(
    compiled: Compiled, problem: Problem, controls: Iterable[Any], linked: Linked, attempt: Attempt
) -> Compiled:
    """`controls` holds the variables over time of each."""
    count = len(compiled.program.cost)
    anchors = Anchors(np.zeros(count, dtype=bool), np.full(count, -np.inf), np.full(count, np.inf))
    for over_time in controls:
        anchors.known[compiled.columns(over_time)] = True
    columns = compiled.columns(variable for variable, _ in linked)
    distinct = {id(quantity): quantity for _, quantity in linked}
    extents = {key: extent_of(quantity, problem) for key, quantity in distinct.items()}
    anchors.known[columns] = True
    anchors.least[columns] = [extents[id(quantity)][0] for _, quantity in linked]
    anchors.most[columns] = [extents[id(quantity)][1] for _, quantity in linked]
    program, guessed = well_scaled(compiled.program, anchors, len(problem.periods), attempt.bold)
    attempt.guessed |= guessed
    return replace(compiled, program=program)
