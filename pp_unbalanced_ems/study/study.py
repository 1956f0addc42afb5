"""A network, its profiles, its devices and its limits: what is to be scheduled."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeVar

import pandas as pd
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from ..devices.base import Device
from ..devices.grid import Grid
from ..devices.kinds import KINDS
from ..errors import InputError, suggest
from ..features.islanding.options import Island
from ..features.microgrids.admm.options import Admm
from ..features.microgrids.options import Microgrid
from ..features.security.frequency import Frequency
from ..features.security.reserve import Reserve
from ..features.shedding.options import Shedding
from ..features.taps.options import Capacitors, Taps
from ..feeder.powerflow import DivergedError
from ..formulations.base import ConflictError, Formulation
from ..formulations.registry import FORMULATIONS, find_formulation
from ..model.case import Extension, Method
from ..model.limits import Limits
from ..model.objective import Objective
from ..model.system import Regulators
from ..model.window_model import WindowModel
from ..results.front import Front
from ..results.result import Result
from ..runtime.checkpoint import Checkpoint
from ..runtime.clock import window_clock
from ..runtime.workers import Workers
from ..solvers.options import Solver
from ..strategies.concluding import conclude
from ..strategies.outlooks import OutlookRun
from ..strategies.pareto import Knee, Pareto
from ..strategies.planning import Means, plan_centrally
from ..strategies.rolling import roll
from ..strategies.stochastic import Stochastic
from ..strategies.windows import Horizon, Windows
from ..validation.diagnosis import refuse_faults, solve_for_faults
from . import identity
from .cases import formulation_of, method_of, outlook_of, planner_of, single_case
from .closed_loop import ClosedLoop
from .comparison import compare
from .file import read_study_file
from .fleet import devices_of_kind
from .inputs import Inputs, read_inputs
from .scenarios import Actual, Scenario
from .settings import Loads, all_settings

T = TypeVar("T")
F = TypeVar("F", bound=Extension)
Table: TypeAlias = T | Mapping[str, Any] | None
Tables: TypeAlias = T | Mapping[str, Any] | Sequence[T | Mapping[str, Any]] | None

_folder: ContextVar[Path] = ContextVar("folder", default=Path())  # that relative paths start from


class Study:
    """Reads its network and profiles once, here, and never changes them.

    `network` is a pandapower net, a live OpenDSSDirect engine, a .dss or .json path, or a bundled name.
    The other arguments are the keys of a study file. Each table may also be a mapping of its own keys.
    """

    def __init__(
        self,
        network: Any,
        profiles: Any = None,
        *,
        step_minutes: float | None = None,
        start: Any = None,
        end: Any = None,
        regulators: Regulators = "local",
        taps: Table[Taps] = None,
        capacitors: Table[Capacitors] = None,
        grid: Tables[Grid] = None,
        loads: Table[Loads] = None,
        limits: Table[Limits] = None,
        reserve: Table[Reserve] = None,
        frequency: Table[Frequency] = None,
        objective: Table[Objective] = None,
        island: Tables[Island] = None,
        microgrid: Tables[Microgrid] = None,
        coordination: str = "central",
        admm: Table[Admm] = None,
        horizon: Table[Horizon] = None,
        actual: Table[Actual] = None,
        scenario: Tables[Scenario] = None,
        stochastic: Table[Stochastic] = None,
        knee: Table[Knee] = None,
        formulation: str | Formulation | Mapping[str, Any] = "sequential",
        solver: Table[Solver] | str = None,
        **devices: Tables[Device | Shedding],
    ) -> None:
        arguments = {**locals(), **devices, "solver": Solver(name=solver) if isinstance(solver, str) else solver}
        keys = all_settings()
        for key in devices.keys() - KINDS.keys() - keys.model_fields.keys():
            known = ["network", "profiles", *keys.model_fields, *KINDS]
            raise InputError(f'study: unknown key "{key}".{suggest(key, known)}')
        settings = keys(**{key: arguments[key] for key in keys.model_fields if arguments.get(key) is not None})
        find_formulation(settings.formulation)
        listed = [device for kind in devices if kind in KINDS for device in devices_of_kind(kind, devices[kind])]
        with PauseGC():  # a feeder is many small objects that all stay, so a collection would find nothing
            self._inputs = read_inputs(network, profiles, settings, _folder.get()).adding(listed)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """The file's keys are this class's arguments, and its paths are relative to it."""
        keys = read_study_file(Path(path))
        token = _folder.set(Path(path).absolute().parent)
        try:
            return cls(**keys)
        finally:
            _folder.reset(token)

    @property
    def devices(self) -> list[Device]:
        """The network's own, as amended, and those added."""
        return [placed.device for placed in self._inputs.fleet.placed.values()]

    def add(self, *devices: Device | Shedding) -> Self:
        """Add devices. One that has the name of a device in the network amends that with the keys given."""
        self._inputs = self._inputs.adding(devices)
        return self

    def extend(self, function: F) -> F:
        """Have `function(model)` called on the model of every window. Works as a decorator."""
        self._inputs = replace(self._inputs, extensions=(*self._inputs.extensions, function))
        return function

    def build(self, formulation: str | Formulation | None = None) -> pyo.ConcreteModel:
        """The Pyomo model of the whole study, to extend and hand to `solve`."""
        inputs = self._inputs
        case = single_case(inputs, method_of(inputs, formulation))
        if Windows.of(case.profiles, inputs.settings.horizon).length < case.profiles.periods:
            raise InputError(
                "A rolling study has a model for each window. Add to them all with study.extend(function)."
            )
        built = WindowModel(case, case.window(), case.initial_state)
        built.model.ems = (self, inputs, built)
        try:
            built.physics.complete(built.model)
        except (ConflictError, DivergedError):
            refuse_faults(case, solve_for_faults(built))  # which says why
            raise
        return built.model

    def solve(
        self,
        model: Any = None,
        *,
        formulation: str | Formulation | None = None,
        solver: Solver | str | None = None,
        coordination: str | None = None,
        allow_violations: bool = False,
        progress: Callable[[int, int], object] | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Result | Any:
        """The cheapest schedule, validated by the simulator. With scenarios it is a `ScenarioResult`.

        If none keeps the limits it raises `InfeasibleError`, or with `allow_violations` returns the one that breaks
        them least. `progress(done, total)` is told the number of periods after each window.

        `coordination` is "central" or "admm", in the place of the study's own, for its microgrids.

        Independent solves go to `workers` local processes, by default once that pays, or to the Dask `scheduler`.
        A run keeps what it has finished in the folder `checkpoint`, and resumes from there.
        """
        inputs = self._inputs if coordination is None else self._inputs.with_keys(coordination=coordination)
        if model is not None:
            planner_of(inputs, refused="a model from build()")
            built = self._built(model, formulation)
            return _solve_built(
                inputs, built, method_of(inputs, built.case.method.formulation, solver, allow_violations)
            )
        method = method_of(inputs, formulation, solver, allow_violations)
        windows = Windows.of(inputs.profiles, inputs.settings.horizon)
        knee = inputs.settings.knee
        with Workers(workers, scheduler) as pool:
            if inputs.actual is not None:
                return ClosedLoop(inputs, method, None, pool).run(progress, checkpoint)
            if inputs.futures or knee:
                planner_of(inputs, refused="scenario" if inputs.futures else "knee")
                outlook = outlook_of(inputs, method, knee)
                store = Checkpoint(checkpoint, *identity.of_outlook(inputs, outlook, windows, knee))
                return OutlookRun(inputs.simulator, outlook, windows, Means(pool, store, progress)).solve(knee)
            planner = planner_of(inputs)
            case = single_case(inputs, method)
            is_one_solve = planner is plan_centrally and windows.length >= windows.periods
            store = Checkpoint(None if is_one_solve else checkpoint, *identity.of_rolling_run(inputs, case, windows))
            return roll(inputs.simulator, case, windows, planner, Means(pool, store, progress))

    def closed_loop(
        self,
        resume: str | os.PathLike[str] | None = None,
        *,
        formulation: str | Formulation | None = None,
        solver: Solver | str | None = None,
        allow_violations: bool = False,
    ) -> ClosedLoop:
        """A loop to drive step by step: from the first period, or from the file that its `save` wrote."""
        return ClosedLoop(
            self._inputs, method_of(self._inputs, formulation, solver, allow_violations), resume, Workers(1)
        )

    def pareto(
        self,
        objectives: Sequence[str] = ("cost", "emissions"),
        points: int = 11,
        *,
        formulation: str | Formulation | None = None,
        solver: Solver | str | None = None,
        progress: Callable[[int, int], object] | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Front:
        """The least of the first objective under evenly spaced caps on the second. The keywords are `solve`'s."""
        inputs = self._inputs
        planner_of(inputs, refused="pareto()")
        pareto = Pareto(objectives=(objectives,) if isinstance(objectives, str) else tuple(objectives), points=points)
        windows = Windows.of(inputs.profiles, inputs.settings.horizon)
        with Workers(workers, scheduler) as pool:
            outlook = outlook_of(inputs, method_of(inputs, formulation, solver), pareto)
            store = Checkpoint(checkpoint, *identity.of_outlook(inputs, outlook, windows, pareto))
            return OutlookRun(inputs.simulator, outlook, windows, Means(pool, store, progress)).front(pareto)

    def compare(self, formulations: Sequence[str | Formulation] | None = None) -> pd.DataFrame:
        """A row for each formulation: its cost, its errors against the simulator, and its time."""
        chosen = [formulations] if isinstance(formulations, str) else formulations or FORMULATIONS
        return compare(self.solve, [formulation_of(self._inputs, formulation) for formulation in chosen])

    def write(
        self, path: str | os.PathLike[str], model: Any = None, *, formulation: str | Formulation | None = None
    ) -> None:
        """Write the whole model, or one from `build`, as an .lp, .mps or .nl file."""
        from .model_file import check_model_file, write_model_file

        built = None if model is None else self._built(model, formulation)
        check_model_file(
            Path(path), formulation_of(self._inputs, formulation if built is None else built.case.method.formulation)
        )
        write_model_file(self.build(formulation) if model is None else model, Path(path))

    def _built(self, model: Any, formulation: str | Formulation | None) -> WindowModel:
        study, inputs, built = getattr(model, "ems", (None, None, None))
        if study is not self or inputs is None or built is None or built.model is not model:
            raise InputError("solve takes a model from this study's own build(), and not a copy of one.")
        kind = built.case.method.formulation.kind
        if formulation is not None and find_formulation(formulation).kind != kind:
            raise InputError(f'The model was built as "{kind}". Name the formulation in build().')
        if inputs.fleet.named != self._inputs.fleet.named or inputs.settings is not self._inputs.settings:
            raise InputError("Devices were added after the model was built. Build it again.")
        return built


def _solve_built(inputs: Inputs, built: WindowModel, method: Method) -> Result:
    started = time.perf_counter()
    case = built.case = replace(built.case, method=method).reusing(built.case)
    with window_clock([case], built.window.length):
        faults = solve_for_faults(built)
    refuse_faults(case, faults)
    return conclude(inputs.simulator, case, built.plan(built.window.length, faults), started, Workers(1))
