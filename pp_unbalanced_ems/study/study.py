"""A network, its profiles, its devices and its limits: what is to be scheduled."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from ..devices.base import Device
from ..devices.grid import Grid
from ..devices.shedding import Shedding
from ..errors import InputError, SolveError, suggest
from ..formulations.base import Formulation
from ..formulations.registry import FORMULATIONS, find_formulation
from ..model.case import Regulators
from ..model.frequency import Frequency
from ..model.limits import Limits
from ..model.microgrids import Microgrid
from ..model.objective import Objective
from ..model.plan import join
from ..model.reserve import Reserve
from ..model.stepped import Capacitors, Taps
from ..model.window_model import WindowModel
from ..parameters import Parameters
from ..results.front import Front
from ..results.result import Result
from ..runtime.workers import Workers
from ..solvers.options import Solver
from ..strategies.admm.options import Admm
from ..strategies.admm.windows import coordinate
from ..strategies.clock import window_clock
from ..strategies.pareto import Knee, Pareto
from ..strategies.rolling import Horizon, note_stop, roll
from ..strategies.stochastic import Stochastic
from .closed_loop import ClosedLoop
from .comparison import compare
from .file import read_study_file
from .fleet import KINDS, devices_of_kind
from .islands import Island
from .many import Run
from .microgrids import by_admm, refusal_of_admm
from .resolved import ResolvedStudy
from .scenarios import Actual, Scenario
from .settings import Loads, Settings

_folder: ContextVar[Path] = ContextVar("folder", default=Path())  # that relative paths start from


class Study(ResolvedStudy):
    """Reads its network and profiles once, here, and never changes them.

    `network` is a pandapower net, a live OpenDSSDirect engine, a .dss or .json path, or a bundled name.
    `devices` are lists by kind, as in a study file: `storage=[...]`.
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
        taps: Taps | None = None,
        capacitors: Capacitors | None = None,
        grid: Grid | Sequence[Grid] | None = None,
        loads: Loads | None = None,
        limits: Limits | None = None,
        reserve: Reserve | None = None,
        frequency: Frequency | None = None,
        objective: Objective | None = None,
        island: Island | Sequence[Island] | None = None,
        microgrid: Microgrid | Sequence[Microgrid] | None = None,
        coordination: str = "central",
        admm: Admm | None = None,
        horizon: Horizon | None = None,
        actual: Actual | None = None,
        scenario: Scenario | Sequence[Scenario] | None = None,
        stochastic: Stochastic | None = None,
        knee: Knee | None = None,
        formulation: str | Formulation = "sequential",
        solver: Solver | str | None = None,
        **devices: Any,
    ) -> None:
        arguments = dict(locals())
        for key in devices.keys() - KINDS.keys():
            known = ["network", "profiles", *Settings.model_fields, *KINDS]
            raise InputError(f'study: unknown key "{key}".{suggest(key, known)}')
        for key in ("grid", "island", "microgrid", "scenario"):
            if isinstance(arguments[key], Parameters | Mapping):
                arguments[key] = [arguments[key]]
        arguments["solver"] = Solver(name=solver) if isinstance(solver, str) else solver
        settings = Settings(**{key: arguments[key] for key in Settings.model_fields if arguments[key] is not None})
        find_formulation(settings.formulation)
        listed = [device for kind, entries in devices.items() for device in devices_of_kind(kind, entries)]

        super().__init__(network, profiles, settings, _folder.get())
        self.add(*listed)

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
        return [placed.device for placed in self._fleet.placed]

    def add(self, *devices: Device | Shedding) -> Self:
        """Add devices. One that has the name of a device in the network amends that with the keys given."""
        self._fleet.add(devices, [own.name for group in (self._grids, self._movable) for own in group])
        return self

    def extend(self, function: Callable[[Any], object]) -> Callable[[Any], object]:
        """Have `function(model)` called on the model of every window. Works as a decorator."""
        self._extensions.append(function)
        return function

    def build(self, formulation: str | Formulation | None = None) -> Any:
        """The Pyomo model of the whole study, to extend and hand to `solve`."""
        case = self._case(formulation, None)
        horizon = self._settings.horizon
        if horizon is not None and horizon.periods(case.profiles.step_hours)[0] < case.profiles.periods:
            raise InputError(
                "A rolling study has a model for each window. Add to them all with study.extend(function)."
            )
        built = WindowModel(case, case.window(), case.first_carry)
        built.model.ems = (self, built)
        built.complete()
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
        started = time.perf_counter()
        admm = by_admm(self._settings, coordination)
        if admm and (model is not None or self._extensions):
            raise refusal_of_admm("extend()" if self._extensions else "a model from build()")
        if model is not None:
            built = self._built(model, formulation, solver)
            with window_clock([built.case], built.window.length):
                faults = built.solve(allow_violations)
            return self._result(built.case, built.plan(built.window.length, faults), started)
        if self._actual is not None:
            return ClosedLoop(self, None, formulation, solver, allow_violations).run(progress, checkpoint)
        with Workers(workers, scheduler) as pool:
            if self._futures or self._settings.knee:
                return Run(self, formulation, solver, allow_violations, pool).solve(checkpoint, progress)
            case = self._case(formulation, solver)
            plans = []
            done = 0
            horizon = self._settings.horizon
            windows = roll(case, horizon, allow_violations, pool, checkpoint)
            if admm:
                windows = coordinate(case, horizon, self._settings.admm, allow_violations, pool, checkpoint, progress)
            try:
                for plan in windows:
                    plans.append(plan)
                    done += plan.periods
                    if progress is not None:
                        progress(done, case.profiles.periods)
            except SolveError as error:
                if plans:
                    stopped = note_stop(error, case.profiles, done)
                    error.partial = self._result(case, replace(join(plans), stopped=stopped), started, pool)
                raise
            return self._result(case, join(plans), started, pool)

    def closed_loop(
        self,
        resume: str | os.PathLike[str] | None = None,
        *,
        formulation: str | Formulation | None = None,
        solver: Solver | str | None = None,
        allow_violations: bool = False,
    ) -> ClosedLoop:
        """A loop to drive step by step: from the first period, or from the file that its `save` wrote."""
        if self._settings.coordination == "admm":
            raise refusal_of_admm("closed_loop()")
        return ClosedLoop(self, resume, formulation, solver, allow_violations)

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
        if self._settings.coordination == "admm":
            raise refusal_of_admm("pareto()")
        pareto = Pareto(objectives=(objectives,) if isinstance(objectives, str) else tuple(objectives), points=points)
        with Workers(workers, scheduler) as pool:
            return Run(self, formulation, solver, False, pool).front(pareto, checkpoint, progress)

    def compare(self, formulations: Sequence[str | Formulation] | None = None) -> Any:
        """A DataFrame with a row for each formulation: its cost, its errors against the simulator, and its time."""
        chosen = [formulations] if isinstance(formulations, str) else formulations or FORMULATIONS
        return compare(self.solve, [self._formulation(formulation) for formulation in chosen])

    def write(
        self, path: str | os.PathLike[str], model: Any = None, *, formulation: str | Formulation | None = None
    ) -> None:
        """Write the whole model, or one from `build`, as an .lp, .mps or .nl file."""
        from .model_file import check_model_file, write_model_file

        built = None if model is None else self._built(model, formulation, None)
        check_model_file(Path(path), self._formulation(formulation) if built is None else built.case.formulation)
        write_model_file(self.build(formulation) if model is None else model, Path(path))

    def _built(self, model: Any, formulation: str | Formulation | None, solver: Solver | str | None) -> WindowModel:
        study, built = getattr(model, "ems", (None, None))
        if study is not self or built is None or built.model is not model:
            raise InputError("solve takes a model from this study's own build(), and not a copy of one.")
        if formulation is not None and find_formulation(formulation).kind != built.case.formulation.kind:
            raise InputError(
                f'The model was built as "{built.case.formulation.kind}". Name the formulation in build().'
            )
        devices = [placed.device for placed in built.case.placed]
        if devices != self.devices or built.case.shedding is not self._fleet.shedding:
            raise InputError("Devices were added after the model was built. Build it again.")
        built.case = replace(built.case, solver=self._case(None, solver).solver)
        return built
