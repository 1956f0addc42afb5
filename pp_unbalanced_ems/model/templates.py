"""The compiled block of each kind of device, kept from window to window, and the numbers that fill it."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from ..devices.base import Box
from ..devices.window import Steps
from ..feeder.arrays import RealArray
from ..solvers.template import Template
from .assets import add_box, add_power_variables, add_totals

_KEPT_TEMPLATES = 128  # a rolling study needs one for each kind and length of window


class Numbers(NamedTuple):
    """All that the block of a device holds in one window."""

    of_rules: Any
    box: Box


@dataclass(frozen=True)
class Kind:
    """What alike devices share."""

    add_rules: Callable[[pyo.Block, Any, Steps], None]
    structure: Hashable
    steps: Steps
    free_phases: int  # 0 if its phases share its power equally


def structure_of(numbers: Any) -> Hashable:
    """None and booleans stay, a number becomes `float`, an array `np.ndarray`, and a tuple (its class, *entries)."""
    if numbers is None or isinstance(numbers, bool | np.bool_):
        return numbers
    if isinstance(numbers, tuple):
        return type(numbers), *map(structure_of, numbers)
    return float if isinstance(numbers, float | int | np.number) else np.ndarray


def parameters_of(kind: Kind, devices: Sequence[Numbers]) -> RealArray:
    """The (parameters, devices) values for the kind's template."""
    return np.vstack(list(_stacked(kind.structure, devices)))


@lru_cache(maxsize=_KEPT_TEMPLATES)
def template_of(kind: Kind) -> Template:
    block = pyo.ConcreteModel()
    block.number = pyo.Param(range(_count(kind.structure, kind.steps)), mutable=True, within=pyo.Reals)
    block.start = pyo.Suffix()
    parameters = [block.number[k] for k in block.number.index_set()]
    numbers = _symbolic(kind.structure, iter(parameters), kind.steps)
    add_power_variables(block, kind.steps.periods, kind.free_phases or 1, bool(kind.free_phases))
    add_totals(block, kind.steps.periods)
    kind.add_rules(block, numbers.of_rules, kind.steps)
    add_box(block, numbers.box)
    return Template(block, parameters)


def _count(structure: Any, steps: Steps) -> int:
    if isinstance(structure, tuple):
        return sum(_count(entry, steps) for entry in structure[1:])
    return steps.length if structure is np.ndarray else int(structure is float)


def _symbolic(structure: Any, parameters: Iterator[Any], steps: Steps) -> Any:
    """Numbers of this structure, with a parameter in the place of each."""
    if isinstance(structure, tuple):
        named_tuple, *entries = structure
        return named_tuple(*[_symbolic(entry, parameters, steps) for entry in entries])
    if structure is np.ndarray:
        return np.fromiter(islice(parameters, steps.length), dtype=object)
    return next(parameters) if structure is float else structure


def _stacked(structure: Any, by_device: Sequence[Any]) -> Iterator[RealArray]:
    """In the order in which `_symbolic` hands out the parameters."""
    if isinstance(structure, tuple):
        for entry, values in zip(structure[1:], zip(*by_device, strict=True), strict=True):
            yield from _stacked(entry, values)
    elif structure is float or structure is np.ndarray:
        yield np.array(by_device, dtype=float).T
