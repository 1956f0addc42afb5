"""A script that rebuilds the circuit of a live engine, which is only read."""

import re
from collections.abc import Iterator

import numpy as np
from dss import DSSSaveFlags

from ...errors import InputError, some_of
from .branches import BRANCH_CLASSES
from .engine import Engine, activate, ask, build_matrix, element_names, objects, phasors, run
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
_ARRAYS = {
    "loadshape": ("interval", "hour", "pmult", "qmult", "useactual"),
    "priceshape": ("interval", "hour", "price"),
    "tshape": ("interval", "hour", "temp"),
    "xycurve": ("xarray", "yarray", "xshift", "yshift", "xscale", "yscale"),
}
# What controls, solutions and the typed interfaces change without OpenDSS's `save` noticing
_STATE = {
    "transformer": ("taps",),
    "autotrans": ("taps",),
    "capacitor": ("states",),
    "load": ("kv", "kw", "kvar", "model", "status", "vminpu", "vmaxpu", "daily", "yearly", "duty"),
    "generator": ("kv", "kw", "kvar", "kva", "model", "vminpu", "vmaxpu", "daily", "yearly", "duty"),
    "storage": ("%stored", "kw", "kvar"),
    "pvsystem": ("irradiance", "pmpp", "kva", "pf", "kvar", "daily", "yearly", "duty"),
    "vsource": ("basekv", "pu", "angle", "frequency"),
    "isource": ("amps", "angle", "frequency"),
    "regcontrol": ("vreg", "band", "ptratio", "ctprim", "r", "x", "delay", "maxtapchange", "reversible", "vlimit"),
    "capcontrol": ("type", "onsetting", "offsetting", "ptratio", "ctratio", "delay", "delayoff", "vmin", "vmax"),
}
_OPTIONS = ("year", "longlinecorrection")


def saved(engine: Engine) -> str:
    """OpenDSS's own account of the circuit, with the data of its curves in place of their files."""
    tables: dict[str, dict] = {}

    def inline(match: re.Match[str]) -> str:
        name = match[1].lower()
        kind = name.partition(".")[0]
        if kind not in _ARRAYS:  # spectra and growth shapes play no part
            return command(name, {}, "new") if kind in ("spectrum", "growthshape") else match[0]
        if kind not in tables:
            tables[kind] = objects(engine, kind)
        own = {key: tables[kind][name][key] for key in _ARRAYS[kind]}
        values: dict[str, Value] = {
            key: "yes" if value is True else value for key, value in own.items() if value not in (None, False)
        }
        points = max((len(value) for value in values.values() if isinstance(value, list)), default=0)
        return command(name, {"npts": points, **values}, "new")

    return _FROM_A_FILE.sub(inline, engine.ActiveCircuit.Save("", _SAVE))


def align(original: Engine, copy: Engine) -> list[str]:
    """Run on a copy made from `saved` the commands that give it the original's state, and return them."""
    commands = []
    for element, key in _watched(original):
        wanted, present = ask(original, element, key), ask(copy, element, key)
        if wanted != present and not _same_numbers(wanted, present):
            commands.append(command(element, {key: wanted.strip("[] ") or "none"}))
            run(copy, commands[-1:])
    _check(original, copy)
    return commands


def _watched(engine: Engine) -> Iterator[tuple[str, str]]:
    yield from ((OPTIONS, option) for option in _OPTIONS)
    for name in element_names(engine):
        yield from ((name, key) for key in _STATE.get(name.partition(".")[0], ()))


def _same_numbers(first: str, second: str) -> bool:
    try:
        return bool(np.isclose(float(first), float(second), rtol=1e-12, atol=1e-12))
    except ValueError:
        return False


def _check(original: Engine, copy: Engine) -> None:
    """Compare the admittances, if the original's are up to date."""
    names = element_names(original)
    differing = sorted(set(names) - set(element_names(copy)))
    if not differing and original.ActiveCircuit.NumNodes and not original.ActiveCircuit.Solution.SystemYChanged:
        build_matrix(copy)
        for name in names:
            if name.partition(".")[0] in BRANCH_CLASSES and activate(original, name).Enabled:
                own, copied = (phasors(activate(engine, name).Yprim) for engine in (original, copy))
                if own.shape != copied.shape or np.abs(own - copied).max() > 1e-7 * np.abs(own).max() + 1e-11:
                    differing.append(name)
    if differing:
        raise InputError(
            f"OpenDSS does not save {some_of(differing)} as the engine holds it, so the circuit cannot be copied. "
            "Give the path of its .dss file instead."
        )
