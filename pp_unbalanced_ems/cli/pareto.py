"""The command that traces a front."""

from typing import Annotated, Any

import typer

from ..errors import InputError
from .app import app, progress_bar
from .solving import Out, StudyFile, finish, read_study
from .spreading import Scheduler, Workers, checkpoint_in


@app.command()
def pareto(
    study: StudyFile,
    out: Out = None,
    objectives: Annotated[
        str, typer.Option(help="The one to minimise and the one to cap.", metavar="FIRST,SECOND")
    ] = "cost,emissions",
    points: Annotated[int, typer.Option(help="How many to solve, with the two ends.", metavar="N")] = 11,
    point: Annotated[int | None, typer.Option(help="The point to write, in place of the knee.", metavar="K")] = None,
    formulation: Annotated[str | None, typer.Option(help="In place of the study's own.", metavar="NAME")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Trace the front of two objectives, and write it with the run folder of its knee."""
    from ..results.folder import check_folder

    if out is not None:
        check_folder(out)
    if point is not None and not 0 <= point < points:
        raise InputError(f"--point must be from 0 to {points - 1}, not {point}.")
    names = [name.strip() for name in objectives.split(",")]
    read = read_study(study)
    options: dict[str, Any] = {"formulation": formulation, "workers": workers, "scheduler": scheduler}
    with checkpoint_in(out) as checkpoint:
        with progress_bar("Tracing") as progress:
            front = read.pareto(names, points, progress=progress, checkpoint=checkpoint, **options)
        _show(front)
        if point is not None and point >= len(front.results):
            point = len(front.results) - 1
            typer.echo(f"Warning: without its dominated points the front ends at point {point}. Taking that.", err=True)
        if out is not None:
            front.save(out, point)
            typer.echo(f'Wrote "{out}", with the schedule of {"the knee" if point is None else f"point {point}"}.')
    finish(front.knee if point is None else front.results[point])


def _show(front: Any) -> None:
    table = front.table.assign(knee=front.table["knee"].map({True: "knee", False: ""}))
    typer.echo(table.to_string(index=False, float_format="{:.6g}".format))
    first = front.table.iloc[0]
    knee = front.table[front.table["knee"]].iloc[0]
    changes = [
        f"{name} {knee[name] - first[name]:+.6g}"
        + (f" ({(knee[name] - first[name]) / abs(first[name]):+.1%})" if first[name] else "")
        for name in front.objectives
    ]
    typer.echo(f"The knee against point 0: {', '.join(changes)}. Took {front.seconds:.1f} s.")
