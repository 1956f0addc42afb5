"""Reading and writing single OpenDSS commands."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ...errors import InputError

Value = float | str | list[float]
OPTIONS = ""  # in place of an element: the circuit's own options

_QUOTES = ('""', "''", "()", "[]", "{}")
_CLOSING = {pair[0]: pair[1] for pair in _QUOTES}
_TOKEN = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))+"""
_PARAMETER = re.compile(rf"[\s,]*(?:({_TOKEN})\s*=\s*({_TOKEN})?|({_TOKEN}))")
_PLAIN = re.compile(r"\w[\w.-]*")


class Parameter(NamedTuple):
    name: str  # lower case; empty if it is positional
    value: str  # without its quotes
    start: int
    value_start: int  # of the value as written, quotes included
    end: int


def parameters(line: str, most: int | None = None) -> list[Parameter]:
    """The parts of a command, up to its comment."""
    found: list[Parameter] = []
    while len(found) != most and (match := _PARAMETER.match(line, found[-1].end if found else 0)):
        name = match[1] or ""
        written = match[2] or match[3] or ""
        start = match.start(1 if name else 3)
        found.append(Parameter(name.lower(), _unquoted(written), start, match.end() - len(written), match.end()))
    return found


def _unquoted(written: str) -> str:
    closing = _CLOSING.get(written[:1])
    return written if closing is None else written[1:].removesuffix(closing)


def abbreviations(words: Iterable[str]) -> dict[str, str]:
    """Every way to write each word. As in OpenDSS, a shared prefix stands for the first word that has it."""
    lower = [word.lower() for word in words]
    prefixes = {word[:end]: word for word in reversed(lower) for end in range(1, len(word))}
    return prefixes | {word: word for word in lower}


def quoted(text: str) -> str:
    """Text that OpenDSS reads as one value, whatever it holds."""
    if _PLAIN.fullmatch(text):
        return text
    pair = next((pair for pair in _QUOTES if pair[1] not in text), None)
    if pair is None or "\n" in text or "\r" in text:
        raise InputError(f"OpenDSS has no way to quote {text!r}. Rename it.")
    return pair[0] + text + pair[1]


def command(element: str, values: Mapping[str, Value], verb: str = "edit") -> str:
    """The command that sets some properties of an element, or some of the `OPTIONS`."""
    head = f"{verb} {quoted(element)}" if element else "set"
    return " ".join([head, *(f"{name}={_written(value)}" for name, value in values.items())])


def _written(value: Value) -> str:
    if isinstance(value, str):
        return quoted(value)
    return f"[{' '.join(map(_written, value))}]" if isinstance(value, list) else f"{value:.15g}"
