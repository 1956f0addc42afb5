"""The commands that solve one thing: demo, run and powerflow."""

import gc
from pathlib import Path
from typing import Annotated, Any

import typer

import pp_unbalanced_ems as ems

from ..errors import InputError, some_of, suggest
from .app import app, progress_bar
from .scenarios import show_scenarios
from .spreading import Scheduler, Workers, checkpoint_in

DEMOS = Path(__file__).parents[1] / "demos"
_POWER_FLOW_MATCH_PU = 1e-5

Out = Annotated[Path | None, typer.Option(help="The folder to write to.", metavar="DIR")]
StudyFile = Annotated[Path, typer.Argument(help="The study file.", metavar="STUDY.toml")]
Network = Annotated[str, typer.Argument(help="A .dss or pandapower .json file, or a bundled name such as ieee13.")]


@app.command()
def demo(name: Annotated[str, typer.Argument(help="ieee13, ieee34 or ieee123.")] = "ieee123", out: Out = None) -> None:
    """Run a bundled study. With --out, leave its study file there to edit."""
    from ..results.folder import check_folder, write_files

    names = [path.stem for path in DEMOS.glob("*.toml")]
    if name not in names:
        raise InputError(f'There is no demo "{name}".{suggest(name, sorted(names))}')
    files = {
        "study.toml": (DEMOS / f"{name}.toml").read_text("utf-8"),
        "day.csv": (DEMOS / "day.csv").read_text("utf-8"),
    }
    if out is not None:
        check_folder(out)
        for file, text in files.items():
            if (out / file).exists() and (out / file).read_text("utf-8", errors="replace") != text:
                raise InputError(
                    f'"{out / file}" is not the demo\'s own. Run it with pp-ems run, or choose another folder.'
                )
    result = _solve(read_study(DEMOS / f"{name}.toml"), out)
    if out is not None:
        write_files(out, files)
        typer.echo(f'Edit "{out / "study.toml"}" and run it with pp-ems run.')
    finish(result)


@app.command()
def run(
    study: StudyFile,
    out: Out = None,
    formulation: Annotated[str | None, typer.Option(help="In place of the study's own.", metavar="NAME")] = None,
    coordination: Annotated[
        str | None, typer.Option(help="Of the microgrids, in place of the study's own.", metavar="central|admm")
    ] = None,
    allow_violations: Annotated[
        bool, typer.Option("--allow-violations", help="If no schedule keeps the limits, give the least violating.")
    ] = False,
    prices: Annotated[bool | None, typer.Option(help="Write prices.csv. By default, unless it is large.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Solve a study, validate it, and write the run folder."""
    from ..results.folder import check_folder

    if out is not None:
        check_folder(out)
    options = {"formulation": formulation, "coordination": coordination, "workers": workers, "scheduler": scheduler}
    finish(_solve(read_study(study), out, prices, allow_violations=allow_violations, **options))


@app.command()
def powerflow(network: Network, out: Out = None) -> None:
    """Solve a network with this package's power flow, and compare that with its simulator's."""
    from ..results.folder import check_folder_for_table, write_run

    if out is not None:
        check_folder_for_table(out, "voltages.csv")
    check = ems.powerflow(network)
    if out is not None:
        summary = {"simulator": check.simulator, "max_voltage_error_pu": check.max_voltage_error_pu}
        write_run(out, summary, {"voltages.csv": check.voltages})
    nodes = len(check.voltages)
    buses = check.voltages["bus"].nunique()
    typer.echo(f"{buses} buses, {nodes} nodes. Distance from {check.simulator}: {check.max_voltage_error_pu:.1e} pu")
    if out is not None:
        typer.echo(f'Wrote "{out}".')
    if not check.max_voltage_error_pu <= _POWER_FLOW_MATCH_PU:
        raise ems.SolveError(f"The converted network does not match {check.simulator}.")


def read_study(path: Path) -> "ems.Study":
    """The libraries' and the network's objects stay until the process ends, so no collection need look at them."""
    gc.disable()
    try:
        return ems.Study.from_file(path)
    finally:
        gc.freeze()
        gc.enable()


def _solve(study: Any, out: Path | None, prices: bool | None = None, **options: Any) -> Any:
    try:
        with checkpoint_in(out) as checkpoint:
            with progress_bar("Solving") as progress:
                result = study.solve(progress=progress, checkpoint=checkpoint, **options)
            out = out and result.save(out, prices=prices)
    except ems.SolveError as error:
        if error.partial is None:
            raise
        result = error.partial  # its faults say why it stopped
        out = out and result.save(out, prices=prices)
    (show_scenarios if isinstance(result, ems.ScenarioResult) else show)(result)
    if out is not None:
        typer.echo(f'Wrote "{out}".')
    return result


def finish(result: Any) -> None:
    if result.faults:
        raise ems.SolveError(" ".join(result.faults))


def show(result: Any) -> None:
    figures = result.summary()
    idle = result.uncontrolled
    simulator = result.validation.simulator
    periods = f"{figures['periods']} period{'s' * (figures['periods'] != 1)}"
    lines = {
        "Status": f"{result.status} ({result.formulation}, {periods}, {result.seconds:.1f} s)",
        "Cost": f"{result.cost:.2f}",
        "Saving": "unknown: without control the power flow has no solution",
        "Losses": f"{result.losses_kwh:.1f} kWh",
        "Worst voltage": f"{figures['v_min_pu']:.4f} pu lowest, {figures['v_max_pu']:.4f} pu highest",
        f"Distance from {simulator}": f"{figures['max_voltage_error_pu']:.1e} pu in voltage, "
        f"{abs(figures['native_cost'] - result.cost):.1e} in cost",
    }
    if idle is not None:
        share = f" ({(idle.cost - result.cost) / abs(idle.cost):z.1%})" if idle.cost else ""
        lines["Saving"] = f"{idle.cost - result.cost:z.2f}{share} against no control, which costs {idle.cost:.2f}"
        lines["Losses"] += f" ({idle.losses_kwh:.1f} without control)"
        if idle.max_violation_pu > 1e-5:
            lines["Worst voltage"] += f" (without control, {idle.max_violation_pu:.4f} pu outside the limits)"
    if "planned_cost" in figures:
        lines["Cost"] += f" realised, against {figures['planned_cost']:.2f} planned"
        lines["Violations"] = f"in {figures['periods_violated']} of {figures['periods']} periods"
    if iterations := figures.get("admm_iterations"):
        lines["Coordination"] = f"ADMM, {iterations} iterations"
    if figures["unreached_kwh"]:
        lines["Not served"] = f"{figures['unreached_kwh']:.1f} kWh of load that no source reaches"
    if figures["overloads"]:
        lines["Overloaded"] = f"{some_of(figures['overloads'])}, up to {figures['max_loading_percent']:.0f} %"
    for title, text in lines.items():
        typer.echo(f"{title + ':':<{max(map(len, lines)) + 2}}{text}")
