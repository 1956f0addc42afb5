"""Writes a model for another solver, whole or not at all, and over no file that holds a user's work."""

import filecmp
import hashlib
import re
import shutil
import warnings
from io import BufferedReader
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from ..errors import EmsWarning, InputError
from ..formulations.base import Formulation
from ..results.folder import free_name
from ..results.staging import NEW, staging_in

_FORMATS = (".lp", ".mps", ".nl")
_STAMP = re.compile(rb" pp-ems [0-9a-f]{16}")
_BY_PYOMO = re.compile(rb"\\\* Source Pyomo model|\* Source: +Pyomo|g3 1 1 0\s+# problem")


def check_model_file(path: Path, formulation: Formulation) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f'Cannot tell the format of "{path}": its name must end in .lp, .mps or .nl.')
    if not formulation.writable:
        raise InputError(
            f"The {formulation.kind} formulation solves a series of models, so no one file holds it. Write "
            'formulation="ivr", which has the same optimum, or "linear_iv".'
        )
    if not path.absolute().parent.is_dir() or path.is_dir():
        raise InputError(f'Cannot write "{path}": it is a folder, or its folder does not exist.')
    _may_hold_edits(path)  # refuses before the model is built


def write_model_file(model: Any, path: Path) -> None:
    kind = path.suffix.lower()[1:]
    if kind != "nl":
        for part in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
            if (part.expr if part.ctype is pyo.Objective else part.body).polynomial_degree() not in (0, 1, 2):
                raise InputError(
                    f'An {kind.upper()} file cannot hold "{part.name}", which is nonlinear. Write a .nl file.'
                )
    try:
        with staging_in(path.absolute().parent) as staging:
            plain = staging / NEW / f"plain.{kind}"
            try:
                model.write(str(plain), io_options={"symbolic_solver_labels": kind != "nl"})
            except RuntimeError:  # two names that differ only in characters which the format forbids
                model.write(str(plain))
            stamped = plain.with_stem("stamped")
            _copy_with_stamp(plain, stamped)
            if _may_hold_edits(path) and not filecmp.cmp(path, plain, shallow=False):
                kept = free_name(path.with_stem(f"{path.stem}-kept"))
                shutil.copy2(path, kept)
                message = f'"{path}" does not tell whether it has been edited, so it is kept as "{kept.name}".'
                warnings.warn(message, EmsWarning, stacklevel=2)
            stamped.replace(path)
    except OSError as error:
        raise InputError(f'Cannot write "{path}": {error.strerror or error}.') from None


def _copy_with_stamp(plain: Path, stamped: Path) -> None:
    """In each format Pyomo's first line ends in a comment, which takes the digest of the file as it was without."""
    with plain.open("rb") as source, stamped.open("wb") as target:
        stamp = _stamp(b"", source)
        source.seek(0)
        first_line = source.readline()
        text = first_line.rstrip(b"\r\n")
        target.write(text + stamp + first_line[len(text) :])
        shutil.copyfileobj(source, target)


def _stamp(beginning: bytes, rest: BufferedReader) -> bytes:
    digest = hashlib.file_digest(rest, lambda: hashlib.sha256(beginning))
    return b" pp-ems " + digest.hexdigest()[:16].encode()


def _may_hold_edits(path: Path) -> bool:
    """True of a model by Pyomo without a stamp. Raises `InputError` for any other file that is not ours as it was."""
    if not path.is_file() or not path.stat().st_size:
        return False
    try:
        with path.open("rb") as file:
            first_line = file.readline(10_000)
            stamp = _STAMP.search(first_line)
            if stamp and stamp[0] == _stamp(first_line.replace(stamp[0], b""), file):
                return False
    except OSError as error:
        raise InputError(f'Cannot read "{path}", so it is left as it is: {error.strerror}.') from None
    if not stamp and _BY_PYOMO.match(first_line):
        return True
    reason = "has been changed since it was written" if stamp else "is no model that was written here"
    raise InputError(f'"{path}" {reason}, and is left as it is. Move it, or name another file.')
