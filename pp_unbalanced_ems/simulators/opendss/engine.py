"""OpenDSS engines of our own, and the few ways in which they are asked."""

import json
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import dss
import numpy as np
from dss import DSSException, DSSJSONFlags

from ...errors import EmsWarning, InputError
from ...feeder.arrays import ComplexArray
from .charges import ChargeWatch
from .script import Script, ScriptReader, place
from .sizes import SizeCheck
from .syntax import abbreviations, quoted

Engine = Any  # a DSS-Python context
Properties = dict[str, Any]  # by lower-case name

TOO_MANY_CONTROL_ROUNDS = 485
_DUPLICATE = 266
_WHOLE_MATRIX = 2
_SWITCHES = ("AllowChangeDir", "AllowEditor", "AllowForms", "AllowDOScmd")
# What `clear` leaves behind. Lines on a LineSpacing take the earth model of the last geometry that was computed.
_RESET = """clear
new circuit.idle
set earthmodel=deri defaultbasefrequency=60 eventlogdefault=no
new wiredata.w gmrac=0.01 radius=0.01 rac=0.001 gmrunits=m radunits=m runits=m
new linegeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=10 units=m
new line.l bus1=sourcebus.1 bus2=b geometry=g
calcvoltagebases
clear"""

_idle: list[Engine] = []  # a context's memory is never given back, so they are used again
_switch_lock = threading.RLock()


@contextmanager
def confined() -> Iterator[None]:
    """No change of folder, no window and no shell. These switches hold for every engine in the process."""
    with _switch_lock:
        before = {switch: getattr(dss.DSS, switch) for switch in _SWITCHES}
        for switch in _SWITCHES:
            setattr(dss.DSS, switch, False)
        try:
            yield
        finally:
            for switch, value in before.items():
                setattr(dss.DSS, switch, value)


def new_engine() -> Engine:
    with confined():
        return dss.DSS.NewContext()


@contextmanager
def borrowed() -> Iterator[Engine]:
    """An empty engine."""
    with _switch_lock:
        engine = _idle.pop() if _idle else new_engine()
    try:
        yield engine
    except DSSException as error:
        raise InputError(f"OpenDSS says: {reason_of(error)}") from None
    finally:
        engine.Text.Commands(_RESET)
        _idle.append(engine)


def script_reader() -> ScriptReader:
    return ScriptReader(*_vocabulary())


@cache
def _vocabulary() -> tuple[dict[str, str], dict[str, str]]:
    executive = dss.DSS.Executive  # these lists are the library's, and reading them leaves the user's engine alone
    return (
        abbreviations(executive.Command(k + 1) for k in range(executive.NumCommands)),
        abbreviations(executive.Option(k + 1) for k in range(executive.NumOptions)),
    )


@cache
def _properties_of(kind: str) -> list[str]:
    with borrowed() as engine:
        engine.Text.Command = "new circuit.probe"
        with suppress(DSSException):  # some objects are incomplete without properties, but they are made
            engine.Text.Command = f"new {kind}.probe"
        return [name.lower() for name in engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames]


def load(engine: Engine, script: Script, origins: Sequence[tuple[str, int]] = ()) -> Script:
    """Run a script in a folder of its own, and return it as it ran.

    A script that has not run before comes with `origins`, which place its commands in messages.
    """
    sizes = SizeCheck(engine, script, _properties_of)
    charges = ChargeWatch(engine)
    commands = list(script.commands)
    altered = script.altered
    text = engine.Text
    with confined(), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, contents in script.data.items():
            Path(folder, name).write_bytes(contents)
        engine.DataPath = folder
        try:
            k = 0
            while k < len(commands):
                try:
                    if k < len(origins):
                        sizes.check(commands[k], origins[k])
                        charges.see(commands[k], origins[k])
                    text.Command = commands[k]
                except DSSException as error:
                    altered = True
                    message = f"{place(origins[k]) if k < len(origins) else ''}OpenDSS says: {reason_of(error)}"
                    if error.args[0] == _DUPLICATE and commands[k].lower().startswith("new"):
                        # EPRI's OpenDSS only warns, and edits the first definition.
                        warnings.warn(message, EmsWarning, stacklevel=2)
                        commands[k] = "edit" + commands[k][3:]
                        continue
                    if error.args[0] != TOO_MANY_CONTROL_ROUNDS:
                        raise InputError(message) from None
                k += 1
            sizes.finish()
            charges.finish()
        finally:
            engine.DataPath = tempfile.gettempdir()
    return Script(tuple(commands), script.data, altered)


def reason_of(error: DSSException) -> str:
    return " ".join(str(error.args[-1]).split())


def run(engine: Engine, commands: Sequence[str]) -> None:
    if commands:
        engine.Text.Commands("\n".join(commands))


def ask(engine: Engine, element: str, name: str) -> str:
    """One property of an element, or one of the circuit's options, as text."""
    if element.count(".") > 1:  # `?` takes the second dot for the end of the name
        return str(activate(engine, element).Properties(name).Val).strip()
    engine.Text.Command = f"? {quoted(f'{element}.{name}')}" if element else f"get {name}"
    return str(engine.Text.Result).strip()


def objects(engine: Engine, kind: str, typed_only: bool = False) -> dict[str, Properties]:
    """All objects of a class, disabled ones too, by names such as "load.671". Or only what was typed for each."""
    circuit = engine.ActiveCircuit
    circuit.SetActiveClass(kind)
    if not circuit.ActiveClass.Count:
        return {}
    text = circuit.ActiveClass.ToJSON(DSSJSONFlags.LowercaseKeys | (0 if typed_only else DSSJSONFlags.Full))
    text = re.sub(r"(?<=[:,\[]) *[+-]?(?:Nan|Inf)(?=[,}\]])", "NaN", text) if "Nan" in text or "Inf" in text else text
    return {f"{kind}.{entry['Name']}": entry for entry in json.loads(text)}


def enabled(engine: Engine, kind: str) -> dict[str, Properties]:
    return {name: entry for name, entry in objects(engine, kind).items() if entry["enabled"]}


def element_names(engine: Engine) -> list[str]:
    return [name.lower() for name in engine.ActiveCircuit.AllElementNames]


def activate(engine: Engine, name: str) -> Any:
    """The engine's interface to one element, good until the next is activated."""
    circuit = engine.ActiveCircuit
    circuit.SetActiveElement(name)
    return circuit.ActiveCktElement


def build_matrix(engine: Engine) -> None:
    """Bring the node numbers and every element's admittance up to date."""
    engine.ActiveCircuit.Solution.BuildYMatrix(_WHOLE_MATRIX, True)


def set_voltages(engine: Engine, volts: ComplexArray) -> None:
    """Where the next solution starts from: one value for each of the engine's nodes. Ground comes first in memory."""
    values = [0.0, 0.0, *volts.view(float).tolist()]
    engine.YMatrix.GetVPointer()[0 : len(values)] = values


def forget_solution(engine: Engine) -> None:
    """Zero the node voltages, which hold whatever was in memory until the first solution."""
    set_voltages(engine, np.zeros(engine.ActiveCircuit.NumNodes, dtype=complex))
    engine.YMatrix.SolutionInitialized = False


def phasors(values: Any) -> ComplexArray:
    """An array from the engine as complex numbers, whichever of its two array styles is on."""
    return np.asarray(values).ravel(order="F").view(complex)


def live_engine(network: Any) -> Engine:
    """The DSS-Python context behind the OpenDSSDirect module, one of its contexts, or their relatives."""
    for candidate in (network, getattr(network, "dss", None), getattr(network, "DSS", None)):
        convert = getattr(candidate, "to_dss_python", None)
        engine = convert() if convert else candidate
        if isinstance(engine, dss.IDSS):
            if not engine.NumCircuits:
                raise InputError("The OpenDSS engine holds no circuit. Compile one first.")
            return engine
    raise InputError(f"An OpenDSS network is a .dss path or an OpenDSSDirect engine, not {type(network).__name__}.")
