"""What a long run has finished, kept on disk: arrays and JSON, never a pickle, so reading one runs no code."""

import json
import os
import shutil
import warnings
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..errors import EmsWarning, InputError
from ..results.folder import check_folder
from .codec import decode, encode
from .fingerprint import fingerprint
from .migration import from_format_1
from .workers import Workers

Folder: TypeAlias = str | os.PathLike[str]

FORMAT_VERSION = 2
_PREFIX = "study-"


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
        self._folder = _subfolder(Path(folder).absolute(), self._digest)
        others = {path.parent for path in self._folder.parent.glob(f"{_PREFIX}*/*.npz")} - {self._folder}
        # By this digest format 1 knew the study, under the defaults of its day.
        self._first_digest = fingerprint(*content, first_defaults=True) if others else self._digest
        if others and not self._folder.exists() and _subfolder(self._folder.parent, self._first_digest) not in others:
            message = f'The checkpoint in "{folder}" is of another study, or of this one before a change.'
            warnings.warn(f"{message} The run starts from the beginning.", EmsWarning, stacklevel=2)

    def load(self, name: str) -> Any:
        """None if that piece was not finished."""
        if self._folder is None:
            return None
        for digest in (self._digest, self._first_digest):
            path = _subfolder(self._folder.parent, digest) / f"{name}.npz"
            if path.is_file():
                return self._read(path, digest, name)
        return None

    def _read(self, path: Path, digest: str, name: str) -> Any:
        try:
            with np.load(path, allow_pickle=False) as arrays:
                head = json.loads(arrays["head"].tobytes())
                if head["format_version"] not in (1, FORMAT_VERSION):
                    raise ValueError(f"it has format_version {head['format_version']!r}, not {FORMAT_VERSION}")
                if (head["study"], head["name"]) != (digest, name):
                    raise ValueError("it belongs to other work")
                is_old = head["format_version"] == 1
                if digest != self._digest and not is_old:  # of a study that sets what was once the default
                    return None
                return decode(from_format_1(name, head["value"]) if is_old else head["value"], arrays)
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
            text = json.dumps({**head, "value": encode(value, arrays)})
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


def _subfolder(folder: Path, digest: str) -> Path:
    return folder / f"{_PREFIX}{digest[:16]}"
