"""Which solver to use, and how hard it should try."""

import time
from dataclasses import dataclass

from pydantic import Field

from ..parameters import Name, NonNegative, Parameters, Positive


class Solver(Parameters):
    name: Name | None = None  # any Pyomo solver; by default each formulation picks its own
    time_limit_s: Positive | None = None  # for each window
    mip_gap: NonNegative | None = None  # relative
    options: dict[str, bool | int | float | str] = Field(default_factory=dict)  # the named solver's own

    def check(self) -> None:
        if self.options and self.name is None:
            raise self.refuse("options go to a named solver, so give its name too.")

    @property
    def title(self) -> str:
        return "solver"


@dataclass(frozen=True)
class Budget:
    """What is left of a `Solver`'s limits."""

    mip_gap: float
    deadline: float = float("inf")
    insists: bool = False  # the user has set a gap or a time, so the search goes on until it reaches either

    @classmethod
    def of(cls, solver: Solver, default_gap: float = 2e-5) -> "Budget":
        gap = default_gap if solver.mip_gap is None else solver.mip_gap
        insists = solver.mip_gap is not None or solver.time_limit_s is not None
        return cls(gap, time.monotonic() + (solver.time_limit_s or float("inf")), insists)

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)
