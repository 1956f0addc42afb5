"""What happened in a closed loop."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import pandas as pd

from .folder import Content
from .result import Result


@dataclass(frozen=True)
class Violation:
    period: int
    kind: str  # such as "voltage"
    subject: str  # the worst of its kind in that period
    excess: float  # beyond the limit
    unit: str


@dataclass(frozen=True)
class Tally:
    """One step."""

    period: int  # its first
    periods: int
    planned_cost: float
    cost: float
    seconds: float


def table_of(kind: type, rows: Sequence[Any]) -> pd.DataFrame:
    return pd.DataFrame([vars(row) for row in rows], columns=[field.name for field in fields(kind)])


class ClosedLoopResult(Result):
    """Its tables and its cost are those realised under the actual profiles."""

    def __init__(self, realised: Result, tallies: Sequence[Tally], violations: Sequence[Violation]) -> None:
        vars(self).update(vars(realised))
        self._tallies, self._violations = tallies, violations
        self.planned_cost = sum(tally.planned_cost for tally in tallies)
        label = self._case.profiles.label
        for kind in ("energy", "former"):  # the validation knows the network's limits, but not a device's
            if own := [violation for violation in violations if violation.kind == kind]:
                worst = max(own, key=lambda violation: violation.excess)
                self.faults.append(
                    f"As a former, {worst.subject} is {worst.excess:.5g} {worst.unit} beyond what it can do at "
                    f"{label(worst.period)}."
                )

    @property
    def status(self) -> str:
        """ "realised"; "violated" if a limit was broken; or "partial"."""
        return super().status if self._plan.stopped else "violated" if self.faults else "realised"

    @cached_property
    def steps(self) -> pd.DataFrame:
        """period, periods, planned_cost, cost, seconds."""
        return table_of(Tally, self._tallies)

    @cached_property
    def violations(self) -> pd.DataFrame:
        """period, kind, subject, excess, unit."""
        return table_of(Violation, self._violations)

    def summary(self) -> dict[str, Any]:
        violated = len({violation.period for violation in self._violations})
        return {**super().summary(), "planned_cost": self.planned_cost, "periods_violated": violated}

    def _files(self, prices: bool | None = None) -> dict[str, Content]:
        return {**super()._files(prices), "steps.csv": self.steps, "violations.csv": self.violations}
