"""A script that rebuilds the circuit of a live engine, whose elements and solution stay as they are."""

import math
import re
from collections.abc import Iterable

import numpy as np
from dss import DSSSaveFlags

from ...errors import InputError, some_of
from .branches import BRANCH_CLASSES, open_conductors
from .engine import Engine, activate, ask, build_matrix, element_names, objects, phasors, run
from .preparation import in_service, refuse_duplicates
from .syntax import OPTIONS, Value, command

_SAVE = (
    DSSSaveFlags.ToString
    | DSSSaveFlags.SingleFile
    | DSSSaveFlags.KeepOrder
    | DSSSaveFlags.IncludeOptions
    | DSSSaveFlags.IncludeDisabled
    | DSSSaveFlags.IsOpen
    | DSSSaveFlags.SetVoltageBases
    | DSSSaveFlags.ExcludeMeterZones
    | DSSSaveFlags.ExcludeDefault
)
_FROM_A_FILE = re.compile(r'^New "([^"]+)".*File=.*$', re.MULTILINE | re.IGNORECASE)
_WITH_MATRIX = re.compile(r'^New "((?:Capacitor|Reactor|Fault)\.[^"]+)".* [CRXG]Matrix=.*$', re.MULTILINE)
_ARRAYS = {
    "loadshape": ("interval", "hour", "pmult", "qmult", "useactual"),
    "priceshape": ("interval", "hour", "price"),
    "tshape": ("interval", "hour", "temp"),
    "growthshape": ("year", "mult"),
    "xycurve": ("xarray", "yarray", "xshift", "yshift", "xscale", "yscale"),
}
_SHAPES = ("daily", "yearly", "duty")
# What controls, solutions and the typed interfaces change without OpenDSS's `save` noticing
_STATE: dict[str, tuple[str, ...]] = {
    "transformer": ("taps",),
    "autotrans": ("taps",),
    "capacitor": ("states",),
    "load": ("kv", "kw", "kvar", "model", "status", "vminpu", "vmaxpu", *_SHAPES),
    "generator": ("kv", "kw", "kvar", "kva", "model", "vminpu", "vmaxpu", *_SHAPES),
    "storage": ("%stored", "kw", "kvar"),
    "pvsystem": ("irradiance", "pmpp", "kva", "pf", "kvar", *_SHAPES),
    "vsource": ("basekv", "pu", "angle", "frequency"),
    "isource": ("amps", "angle", "frequency"),
    "regcontrol": ("vreg", "band", "ptratio", "ctprim", "r", "x", "delay", "maxtapchange", "reversible", "vlimit"),
    "capcontrol": ("type", "onsetting", "offsetting", "ptratio", "ctratio", "delay", "delayoff", "vmin", "vmax"),
}
_WINDINGS = ("conns", "kvs", "kvas", "%rs", "xscarray", "%imag", "%noloadloss", "ppm_antifloat", "leadlag")
_IMPEDANCES = {
    "transformer": _WINDINGS,
    "autotrans": _WINDINGS,
    "vsource": ("basefreq", "r1", "x1", "r0", "x0"),
    "capacitor": ("conn", "kv", "kvar", "r", "xl"),
    "reactor": ("conn", "r", "x", "rp"),
}
_OPTIONS = ("year", "longlinecorrection")


def saved(engine: Engine) -> str:
    """OpenDSS's own account of the circuit, with the data of its curves in place of their files."""
    tables: dict[str, dict] = {}

    def inline(match: re.Match[str]) -> str:
        name = match[1].lower()
        kind = name.partition(".")[0]
        if kind not in _ARRAYS:  # spectra play no part
            return command(name, {}, "new") if kind == "spectrum" else match[0]
        if kind not in tables:
            tables[kind] = objects(engine, kind)
        properties = {key: tables[kind][name][key] for key in _ARRAYS[kind]}
        values: dict[str, Value] = {
            key: "yes" if value is True else value for key, value in properties.items() if value not in (None, False)
        }
        points = max((len(value) for value in values.values() if isinstance(value, list)), default=0)
        return command(name, {"npts": points, **values}, "new")

    def repaired(match: re.Match[str]) -> str:
        """OpenDSS saves whatever is in memory for these matrices."""
        matrices = _matrices(engine, match[1].lower())
        return re.sub(r" ([CRXG]Matrix)=\([^)]*\)", lambda old: f" {old[1]}=({matrices[old[1].lower()]})", match[0])

    if engine.ActiveCircuit.Solution.SystemYChanged or not engine.ActiveCircuit.NumNodes:
        build_matrix(engine)
        engine.YMatrix.SystemYChanged = True
    text = _FROM_A_FILE.sub(inline, engine.ActiveCircuit.Save("", _SAVE)).replace(" Like= ", " ")
    text = _WITH_MATRIX.sub(repaired, text)
    # A fault study or a dynamic run chooses the load model itself, and going back to a snapshot undoes that.
    return text if _is_snapshot(engine) else re.sub(r"(?im)^Set loadmodel=.*$", "", text)


def align(original: Engine, copy: Engine) -> list[str]:
    """Run on a copy made from `saved` the commands that make it equal to the original, and return them."""
    names = element_names(original)
    refuse_duplicates(names)
    _refuse(sorted(set(names) - set(element_names(copy))))
    state = _STATE if _is_snapshot(original) else _STATE | {"pvsystem": ("irradiance", "pmpp", "kva", *_SHAPES)}
    commands = _copied(original, copy, OPTIONS, _OPTIONS + ("basefrequency", "frequency") * _is_snapshot(original))
    for name in names:
        commands += _copied(original, copy, name, state.get(name.partition(".")[0], ()))

    # `save` writes what was typed, which can mean something else in another order, or once a line code has changed.
    branches = in_service(original, names, *BRANCH_CLASSES)
    if differing := _differing(original, copy, branches):
        commands.append("_solvedirect")  # a line takes new matrices only once its admittance has been built
        for name in differing:
            if name.startswith("line.") and (edits := _line_as_matrices(original, name)):
                commands += edits
                run(copy, edits)
            else:
                commands += _copied(original, copy, name, _IMPEDANCES.get(name.partition(".")[0], ()))
        _refuse(_differing(original, copy, differing))
    return commands


def _is_snapshot(engine: Engine) -> bool:
    return ask(engine, OPTIONS, "mode") == "Snap"


def _copied(original: Engine, copy: Engine, element: str, keys: Iterable[str]) -> list[str]:
    commands = []
    for key in keys:
        wanted = ask(original, element, key)
        present = ask(copy, element, key)
        if wanted != present and not _same_numbers(wanted, present):
            commands.append(command(element, {key: wanted.strip("[] ") or "none"}))
            run(copy, commands[-1:])
    return commands


def _same_numbers(first: str, second: str) -> bool:
    try:
        return math.isclose(float(first), float(second), rel_tol=1e-12, abs_tol=1e-12)
    except ValueError:
        return False


def _differing(original: Engine, copy: Engine, names: list[str]) -> list[str]:
    build_matrix(copy)
    differing = []
    for name in names:
        held, copied = (phasors(activate(engine, name).Yprim) for engine in (original, copy))
        if held.shape != copied.shape or np.abs(held - copied).max() > 1e-8 * np.abs(held).max() + 1e-11:
            differing.append(name)
    return differing


def _line_as_matrices(engine: Engine, name: str) -> list[str]:
    """The commands that give a closed line the admittance that it has in this engine."""
    line = activate(engine, name)
    if open_conductors(line).any():
        return []
    whole: dict[str, Value] = {"units": "none", "length": 1, "normamps": line.NormalAmps}
    return [command(name, {"basefreq": engine.ActiveCircuit.Solution.Frequency, **_matrices(engine, name), **whole})]


def _matrices(engine: Engine, name: str) -> dict[str, str]:
    """The matrix properties that give a line, a reactor, a capacitor or a fault its admittance."""
    element = activate(engine, name)
    kind = name.partition(".")[0]
    count = element.NumConductors
    radians = 2 * math.pi * engine.ActiveCircuit.Solution.Frequency
    # One that is out of service may have no admittance yet.
    siemens = phasors(element.Yprim).reshape(2 * count, -1) if element.Enabled else -np.eye(2 * count, k=count)
    series = -siemens[:count, count:]
    ohms = np.linalg.pinv(series)
    matrices = {
        "line": {"r": ohms.real, "x": ohms.imag, "c": 2e9 * (siemens[:count, :count] - series).imag / radians},
        "reactor": {"r": ohms.real, "x": ohms.imag},
        "capacitor": {"c": 1e6 * series.imag / radians},
        "fault": {"g": series.real},
    }
    return {
        f"{key}matrix": " | ".join(" ".join(f"{x:.15g}" for x in row[: k + 1]) for k, row in enumerate(rows.tolist()))
        for key, rows in matrices[kind].items()
    }


def _refuse(differing: list[str]) -> None:
    if differing:
        raise InputError(
            f"OpenDSS does not save {some_of(differing)} as the engine holds it, so the circuit cannot be copied. "
            "Give the path of its .dss file instead."
        )
