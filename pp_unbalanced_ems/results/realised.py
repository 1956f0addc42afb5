"""What happened in a closed loop."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import pandas as pd

from ..errors import InputError
from . import report
from .folder import Content
from .long_table import LongTable
from .result import Result

# The validation knows the network's limits, but not these.
_DEVICE_FAULTS = {
    "former": "carries {:.5g} kVA more than it can as a former",
    "energy": "goes {:.5g} kWh beyond its range of charge",
    "soc_final": "ends {:.5g} kWh short of soc_final",
}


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
        self._tallies = tallies
        self._violations = violations
        self.planned_cost = sum(tally.planned_cost for tally in tallies)
        label = self._case.profiles.label
        for kind, words in _DEVICE_FAULTS.items():
            if own := [violation for violation in violations if violation.kind == kind]:
                worst = max(own, key=lambda violation: violation.excess)
                self.faults.append(f"At {label(worst.period)}, {worst.subject} {words.format(worst.excess)}.")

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

    @cached_property
    def _price_table(self) -> LongTable:
        raise InputError("A closed loop has no nodal prices. Solve the study without actual for those of its plan.")

    def summary(self) -> dict[str, Any]:
        violated = len({violation.period for violation in self._violations})
        return {**super().summary(), "planned_cost": self.planned_cost, "periods_violated": violated}

    def _files(self, prices: bool | None = None) -> dict[str, Content]:
        files = {**super()._files(prices), "steps.csv": self.steps, "violations.csv": self.violations}
        return files | report.page_file(self, files)
