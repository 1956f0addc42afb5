"""Devices whose rules are written over their numbers, so that alike ones can share one compiled block."""

from collections.abc import Sequence
from typing import Any

import pyomo.core as pyo

from .base import Device, State, describes_rules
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
        return describes_rules(type(self), "add_rules") and not self.curves_by_key

    def build(self, block: pyo.Block, window: Window, state: State) -> None:
        self.add_rules(block, self.window_numbers(window, state), window.steps)

    def state_after(self, block: pyo.Block, window: Window, state: State, periods: int) -> State:
        return {name: float(block.component(name)[periods - 1].value) for name in self.carried_variables}


def stampable(device: Device) -> Templated | None:
    """The device, if it can share a template."""
    return device if isinstance(device, Templated) and device.fits_template else None
