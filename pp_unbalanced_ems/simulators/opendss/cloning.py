"""Makes a copy equal to a live engine, and proves it by what that engine holds.

OpenDSS's `save` writes the properties that were typed. It misses much of what its typed interfaces, its controls and
its solutions have changed, and what it writes can mean something else in another order.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, some_of
from .branches import BRANCH_CLASSES, buses, open_conductors
from .engine import Engine, Properties, activate, ask, build_matrix, element_names, objects, phasors, run
from .preparation import in_service, refuse_duplicates
from .saving import curves_of, is_snapshot, matrices_of
from .syntax import OPTIONS, Value, command, quoted

_SHAPES = ("daily", "yearly", "duty")  # a shape in kW overwrites the power, so these are copied first
_STATE_OF_A_SWITCH = {"action", "normal", "state", "reset"}
# Every property of these classes is compared, except those named: they restate others, or are actions or results.
_NOT_COMPARED = {
    "load": {"pf", "kva", "xfkva", "allocationfactor", "kwh", "kwhdays", "cfactor"},
    "generator": {"pf", "mva"},
    "pvsystem": {"kvar", "pf"},
    "storage": {"kvar", "pf", "kw", "state", "kwhstored"},
    "isource": set(),
    "regcontrol": {"tapnum", "reset"},
    "capcontrol": {"reset"},
    "swtcontrol": _STATE_OF_A_SWITCH,
    "fuse": _STATE_OF_A_SWITCH,
    "recloser": _STATE_OF_A_SWITCH,
    "relay": _STATE_OF_A_SWITCH,
}
_NO_PART = {"Name", "like", "enabled", "bus1", "bus2", "spectrum", "debugtrace", "dynamiceq", "dynout", "safemode"}
# What a branch's admittance does not show
_BESIDE_ADMITTANCE = {
    "transformer": ("taps", "normhkva"),
    "autotrans": ("taps", "normhkva"),
    "capacitor": ("states", "conn"),
    "vsource": ("basekv", "pu", "angle", "frequency"),
}
# The output of the moment, which a study replaces. OpenDSS reports it after its own limits, so it may not carry over.
_OUTPUT = {"storage": ("kw", "state", "kvar"), "pvsystem": ("pf", "kvar")}
_WINDINGS = ("conns", "kvs", "kvas", "%rs", "xscarray", "%imag", "%noloadloss", "ppm_antifloat", "leadlag")
_IMPEDANCES = {
    "transformer": _WINDINGS,
    "autotrans": _WINDINGS,
    "vsource": ("basefreq", "r1", "x1", "r0", "x0"),
    "capacitor": ("conn", "kv", "kvar", "r", "xl"),
    "reactor": ("conn", "r", "x", "rp"),
}
_OPTIONS = ("year", "%growth", "loadmult", "genmult", "controlmode", "longlinecorrection")
_MOST_PASSES = 3  # a property may overwrite another


class _Wiring(NamedTuple):
    enabled: bool
    conductors: int
    buses: list[str]
    line_amps: float


class _Copy:
    """An engine that has run what `saved` gave, and the commands that it has run since."""

    def __init__(self, original: Engine, engine: Engine) -> None:
        self.original = original
        self.engine = engine
        self.commands: list[str] = []

    def run(self, *commands: str) -> None:
        run(self.engine, commands)
        self.commands += commands

    def differs(self, element: str, key: str) -> bool:
        return not _same(self.held(element, key), ask(self.engine, element, key))

    def held(self, element: str, key: str) -> str:
        text = ask(self.original, element, key)
        # The typed interface fixes a generator with a number that has no name.
        return "Fixed" if key == "status" and not text else text

    def take(self, element: str, keys: Iterable[str]) -> None:
        """One at a time, since each may change the next."""
        for key in keys:
            if self.differs(element, key):
                self.run(command(element, {key: self.held(element, key).strip("[] ") or "none"}))


def align(original: Engine, engine: Engine) -> list[str]:
    """Run on a copy made from `saved` the commands that make it equal to the original, and return them."""
    names = element_names(original)
    refuse_duplicates(names)
    _refuse(sorted(set(names) - set(element_names(engine))))
    copy = _Copy(original, engine)
    copy.take(OPTIONS, _OPTIONS + ("basefrequency", "frequency") * is_snapshot(original))
    _align_curves(copy)
    for kind in _NOT_COMPARED:
        _align_properties(copy, kind)
    for name in names:
        kind = name.partition(".")[0]
        copy.take(name, _BESIDE_ADMITTANCE.get(kind, ()))
        if kind == "storage" or is_snapshot(original):
            copy.take(name, _OUTPUT.get(kind, ()))
    _align_switch_controls(copy)
    _align_wiring(copy, names)
    _align_admittances(copy, in_service(original, names, *BRANCH_CLASSES))
    _align_buses(copy)
    return copy.commands


def _align_curves(copy: _Copy) -> None:
    """The default shapes are not saved, changed or not."""
    copied = curves_of(copy.engine)
    for name, properties in curves_of(copy.original).items():
        if name not in copied:
            copy.run(command(name, properties, "new"))
        elif name.endswith(".default") and properties != copied[name]:
            copy.run(command(name, properties))


def _align_properties(copy: _Copy, kind: str) -> None:
    held = objects(copy.original, kind)
    typed = objects(copy.original, kind, typed_only=True) if kind in ("load", "generator") else {}

    def differences() -> dict[str, list[str]]:
        copied = objects(copy.engine, kind)
        found = {}
        for name, properties in held.items():
            if properties != copied[name]:
                compared = _compared(kind, properties, typed.get(name, {}))
                found[name] = [key for key in compared if not _same(properties[key], copied[name][key])]
        return {name: keys for name, keys in found.items() if keys}

    for attempt in range(_MOST_PASSES):
        differing = differences()
        if not differing:
            return
        for name, keys in differing.items():
            if kind == "load" and "pf" in typed[name] and {"kw", "kvar"} & set(keys):
                # Given its kvar instead, it would draw none under a shape in kW.
                copy.run(command(name, {"kw": held[name]["kw"], "pf": held[name]["pf"]}))
                keys = [key for key in keys if key not in ("kw", "kvar")] if attempt == 0 else keys
            copy.take(name, keys)
    _refuse([f"the {key} of {name}" for name, keys in differences().items() for key in keys if copy.differs(name, key)])


def _compared(kind: str, properties: Properties, typed: Properties) -> list[str]:
    left_out = _NOT_COMPARED[kind] | _NO_PART
    if kind == "generator" and properties["model"] != 3:
        left_out |= {"maxkvar", "minkvar"} - typed.keys()  # in a study they count only once typed
    return [key for key in dict.fromkeys([*_SHAPES, *properties]) if key in properties and key not in left_out]


def _align_switch_controls(copy: _Copy) -> None:
    """A control moves its switch where its action is not its state. Only the typed interface tells the two apart."""
    words = {1: "open", 2: "close"}
    copied = {control.Name: (control.State, control.Action) for control in copy.engine.ActiveCircuit.SwtControls}
    for control in copy.original.ActiveCircuit.SwtControls:
        state = control.State
        action = control.Action
        if copied.get(control.Name) != (state, action) and state in words and action in words:
            name = f"swtcontrol.{control.Name}"
            lock = "yes" if control.IsLocked else "no"
            copy.run(command(name, {"lock": "no", "state": words[state], "action": words[action]}))
            copy.run(command(name, {"lock": lock}))


def _wiring(engine: Engine, name: str) -> _Wiring:
    element = activate(engine, name)
    line_amps = element.NormalAmps if name.startswith("line.") else 0.0
    return _Wiring(element.Enabled, element.NumConductors * element.NumTerminals, element.BusNames, line_amps)


def _align_wiring(copy: _Copy, names: list[str]) -> None:
    for name in names:
        kind = name.partition(".")[0]
        held = _wiring(copy.original, name)
        copied = _wiring(copy.engine, name)
        if held == copied:
            continue
        if held.enabled != copied.enabled:
            copy.run(command(name, {}, "enable" if held.enabled else "disable"))
        if kind not in (*BRANCH_CLASSES, "load", "generator", "storage", "pvsystem") or not held.enabled:
            continue
        if held.conductors != copied.conductors:
            raise InputError(_half_set(copy.original, name))
        if held.buses != copied.buses and kind in ("transformer", "autotrans"):
            copy.take(name, ["buses"])
        elif held.buses != copied.buses:
            copy.run(command(name, {f"bus{k}": bus for k, bus in enumerate(held.buses, start=1)}))
        if not _same(held.line_amps, copied.line_amps):
            copy.run(command(name, {"normamps": held.line_amps}))


def _half_set(engine: Engine, name: str) -> str:
    keys = ("phases",) if name.startswith(("line.", "vsource.", "isource.")) else ("phases", "conn")
    edit = command(name, {key: ask(engine, name, key) for key in keys})
    return (
        f"{name}: OpenDSS's typed interface has changed its phases or its connection, but not its conductors. "
        f'Run "{edit}" in the engine first.'
    )


def _align_admittances(copy: _Copy, branches: list[str]) -> None:
    differing = _differing(copy, branches)
    if not differing:
        return
    copy.run("_solvedirect")  # a line takes new matrices only once its admittance has been built
    for name in differing:
        held = open_conductors(activate(copy.original, name))
        for terminal, phase in np.argwhere(held != open_conductors(activate(copy.engine, name))).tolist():
            copy.run(
                command(name, {"term": terminal + 1, "cond": phase + 1}, "open" if held[terminal, phase] else "close")
            )
    for name in _differing(copy, differing):
        kind = name.partition(".")[0]
        if kind == "line" or (kind == "reactor" and activate(copy.original, name).NumTerminals == 2):
            copy.run(*_as_matrices(copy.original, name))
        else:
            copy.take(name, _IMPEDANCES.get(kind, ()))
    _refuse(_differing(copy, differing))


def _differing(copy: _Copy, names: list[str]) -> list[str]:
    build_matrix(copy.engine)
    differing = []
    for name in names:
        held = phasors(activate(copy.original, name).Yprim)
        copied = phasors(activate(copy.engine, name).Yprim)
        if held.shape != copied.shape or np.abs(held - copied).max() > 1e-8 * np.abs(held).max() + 1e-11:
            differing.append(name)
    return differing


def _as_matrices(engine: Engine, name: str) -> list[str]:
    """The commands that give a closed line or reactor the admittance that it has in this engine."""
    element = activate(engine, name)
    if open_conductors(element).any():
        return []
    whole: dict[str, Value] = {"parallel": "no", "rp": 0}
    if name.startswith("line."):
        whole = {"units": "none", "length": 1, "normamps": element.NormalAmps}
    return [command(name, {"basefreq": engine.ActiveCircuit.Solution.Frequency, **matrices_of(engine, name), **whole})]


def _align_buses(copy: _Copy) -> None:
    present = set(copy.engine.ActiveCircuit.AllBusNames)
    commands = ["makebuslist"]
    for bus in buses(copy.original):
        name = bus.Name
        if name not in present:
            continue
        if bus.kVBase > 0:
            commands.append(f"setkvbase bus={quoted(name)} kvln={bus.kVBase!r}")
        if bus.Coorddefined:
            commands.append(f"setbusxy bus={quoted(name)} x={bus.x!r} y={bus.y!r}")
    copy.run(*commands)


def _same(first: Any, second: Any) -> bool:
    try:
        return first == second or math.isclose(float(first), float(second), rel_tol=1e-12, abs_tol=1e-12)
    except (TypeError, ValueError):
        return False


def _refuse(differing: list[str]) -> None:
    if differing:
        raise InputError(
            f"OpenDSS does not save {some_of(differing)} as the engine holds it, so the circuit cannot be copied. "
            "Give the path of its .dss file instead."
        )
