"""Where a search starts, and what it falls back on: the devices as nearly idle as their own constraints allow."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from ...feeder.arrays import BASE_KVA, RealArray
from ...feeder.powerflow import DivergedError
from ...solvers.nearest import keeps_constraints
from ...solvers.options import untimed
from ...solvers.program import Program
from .margin import MARGIN_FAMILY
from .plant import Plant, Point
from .search import Iterate, Search


def first_point(search: Search) -> Point:
    """At the variables' values; near collapse or beyond, with the devices idle, or giving what they can."""
    program = search.program
    plant = search.plant
    x = program.centre.copy()
    point = plant.evaluate(x)
    if MARGIN_FAMILY in search.limits.families:
        is_margin = search.limits.family == search.limits.families.index(MARGIN_FAMILY)
        columns = plant.columns[~(search.limits.excess(point.values)[is_margin] <= 0).all(axis=0)]
        x[columns] = idle_powers(plant, program)[columns]
        point = plant.evaluate(x) if columns.size else point
    if plant.problem.flow.feeder.held is not None and len(periods := point.flows.diverged):
        # Gens that share the load, where the slack alone cannot make up for its change.
        columns = plant.active_columns[:, periods]
        load_kw = BASE_KVA * plant.problem.demand.real.sum(axis=0)[periods]
        lower = program.lower[columns].clip(-program.scale[columns])
        room = program.upper[columns].clip(max=program.scale[columns]) - lower
        x[columns] = lower + room * np.clip((load_kw - lower.sum(axis=0)) / room.sum(axis=0).clip(1e-9), 0, 1)
        point = plant.evaluate(x)
    for share in (0.0, 0.3, 0.7):
        if len(periods := point.flows.diverged):
            columns = plant.columns[periods]
            helping = np.isin(columns, np.append(plant.active_columns, plant.reactive_columns))
            wanted = np.where(helping, share * program.scale[columns], x[columns] * (1 - share))
            x[columns] = np.clip(wanted, program.lower[columns], program.upper[columns])
            point = plant.evaluate(x)
    if len(point.flows.diverged):
        raise DivergedError(int(point.flows.diverged[0]))
    return point


def idle_powers(plant: Plant, program: Program) -> RealArray:
    """The variables' values, with every power as near to zero as its bounds allow."""
    powers = np.append(plant.active_columns, plant.reactive_columns)
    x = program.centre.copy()
    x[powers] = np.clip(0, program.lower[powers], program.upper[powers])
    return x


def idle_iterate(search: Search) -> Iterate | None:
    """With whole integers, and the taps as they start. None if it has no power flow, or the devices no schedule."""
    program = search.program
    plant = search.plant
    point = plant.evaluate(idle_powers(plant, program))
    if len(point.flows.diverged):
        return None
    target = search.with_true_links(point).x
    if keeps_constraints(program, target):
        return search.start(point)
    # A schedule that is in sight is worth finishing late.
    with untimed() if search.is_feasible(search.start(point)) else nullcontext():
        x = search.nearest_whole(target)
    return None if x is None else judged(search, x, point)


def judged(search: Search, x: RealArray, near: Point) -> Iterate | None:
    """A point of the program with its power flow, which may not bear its links out. None if it has none."""
    point = search.plant.evaluate(x, near)
    if len(point.flows.diverged):
        return None
    iterate = search.start(point)
    if keeps_constraints(search.program, iterate.point.x):
        return iterate
    link_slack = (iterate.point.x - x)[search.links.column] * search.bound_links
    return replace(iterate, link_slack=link_slack)
