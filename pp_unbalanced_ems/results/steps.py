"""What the steps of a closed loop leave among a plan's records."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tally:
    period: int  # the step's first
    periods: int
    planned_cost: float
    cost: float
    seconds: float
