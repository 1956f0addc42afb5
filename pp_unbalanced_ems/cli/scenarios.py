"""How a result with scenarios is shown."""

from typing import Any

import typer


def show_scenarios(result: Any) -> None:
    figures = result.summary()
    shown = ["scenario", "probability", "status", "cost", "native_cost"]
    table = result.table[shown].to_string(index=False, max_rows=30, float_format="{:.6g}".format)
    typer.echo(
        f"Status: {result.status} ({result.formulation}, {figures['scenarios']} scenarios, {result.seconds:.1f} s)"
    )
    typer.echo(f"Expected cost: {result.cost:.2f}")
    typer.echo(f"CVaR of the cost at {100 * figures['confidence']:g} %: {result.cvar:.2f}")
    typer.echo(f"Distance from {figures['simulator']}: {figures['max_voltage_error_pu']:.1e} pu in voltage\n{table}")
