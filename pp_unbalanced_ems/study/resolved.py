"""A study read against its network: the way from its keys to a case, and from a plan to a result."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pyomo.common.gc_manager import PauseGC

from ..errors import EmsWarning, InputError
from ..feeder.voltages import voltage_view
from ..formulations.base import Formulation
from ..formulations.registry import find_formulation
from ..model.case import Case
from ..model.limits import loading_limits, voltage_limits
from ..model.operation import resolve_operation
from ..model.plan import Plan
from ..model.power_quality import unbalance_limits
from ..model.shedding import served_demand
from ..profiles.sources import read_profiles
from ..results.microgrids import failures
from ..results.operation import relaxation_note
from ..results.result import Result
from ..runtime.workers import Workers
from ..simulators.opening import open_network, take_element_profiles
from ..simulators.schedule import DeviceSchedule, Schedule
from ..solvers.options import Solver
from ..strategies.replaying import replay_in_pieces
from ..strategies.stochastic import Stochastic
from ..validation.findings import Validation
from ..validation.replay import validate
from .fleet import Fleet, merge_grids
from .islands import named_as_in, resolve_islands, with_formers
from .microgrids import islands_of, resolve_microgrids
from .scenarios import futures_of
from .settings import Settings
from .size import check_size
from .stepped import movable_equipment, own_controls, switch_capacitors


class ResolvedStudy:
    """What `Study` and the strategies that copy and vary it have in common."""

    def __init__(self, network: Any, profiles: Any, settings: Settings, folder: Path) -> None:
        """Relative paths start from `folder`."""
        with PauseGC():  # a feeder is many small objects that all stay, so a collection would find nothing
            self._resolve(network, profiles, settings, folder)

    def _resolve(self, network: Any, profiles: Any, settings: Settings, folder: Path) -> None:
        step_minutes = settings.step_minutes
        start = settings.start
        end = settings.end
        network, profiles = take_element_profiles(network, profiles, folder)
        if profiles is None and (start is not None or end is not None):
            network = open_network(network, folder)
            profiles = network.clock()
        given = None
        if profiles is not None:
            given = read_profiles(profiles, folder=folder, step_minutes=step_minutes, start=start, end=end)
        elif start is not None or end is not None:
            raise InputError("study: start and end pick a range of the profiles, and there are none.")
        simulator = self._simulator = switch_capacitors(open_network(network, folder), settings.capacitors)
        self._movable = movable_equipment(simulator.feeder, settings.regulators, settings.taps, settings.capacitors)
        self._settings = settings
        self._profiles = simulator.profiles(given, step_minutes)
        if settings.horizon is not None:
            settings.horizon.periods(self._profiles.step_hours)
        self._profiles_given = given is not None
        self._read_demand()
        read = partial(read_profiles, folder=folder, step_minutes=self._profiles.step_minutes, start=start, end=end)
        self._futures = futures_of(settings.scenario, settings.stochastic, self._profiles, read)
        self._actual = None
        self._shares_feeder = bool(settings.scenario)
        if settings.actual is not None:
            if self._futures or settings.knee:
                raise settings.actual.refuse("a closed loop plans on one forecast, without scenarios or a knee.")
            (self._actual,) = futures_of([settings.actual], Stochastic(seed=settings.actual.seed), self._profiles, read)
        if settings.regulators == "local":
            for note in getattr(simulator, "control_notes", ()):
                warnings.warn(note, EmsWarning, stacklevel=3)

        feeder = simulator.feeder
        own = simulator.defaults
        self._limits = [
            *voltage_limits(
                feeder, voltage_view(feeder), settings.limits, own.v_min_pu, own.v_max_pu, simulator.find_bus
            ),
            *loading_limits(feeder, settings.limits, own.max_loading_percent),
            *unbalance_limits(feeder, settings.limits, simulator.find_bus),
        ]
        self._operation = resolve_operation(
            feeder, settings.limits, settings.reserve, settings.frequency, simulator.frequency_hz
        )
        self._couplings = resolve_microgrids(settings.microgrid, feeder, simulator.find_bus)
        self._grids = merge_grids(own.grids, settings.grid)
        self._fleet = Fleet(simulator)
        self._extensions: list[Callable[[Any], object]] = []

    def _read_demand(self) -> None:
        scale = self._settings.loads.scale
        self._scale = None if scale is None else self._profiles.series(scale, "loads, scale", "share")
        self._demand = self._simulator.demand(self._profiles, self._scale, self._profiles_given)

    def _formulation(self, choice: str | Formulation | None) -> Formulation:
        """The bare name of the study's own formulation keeps its options."""
        own = find_formulation(self._settings.formulation)
        return own if not choice or choice == own.kind else find_formulation(choice)

    def _check_size(self, formulation: str | Formulation | None) -> None:
        devices = len(self._fleet.placed) + len(self._grids) + sum(len(own.groups) for own in self._fleet.shedding)
        nodes = len(self._simulator.feeder.nodes)
        kind = self._formulation(formulation).kind
        check_size(self._profiles, self._settings.horizon, devices, nodes, kind, len(self._futures) or 1)

    def _case(self, formulation: str | Formulation | None, solver: Solver | str | None) -> Case:
        simulator = self._simulator
        settings = self._settings
        if self._actual is not None:
            raise InputError("A study with actual profiles runs only through solve() and closed_loop().")
        if self._futures or settings.knee:
            raise InputError(
                f"A study with {'scenarios' if self._futures else 'a knee'} has several models for each window, and "
                "runs only through solve() and pareto(). Add to them all with study.extend(function)."
            )
        self._check_size(formulation)
        simulator.check_devices(self._fleet.placed)
        controls = own_controls(simulator, settings.regulators)
        islands = [*settings.island, *islands_of(self._couplings, simulator.feeder, self._fleet.placed, self._profiles)]
        feeder, controls, islanding = resolve_islands(
            named_as_in(simulator, islands),
            simulator.feeder,
            controls,
            self._fleet.placed,
            self._profiles,
            self._shares_feeder,
        )
        simulator.check_islands(islanding)
        return Case(
            feeder=feeder,
            balanced=simulator.balanced,
            controls=controls,
            islanding=islanding,
            movable=self._movable,
            regulators=settings.regulators,
            profiles=self._profiles,
            demand=self._demand,
            placed=self._fleet.placed,
            grids=self._grids,
            limits=self._limits,
            formulation=self._formulation(formulation),
            solver=Solver(name=solver) if isinstance(solver, str) else solver or settings.solver,
            extensions=tuple(self._extensions),
            bus_named=simulator.find_bus,
            objective=settings.objective,
            shedding=self._fleet.shedding,
            operation=self._operation,
            couplings=self._couplings,
            relax_steps=settings.horizon.relax_steps if settings.horizon else 0,
        )

    def _schedule(self, case: Case, plan: Plan, start: int = 0) -> Schedule:
        """`start` is the study's number for the plan's first period."""
        devices = [
            DeviceSchedule(placed, plan.assets[placed.device.name].power_kva, plan.assets[placed.device.name].series)
            for placed in case.placed
        ]
        local = bool(case.acting_controls)
        demand = replace(case.demand, multipliers=case.demand.multipliers[:, start:])
        demand = served_demand(demand, case.shedding, plan)
        scale = None if self._scale is None else self._scale[start:]
        schedule = Schedule(case.profiles, demand, scale, devices, plan.settings, local, plan.voltages)
        return with_formers(schedule, case.islanding.since(start))

    def _validation(self, case: Case, plan: Plan, schedule: Schedule, workers: Workers) -> Validation:
        return validate(
            self._simulator, case, plan, schedule, replay_in_pieces(self._simulator, case, schedule, workers)
        )

    def _result(
        self, case: Case, plan: Plan, started: float, workers: Workers | None = None, known: Validation | None = None
    ) -> Result:
        schedule = self._schedule(case, plan)
        validation = known or self._validation(case, plan, schedule, workers or Workers(1))
        if validation.faults and not plan.faults:
            warnings.warn(f"The schedule failed validation. {' '.join(validation.faults)}", EmsWarning, stacklevel=3)
        for failure in failures(plan):
            warnings.warn(failure, EmsWarning, stacklevel=3)
        if plan.relaxed:
            warnings.warn(relaxation_note(case, plan), EmsWarning, stacklevel=3)
        return Result(case, plan, schedule, validation, self._simulator, time.perf_counter() - started)
