"""How large a study may be. Each limit stands for several GB, and is checked before any model is built."""

from ..errors import InputError
from ..profiles.table import Profiles
from ..strategies.windows import Horizon

MOST_NODE_PERIODS = 100_000_000  # of the whole study, whose result holds every voltage
MOST_WINDOW_DEVICE_PERIODS = 500_000
MOST_WINDOW_NODE_PERIODS = 6_000_000
MOST_WINDOW_NODE_PERIODS_IN_MODEL = 500_000  # of the formulations that make every node a part of the model


def _most_node_periods(formulation: str) -> int:
    return MOST_WINDOW_NODE_PERIODS if formulation == "sequential" else MOST_WINDOW_NODE_PERIODS_IN_MODEL


def most_window_periods(devices: int, nodes: int, formulation: str) -> int:
    return min(MOST_WINDOW_DEVICE_PERIODS // devices, _most_node_periods(formulation) // nodes)


def check_size(
    profiles: Profiles, horizon: Horizon | None, devices: int, nodes: int, formulation: str, scenarios: int
) -> None:
    """`devices` counts all that has decisions of its own in each period."""

    def refuse(what: str, periods: int, count: int, things: str, most: int, advice: str) -> InputError:
        each = f" × {scenarios:,} scenarios" * (scenarios > 1)
        total = periods * count * scenarios
        return InputError(
            f"{what} is too large: {periods:,} periods × {count:,} {things}{each} make {total:,}, "
            f"and the limit is {most:,}. {advice}{' Fewer scenarios help too.' * (scenarios > 1)}"
        )

    if profiles.periods > (most := MOST_NODE_PERIODS // (nodes * scenarios)):
        advice = f"Keep to {most:,} periods, with a nearer start and end or a longer step_minutes."
        raise refuse("The study", profiles.periods, nodes, "nodes", MOST_NODE_PERIODS, advice)
    window = min(profiles.periods, profiles.periods if horizon is None else horizon.periods(profiles.step_hours)[0])
    if window <= (most := most_window_periods(devices * scenarios, nodes * scenarios, formulation)):
        return
    hours = min(most, max(round(24 / profiles.step_hours), 1)) * profiles.step_hours
    advice = (
        f"Plan at most {most:,} periods at a time, as with window_hours = {hours:.10g} under [horizon], "
        "or take a longer step_minutes."
        if most
        else "Not even one period fits."
    )
    if window * devices * scenarios > MOST_WINDOW_DEVICE_PERIODS:
        raise refuse("The model of a window", window, devices, "devices and grids", MOST_WINDOW_DEVICE_PERIODS, advice)
    advice += f' The formulation "sequential" takes {MOST_WINDOW_NODE_PERIODS:,}.' * (formulation != "sequential")
    raise refuse(
        f'The "{formulation}" model of a window', window, nodes, "nodes", _most_node_periods(formulation), advice
    )
