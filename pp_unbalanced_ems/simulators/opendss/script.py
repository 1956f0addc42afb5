"""A user's .dss files as one list of commands that defines the circuit and does nothing else."""

import codecs
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...errors import EmsWarning, InputError, suggest
from .syntax import Parameter, parameters

MAX_FILE_BYTES = 500_000_000
MAX_COMMANDS = 5_000_000

# Commands that write files, open windows, run programs, use the network or start threads.
_SKIPPED = {
    *("save", "show", "plot", "dump", "help", "quit", "panel", "about", "export", "fileedit", "formedit"),
    *("alignfile", "top", "vdiff", "summary", "distribute", "di_plot", "comparecases", "yearlycurves", "visualize"),
    *("closedi", "_showcontrolqueue", "uuids", "cvrtloadshapes", "rephase", "pstcalc", "connect", "disconnect"),
    *("exportoverloads", "exportvviolations", "giscoords", "comhelp", "newactor", "wait", "abort", "clone"),
}
_REPLACED = {"solveall": "solve", "clearall": "clear", "estimate": "allocateloads"}
_SKIPPED_OPTIONS = {
    *("editor", "tracecontrol", "datapath", "demandinterval", "diverbose", "casename", "log", "recorder", "querylog"),
    *("overloadreport", "voltexceptionreport", "showexport", "showreports", "registryupdate", "dssvisualizationtool"),
    *("seasonrating", "seasonsignal", "activeactor", "cpu", "parallel", "concatenatereports"),
}
_FILE_KEY = r"file|(?:pq)?csv\w*|sng\w*|dbl\w*"
_LIBRARY_KEY = r"userm\w*|shaftm\w*|dynadl\w*"
_NEEDS_A_LOOK = re.compile(rf"\b(?:{_FILE_KEY}|{_LIBRARY_KEY}|deb\w*|act\w*|points)\s*=")
_KEY_STEMS = re.compile("file|csv|sng|dbl|userm|shaftm|dynadl|deb|act|points")  # far quicker to rule out
_COMMENT = re.compile(rb"(?:!|//)[^\r\n]*")
_NOT_TEXT = re.compile(rb"[\x01-\x08]|[^\s\0]\0++[^\s\0\x1a]")
_PLAIN_EDIT = ("new ", "~", "edit ", "more ", "new\t", "setbusxy ", "setkvbase ")


@dataclass(frozen=True)
class Script:
    """Needs no file of the user's: the data files that it reads travel with it."""

    commands: tuple[str, ...]
    data: Mapping[str, bytes] = field(default_factory=dict)  # by the name that the commands use
    altered: bool = False  # plain OpenDSS would fail on the original, or do more than define the circuit

    def then(self, commands: list[str]) -> "Script":
        return replace(self, commands=(*self.commands, *commands))


class ScriptReader:
    """Follows `redirect` and `compile` itself, so that paths written on Windows work everywhere."""

    def __init__(self, command_names: Mapping[str, str], option_names: Mapping[str, str]) -> None:
        self._command_names = command_names
        self._option_names = option_names
        self._commands = ["set defaultbasefrequency=(60)"]
        self.origins: list[tuple[str, int]] = [("", 0)]  # the file and line of each command
        self._data_names: dict[Path, str] = {}
        self._data: dict[str, bytes] = {}
        self._variables: dict[str, str] = {}
        self._open_files: list[Path] = []
        self._folder = Path.cwd()
        self._origin = ("", 0)
        self._altered = self._has_circuit = False

    @property
    def script(self) -> Script:
        return Script(tuple(self._commands), self._data, self._altered)

    def read_file(self, path: Path) -> None:
        if path in self._open_files:
            raise self._error(f"{path.name} redirects to itself.")
        self._open_files.append(path)
        self._folder = path.parent
        self.read_text(_decoded(_contents(path), path), str(path))
        self._open_files.pop()

    def read_text(self, text: str, source: str) -> None:
        in_comment = False
        for number, written in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
            line = written.strip(" \t\x1a")
            if in_comment or line.startswith("/*"):
                in_comment = "*/" not in line
            elif line and not line.startswith(("!", "//")):
                self._origin = (source, number)
                if kept := self._interpret(line):
                    self._commands.append(kept)
                    self.origins.append((source, number))
        if len(self._commands) > MAX_COMMANDS:
            raise InputError(f"{source} runs more than {MAX_COMMANDS:,} commands, which is the most that is read.")

    def _interpret(self, line: str) -> str | None:
        """The command to run in the line's place, if any."""
        lower = line.lower()
        if lower.startswith(_PLAIN_EDIT):
            self._has_circuit = self._has_circuit or "circuit." in lower
            needs_a_look = _KEY_STEMS.search(lower) and _NEEDS_A_LOOK.search(lower)
            return self._edit(line) if needs_a_look else line
        parts = parameters(line)
        if not parts:
            return None
        first, *rest = parts
        verb = "" if first.name else self._command_names.get(self._value(first).lower(), "")
        if verb in ("redirect", "compile"):
            folder = self._folder
            self.read_file(self._find(self._value(rest[0]) if rest else "", ".dss"))
            if verb == "redirect":
                self._folder = folder
        elif verb in ("buscoords", "latlongcoords"):
            return self._coordinates(verb, rest)
        elif verb in ("set", "solve"):
            return " ".join([verb, *self._options(line, rest)])
        elif verb == "cd":
            self._change_folder(self._value(rest[0]) if rest else ".")
        elif verb in _SKIPPED or verb == "doscmd":
            self._altered = True
            if verb == "doscmd":
                self._warn("the shell command is not run.")
        else:
            if verb == "var":
                self._variables |= {part.name: self._value(part) for part in rest if part.name}
            return _REPLACED.get(verb) or self._edit(verb + line[first.end :] if verb else line)
        return None

    def _edit(self, line: str) -> str:
        """The line with its data files renamed, and without properties that write files."""
        for part in reversed(parameters(line)):
            key = part.name.rpartition(".")[2]
            if re.fullmatch(_LIBRARY_KEY, key) and part.value.lower() not in ("", "none"):
                raise self._error(f"{key}={part.value} would load a program library, which is not allowed. Remove it.")
            saves = key.startswith("act") and part.value.lower() in ("dblsave", "sngsave", "save", "zonedump")
            if saves or (key.startswith("deb") and part.value.lower().startswith(("y", "t"))):
                line = line[: part.start] + line[part.end :]
                self._altered = True
            elif key == "points":
                line = line[: part.start] + part.name.removesuffix(key) + self._as_arrays(part) + line[part.end :]
                self._altered = True
            elif re.fullmatch(_FILE_KEY, key) and part.value:
                line = line[: part.value_start] + self._carry(self._value(part)) + line[part.end :]
            elif (inner := parameters(part.value, 1)) and re.fullmatch(_FILE_KEY, inner[0].name):
                array = f"({inner[0].name}={self._carry(self._value(inner[0]))}{part.value[inner[0].end :]})"
                line = line[: part.value_start] + array + line[part.end :]
        return line

    def _as_arrays(self, points: Parameter) -> str:
        """A curve's `points` end the process in this release of OpenDSS."""
        numbers = re.findall(r"[^\s,()\[\]]+", self._value(points))
        if not numbers or len(numbers) % 2 or "=" in points.value:
            raise self._error("points needs pairs of numbers. Give those, or csvfile.")
        return f"npts={len(numbers) // 2} xarray=[{' '.join(numbers[::2])}] yarray=[{' '.join(numbers[1::2])}]"

    def _options(self, line: str, parts: list[Parameter]) -> list[str]:
        kept = []
        for part in parts:
            option = self._option_names.get(part.name)
            if option == "datapath":
                self._change_folder(self._value(part))
            if option == "defaultbasefrequency":
                # Set after `new circuit` it misses the source, and such a script works only on its second run.
                first = f"set defaultbasefrequency=({self._value(part)})"
                if self._has_circuit and first != self._commands[0]:
                    self._altered = True
                    self._warn(f'{self._value(part)} Hz is taken for the whole circuit. Set it before "new circuit".')
                self._commands[0] = first
            if option in _SKIPPED_OPTIONS:
                self._altered = True
            else:
                kept.append(self._edit(line[part.start : part.end]))
        return kept

    def _coordinates(self, verb: str, parts: list[Parameter]) -> str | None:
        try:
            return f"{verb} {self._carry(self._value(parts[0]) if parts else '')}"
        except InputError as error:
            self._altered = True
            warnings.warn(f"{error} The buses get no coordinates from it.", EmsWarning, stacklevel=2)
            return None

    def _change_folder(self, written: str) -> None:
        """Scripts often name a folder on their author's machine, for output alone."""
        self._altered = True
        found = _locate(self._folder, written)
        if found and found.is_dir():
            self._folder = found

    def _value(self, part: Parameter) -> str:
        variable, dot, rest = part.value.partition(".")
        known = self._variables.get(variable.lower())
        return part.value if known is None else known + dot + rest

    def _carry(self, written: str) -> str:
        path = self._find(written)
        if path not in self._data_names:
            self._data_names[path] = name = f"{len(self._data)}_{re.sub(r'[^A-Za-z0-9.]', '_', path.name)}"
            self._data[name] = _contents(path)
        return self._data_names[path]

    def _find(self, written: str, suffix: str = "") -> Path:
        for name in (written, written + suffix):
            found = _locate(self._folder, name)
            if found and found.is_file():
                self._altered |= not (self._folder / name).is_file()
                return found
        parts = written.replace("\\", "/").split("/")
        for start in range(1, len(parts) if re.fullmatch("[A-Za-z]:", parts[0]) else 0):
            found = _locate(self._folder, "/".join(parts[start:]))
            if found and found.is_file():
                self._altered = True
                self._warn(f'"{written}" is a path on another machine, so {found} is read in its place.')
                return found
        parent = "/".join(parts[:-1])
        name = parts[-1]
        folder = _locate(self._folder, parent)
        advice = suggest(name, _names_in(folder)) if folder else ""
        raise self._error(f'there is no file "{written}", seen from {self._folder}.{advice}')

    def _error(self, reason: str) -> InputError:
        return InputError(f"{place(self._origin)}{reason}")

    def _warn(self, reason: str) -> None:
        warnings.warn(f"{place(self._origin)}{reason}", EmsWarning, stacklevel=3)


def place(origin: tuple[str, int]) -> str:
    """How a message about a command begins."""
    return f"{origin[0]}, line {origin[1]}: " if origin[0] else ""


def _locate(folder: Path, written: str) -> Path | None:
    """The path that Windows would find: either separator, any letter case."""
    wanted = Path(written.strip().replace("\\", "/"))
    found = Path(wanted.anchor) if wanted.anchor else folder
    try:
        for part in wanted.parts[bool(wanted.anchor) :]:
            if (found / part).exists():
                found /= part
                continue
            alike = [name for name in _names_in(found) if name.casefold() == part.casefold()]
            if len(alike) > 1:
                raise InputError(f'"{written}" could be {" or ".join(alike)} in {found}. Write its letter case.')
            if not alike:
                return None
            found /= alike[0]
    except OSError:
        return None
    return found.resolve()


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(entry.name for entry in folder.iterdir())
    except OSError:
        return []


def _contents(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than {MAX_FILE_BYTES // 10**6} MB, which is the most that is read.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _decoded(raw: bytes, path: Path) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw:
        raw = _without_nul_bytes(raw, path)
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _without_nul_bytes(raw: bytes, path: Path) -> bytes:
    """Editors leave stray ones between words, which count as blanks. One inside a word means damage, or no text."""
    damage = _NOT_TEXT.search(_COMMENT.sub(b"", raw))
    if damage:
        line = 1 + damage.string.count(b"\n", 0, damage.end())
        raise InputError(f"{path} is not a text file, so it is no OpenDSS script: see line {line}. Save it as UTF-8.")
    return raw.replace(b"\0", b" ")
