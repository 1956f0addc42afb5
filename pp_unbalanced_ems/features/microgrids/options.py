"""A microgrid as the user describes it."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from ...devices.window import Window
from ...feeder.arrays import ComplexArray, RealArray
from ...parameters import BusName, Name, Parameters, Series

LIMIT_KEYS = ("max_import_kw", "max_export_kw", "max_phase_kw", "max_phase_kva")


class Microgrid(Parameters):
    """All devices and loads at one `bus`, or all that the `branch` feeds. They have one owner."""

    kind: ClassVar[str] = "microgrid"

    name: Name = Field(description="Unique among the microgrids.")
    bus: BusName | None = Field(default=None, description="The microgrid is this bus. Give this or branch.")
    branch: Name | None = Field(
        default=None, description="The microgrid is all that this line or transformer alone feeds."
    )
    max_import_kw: Series | None = Field(
        default=None, description="The most import of all phases together, in kW. A number or a profile column."
    )
    max_export_kw: Series | None = Field(
        default=None, description="The most export of all phases together, in kW. A number or a profile column."
    )
    max_phase_kw: Series | None = Field(
        default=None,
        description="The most active power on each phase, either way, in kW. A number or a profile column.",
    )
    max_phase_kva: Series | None = Field(
        default=None, description="The most apparent power on each phase, in kVA. A number or a profile column."
    )
    islanded: Literal[True, False] | Name = Field(
        default=False, description="True, or a profile column that is 1 while its branch is open."
    )
    former: Name | None = Field(
        default=None, description="The name of its device that holds the voltage while it is islanded."
    )

    def check(self) -> None:
        if (self.bus is None) == (self.branch is None):
            raise self.refuse("give either its bus, or the branch that it lies behind.")
        if self.islanded and self.branch is None:
            raise self.refuse("to be islanded it needs a branch to open. Give that in place of its bus.")
        if self.islanded and self.former is None:
            raise self.refuse("to be islanded it needs a former: the name of the device that holds its voltage.")

    def limits(self, window: Window) -> dict[str, RealArray]:
        """Those that are given, in each period."""
        return {
            key: window.series(getattr(self, key), f"{self.title}, {key}", "power", least=0.0)
            for key in LIMIT_KEYS
            if getattr(self, key) is not None
        }

    def excess_kva(self, exchange_kva: ComplexArray, window: Window) -> dict[str, RealArray]:
        """How far a (phases, periods) exchange lies beyond each limit."""
        total_kw = exchange_kva.real.sum(axis=0)
        used = (-total_kw, total_kw, np.abs(exchange_kva.real).max(axis=0), np.abs(exchange_kva).max(axis=0))
        return {key: used[LIMIT_KEYS.index(key)] - most for key, most in self.limits(window).items()}
