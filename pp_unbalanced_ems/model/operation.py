"""The operator's rules that join several devices or network quantities, on a window's `model.operation`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import pyomo.core as pyo

from ..devices.base import State
from ..devices.window import Window
from ..feeder.network import Feeder
from ..solvers.conflicts import Conflict
from .frequency import Frequency, add_frequency_limits
from .limits import Limits
from .power_quality import add_line_power_factors, add_phase_difference, watched_lines
from .reserve import Reserve, add_reserve

if TYPE_CHECKING:
    from .case import Case


@dataclass(frozen=True)
class Operation:
    limits: Limits = field(default_factory=Limits)
    lines: Sequence[int] = ()  # the branches whose power factor is watched
    reserve: Reserve | None = None
    frequency: Frequency | None = None


def resolve_operation(
    feeder: Feeder, limits: Limits, reserve: Reserve | None, frequency: Frequency | None, network_hz: float
) -> Operation:
    if frequency is not None and frequency.nominal_hz is None:
        frequency = frequency.replace(nominal_hz=network_hz)
    return Operation(limits, watched_lines(feeder, limits), reserve, frequency)


def add_operation(model: Any, case: "Case", window: Window, states: Mapping[str, State]) -> None:
    operation = case.operation
    limits = case.operation.limits
    block = model.operation = pyo.Block()
    if limits.line_pf_min is not None:
        add_line_power_factors(block, limits, operation.lines, model, case, window)
        for name, line in block.line.items():
            _explained(line, partial(_power_factor, name, limits.line_pf_min))
    if limits.max_phase_difference_kw is not None:
        block.substation = pyo.Block()
        add_phase_difference(block.substation, limits, model, case.feeder, window)
        _explained(block.substation, _phase_difference)
    if operation.reserve is not None:
        block.reserve = pyo.Block()
        add_reserve(block.reserve, operation.reserve, model, case, window, states)
        _explained(block.reserve, _reserve)
    if operation.frequency is not None:
        block.frequency = pyo.Block()
        add_frequency_limits(block.frequency, operation.frequency, model, case, window, states)
        _explained(block.frequency, partial(_frequency, operation.frequency))


def _explained(block: pyo.Block, sentence: Callable[[str, float, str], str]) -> None:
    """Have the diagnosis say `sentence(constraint, amount, during)` of any of the block's constraints."""
    for constraint in block.component_objects(pyo.Constraint):
        constraint.explain = partial(_worst, sentence, constraint.local_name)


def _worst(sentence: Callable[[str, float, str], str], key: str, conflicts: Sequence[Conflict], during: str) -> str:
    return sentence(key, max(conflict.amount for conflict in conflicts), during)


def _power_factor(line: str, pf_min: float, key: str, amount: float, during: str) -> str:
    return (
        f"No dispatch keeps the power factor of {line} above line_pf_min = {pf_min:g}{during}; "
        f"at best it carries {amount:.5g} kvar too much."
    )


def _phase_difference(key: str, amount: float, during: str) -> str:
    return (
        f"No dispatch keeps the substation's phase powers within {key} of each other{during}; "
        f"the best misses it by {amount:.5g} kW."
    )


def _reserve(key: str, amount: float, during: str) -> str:
    return f"No dispatch holds the spinning reserve{during}; the best is {amount:.5g} kW short."


def _frequency(frequency: Frequency, key: str, amount: float, during: str) -> str:
    if key not in Frequency.model_fields:
        return f"No dispatch leaves the devices the room that the frequency limits need{during}."
    return (
        f"No dispatch keeps the frequency within {key} = {getattr(frequency, key):g} on a loss of the grid{during}; "
        f"at best the exchange is {amount:.5g} kW too large."
    )
