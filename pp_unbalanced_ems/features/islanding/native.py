"""What the grid-forming devices give in the simulator's power flow."""

from dataclasses import replace

import numpy as np

from ...feeder.arrays import BASE_KVA, ComplexArray
from ...model.system import System
from ...simulators.base import NativeState
from ...simulators.schedule import Schedule


def with_sources(system: System, schedule: Schedule, native: NativeState, period: int) -> NativeState:
    """Completes a simulator's state, which knows only its own network, with the islands' sources and switches."""
    added = len(system.feeder.conductor_nodes) - len(native.currents)
    settings = np.append(native.settings, schedule.islanding.closed[:, period])
    native = replace(native, settings=settings, currents=np.append(native.currents, np.zeros(added)))
    drawn = _drawn_at_nodes(system, schedule, native, period, added)
    voltages = np.append(native.voltages, 0)
    number = {placed.name: k for k, placed in enumerate(system.placed)}
    device_kva = native.device_kva.copy()
    pair_kva = {}
    for island in schedule.islanding.islands:
        if island.islanded[period]:
            phases, stars = island.source.nodes.reshape(2, -1)
            power_kva = BASE_KVA * (voltages[phases] - voltages[stars]) * drawn[phases].conj()
            by_node = dict(zip(phases.tolist(), power_kva, strict=True))
            k = number[island.former]
            pair_kva[island.former] = np.array([by_node[node] for node in system.placed[k].pairs[:, 0]])
            device_kva[k] += power_kva.sum()
    return replace(native, device_kva=device_kva, pair_kva=pair_kva)


def _drawn_at_nodes(system: System, schedule: Schedule, native: NativeState, period: int, added: int) -> ComplexArray:
    """The current that all but the formers take from each node. pandapower reports none for a source's phases."""
    flow = system.flow
    voltages = native.voltages[:, None]
    states = flow.states(voltages, native.settings[:, None])
    states[-added:] = 0
    injections = [
        part.sum() / BASE_KVA
        for device in schedule.devices
        for part in np.split(device.power_kva[:, period], len(device.placed.injections))
    ]
    across = flow.port_voltages(voltages)
    demand = schedule.demand.during(slice(period, period + 1))
    powers = flow.port_powers(across, demand, np.array(injections)[:, None])[0]
    return (flow.feeder.gather @ states + flow.into_nodes @ (powers / across).conj())[:, 0]
