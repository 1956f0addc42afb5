"""The command that shows how a profile file is read."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from .app import app


@app.command()
def profiles(
    file: Annotated[Path, typer.Argument(help="A CSV, xlsx, Parquet, EPW or NEM12 file.", metavar="FILE")],
    sheet: Annotated[
        str | None, typer.Option(help="Of a workbook or an AEMO report that has several.", metavar="NAME")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as cp1251.", metavar="NAME")] = None,
    decimal: Annotated[str | None, typer.Option(help='"." or ",".', metavar="MARK")] = None,
    where: Annotated[
        list[str] | None, typer.Option(help="Keep only such rows. May be repeated.", metavar="COLUMN=TEXT")
    ] = None,
    time: Annotated[
        list[str] | None, typer.Option(help='Gives the time. May be repeated; "" for none.', metavar="COLUMN")
    ] = None,
    date_order: Annotated[str | None, typer.Option(help="dmy, mdy or ymd.", metavar="ORDER")] = None,
    timezone: Annotated[str | None, typer.Option(help="Such as Europe/Berlin.", metavar="ZONE")] = None,
    stamps: Annotated[str | None, typer.Option(help="What a time marks of its row.", metavar="start|end")] = None,
    step_minutes: Annotated[
        float | None, typer.Option(help="A row's length, if no time gives it.", metavar="N")
    ] = None,
) -> None:
    """Show what is understood of a profile file. Each option is a key of the file's entry in a study."""
    from ..profiles.describe import describe

    if lone := [condition for condition in where or () if "=" not in condition]:
        raise InputError(f'--where takes COLUMN=TEXT, not "{lone[0]}".')
    options = {
        "sheet": sheet,
        "encoding": encoding,
        "decimal": decimal,
        "where": dict(condition.split("=", 1) for condition in where) if where else None,
        "time": list(filter(None, time)) if time else None,
        "date_order": date_order,
        "timezone": timezone,
        "stamps": stamps,
        "step_minutes": step_minutes,
    }
    typer.echo(describe(file, **{key: value for key, value in options.items() if value is not None}))
