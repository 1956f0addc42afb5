"""A device together with its place in a feeder."""

from dataclasses import dataclass

from ..feeder.arrays import IntArray
from .base import Device


@dataclass(frozen=True)
class Placed:
    device: Device
    pairs: IntArray  # (pairs, 2) nodes; wye pairs end at ground or a neutral, delta pairs at the next phase
    element: str | None = None  # the simulator's own object, such as "storage.ess"; None if the study added it
    shown_bus: str | None = None  # if not that of its nodes

    @property
    def injections(self) -> list[IntArray]:
        """The groups of pairs that each share one power."""
        return list(self.pairs[:, None]) if self.device.phase_power == "free" else [self.pairs]
