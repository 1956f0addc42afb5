"""The commands that help to write a study file."""

import json
import shlex
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from .app import app
from .solving import Network

_NAME = "study.toml"


@app.command()
def init(
    network: Network,
    out: Annotated[Path, typer.Option(help="The .toml file to write, or its folder.", metavar="PATH")] = Path(_NAME),
) -> None:
    """Write a commented study file for a network and the devices in it. No file is overwritten."""
    from ..results.folder import check_folder

    path = out if out.suffix.lower() == ".toml" else out / _NAME
    check_folder(path.parent)
    if path.exists() or path.is_symlink():
        raise InputError(f'"{path}" exists already, and is left as it is. Name another file with --out.')
    from ..study.template import study_template

    text, found = study_template(network, path.parent)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f'Cannot write "{path}": {error.strerror}.') from None
    typer.echo(f'Wrote "{path}" for {found}.\nEdit it, then: pp-ems run {shlex.quote(str(path))} --out run')


@app.command()
def schema() -> None:
    """Print the JSON Schema of a study file, with which an editor completes and checks its keys."""
    from ..study.schema import study_schema

    typer.echo(json.dumps(study_schema(), indent=2))
