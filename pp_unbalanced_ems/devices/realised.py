"""What follows from the power that a device really gave."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..feeder.arrays import RealArray


@dataclass(frozen=True)
class Violation:
    period: int  # of the study
    kind: str  # such as "voltage"
    subject: str  # the worst of its kind in that period
    excess: float  # beyond the limit
    unit: str


@dataclass(frozen=True)
class Realised:
    state: Mapping[str, Any]
    series: Mapping[str, RealArray] = field(default_factory=dict)  # those of its variables that are not as planned
    violations: Sequence[Violation] = ()
    totals: RealArray | None = None  # the (2, periods) cost and CO2; None if they change as its running cost does
