"""The OpenDSS simulator."""

import copy
import os
import warnings
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...devices.placement import Placed
from ...errors import EmsWarning, InputError, some_of
from ...feeder.arrays import ComplexArray, RealArray
from ...feeder.loads import Demand
from ...feeder.settling import Controls
from ...profiles.table import Column, Profiles
from ..base import NativeState, Simulator
from ..finding import find_network
from ..schedule import Schedule
from .applying import apply_period
from .circuit import fed_nodes, read_circuit, warn_of_dead_sections
from .cloning import align
from .engine import (
    borrowed,
    build_matrix,
    element_names,
    live_engine,
    load,
    new_engine,
    run,
    script_reader,
)
from .native import MAX_ITERATIONS
from .objects import OwnDevices
from .preparation import by_class, prepare
from .record import read_record, undoing, users_mode
from .replay import replay
from .saving import saved, settle_power_factors
from .script import Script
from .selection import selection_kept
from .shapes import demand_over_time, warn_of_unscaled
from .snapshot import both_flows
from .syntax import OPTIONS, command, quoted
from .writer import Writer

DISPATCH_FORMAT_VERSION = 1


class OpenDSS(Simulator):
    """A circuit from a .dss file or a live engine. With `embed`, the run folder carries a copy of it."""

    name = "OpenDSS"

    def __init__(self, network: Any, embed: bool = False) -> None:
        path = _script_path(network) if isinstance(network, str | os.PathLike) else None
        original = None if path else live_engine(network)
        with borrowed() as engine, selection_kept(original):
            script, origins = _read(path) if path else _read_engine(original)
            script = load(engine, script, origins)
            if not engine.NumCircuits:
                raise InputError(f'{path} defines no circuit. Give the master file, which has "new circuit".')
            if original is not None:
                script = script.then(align(original, engine) + settle_power_factors(original, engine))
            record = read_record(engine)
            mode = users_mode(original or engine, record)
            self._script = script  # gives the user's circuit
            self._preparation = prepare(engine)
            self._undoing = undoing(engine, record, set(element_names(engine)))
            if self._undoing:
                run(engine, self._undoing)
                build_matrix(engine)
            self._circuit = read_circuit(engine, mode)
        # The circuit of an earlier run folder, which a run into that folder has to leave
        self._borrowed_files = sorted({file for file, _ in origins if file.endswith("network.dss")})
        self._path = None if embed or script.altered else path
        self.feeder = self._circuit.feeder
        self.coordinates = self._circuit.coordinates
        self.frequency_hz = self._circuit.frequency_hz
        self.control_notes = self._circuit.control_notes  # worth a warning if the study lets the controls act
        warn_of_dead_sections(self._circuit)

    @cached_property
    def controls(self) -> Controls:  # type: ignore[override]
        """Raises `InputError` if one cannot be followed, which matters only if they are to act."""
        if self._circuit.control_fault:
            raise InputError(self._circuit.control_fault)
        return self._circuit.controls

    @cached_property
    def units(self) -> list[Placed]:  # type: ignore[override]
        """Raises `InputError` if the circuit has a power flow but cannot be scheduled."""
        if self._circuit.study_fault:
            raise InputError(self._circuit.study_fault)
        return [Placed(device, unit.pairs, element) for element, (unit, device) in self._devices.items()]

    @cached_property
    def _devices(self) -> OwnDevices:
        live = fed_nodes(self.feeder)
        circuit = self._circuit
        reached = [unit for unit in circuit.units if live[unit.pairs].all()]
        return {unit.element: (unit, unit.device(self.feeder.nodes, circuit.shapes)) for unit in reached}

    def with_banks(self, names: Collection[str]) -> "OpenDSS":
        other = copy.copy(self)
        with borrowed() as engine:
            load(engine, self._script.then([*self._preparation, *self._undoing]))
            build_matrix(engine)
            other._circuit = replace(read_circuit(engine, "snap", names), shapes=self._circuit.shapes)
        other.feeder = other._circuit.feeder
        vars(other).pop("controls", None)  # they refer to the banks by number
        return other

    def profiles(self, given: Profiles | None, step_minutes: float | None) -> Profiles:
        circuit = self._circuit
        shapes = self._circuit.shapes
        used = {name for unit in circuit.units for name in unit.shape_names(shapes)} | set(self._shaped_loads.values())
        prices = {name for name in shapes.by_name if name.startswith("priceshape.")}
        profiles = given or shapes.periods(used or prices, step_minutes)
        series = {key: values for unit in circuit.units for key, values in unit.columns(shapes, profiles).items()}
        for name, shape in shapes.by_name.items():
            if name != "loadshape.default" or name in used:
                short = name.partition(".")[2]
                series[name if short in series else short] = shape.on(profiles).real
        taken = {name.strip().casefold() for name in profiles.columns}
        return profiles.with_columns({name: Column(values) for name, values in series.items() if name not in taken})

    @cached_property
    def _shaped_loads(self) -> dict[str, str]:
        shapes = self._circuit.shapes
        loads = self._circuit.loads.loads
        return {load.name: name for load in loads if load.status != "fixed" and (name := shapes.chosen(load.shapes))}

    def demand(self, profiles: Profiles, scale: RealArray | None, profiles_given: bool) -> Demand:
        circuit = self._circuit
        shapes = None if profiles_given and scale is not None else circuit.shapes
        if shapes is None and self._shaped_loads:
            message = f"loads.scale takes the place of the load shapes of {some_of(self._shaped_loads)}."
            warnings.warn(f"{message} Leave it out to keep them.", EmsWarning, stacklevel=2)
        if circuit.shaped_sources:
            message = f"The shape of {some_of(circuit.shaped_sources)} is not followed: sources keep their rated value."
            warnings.warn(message, EmsWarning, stacklevel=2)
        if scale is not None:
            warn_of_unscaled(circuit.loads, shapes)
        multiplier = np.full(profiles.periods, circuit.load_multiplier) if scale is None else scale
        return demand_over_time(circuit.loads, self.feeder.loads, shapes, profiles, multiplier)

    def power_flows(self) -> tuple[ComplexArray, ComplexArray]:
        circuit = self._circuit
        with borrowed() as engine:
            script = self._script.then(self._preparation)
            if self._undoing:  # as it stands, the circuit holds a period that was applied to it
                load(engine, script)
                build_matrix(engine)
                circuit = read_circuit(engine, "snap")
                run(engine, ["clear"])
            load(engine, script)
            return both_flows(engine, circuit)

    def _writer(self, schedule: Schedule) -> tuple[Writer, list[str]]:
        """For a run of periods on a copy of the circuit: the writer, and what has to precede the first period."""
        writer = Writer(self._circuit, self._devices, schedule, set(self._circuit.names))
        holding = by_class("disable", self._circuit.protection)
        return writer, [*self._preparation, *self._undoing, *holding, *writer.setup(self._circuit.names)]

    def replay(self, schedule: Schedule, periods: range) -> Iterator[NativeState]:
        writer, setup = self._writer(schedule)
        yield from replay(self._circuit, self._script, setup, writer, schedule, periods)

    def apply(self, target: Any, schedule: Schedule, period: int) -> Any:
        """A path is loaded into a new OpenDSSDirect engine, and its files stay as they are."""
        if not 0 <= period < schedule.periods:
            raise InputError(f"There is no period {period}: the schedule has 0 to {schedule.periods - 1}.")
        if not isinstance(target, str | os.PathLike):
            apply_period(live_engine(target), self._circuit, self._devices, schedule, period)
            return target
        engine = new_engine()
        load(engine, *_read(find_network(target)[0].resolve()))
        engine = live_engine(engine)
        prepare(engine)
        apply_period(engine, self._circuit, self._devices, schedule, period)
        return engine.to_opendssdirect()

    def files(self, schedule: Schedule) -> dict[str, str]:
        writer, setup = self._writer(schedule)
        source = next(branch.name for branch in self.feeder.branches if branch.kind == "grid")
        monitor = {"element": source, "terminal": "1", "mode": "1", "ppolar": "no"}
        lines = [
            f"! A schedule by pp-unbalanced-ems, format {DISPATCH_FORMAT_VERSION}: "
            f"{schedule.periods} periods of {schedule.profiles.step_minutes:g} minutes.",
            '! It loads the network and solves each period. "export monitors pp_ems_grid" then gives the exchange.',
            *(f"! The network was read with {file}." for file in self._borrowed_files),
            "clear",
            self._script.commands[0],
            f"redirect {quoted(str(self._path or 'network.dss'))}",
            *setup,
            command(OPTIONS, {"tolerance": 1e-8, "maxiterations": MAX_ITERATIONS}),
            command("monitor.pp_ems_grid", monitor, "edit" if "monitor.pp_ems_grid" in self._circuit.names else "new"),
            *writer.settings_before(0),
        ]
        for t in range(schedule.periods):
            lines += ["", f"! period {t}, {schedule.profiles.label(t)}", *writer.powers(t)[0]]
            lines += [*writer.scheduled_settings(t), "solve", "sample"]
        files = {"dispatch.dss": "\n".join([*lines, ""])}
        return files if self._path else files | {"network.dss": self._standalone()}

    def _standalone(self) -> str:
        """The user's circuit in one file."""
        if not self._script.data:
            return "\n".join(self._script.commands) + "\n"
        with borrowed() as engine, borrowed() as clone:
            load(engine, self._script)
            script, _ = _read_engine(engine)
            load(clone, script)
            return "\n".join(script.then(align(engine, clone)).commands) + "\n"


def _script_path(network: str | os.PathLike[str]) -> Path:
    path = Path(network).expanduser().resolve()
    if not path.is_file():
        raise InputError(f"{path} is {'a folder. Give its master file' if path.is_dir() else 'not there'}.")
    return path


def _read(path: Path) -> tuple[Script, list[tuple[str, int]]]:
    reader = script_reader()
    reader.read_file(path)
    return reader.script, reader.origins


def _read_engine(engine: Any) -> tuple[Script, list[tuple[str, int]]]:
    reader = script_reader()
    reader.read_text(saved(engine), "The engine's circuit as OpenDSS saves it")
    return reader.script, reader.origins
