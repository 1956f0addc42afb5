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

    def __post_init__(self) -> None:
        if self.tied and len(self.pairs) != 3:
            raise self.device.refuse("a machine or a balanced current needs three phases.")

    @property
    def tied(self) -> bool:
        """Whether a law decides how its phases share its power."""
        return self.device.sequence_admittances_kva is not None

    @property
    def injections(self) -> list[IntArray]:
        """The groups of pairs that each share one power."""
        return list(self.pairs[:, None]) if self.device.phase_power == "free" or self.tied else [self.pairs]
