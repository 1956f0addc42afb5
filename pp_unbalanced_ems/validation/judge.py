"""The one judge of limits, for a model's figures, a validation and a closed loop alike."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..devices.grid import Grid
from ..devices.realised import Violation
from ..feeder.arrays import IntArray, RealArray
from ..feeder.limits import Limit
from ..model.case import Case
from ..model.checks import Check, Observed
from ..model.system import System

MODEL_SLACK = 5e-6  # pu of voltage, or share of a rating: a model's excess below this is the solver's tolerance
_SIMULATOR_SLACK = 1e-5
_CURRENT_SLACK = 1e-4
POWER_MATCH = 1e-4  # of a power's largest size, besides one watt


@dataclass(frozen=True)
class Breach:
    """The worst of some alike limits in one period."""

    violation: Violation
    limits: str  # tells them from others of the same kind
    fault: str


def breaches(checks: Iterable[Check], first_period: int) -> Iterator[Breach]:
    """A figure that is not a number breaks its limit."""
    for check in checks:
        excess = np.where(np.isnan(check.excess), np.inf, check.excess)
        for t in np.flatnonzero(excess.max(axis=0) > check.slack).tolist():
            k = int(excess[:, t].argmax())
            violation = Violation(first_period + t, check.kind, check.subjects[k], float(excess[k, t]), check.unit)
            yield Breach(violation, check.title or check.subjects[0], check.fault(k, t))


def faults(found: Iterable[Breach]) -> list[str]:
    """A sentence for the worst period of each."""
    worst: dict[tuple[str, str], Breach] = {}
    for breach in found:
        key = breach.violation.kind, breach.limits
        if key not in worst or breach.violation.excess > worst[key].violation.excess:
            worst[key] = breach
    return [breach.fault for breach in worst.values()]


def alike_limits(limits: Sequence[Limit]) -> list[IntArray]:
    """The numbers of those of each family and sign."""
    rows: dict[tuple[str, int], list[int]] = defaultdict(list)
    for k, limit in enumerate(limits):
        rows[limit.family, limit.sign].append(k)
    return [np.array(alike) for alike in rows.values()]


def network_checks(system: System, excess: RealArray, simulator: str, first_period: int) -> Iterator[Check]:
    """From the (limits, periods) excess in a simulator."""
    if excess.max(initial=0) <= _SIMULATOR_SLACK:
        return
    for rows in alike_limits(system.limits):
        limits = [system.limits[k] for k in rows.tolist()]
        family = limits[0].family
        size = 100 if limits[0].unit == "%" else 1

        def fault(k: int, t: int, limits: list[Limit] = limits, rows: IntArray = rows) -> str:
            limit = limits[k]
            reading = limit.shown(bound_of(limit) + limit.sign * excess[rows[k], t])
            at = system.profiles.label(first_period + t)
            bound = limit.shown(bound_of(limit))
            return f"In {simulator}, {limit.subject} is {reading} at {at}, against a limit of {bound}."

        slack = _CURRENT_SLACK if family in ("loading", "neutral_current") else _SIMULATOR_SLACK
        subjects = [limit.subject for limit in limits]
        yield Check(family, subjects, size * excess[rows], limits[0].unit, size * slack, fault, f"{limits[0].sign}")


def other_checks(case: Case, observed: Observed) -> Iterator[Check]:
    """Of the grids and the features."""
    for grid in case.grids:
        yield _grid_check(grid, observed)
    for feature in case.features:
        yield from feature.checks(observed)


def bound_of(limit: Limit) -> float:
    return float(np.max(limit.bound))


def overloaded(loading_percent: float) -> bool:
    return loading_percent > 100 * (1 + _CURRENT_SLACK)


def voltage_violation_pu(limits: Sequence[Limit], excess: RealArray) -> float:
    """The largest in a (limits, periods) excess."""
    on_voltage = np.array([limit.family == "voltage" for limit in limits], dtype=bool)
    return float(excess[on_voltage].max(initial=0))


def _grid_check(grid: Grid, observed: Observed) -> Check:
    power_kva = observed.plan.assets[grid.name].power_kva[0]
    excess_kva = grid.excess_kva(power_kva, observed.window)

    def fault(_: int, t: int) -> str:
        return (
            f"In {observed.simulator}, {grid.title} is {excess_kva[t]:.4g} kVA beyond its limit at {observed.label(t)}."
        )

    slack_kva = max(1e-3 + POWER_MATCH * float(np.abs(power_kva).max()), observed.system.slack_kw)
    return Check("exchange", [grid.title], excess_kva[None], "kVA", slack_kva, fault)
