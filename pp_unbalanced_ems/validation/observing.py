"""Takes in a simulator's power flows of a plan, a stretch at a time, and has them judged."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..devices.window import Window
from ..feeder.arrays import BoolArray, ComplexArray, RealArray
from ..feeder.quantities import power_into_kva
from ..model.case import Case
from ..model.checks import NativePowers, Observed
from ..model.plan import Plan
from ..simulators.base import NativeState
from ..simulators.schedule import Schedule
from .judge import Breach, breaches, network_checks, other_checks

_STATE_VALUES = 500_000  # held at once, which bounds the memory of a long study


@dataclass(frozen=True)
class Stretch:
    """Some consecutive power flows of the simulator."""

    periods: slice  # of the plan
    voltages: ComplexArray  # (nodes, periods)
    currents: RealArray  # (conductors, periods), magnitudes
    settings: RealArray  # (settings, periods)
    device_kva: ComplexArray  # (devices, periods)
    states: ComplexArray  # (state, periods), with the currents that follow from the voltages
    excess: RealArray  # (limits, periods)


class Observer:
    def __init__(self, simulator: str, case: Case, window: Window, plan: Plan) -> None:
        """`window` is that of the plan."""
        self._simulator = simulator
        self._case = case
        self._window = window
        self._plan = plan
        self._meters = {
            name: groups for feature in case.features for name, groups in feature.meters(case.feeder).items()
        }
        self._metered_kva = {name: self._zeros(len(groups)) for name, groups in self._meters.items()}
        self._source_kva = self._zeros(len(case.sources))
        self._pair_kva: dict[str, ComplexArray] = {}
        self._breaches: list[Breach] = []

    def watch(self, schedule: Schedule, replayed: Iterable[NativeState], first: int = 0) -> Iterator[Stretch]:
        """`replayed` begins with the period `first` of the schedule, which is the plan's first."""
        states = (self._completed(schedule, native, period) for period, native in enumerate(replayed, first))
        start = 0
        length = max(_STATE_VALUES // self._case.feeder.state_size, 1)
        while stretch := list(islice(states, length)):
            yield self._take(slice(start, start + len(stretch)), stretch)
            start += len(stretch)

    def verdict(self) -> tuple[Observed, list[Breach]]:
        """Once all periods have been watched."""
        case = self._case
        power_kva = dict(self._pair_kva)
        for grid in case.grids:
            its_sources = np.isin(case.sources, case.sources_of(grid))
            power_kva[grid.name] = self._source_kva[its_sources].sum(axis=0, keepdims=True)
        observed = Observed(self._simulator, case, self._window, self._plan, NativePowers(power_kva, self._metered_kva))
        return observed, [*self._breaches, *breaches(other_checks(case, observed), self._window.start)]

    def _zeros(self, rows: int) -> ComplexArray:
        return np.zeros((rows, self._plan.periods), dtype=complex)

    def _completed(self, schedule: Schedule, native: NativeState, period: int) -> NativeState:
        for feature in self._case.features:
            native = feature.complete(self._case, schedule, native, period)
        return native

    def _take(self, periods: slice, native: Sequence[NativeState]) -> Stretch:
        case = self._case
        voltages = np.column_stack([state.voltages for state in native])
        settings = np.column_stack([state.settings for state in native])
        planned_settings = self._plan.settings[:, periods]
        # The plan's own digits, where they agree, find the matrices that are already factorised.
        states = case.flow.states(voltages, np.where(moved(settings, planned_settings), settings, planned_settings))
        for name, groups in self._meters.items():
            for row, conductors in enumerate(groups):
                self._metered_kva[name][row, periods] = power_into_kva(case.feeder, conductors, states)
        self._source_kva[:, periods] = np.column_stack([state.source_kva for state in native])
        for t, state in enumerate(native, periods.start):
            for name, kva in state.pair_kva.items():
                if name not in self._pair_kva:
                    self._pair_kva[name] = self._plan.assets[name].power_kva.copy()
                self._pair_kva[name][:, t] = kva

        # The simulator reports magnitudes only, and none for some branches; the angles follow from its voltages.
        following = states[len(voltages) :]
        reported = np.column_stack([state.currents for state in native])
        currents = np.where(np.isnan(reported), np.abs(following), reported)
        excess = case.limit_set.excess_of(np.vstack([voltages, currents * np.exp(1j * np.angle(following))]))
        first_period = self._window.start + periods.start
        self._breaches += breaches(network_checks(case, excess, self._simulator, first_period), first_period)
        device_kva = np.column_stack([state.device_kva for state in native])
        return Stretch(periods, voltages, currents, settings, device_kva, states, excess)


def moved(settings: RealArray, planned: RealArray) -> BoolArray:
    """The periods in which any tap or capacitor is not as planned."""
    return (np.abs(settings - planned) > 1e-6).any(axis=0)
