"""A device together with its place in a feeder."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..feeder.arrays import BoolArray, ComplexArray, IntArray
from .base import Device
from .window import Window


@dataclass(frozen=True)
class VoltageSource:
    """A source in the feeder that stands in for a device at times, and gives whatever the network draws."""

    periods: BoolArray  # of the study
    conductors: Sequence[IntArray]  # for each of the device's pairs


@dataclass(frozen=True)
class Placed:
    device: Device
    pairs: IntArray  # (pairs, 2) nodes; wye pairs end at ground or a neutral, delta pairs at the next phase
    element: str | None = None  # the simulator's own object, such as "storage.ess"; None if the study added it
    shown_bus: str | None = None  # if not that of its nodes
    source: VoltageSource | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.tied and len(self.pairs) != 3:
            raise self.device.refuse("a machine or a balanced current needs three phases.")

    @property
    def name(self) -> str:
        return self.device.name

    @property
    def tied(self) -> bool:
        """Whether a law decides how its phases share its power."""
        return self.device.sequence_admittances_kva is not None

    @property
    def injections(self) -> list[IntArray]:
        """The groups of pairs that each share one power."""
        return list(self.pairs[:, None]) if self.device.phase_power == "free" or self.tied else [self.pairs]

    def is_source(self, window: Window) -> BoolArray:
        """The periods in which its `source` stands in for it."""
        return np.zeros(window.length, dtype=bool) if self.source is None else self.source.periods[window.span]

    def source_kva(self, into_kva: ComplexArray) -> ComplexArray:
        """The (pairs, periods) power of its `source`, from that into each of the feeder's (conductors, periods)."""
        if self.source is None:
            return np.zeros((len(self.pairs), into_kva.shape[1]), dtype=complex)
        return np.array([-into_kva[conductors].sum(axis=0) for conductors in self.source.conductors])
