"""Keeps from OpenDSS the counts of phases, windings and points that would end the process.

OpenDSS takes any count, and does not always resize its arrays for it. It then writes past their ends.
"""

import re
from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import Any

from ...errors import InputError
from .script import Script, place
from .syntax import abbreviations, parameters

_MOST_CONDUCTORS = 48  # a terminal's nodes, with its neutral, pass through a buffer of 50
_MOST_POINTS = 40_000_000  # more than a year of seconds
_FEW_POINTS = 1_000_000  # more must be backed by data
_RANGES = {
    "phases": (1, _MOST_CONDUCTORS),
    "nphases": (0, _MOST_CONDUCTORS),
    "nconds": (0, _MOST_CONDUCTORS),
    "windings": (2, _MOST_CONDUCTORS),
    "numsteps": (0, 1000),
    "seasons": (0, 1000),
    "shots": (0, 1000),
    "nvariables": (0, 1000),
    "numharm": (0, 100_000),
    "npts": (0, _MOST_POINTS),
}
# A class's arrays hold three phases, until this property sizes them for the phases that it has by then.
_RESIZED_BY = {"load": "conn", "transformer": "windings", "autotrans": "windings"}
_CURVES = ("loadshape", "priceshape", "tshape", "xycurve")
_POINTS = re.compile(r"[pq]?mult|price|temp|[xy]array|\w+file")
_CLASSES = {
    *_RESIZED_BY,
    *_CURVES,
    *("growthshape", "tcc_curve", "spectrum", "linecode", "linespacing", "linegeometry", "xfmrcode", "wiredata"),
    *("cndata", "tsdata", "line", "vsource", "isource", "capacitor", "reactor", "fault", "generator", "storage"),
    *("pvsystem", "indmach012", "vccs", "upfc", "gicsource", "gicline", "gictransformer", "vsconverter", "recloser"),
    *("relay", "dynamicexp"),
}

_ABBREVIATED = "|".join(abbreviations(_RANGES))
_INITIALS = "".join(sorted({key[0] for key in _RANGES}))  # rule out most keys at once
_VALUE = r"""(?:[^\s,=!"'(\[{]++|\[[^\]]*+\]|\([^)]*+\)|"[^"]*+"|'[^']*+')"""
_OTHER = rf"(?!(?=[{_INITIALS}])(?:{_ABBREVIATED}) *=)[\w%-]++ *+= *+{_VALUE}"
_USUAL = r"(?:n?phases *= *[123]|windings *= *[23])(?![^\s,])"
_END = r"[\s,]*+(?:$|!|//)"
# Nearly every command is one of these, and taking it apart would slow the reading of a large circuit.
_ORDINARY = re.compile(
    rf"setbusxy |setkvbase |new\s++(?!xycurve|\"xycurve|object){_VALUE}(?:[\s,]++(?:{_USUAL}|{_OTHER}))*+{_END}"
    rf"|(?:~|more\s|edit\s++{_VALUE}|(?:[\w-]++\.)++)(?:[\s,]*+{_OTHER})*+{_END}"
)


class SizeCheck:
    """Sees each command of a script before the engine runs it. `properties_of` lists a class's, in their order."""

    def __init__(self, engine: Any, script: Script, properties_of: Callable[[str], Sequence[str]]) -> None:
        self._engine = engine
        self._script = script
        self._properties_of = properties_of
        self._short_of_points: dict[str, tuple[str, int]] = {}  # curves that have grown, and where

    def check(self, line: str, origin: tuple[str, int]) -> None:
        lower = line.lower()
        if not self._short_of_points and _ORDINARY.match(lower):
            return
        if lower.startswith(("solve", "calcv")):
            self.finish()
        name, is_new, given = self._taken_apart(lower)
        kind = name.partition(".")[0]
        counts = {key: self._count(value) for key, value in given if key in _RANGES}
        for key, count in counts.items():
            least, most = _RANGES[key]
            if not least <= count <= most:
                raise InputError(f"{place(origin)}{name} has {key}={count:,.0f}. Give {least} to {most:,}.")
        keys = [key for key, _ in given]
        if kind in _RESIZED_BY and "phases" in counts:
            self._check_phases(name, is_new, round(counts["phases"]), keys, origin)
        if counts.get("npts", 0) > _FEW_POINTS and not any(key.endswith("file") for key in keys):
            self._check_backing(name, counts["npts"], origin)
        if kind in _CURVES:
            self._check_points(name, is_new, counts.get("npts"), keys, origin)

    def finish(self) -> None:
        for name, origin in self._short_of_points.items():
            raise InputError(f"{place(origin)}{name} gets a larger npts, but not the points. Give them after it.")

    def _check_phases(self, name: str, is_new: bool, phases: int, keys: list[str], origin: tuple[str, int]) -> None:
        resizing = _RESIZED_BY[name.partition(".")[0]]
        if resizing in keys[keys.index("phases") :]:
            return
        present = 3 if is_new else int(self._present(name, "phases") or 3)
        room = max(present, 3)
        if present < phases and self._was_resized(name, resizing):
            room = present
        if phases > room:
            raise InputError(
                f"{place(origin)}{name} has phases={phases}, and OpenDSS would crash: it has made room for {room}. "
                f'A neutral is no phase. If {phases} is meant, give "{resizing}=" after it on that line.'
            )

    def _check_backing(self, name: str, points: float, origin: tuple[str, int]) -> None:
        size_bytes = sum(map(len, self._script.commands)) + sum(map(len, self._script.data.values()))
        if points > size_bytes:
            raise InputError(f"{place(origin)}{name} has npts={points:,.0f}, far more than the circuit's files hold.")

    def _check_points(
        self, name: str, is_new: bool, points: float | None, keys: list[str], origin: tuple[str, int]
    ) -> None:
        held = 0 if is_new else int(self._present(name, "npts") or 0)
        if any(_POINTS.fullmatch(key) for key in keys):
            self._short_of_points.pop(name, None)
        elif points is not None and 0 < held < points:
            self._short_of_points[name] = origin
        arrays = [k for k, key in enumerate(keys) if key in ("xarray", "yarray")]
        if arrays and not (points if "npts" in keys[: arrays[0]] else held):
            raise InputError(f'{place(origin)}{name} has points but no count of them. Give "npts=" before them.')

    def _taken_apart(self, line: str) -> tuple[str, bool, list[tuple[str, str]]]:
        """The object that a command edits, whether it is new, and its properties by their full names."""
        parts = parameters(re.sub(r"^~", "more ", line))
        verb = parts[0].value if parts and not parts[0].name else ""
        if verb in ("new", "edit", "batchedit") and len(parts) > 1:
            name = parts[1].value
            pairs = [(part.name, part.value) for part in parts[2:]]
        elif verb in ("more", "m"):
            name = ""
            pairs = [(part.name, part.value) for part in parts[1:]]
        elif parts and not verb:
            name, _, key = parts[0].name.rpartition(".")
            pairs = [(key, parts[0].value), *((part.name, part.value) for part in parts[1:])]
        else:
            return "", False, []
        if "." not in name and self._engine.NumCircuits:
            active = self._engine.ActiveCircuit.ActiveDSSElement.Name.lower()
            name = f"{active.partition('.')[0]}.{name}" if name else active
        kind = name.partition(".")[0]
        kind = "vsource" if kind == "circuit" else kind
        return name, verb == "new", self._named(kind, pairs) if kind in _CLASSES else []

    def _named(self, kind: str, pairs: list[tuple[str, str]]) -> list[tuple[str, str]]:
        """A value without a name goes to the property after the last."""
        properties = self._properties_of(kind)
        named = []
        position = -1
        for key, value in pairs:
            if not key:
                position += 1
            elif key in properties:
                position = properties.index(key)
            else:
                position = next((k for k, full in enumerate(properties) if full.startswith(key)), len(properties))
            if position < len(properties):
                named.append((properties[position], value))
        return named

    def _count(self, written: str) -> float:
        """As OpenDSS reads it: it may be a variable or a formula. What is no number is left to OpenDSS to refuse."""
        if written.startswith("@"):
            self._engine.Text.Command = f"var {written}"
            written = self._engine.Text.Result.strip("{}() ")
        try:
            return float(written)
        except ValueError:
            parser = self._engine.Parser
            parser.CmdString = f"({written})"
            _ = parser.NextParam
            return float(parser.DblValue)

    def _present(self, name: str, key: str) -> str:
        """Empty for the pattern of a `batchedit`. Asking makes the object active, as the command is about to."""
        if ".." in name or "*" in name:
            return ""
        self._engine.Text.Command = f'? "{name}.{key}"'
        text = str(self._engine.Text.Result)
        return text if text.isdecimal() else ""

    def _was_resized(self, name: str, resizing: str) -> bool:
        """Whether the object's definition has the property that resizes it after its phases."""
        lines = [line.lower() for line in self._script.commands]
        defines = re.compile(rf"new\s+(?:object\s*=\s*)?\W?{re.escape(name)}(?![\w.-])")
        first = next((k for k, line in enumerate(lines) if defines.match(line)), len(lines))
        continued = takewhile(lambda line: line.startswith(("~", "more ")), lines[first + 1 :])
        definition = " ".join([*lines[first : first + 1], *continued])
        return bool(re.search(rf"\bph\w* *=.*\b{resizing} *=", definition))
