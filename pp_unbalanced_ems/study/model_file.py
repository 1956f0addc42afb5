"""Writes a model for another solver, whole or not at all."""

import tempfile
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from ..errors import InputError
from ..formulations.base import Formulation

_FORMATS = (".lp", ".mps", ".nl")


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


def write_model_file(model: Any, path: Path) -> None:
    kind = path.suffix.lower()[1:]
    if kind != "nl":
        for part in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
            if (part.expr if part.ctype is pyo.Objective else part.body).polynomial_degree() not in (0, 1, 2):
                raise InputError(
                    f'An {kind.upper()} file cannot hold "{part.name}", which is nonlinear. Write a .nl file.'
                )
    try:
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=path.absolute().parent) as folder:
            staged = Path(folder) / f"model.{kind}"
            try:
                model.write(str(staged), io_options={"symbolic_solver_labels": kind != "nl"})
            except RuntimeError:  # two names that differ only in characters which the format forbids
                model.write(str(staged))
            staged.replace(path)
    except OSError as error:
        raise InputError(f'Cannot write "{path}": {error.strerror or error}.') from None
