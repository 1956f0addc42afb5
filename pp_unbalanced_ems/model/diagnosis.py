"""Puts into words why a window has no feasible dispatch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..devices.window import Window
from ..errors import InfeasibleError, NoScheduleError, SolveError, some_of
from ..feeder.arrays import RealArray
from ..feeder.limits import LimitSet
from ..feeder.powerflow import OperatingPoints
from ..feeder.settling import ControlState
from ..formulations.base import Solution
from ..solvers.conflicts import Conflict
from ..solvers.options import Budget
from .case import Case
from .forming import FORMING_CONSTRAINTS
from .uncontrolled import uncontrolled_flows

BROKEN_PU = 5e-6  # an excess below this is the solver's tolerance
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


def faults_of(
    model: pyo.Block, case: Case, window: Window, start: ControlState, solution: Solution, allow_violations: bool
) -> list[str]:
    """What the solution breaks. Unless that is allowed, any fault raises.

    Only a search that converged on a least violation has shown that the window is infeasible.
    """
    faults = [
        *broken_constraints(case, window, start, solution.conflicts),
        *broken_limits(case, window, start, solution),
    ]
    if not faults:
        return []
    faults += competing_demands(model, faults)
    if case.acting_controls:
        faults.append('This is the best found while the local controls act; regulators = "optimize" may do better.')
    if not solution.converged:
        cause = "stopped before it converged" if Budget.of(case.solver).seconds_left else "ran out of its time_limit_s"
        found = (fault.replace(_PROVEN, _UNPROVEN) for fault in faults)
        faults = [f"The search {cause}, {_MAY_EXIST}", *found]
    if not allow_violations:
        raise (InfeasibleError if solution.converged else NoScheduleError)(" ".join(faults))
    return faults


def all_unproven(faults: Sequence[str]) -> bool:
    """Whether all these faults come of searches that stopped early."""
    is_proven = [fault.startswith(_PROVEN) and not fault.startswith(_UNPROVEN) for fault in faults]
    return any(fault.endswith(_MAY_EXIST) for fault in faults) and not any(is_proven)


def broken_limits(case: Case, window: Window, start: ControlState, solution: Solution) -> list[str]:
    """A sentence for the worst limit of each kind: where, when, by how much at best, and what it is without control."""
    excess = solution.excess
    if excess.max(initial=0) <= BROKEN_PU:
        return []
    limits = LimitSet(case.feeder, case.limits)
    sentences = []
    try:
        idle = _values(case, limits, uncontrolled_flows(case, window, start)[0])
    except SolveError:
        idle = np.full((limits.quantities.count, window.length), np.nan)
    kinds = np.array([f"{limit.family}{limit.sign}" for limit in case.limits])
    for kind in dict.fromkeys(kinds[np.argsort(-excess.max(axis=1))]):
        own = np.where((kinds == kind)[:, None], excess, -np.inf)
        k, t = (int(index) for index in np.unravel_index(own.argmax(), own.shape))
        if own[k, t] <= BROKEN_PU:
            break
        limit = case.limits[k]
        others = int((own.max(axis=1) > BROKEN_PU).sum()) - 1
        bound = float(np.max(limit.bound))
        before = float(limits.reading(k, idle)[t])
        if np.isnan(before):
            without = "Without any control the power flow has no solution."
        elif limit.sign * (before - bound) > 0:
            without = f"It is already broken without any control, at {limit.shown(before)}."
        else:
            without = f"Without any control it holds, at {limit.shown(before)}: {_FORCED}"
        sentences.append(
            f"No dispatch keeps {limit.subject} {'below' if limit.sign > 0 else 'above'} {limit.shown(bound)} "
            f"{when(window, np.flatnonzero(own[k] > BROKEN_PU).tolist())}; the best is "
            f"{limit.shown(bound + limit.sign * own[k, t])}"
            + (f", and {others} more such limit{'s are' if others > 1 else ' is'} broken" if others else "")
            + f". {without}"
        )
    return sentences


def broken_constraints(case: Case, window: Window, start: ControlState, conflicts: Sequence[Conflict]) -> list[str]:
    """A sentence for each of the model's constraints that cannot hold, worst first."""
    groups: dict[int, list[Conflict]] = {}
    for conflict in conflicts:
        groups.setdefault(id(conflict.component.parent_component()), []).append(conflict)
    return list(dict.fromkeys(_sentence(case, window, start, own) for own in list(groups.values())[:_MOST_SENTENCES]))


def competing_demands(model: pyo.Block, faults: Sequence[str]) -> list[str]:
    """Where a limit breaks only under control: the devices' single demands and the user's constraints that bind."""
    if not any(fault.endswith(_FORCED) for fault in faults):
        return []
    demands = {
        f'the constraint "{own.name}"': own for own in model.component_objects(pyo.Constraint, True, False, False)
    }
    for name, block in model.device.items():
        for own in block.component_objects(pyo.Constraint, active=True, descend_into=False):
            if not own.is_indexed() and own.local_name != "aim":
                demands[f'{own.local_name} of "{name}"'] = own
    binding = [
        name
        for name, own in demands.items()
        if any(row.slack() <= 1e-5 * max(abs(pyo.value(row.body)), 1) for row in own.values())
    ]
    return [f"It competes with {some_of(binding)}."] if binding else []


def _sentence(case: Case, window: Window, start: ControlState, group: Sequence[Conflict]) -> str:
    component = group[0].component.parent_component()
    amount = max(conflict.amount for conflict in group)
    block = component.parent_block()
    key = component.local_name
    while block is not None and block.parent_component().local_name != "device":
        block = block.parent_block()
    asset = None if block is None else next((own for own in case.assets if own.name == block.index()), None)
    periods = [t for conflict in group if (t := _period(conflict.component, window)) is not None]
    during = f" {when(window, periods)}" if periods and not isinstance(component, pyo.ConstraintList) else ""
    if (explain := getattr(component, "explain", None)) is not None:  # a rule that is not one asset's
        return str(explain(group, during))
    if asset is None:
        return f'No dispatch meets the constraint "{component.name}"{during}; the best misses it by {amount:.5g}.'
    if component.ctype is pyo.Var:
        return f"{asset.title}: the limits on {key} contradict each other{during}, by {amount:.5g}."
    if key in FORMING_CONSTRAINTS:
        return (
            f"{asset.title} cannot carry its island{during}: on one phase it is {amount:.5g} "
            f"{FORMING_CONSTRAINTS[key]} short of what the island needs. Raise its rating or its energy, or shed load."
        )
    sentence = asset.explain(key, amount, window, during)
    if asset in case.grids and periods:
        sentence += _grid_without_control(case, window, start, asset, periods)
    return sentence


def _grid_without_control(case: Case, window: Window, start: ControlState, grid: Any, periods: list[int]) -> str:
    try:
        points, _ = uncontrolled_flows(case, window, start)
    except SolveError:
        return ""
    excess = grid.excess_kva(case.exchange_kva(grid, case.flow.states(points.voltages, points.settings)), window)
    if excess[periods].max() > 0:
        return f" It is already broken without any control, by {excess[periods].max():.5g}."
    return f" Without any control it holds: {_FORCED}" if excess[periods].max() == 0 else ""


def _period(data: Any, window: Window) -> int | None:
    index = data.index()
    last = index[-1] if isinstance(index, tuple) else index
    return last if isinstance(last, int) and last in window.periods else None


def _values(case: Case, limits: LimitSet, points: OperatingPoints) -> RealArray:
    return limits.quantities.of(case.flow.states(points.voltages, points.settings))
