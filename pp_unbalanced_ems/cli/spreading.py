"""The options of every command that may take many solves."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InfeasibleError, InputError

Workers = Annotated[
    int | None,
    typer.Option(help="Local processes; 1 for none. By default, one for each core once that pays.", metavar="N"),
]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler to send solves to.", metavar="ADDRESS")]


@contextmanager
def checkpoint_in(out: Path | None) -> Iterator[Path | None]:
    """Where a run keeps what it has finished until its folder is written. A run that gets no further leaves it."""
    from ..results.staging import WriteError
    from ..runtime.checkpoint import discard

    if out is None:
        yield None
        return
    folder = out / ".checkpoint"
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    resumes = any(folder.glob("*/*.npz"))
    if resumes:
        typer.echo(f'Found an interrupted run in "{out}".', err=True)
    try:
        yield folder
    except BaseException as error:
        # Running it again would not help, whereas a full disk or a file in the way can be put right.
        hopeless = isinstance(error, InputError | InfeasibleError) and not isinstance(error, WriteError)
        # An earlier run's pieces outlast a typing error, but not a run that went through them to its end.
        ended = isinstance(error, InfeasibleError) and error.partial is not None
        if ended or (hopeless and not resumes) or not any(folder.glob("*/*.npz")):
            discard(folder)
            for path in created[1:]:
                with suppress(OSError):
                    path.rmdir()
        elif not hopeless:
            typer.echo("What was finished is kept: the same command goes on from there.", err=True)
        raise
    discard(folder)
