"""What a long run has finished, kept on disk: arrays and JSON, never a pickle, so reading one runs no code."""

import json
import os
import shutil
import sys
import warnings
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..errors import EmsWarning, InputError
from ..results.folder import check_folder
from .fingerprint import fingerprint
from .workers import Workers

Folder: TypeAlias = str | os.PathLike[str]

FORMAT_VERSION = 1
_PACKAGE = __name__.partition(".")[0]
_PREFIX = "study-"
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


class Checkpoint:
    """Named pieces, in a subfolder that is named for the digest of `content`. Without a folder it keeps nothing."""

    def __init__(self, folder: Folder | None = None, *content: Any) -> None:
        self._folder: Path | None = None
        if folder is None:
            return
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder, not {folder!r}.")
        check_folder(Path(folder))
        self._digest = fingerprint(*content)
        self._folder = Path(folder).absolute() / f"{_PREFIX}{self._digest[:16]}"
        if not self._folder.exists() and any(Path(folder).glob(f"{_PREFIX}*/*.npz")):
            message = f'The checkpoint in "{folder}" is of another study, or of this one before a change.'
            warnings.warn(f"{message} The run starts from the beginning.", EmsWarning, stacklevel=2)

    def load(self, name: str) -> Any:
        """None if that piece was not finished."""
        if self._folder is None or not (path := self._folder / f"{name}.npz").is_file():
            return None
        try:
            with np.load(path, allow_pickle=False) as arrays:
                head = json.loads(arrays["head"].tobytes())
                if head["format_version"] != FORMAT_VERSION:
                    raise ValueError(f"it has format_version {head['format_version']!r}, not {FORMAT_VERSION}")
                if (head["study"], head["name"]) != (self._digest, name):
                    raise ValueError("it belongs to other work")
                return _decode(head["value"], arrays)
        except (OSError, ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile) as error:
            warnings.warn(f'Cannot read "{path}" ({error}). That part is solved again.', EmsWarning, stacklevel=2)
            return None

    def save(self, name: str, value: Any) -> None:
        """Whole or not at all. A run is worth more than its checkpoint, so it goes on if this fails."""
        if self._folder is None:
            return
        partial = self._folder / f"{name}.{os.getpid()}.partial"
        arrays = dict[str, Any]()
        try:
            head = {"format_version": FORMAT_VERSION, "study": self._digest, "name": name}
            text = json.dumps({**head, "value": _encode(value, arrays)})
            self._folder.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                np.savez(file, head=np.frombuffer(text.encode(), np.uint8), **arrays)
            partial.replace(self._folder / f"{name}.npz")
        except (OSError, TypeError) as error:
            with suppress(OSError):
                partial.unlink()
            message = f'Cannot write the checkpoint "{self._folder.parent}": {error}. The run goes on without it.'
            self._folder = None
            warnings.warn(message, EmsWarning, stacklevel=2)

    def map(
        self,
        workers: Workers,
        function: Callable[[Any, Any], Any],
        shared: Any,
        items: Mapping[str, Any],
        on_done: Callable[[], object] | None = None,
    ) -> list[Any]:
        """`Workers.map` over the named items that are not finished yet. The answers are those of all."""
        answers = {name: self.load(name) for name in items}
        missing = [name for name, answer in answers.items() if answer is None]
        tell = on_done or (lambda: None)
        for _ in range(len(items) - len(missing)):
            tell()

        def keep(k: int, answer: Any) -> None:
            self.save(missing[k], answer)
            tell()

        answers.update(
            zip(missing, workers.map(function, shared, [items[name] for name in missing], keep), strict=True)
        )
        return list(answers.values())


def discard(folder: Path) -> None:
    """Remove the checkpoints in a folder, and the folder if it holds nothing else."""
    for study in folder.glob(f"{_PREFIX}{'?' * 16}"):
        shutil.rmtree(study, ignore_errors=True)
    with suppress(OSError):
        folder.rmdir()


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON, in which every object is a tag with its content. Arrays go into `arrays`."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays[key := f"array_{len(arrays)}"] = value
        return {"array": key}
    if isinstance(value, Mapping):
        return {"mapping": [[_encode(key, arrays), _encode(own, arrays)] for key, own in value.items()]}
    if type(value) in _COLLECTIONS.values():
        return {type(value).__name__: [_encode(member, arrays) for member in value]}
    if is_dataclass(value) and type(value).__module__.startswith(f"{_PACKAGE}."):
        values = {field.name: _encode(getattr(value, field.name), arrays) for field in fields(value) if field.init}
        return {"record": [type(value).__module__, type(value).__name__, values]}
    raise TypeError(f"a {type(value).__name__} is not plain data; a device's state must be JSON values")


def _decode(value: Any, arrays: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "complex":
        return complex(*content)
    if tag == "array":
        return arrays[content]
    if tag == "mapping":
        return {_decode(key, arrays): _decode(own, arrays) for key, own in content}
    if tag != "record":
        return _COLLECTIONS[tag](_decode(member, arrays) for member in content)
    module, name, values = content
    kind = getattr(sys.modules.get(module), name, None)
    if not (isinstance(kind, type) and is_dataclass(kind) and kind.__module__.startswith(f"{_PACKAGE}.")):
        raise ValueError(f"{name} is no record of this package")
    return kind(**{key: _decode(own, arrays) for key, own in values.items()})
