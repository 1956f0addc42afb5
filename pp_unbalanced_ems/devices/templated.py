"""Devices whose rules are written over their numbers, so that alike ones can share one compiled block."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import pyomo.core as pyo

from .base import Device, State
from .window import Steps, Window


class Templated(Device):
    """Its block is `add_rules` over `window_numbers`."""

    def window_numbers(self, window: Window, state: State) -> Any:
        """A named tuple of all that its rules need: floats, arrays over the periods, and further such tuples.

        An entry that is None, True or False is structure. Devices are alike if their structure is the same.
        """
        raise NotImplementedError

    @staticmethod
    def add_rules(block: pyo.Block, numbers: Any, steps: Steps) -> None:
        """In a template each number is a Pyomo parameter without a value, so a rule may branch only on structure."""
        raise NotImplementedError

    @property
    def carried_variables(self) -> Sequence[str]:
        """Those whose values in the last period that is carried out are its state."""
        return ()

    @property
    def fits_template(self) -> bool:
        """Whether `add_rules` and `carried_variables` are all there is to its block and its state."""
        curves = (self.cost_curve, self.reactive_cost_curve, self.co2_curve)
        return _keeps_its_rules(type(self)) and all(curve is None for curve in curves)

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        self.add_rules(block, self.window_numbers(window, state), window.steps)

    def state_after(self, block: pyo.Block, window: Window, state: State, periods: int) -> State:
        return {name: float(block.component(name)[periods - 1].value) for name in self.carried_variables}


@cache
def _keeps_its_rules(kind: type) -> bool:
    """False for a subclass that builds or carries something else than the class that wrote the rules."""
    author = next(base for base in kind.__mro__ if "add_rules" in vars(base))
    return all(getattr(kind, method) is getattr(author, method) for method in ("build", "state_after"))
