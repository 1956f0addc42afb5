"""The program itself: messages and exit statuses."""

import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

import pp_unbalanced_ems as ems

from ..errors import EmsError, EmsWarning, InputError

_LOG_EVERY_S = 10.0
_INTERRUPTED = 130  # the exit status after Ctrl-C

app = typer.Typer(
    help="Schedule the devices of an OpenDSS or pandapower feeder, and prove it with the simulator's own power flow.",
    epilog="Exit status: 0 solved and validated, 1 infeasible or not validated, 2 bad input.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(ems.__version__)
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], object]]:
    """A callback for `progress(done, total)`. A terminal gets a bar with the latest round, and a log a few lines."""
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    from ..solvers.progress import Lines, watching

    console = Console(stderr=True)
    if not console.is_terminal:
        with watching(Lines(_LOG_EVERY_S)):
            yield lambda done, total: None
        return
    columns = [*Progress.get_default_columns(), TextColumn("{task.fields[latest]}")]
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(description, total=None, latest="")
        with watching(lambda latest: bar.update(task, latest=latest)):
            yield lambda done, total: bar.update(task, completed=done, total=total)


def main() -> None:
    atexit.register(gc.freeze)  # or Python spends a third of a second on collections as the process ends
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, EmsWarning):
            typer.echo(f"Warning: {message}", err=True)
        else:
            show_other(message, category, *rest, **more)

    logging.getLogger("pyomo.core").addFilter(_is_not_about_ctrl_c)
    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            app(prog_name="pp-ems")
        except EmsError as error:
            typer.echo(f"Error: {error}", err=True)
            sys.exit(2 if isinstance(error, InputError) else 1)
        except SystemExit as stop:
            if stop.code == _INTERRUPTED:
                gc.freeze()  # a last collection of a large model would take seconds
            raise


def _is_not_about_ctrl_c(_: logging.LogRecord) -> bool:
    """Pyomo logs any exception in a rule as that rule's failure."""
    return not isinstance(sys.exc_info()[1], KeyboardInterrupt)
