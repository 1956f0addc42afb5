"""The answer to a study with scenarios."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from . import report
from .answer import NOT_CONVERGED
from .folder import PARTIAL, Content, place_for_partial, with_summary, write_run
from .result import Result

if TYPE_CHECKING:
    from .report.plots import Plots


_WORST_FIRST = (PARTIAL, "infeasible", NOT_CONVERGED, "failed validation", "feasible", "optimal")


def conditional_value_at_risk(values: Sequence[float], probabilities: Sequence[float], confidence: float) -> float:
    """The mean of the highest values that together have the probability 1 - confidence."""
    order = np.argsort(values)[::-1]
    in_tail = np.diff(np.minimum(np.cumsum(np.take(probabilities, order)), 1 - confidence), prepend=0)
    return float(in_tail @ np.take(values, order) / in_tail.sum())


class ScenarioResult:
    """`scenarios` has a whole `Result` for each. `cost`, `co2_kg` and `losses_kwh` are expected values."""

    def __init__(
        self, scenarios: Mapping[str, Result], probabilities: Sequence[float], risk: str, confidence: float
    ) -> None:
        self.scenarios = dict(scenarios)
        self._probabilities = probabilities
        self._risk = risk
        self._confidence = confidence
        results = list(scenarios.values())
        self.cost = float(np.dot(probabilities, [result.cost for result in results]))
        self.co2_kg = float(np.dot(probabilities, [result.co2_kg for result in results]))
        self.losses_kwh = float(np.dot(probabilities, [result.losses_kwh for result in results]))
        self.cvar = conditional_value_at_risk([result.cost for result in results], probabilities, confidence)
        self.status = min((result.status for result in results), key=_WORST_FIRST.index)
        self.faults = [f'Scenario "{name}": {fault}' for name, result in scenarios.items() for fault in result.faults]
        if self.status == PARTIAL:  # all stopped for the same reason
            self.faults = results[0].faults
        self.formulation = results[0].formulation
        self.seconds = results[-1].seconds

    def __repr__(self) -> str:
        return f"<ScenarioResult: {self.status}, expected cost {self.cost:.6g}, {len(self.scenarios)} scenarios>"

    @cached_property
    def table(self) -> pd.DataFrame:
        """scenario, probability, status, cost, native_cost, co2_kg, losses_kwh, max_violation_pu, and its folder."""
        rows = [
            {
                "scenario": name,
                "probability": probability,
                "status": result.status,
                "cost": result.cost,
                "native_cost": result.validation.native_cost,
                "co2_kg": result.co2_kg,
                "losses_kwh": result.losses_kwh,
                "max_violation_pu": result.validation.max_violation_pu,
                "folder": folder,
            }
            for (name, result), probability, folder in zip(
                self.scenarios.items(), self._probabilities, _folder_names(list(self.scenarios)), strict=True
            )
        ]
        return pd.DataFrame(rows)

    @cached_property
    def commitment(self) -> pd.DataFrame:
        """period, device, on: the same in every scenario."""
        devices = next(iter(self.scenarios.values())).devices
        return devices.loc[devices["on"].notna(), ["period", "device", "on"]].astype({"on": int}).reset_index(drop=True)

    @property
    def plot(self) -> "Plots":
        """The figures that compare the scenarios, by Plotly: `plot.costs()` and the others that `plot.names` lists."""
        return report.scenario_plots(self)

    def summary(self) -> dict[str, Any]:
        """The figures of `summary.json`."""
        validations = [result.validation for result in self.scenarios.values()]
        return {
            "status": self.status,
            "formulation": self.formulation,
            "simulator": validations[0].simulator,
            "scenarios": len(self.scenarios),
            "risk": self._risk,
            "cost": self.cost,
            "native_cost": float(np.dot(self._probabilities, [validation.native_cost for validation in validations])),
            "cvar": self.cvar,
            "confidence": self._confidence,
            "co2_kg": self.co2_kg,
            "losses_kwh": self.losses_kwh,
            "max_voltage_error_pu": max(validation.max_voltage_error_pu for validation in validations),
            "max_violation_pu": max(validation.max_violation_pu for validation in validations),
            "faults": self.faults,
            "seconds": self.seconds,
        }

    if not TYPE_CHECKING:  # or a checker would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or not (hasattr(Result, name) or name == "validation"):
                raise AttributeError(f"'ScenarioResult' object has no attribute {name!r}")
            first = next(iter(self.scenarios))
            raise AttributeError(f'Each scenario has its own {name}, as in result.scenarios["{first}"].{name}.')

    def save(self, folder: str | os.PathLike[str], *, prices: bool | None = None) -> Path:
        """Write a run folder for each scenario inside this one, all of them or none."""
        target = place_for_partial(Path(folder)) if self.status == PARTIAL else Path(folder)
        write_run(target, self.summary(), self._files(prices))
        return target

    def _files(self, prices: bool | None = None) -> dict[str, Content]:
        files: dict[str, Content] = {"scenarios.csv": self.table}
        if len(self.commitment):
            files["shared_commitment.csv"] = self.commitment
        for folder, (scenario, result) in zip(self.table["folder"], self.scenarios.items(), strict=True):
            inner = result._files(prices)
            inner |= report.scenario_page_file(result, inner, scenario)
            files |= {f"{folder}/{name}": text for name, text in with_summary(result.summary(), inner).items()}
        return files | report.page_file(self, files) | report.library_file()


def _folder_names(names: Sequence[str]) -> list[str]:
    """Safe on any file system, and distinct."""
    safe = [re.sub(r"[^A-Za-z0-9_-]", "_", name)[:60] for name in names]
    distinct = len({name.lower() for name in safe}) == len(safe)
    return [f"scenario-{name}" if distinct else f"scenario-{k}-{name}" for k, name in enumerate(safe)]
