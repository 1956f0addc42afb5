"""Which slacks a study may choose the voltage of, as `runopp` does."""

import numpy as np

from ...feeder.arrays import BoolArray, RealArray
from .buses import Buses
from .powers import controllable
from .tables import Net, numbers

NO_LIMIT_PU = (0.0, 2.0)  # what pandapower fills in for buses without limits


def voltage_range(net: Net, buses: Buses, table: str) -> list[RealArray]:
    """The least and most voltage that each row's bus allows, with those fused to it."""
    limits = []
    for column, none, tighter in zip(("min_vm_pu", "max_vm_pu"), NO_LIMIT_PU, (np.fmax, np.fmin), strict=True):
        by_hub = np.full(len(buses.hub), none)
        tighter.at(by_hub, buses.hub, numbers(net.bus, column))
        limits.append(tighter(by_hub[buses.of(table)], numbers(net[table], column)))
    return limits


def free_sources(net: Net, buses: Buses, table: str) -> BoolArray:
    """The controllable ones with both limits, on a bus whose voltage nothing else holds."""
    lowest, highest = voltage_range(net, buses, table)
    limited = (NO_LIMIT_PU[0] < lowest) & (lowest <= highest) & (highest < NO_LIMIT_PU[1])
    holding = buses.energised("gen") & ~buses.sources["gen"] & ~controllable(net, "gen")
    holders = np.bincount(np.append(buses.slack, buses.of("gen")[holding]), minlength=len(buses.hub))
    return buses.sources[table] & controllable(net, table) & limited & (holders[buses.of(table)] == 1)
