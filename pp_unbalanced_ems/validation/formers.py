"""What the grid-forming devices give in the simulator's power flow."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..feeder.arrays import BASE_KVA, ComplexArray
from ..model.case import Case
from ..simulators.base import NativeState
from ..simulators.schedule import Schedule

_RATING_SLACK = 1e-4


class Formers:
    """Completes a simulator's states, which know only its own network, with the islands' sources and switches."""

    def __init__(self, case: Case, schedule: Schedule) -> None:
        self._case = case
        self._schedule = schedule
        self._islands = schedule.islanding.islands
        self._number = {placed.device.name: k for k, placed in enumerate(case.placed)}
        # (pairs, periods), for each device that forms an island
        self.formed_kva: dict[str, ComplexArray] = {
            island.former: np.zeros((len(island.phases), schedule.periods), dtype=complex) for island in self._islands
        }

    def completed(self, states: Iterator[NativeState], first: int = 0) -> Iterator[NativeState]:
        """`states` begin with that period of the schedule."""
        for t, state in enumerate(states, first):
            yield self._complete(state, t) if self._islands else state

    def faults(self, simulator: str) -> Iterator[str]:
        for name, rating_kva in {island.former: island.phase_kva for island in self._islands}.items():
            used_kva = np.abs(self.formed_kva[name]).max(axis=0)
            if used_kva.max() > rating_kva * (1 + _RATING_SLACK):
                yield (
                    f'In {simulator}, the former "{name}" carries {used_kva.max():.5g} kVA on one phase at '
                    f"{self._case.profiles.label(int(used_kva.argmax()))}, against a rating of {rating_kva:.5g}."
                )

    def _complete(self, state: NativeState, t: int) -> NativeState:
        feeder = self._case.feeder
        added = len(feeder.conductor_nodes) - len(state.currents)
        settings = np.append(state.settings, self._schedule.islanding.closed[:, t])
        state = replace(state, settings=settings, currents=np.append(state.currents, np.zeros(added)))
        drawn = self._drawn_at_nodes(state, t, added)
        voltages = np.append(state.voltages, 0)
        device_kva = state.device_kva.copy()
        for island in self._islands:
            if island.islanded[t]:
                phases, stars = island.source.nodes.reshape(2, -1)
                power_kva = BASE_KVA * (voltages[phases] - voltages[stars]) * drawn[phases].conj()
                by_node = dict(zip(phases.tolist(), power_kva, strict=True))
                k = self._number[island.former]
                self.formed_kva[island.former][:, t] = [by_node[node] for node in self._case.placed[k].pairs[:, 0]]
                device_kva[k] += power_kva.sum()
        return replace(state, device_kva=device_kva)

    def _drawn_at_nodes(self, state: NativeState, t: int, added: int) -> ComplexArray:
        """The current that all but the formers take from each node. pandapower reports none for a source's phases."""
        flow = self._case.flow
        voltages = state.voltages[:, None]
        states = flow.states(voltages, state.settings[:, None])
        states[-added:] = 0
        injections = [
            part.sum() / BASE_KVA
            for device in self._schedule.devices
            for part in np.split(device.power_kva[:, t], len(device.placed.injections))
        ]
        across = flow.port_voltages(voltages)
        demand = self._schedule.demand.during(slice(t, t + 1))
        powers = flow.port_powers(across, demand, np.array(injections)[:, None])[0]
        return (flow.feeder.gather @ states + flow.into_nodes @ (powers / across).conj())[:, 0]
