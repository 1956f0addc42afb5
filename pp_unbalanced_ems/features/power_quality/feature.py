"""The limits on power quality as a study meets them. Their keys are among those of `limits`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import Field

from ...devices.power_factor import excess_kvar
from ...feeder.arrays import IntArray
from ...feeder.network import Feeder
from ...formulations.base import Physics, Problem
from ...model.checks import Check, Observed
from ...model.feature import Draft, Feature, Keys, Output
from ...model.limits import Limits, first_terminal
from ...model.quantities import substation_phases
from ...parameters import shown
from ...results.tables import long_table
from ...simulators.base import Simulator
from .charts import power_factor_chart, substation_chart
from .rules import add_line_power_factors, add_phase_difference, phase_difference_kw, watched_lines


class PowerQualityKeys(Keys):
    limits: Limits = Field(default=Limits(), description="Limits on the network.")


@dataclass(frozen=True)
class PowerQualityFeature(Feature):
    keys = PowerQualityKeys

    limits: Limits
    lines: Sequence[int]  # the branches whose power factor is limited or reported

    @classmethod
    def read(cls, keys: PowerQualityKeys, simulator: Simulator) -> Self | None:
        lines = watched_lines(simulator.feeder, keys.limits)
        return cls(keys.limits, lines) if lines or keys.limits.max_phase_difference_kw is not None else None

    def constrain(self, draft: Draft, problem: Problem, physics: Physics) -> None:
        if self.limits.line_pf_min is not None:
            add_line_power_factors(draft, self.limits, self.lines, problem.served)
        if self.limits.max_phase_difference_kw is not None:
            add_phase_difference(draft, self.limits)

    def meters(self, feeder: Feeder) -> dict[str, list[IntArray]]:
        lines = [first_terminal(feeder, branch) for branch in self.lines]
        return {"lines": lines, "substation": list(substation_phases(feeder).values())}

    def checks(self, observed: Observed) -> Iterator[Check]:
        if self.limits.line_pf_min is not None and self.lines:
            yield self._power_factor_check(observed, self.limits.line_pf_min)
        if self.limits.max_phase_difference_kw is not None:
            yield self._phase_check(observed, self.limits.max_phase_difference_kw)

    def output(self, observed: Observed) -> Output:
        charts: dict[str, Callable[[Any], Any]] = {"power_factor": partial(power_factor_chart, self.limits.line_pf_min)}
        if self.limits.max_phase_difference_kw is not None:
            charts["substation"] = substation_chart
        return Output({"power_factors": partial(self._table, observed)}, charts)

    def _names(self, observed: Observed) -> list[str]:
        return [observed.system.feeder.branches[k].name for k in self.lines]

    def _power_factor_check(self, observed: Observed, pf_min: float) -> Check:
        kva = observed.powers.metered_kva["lines"]
        names = self._names(observed)
        slack_kw = observed.system.slack_kw

        def fault(k: int, t: int) -> str:
            factor = abs(kva[k, t].real) / abs(kva[k, t])
            return (
                f"In {observed.simulator}, the power factor of {names[k]} is {factor:.4f} "
                f"at {observed.label(t)}, against a limit of {pf_min:g}."
            )

        excess = excess_kvar(kva, pf_min) - self.limits.pf_free_kvar
        near = np.where(np.abs(kva) > 10 * slack_kw, 2 * slack_kw, -np.inf)  # without flow there is no power factor
        return Check("power_factor", names, excess, "kvar", slack_kw, fault, f"Line power factor ≥ {pf_min:g}", near)

    def _phase_check(self, observed: Observed, given: float | str) -> Check:
        apart_kw = np.ptp(observed.powers.metered_kva["substation"].real, axis=0)
        most_kw = phase_difference_kw(self.limits, observed.window)

        def fault(_: int, t: int) -> str:
            return (
                f"In {observed.simulator}, the substation's phase powers are {apart_kw[t]:.5g} kW apart at "
                f"{observed.label(t)}, against a limit of {most_kw[t]:g} kW."
            )

        title = f"Phase difference ≤ {shown(given, 'kW')}"
        excess_kw = (apart_kw - most_kw)[None]
        slack_kw = observed.system.slack_kw
        return Check("phase_difference", ["substation"], excess_kw, "kW", slack_kw, fault, title, observed.near_kw)

    def _table(self, observed: Observed) -> pd.DataFrame:
        kva = observed.powers.metered_kva["lines"]
        factors = np.abs(kva.real) / np.where(np.abs(kva) > observed.system.slack_kw, np.abs(kva), np.nan)
        values = {"p_kw": kva.real, "q_kvar": kva.imag, "power_factor": factors}
        return long_table({"branch": self._names(observed)}, values)
