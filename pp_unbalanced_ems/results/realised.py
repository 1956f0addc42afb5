"""What happened in a closed loop."""

from collections import defaultdict
from functools import cached_property
from typing import Any

import pandas as pd

from ..devices.realised import Violation
from ..errors import InputError
from .folder import PARTIAL, Content
from .long_table import LongTable
from .result import Result
from .steps import Tally
from .tables import table_of

_DEVICE_FAULTS = {
    "former": "carries {excess:.5g} kVA more than it can as a former",
    "energy": "goes {excess:.5g} kWh beyond its range of charge",
    "soc_final": "ends {excess:.5g} {unit} short of soc_final",
}
_ANY_FAULT = "misses its own {kind} by {excess:.5g} {unit}"


class ClosedLoopResult(Result):
    """Its tables and its cost are those realised under the actual profiles."""

    @property
    def status(self) -> str:
        """ "realised"; "violated" if a limit was broken; or "partial"."""
        if self._plan.stopped:
            return PARTIAL
        return "violated" if self.faults else "realised"

    @property
    def planned_cost(self) -> float:
        """What the periods that were carried out were expected to cost."""
        return sum(tally.planned_cost for tally in self._plan.records_of(Tally))

    @cached_property
    def steps(self) -> pd.DataFrame:
        """period, periods, planned_cost, cost, seconds."""
        return table_of(Tally, self._plan.records_of(Tally))

    @cached_property
    def violations(self) -> pd.DataFrame:
        """period, kind, subject, excess, unit."""
        return table_of(Violation, self._plan.records_of(Violation))

    def summary(self) -> dict[str, Any]:
        violated = len({violation.period for violation in self._plan.records_of(Violation)})
        return {**super().summary(), "planned_cost": self.planned_cost, "periods_violated": violated}

    def _found_faults(self) -> list[str]:
        """The validation knows the network's limits, but not what the devices have run into."""
        titles = {placed.device.title for placed in self._case.placed}
        by_kind = defaultdict(list)
        for violation in self._plan.records_of(Violation):
            if violation.subject in titles:
                by_kind[violation.kind].append(violation)
        faults = super()._found_faults()
        for kind, violations in by_kind.items():
            worst = max(violations, key=lambda violation: violation.excess)
            words = " ".join(_DEVICE_FAULTS.get(kind, _ANY_FAULT).format(**vars(worst)).split())
            faults.append(f"At {self._case.profiles.label(worst.period)}, {worst.subject} {words}.")
        return faults

    @cached_property
    def _price_table(self) -> LongTable:
        raise InputError("A closed loop has no nodal prices. Solve the study without actual for those of its plan.")

    def _tables(self, prices: bool | None) -> dict[str, Content]:
        return {**super()._tables(prices), "steps.csv": self.steps, "violations.csv": self.violations}
