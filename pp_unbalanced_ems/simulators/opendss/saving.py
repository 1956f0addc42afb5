"""OpenDSS's own account of a live circuit, repaired so far that another engine can run it."""

import math
import re
import warnings

import numpy as np
from dss import DSSSaveFlags

from ...errors import EmsWarning, some_of
from .engine import Engine, Properties, activate, ask, build_matrix, objects, phasors, run
from .syntax import OPTIONS, Value, command

_SAVE = (
    DSSSaveFlags.ToString
    | DSSSaveFlags.SingleFile
    | DSSSaveFlags.KeepOrder
    | DSSSaveFlags.IncludeOptions
    | DSSSaveFlags.IncludeDisabled
    | DSSSaveFlags.IsOpen
    | DSSSaveFlags.ExcludeMeterZones
    | DSSSaveFlags.ExcludeDefault
)
_CURVE_CLASSES = ("loadshape", "priceshape", "tshape", "growthshape", "xycurve")
_CURVE = re.compile(rf'^(New|Edit) "((?:{"|".join(_CURVE_CLASSES)})\.[^"]+)".*$', re.MULTILINE | re.IGNORECASE)
_SPECTRUM_FROM_A_FILE = re.compile(r'^(New "Spectrum\.[^"]+").*File=.*$', re.MULTILINE | re.IGNORECASE)
_WITH_MATRIX = re.compile(r'^New "((?:Capacitor|Reactor|Fault)\.[^"]+)".* [CRXG]Matrix=.*$', re.MULTILINE)
_COORDINATES = re.compile(r"^SetBusXY .*$", re.MULTILINE)
_DEFAULT_POWER_FACTOR = 0.88
_POWERS = ("kw", "kva", "xfkva", "kwh")  # each makes OpenDSS list the power factor too, given or not
_ARRAYS = {
    "priceshape": ("interval", "hour", "price"),
    "tshape": ("interval", "hour", "temp"),
    "growthshape": ("year", "mult"),
    "xycurve": ("xarray", "yarray", "xshift", "yshift", "xscale", "yscale"),
}


def saved(engine: Engine) -> str:
    """With each curve as the engine holds it, and nothing about buses: an element's may not have been saved."""
    curves = curves_of(engine)

    def as_held(match: re.Match[str]) -> str:
        return command(match[2].lower(), curves[match[2].lower()], match[1].lower())

    def repaired(match: re.Match[str]) -> str:
        """OpenDSS saves whatever is in memory for these matrices."""
        matrices = matrices_of(engine, match[1].lower())
        return re.sub(r" ([CRXG]Matrix)=\([^)]*\)", lambda old: f" {old[1]}=({matrices[old[1].lower()]})", match[0])

    if engine.ActiveCircuit.Solution.SystemYChanged or not engine.ActiveCircuit.NumNodes:
        build_matrix(engine)
        engine.YMatrix.SystemYChanged = True
    text = engine.ActiveCircuit.Save("", _SAVE).replace(" Like= ", " ")
    text = _CURVE.sub(as_held, text)
    text = _SPECTRUM_FROM_A_FILE.sub(r"\1", text)  # spectra play no part
    text = _WITH_MATRIX.sub(repaired, text)
    text = _COORDINATES.sub("", text)
    # A fault study or a dynamic run chooses the load model itself, and going back to a snapshot undoes that.
    return text if is_snapshot(engine) else re.sub(r"(?im)^Set loadmodel=.*$", "", text)


def is_snapshot(engine: Engine) -> bool:
    return ask(engine, OPTIONS, "mode") == "Snap"


def curves_of(engine: Engine) -> dict[str, dict[str, Value]]:
    """The properties that define each shape and curve, wherever its points came from."""
    curves: dict[str, dict[str, Value]] = {}
    for shape in engine.ActiveCircuit.LoadShapes:
        points = shape.Npts
        arrays = {"pmult": shape.Pmult, "qmult": shape.Qmult}
        if not shape.HrInterval:
            arrays["hour"] = shape.TimeArray
        # An array that was never given reads as a single zero.
        given = {key: array[:points].tolist() for key, array in arrays.items() if len(array) > 1 or array.any()}
        curves[f"loadshape.{shape.Name}"] = {
            "npts": points,
            "interval": shape.HrInterval,
            **given,
            "useactual": "yes" if shape.UseActual else "no",
        }
    for kind, keys in _ARRAYS.items():
        for name, properties in objects(engine, kind).items():
            given = {key: properties[key] for key in keys if properties[key] is not None}
            points = max((len(value) for value in given.values() if isinstance(value, list)), default=0)
            curves[name] = {"npts": points, **given}
    return curves


def matrices_of(engine: Engine, name: str) -> dict[str, str]:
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


def settle_power_factors(original: Engine, engine: Engine) -> list[str]:
    """Under a shape of kW alone a load draws kvar only if its power factor was given, which OpenDSS may not tell.

    Runs on the copy, and returns, the commands that take a power factor at its default as not given.
    """
    in_kw = {shape.Name for shape in original.ActiveCircuit.LoadShapes if shape.UseActual and not shape.Qmult.any()}
    loads = objects(original, "load", typed_only=True) if in_kw else {}
    unsure = [name for name, typed in loads.items() if _hides_its_kvar(typed, in_kw)]
    at_default = [name for name in unsure if loads[name]["pf"] == _DEFAULT_POWER_FACTOR]
    commands = [command(name, {"kvar": ask(original, name, "kvar")}) for name in at_default]
    run(engine, commands)
    if unsure:
        warnings.warn(
            f"The engine does not tell whether {some_of(unsure)} draws kvar under its shape in kW. It is taken to keep "
            f"its power factor, unless that is the default {_DEFAULT_POWER_FACTOR}. To settle it, assign the shape "
            "again.",
            EmsWarning,
            stacklevel=2,
        )
    return commands


def _hides_its_kvar(typed: Properties, shapes_in_kw: set[str]) -> bool:
    keys = list(typed)
    if abs(typed.get("pf", 1)) == 1 or shapes_in_kw.isdisjoint(typed.get(key) for key in ("daily", "yearly", "duty")):
        return False
    return keys[keys.index("pf") - 1] in _POWERS
