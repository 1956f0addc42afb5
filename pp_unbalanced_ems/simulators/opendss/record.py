"""What `apply` overwrote, kept inside the circuit so that it survives saving and can be undone.

OpenDSS has no place for free text, so the record is JSON packed into the points of an XYCurve.
"""

import json
from collections.abc import Iterable, Mapping

import numpy as np

from ...errors import InputError
from .engine import Engine, ask, objects
from .islands import switching
from .syntax import OPTIONS, command

FORMAT_VERSION = 1
_CURVE = "xycurve.pp_ems_record"
ADDED = "added"  # in place of a property: the element is not the user's
OPENED = "opened"  # likewise: an island has opened it; lists the terminals or conductors
MODE = "mode"  # in place of an element: the solution mode before a snapshot was applied, which chooses the shapes

Record = dict[str, dict[str, list[str]]]  # element → property → the user's value and the one written over it


def read_record(engine: Engine) -> Record:
    curve = objects(engine, "xycurve").get(_CURVE)
    if curve is None:
        return {}
    try:
        contents = json.loads(np.array(curve["yarray"]).astype("<u4").tobytes())
        version = contents["format_version"]
        record = contents["elements"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{_CURVE} has been damaged. Compile the circuit afresh.") from None
    if version != FORMAT_VERSION:
        raise InputError(f"{_CURVE} was written by a newer pp-unbalanced-ems. Upgrade, or compile the circuit afresh.")
    return dict(record)


def storing(engine: Engine, record: Record) -> str:
    """The command that keeps the record."""
    text = json.dumps({"format_version": FORMAT_VERSION, "elements": record}, separators=(",", ":")).encode()
    words = np.frombuffer(text + b" " * (-len(text) % 4), dtype="<u4").tolist()
    verb = "edit" if _CURVE in objects(engine, "xycurve", typed_only=True) else "new"
    return command(_CURVE, {"npts": len(words), "xarray": list(range(len(words))), "yarray": words}, verb)


def users_mode(engine: Engine, record: Record) -> str:
    mode = ask(engine, OPTIONS, "mode")
    return record[MODE][MODE][0] if mode == "Snap" and MODE in record else mode


def added(record: Record) -> set[str]:
    return {element for element, values in record.items() if ADDED in values}


def undoing(engine: Engine, record: Record, present: set[str]) -> list[str]:
    """The commands that bring back the user's values, except those that the user has changed since."""
    commands = []
    for element, values in record.items():
        if element != OPTIONS and element not in present:
            continue
        if ADDED in values:
            commands.append(command(element, {"enabled": "no"}))
            continue
        if OPENED in values:
            commands += [switching(element, map(int, place.split(".")), "close") for place in values[OPENED]]
            continue
        restored = {key: old for key, (old, new) in values.items() if ask(engine, element, key) == new}
        if "kw" in values and "kvar" in restored and "kw" not in restored and element.startswith("load."):
            del restored["kvar"]  # OpenDSS derived it anew from the user's kW
        if restored and element.startswith("storage."):
            restored["%stored"] = ask(engine, element, "%stored")  # a new capacity would fill it
        if restored:
            commands.append(command(element, restored))
    return commands


def current_values(engine: Engine, edited: Mapping[str, Iterable[str]]) -> dict[str, dict[str, str]]:
    """The present values of the properties about to be edited, in the terms in which the user gave them."""
    kinds = {element.partition(".")[0] for element in edited if element != OPTIONS}
    typed = {name: properties for kind in kinds for name, properties in objects(engine, kind, typed_only=True).items()}
    values = {}
    for element, keys in edited.items():
        given = typed.get(element, {})
        names = ["pf" if key == "kvar" and "kvar" not in given else key for key in keys]
        names += [key for key in ("maxkvar", "minkvar") if key in given]  # a generator derives them from its kvar
        values[element] = {key: ask(engine, element, key) for key in names}
    return values
