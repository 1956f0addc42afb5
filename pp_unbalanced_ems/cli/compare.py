"""The commands about formulations: compare and write."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import pp_unbalanced_ems as ems

from .app import app
from .solving import Out, StudyFile

_SHOWN = {
    "formulation": ("Formulation", "s"),
    "status": ("Status", "s"),
    "cost": ("Cost", ".2f"),
    "native_cost": ("Native cost", ".2f"),
    "cost_error_percent": ("Cost error %", "z.4f"),
    "max_voltage_error_pu": ("Voltage error pu", ".1e"),
    "max_current_error_a": ("Current error A", ".2g"),
    "seconds": ("Seconds", ".1f"),
}


@app.command()
def compare(
    study: StudyFile,
    out: Out = None,
    formulation: Annotated[
        list[str] | None, typer.Option(help="Only this one; may be repeated. By default, all.", metavar="NAME")
    ] = None,
) -> None:
    """Solve a study with each formulation, and show its cost, its error against the simulator, and its time."""
    from ..results.folder import check_folder_for_table, write_run

    if out is not None:
        check_folder_for_table(out, "comparison.csv")
    table = ems.Study.from_file(study).compare(formulation)
    rows = table.to_dict("records")
    cells = [[title for title, _ in _SHOWN.values()]]
    cells += [[_cell(row[key], form) for key, (_, form) in _SHOWN.items()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = ["<" if form == "s" else ">" for _, form in _SHOWN.values()]
    for line in cells:
        typer.echo("  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(line, sides, widths, strict=True)))
    if (table["status"] == "refused").all():
        raise ems.InputError(rows[0]["note"])
    for row in rows:
        if row["note"]:
            typer.echo(f"{row['formulation']}: {row['note']}")
    if out is not None:
        write_run(out, {"formulations": table["formulation"].tolist()}, {"comparison.csv": table})
        typer.echo(f'Wrote "{out}".')
    if not table["status"].isin(["optimal", "feasible"]).any():
        raise ems.SolveError("No formulation gave a schedule that passed validation.")


@app.command()
def write(
    study: StudyFile,
    file: Annotated[Path, typer.Argument(help="Its name ends in .lp, .mps or .nl.")],
    formulation: Annotated[str | None, typer.Option(help="In place of the study's own.", metavar="NAME")] = None,
) -> None:
    """Write a study's whole model for another solver. It replaces only a file that it wrote, and that is unchanged."""
    replaces = file.is_file()
    ems.Study.from_file(study).write(file, formulation=formulation)
    typer.echo(f'Wrote "{file}", in place of the earlier model.' if replaces else f'Wrote "{file}".')


def _cell(value: Any, form: str) -> str:
    return "-" if isinstance(value, float) and math.isnan(value) else format(value, form)
