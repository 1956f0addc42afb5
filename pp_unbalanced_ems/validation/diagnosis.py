"""Puts into words why a window has no feasible dispatch."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..devices.window import Window
from ..errors import InfeasibleError, NoScheduleError, SolveError, some_of
from ..feeder.arrays import RealArray
from ..feeder.powerflow import DivergedError
from ..feeder.settling import ControlState
from ..formulations.base import ConflictError
from ..model.case import Case
from ..model.explaining import explanation
from ..model.system import System
from ..model.uncontrolled import uncontrolled_flows
from ..model.window_model import WindowModel
from ..solvers.conflicts import Conflict
from ..solvers.options import Budget
from .judge import MODEL_SLACK, alike_limits, bound_of

_MOST_SENTENCES = 3
_PROVEN = "No dispatch "
_UNPROVEN = "No dispatch found so far "
_MAY_EXIST = "so a schedule that keeps the limits may still exist."
_FORCED = "another requirement forces it."


def when(window: Window, periods: Sequence[int]) -> str:
    """Such as "from 18:00 to 21:00"."""
    ordered = np.unique(periods) + window.start
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    label = window.profiles.label
    return some_of((f"from {label(int(run[0]))} to {label(int(run[-1]) + 1)}" for run in runs), most=3)


def solve_for_faults(built: WindowModel) -> list[str]:
    """Solves a window, and says what even its best dispatch breaks. Without any dispatch it raises."""
    case = built.case
    window = built.window
    start = built.state.controls
    try:
        solution = built.solve()
    except ConflictError as error:
        reasons = broken_constraints(case, window, start, error.conflicts)
        raise InfeasibleError(" ".join(reasons) or "The devices' constraints contradict each other.") from None
    except DivergedError as error:
        raise SolveError(
            f"The power flow diverges at {case.profiles.label(window.start + error.period)}: the network cannot "
            "carry that period's load or generation. Check the size and the unit of the profiles."
        ) from None
    faults = broken_constraints(case, window, start, solution.conflicts)
    faults += _broken_limits(case, window, start, solution.excess)
    if not faults:
        return []
    faults += _competing_demands(built.model, faults)
    if case.network.acting_controls:
        faults.append('This is the best found while the local controls act; regulators = "optimize" may do better.')
    if solution.converged:
        return faults
    cause = (
        "stopped before it converged" if Budget.of(case.method.solver).seconds_left else "ran out of its time_limit_s"
    )
    return [f"The search {cause}, {_MAY_EXIST}", *(fault.replace(_PROVEN, _UNPROVEN) for fault in faults)]


def refuse_faults(case: Case, faults: Sequence[str]) -> None:
    """Raises unless the study allows them. Only a search that converged has shown that a window is infeasible."""
    if faults and not case.method.allow_violations:
        raise (NoScheduleError if all_unproven(faults) else InfeasibleError)(" ".join(faults))


def all_unproven(faults: Sequence[str]) -> bool:
    """Whether all these faults come of searches that stopped early."""
    is_proven = [fault.startswith(_PROVEN) and not fault.startswith(_UNPROVEN) for fault in faults]
    return any(fault.endswith(_MAY_EXIST) for fault in faults) and not any(is_proven)


def _broken_limits(system: System, window: Window, start: ControlState, excess: RealArray) -> list[str]:
    """A sentence for the worst limit of each kind: where, when, by how much at best, and what it is without control."""
    if excess.max(initial=0) <= MODEL_SLACK:
        return []
    limits = system.limit_set
    try:
        points, _ = uncontrolled_flows(system, window, start)
        idle = limits.quantities.of(system.flow.states(points.voltages, points.settings))
    except SolveError:
        idle = np.full((limits.quantities.count, window.length), np.nan)
    sentences = []
    for rows in sorted(alike_limits(system.limits), key=lambda rows: -excess[rows].max()):
        broken = excess[rows] > MODEL_SLACK
        if not broken.any():
            break
        row, t = divmod(int(excess[rows].argmax()), window.length)
        limit = system.limits[rows[row]]
        bound = bound_of(limit)
        before = float(limits.reading(rows[row], idle)[t])
        if np.isnan(before):
            without = "Without any control the power flow has no solution."
        elif limit.sign * (before - bound) > 0:
            without = f"It is already broken without any control, at {limit.shown(before)}."
        else:
            without = f"Without any control it holds, at {limit.shown(before)}: {_FORCED}"
        others = int(broken.any(axis=1).sum()) - 1
        more = f", and {others} more such limit{'s are' if others > 1 else ' is'} broken" if others else ""
        sentences.append(
            f"No dispatch keeps {limit.subject} {'below' if limit.sign > 0 else 'above'} {limit.shown(bound)} "
            f"{when(window, np.flatnonzero(broken[row]).tolist())}; the best is "
            f"{limit.shown(bound + limit.sign * excess[rows[row], t])}{more}. {without}"
        )
    return sentences


def broken_constraints(system: System, window: Window, start: ControlState, conflicts: Sequence[Conflict]) -> list[str]:
    """A sentence for each of the model's constraints that cannot hold, worst first."""
    groups: dict[int, list[Conflict]] = {}
    for conflict in conflicts:
        groups.setdefault(id(conflict.component.parent_component()), []).append(conflict)
    worst = list(groups.values())[:_MOST_SENTENCES]
    return list(dict.fromkeys(_sentence(system, window, start, group) for group in worst))


def _competing_demands(model: pyo.Block, faults: Sequence[str]) -> list[str]:
    """Where a limit breaks only under control: the devices' single demands and the user's constraints that bind."""
    if not any(fault.endswith(_FORCED) for fault in faults):
        return []
    demands = {f'the constraint "{rule.name}"': rule for rule in _rules_of(model)}
    for name, block in model.device.items():
        for rule in _rules_of(block):
            if not rule.is_indexed() and rule.local_name != "aim":
                demands[f'{rule.local_name} of "{name}"'] = rule
    binding = [
        name
        for name, rule in demands.items()
        if any(row.slack() <= 1e-5 * max(abs(pyo.value(row.body)), 1) for row in rule.values())
    ]
    return [f"It competes with {some_of(binding)}."] if binding else []


def _rules_of(block: pyo.Block) -> Iterator[Any]:
    return block.component_objects(pyo.Constraint, active=True, descend_into=False)


def _sentence(system: System, window: Window, start: ControlState, group: Sequence[Conflict]) -> str:
    component = group[0].component.parent_component()
    amount = max(conflict.amount for conflict in group)
    block = component.parent_block()
    key = component.local_name
    while block is not None and block.parent_component().local_name != "device":
        block = block.parent_block()
    asset = None if block is None else {asset.name: asset for asset in system.assets}.get(block.index())
    periods = [t for conflict in group if (t := _period(conflict.component, window)) is not None]
    during = f" {when(window, periods)}" if periods and not isinstance(component, pyo.ConstraintList) else ""
    sentence = explanation(component, amount, during)
    if sentence is not None:
        return sentence
    if asset is None:
        return f'No dispatch meets the constraint "{component.name}"{during}; the best misses it by {amount:.5g}.'
    if component.ctype is pyo.Var:
        return f"{asset.title}: the limits on {key} contradict each other{during}, by {amount:.5g}."
    sentence = asset.explain(key, amount, window, during)
    if asset in system.grids and periods:
        sentence += _grid_without_control(system, window, start, asset, periods)
    return sentence


def _grid_without_control(system: System, window: Window, start: ControlState, grid: Any, periods: list[int]) -> str:
    try:
        points, _ = uncontrolled_flows(system, window, start)
    except SolveError:
        return ""
    excess = grid.excess_kva(system.exchange_kva(grid, system.flow.states(points.voltages, points.settings)), window)
    if excess[periods].max() > 0:
        return f" It is already broken without any control, by {excess[periods].max():.5g}."
    return f" Without any control it holds: {_FORCED}" if excess[periods].max() == 0 else ""


def _period(data: Any, window: Window) -> int | None:
    index = data.index()
    last = index[-1] if isinstance(index, tuple) else index
    return last if isinstance(last, int) and last in window.periods else None
