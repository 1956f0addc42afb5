"""The alike devices of a window: stamped from their kind's template, until someone reaches for a device's block."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from ..devices.base import Device, State
from ..devices.placement import Placed
from ..devices.templated import stampable
from ..devices.window import Window
from ..feeder.arrays import ComplexArray, RealArray
from ..formulations.base import OverTime
from ..solvers.stamps import Stamp, StampedVariables
from .deferred import DeferredBlocks, DeferredTotal
from .plan import AssetPlan
from .system import CarriedState, System
from .templates import Kind, Numbers, parameters_of, structure_of, template_of

_FEWEST_ALIKE = 3  # a template takes as long to build as about two blocks
_POWERS = ("p_kw", "q_kvar")


def alike_devices(system: System, window: Window, state: CarriedState) -> dict[Kind, dict[str, Numbers]]:
    """The numbers of the devices that are worth stamping, by kind and name."""
    steps = window.steps
    kinds: dict[Kind, dict[str, Numbers]] = defaultdict(dict)
    for placed in system.placed:
        device = stampable(placed.device)
        if device is not None and not placed.tied and placed.source is None:
            numbers = Numbers(device.window_numbers(window, state.of(device.name)), device.box(window))
            free_phases = len(placed.pairs) if device.phase_power == "free" else 0
            kinds[Kind(device.add_rules, structure_of(numbers), steps, free_phases)][device.name] = numbers
    fewest = 1 if window.periods_after else _FEWEST_ALIKE  # the windows to come use the template again
    return {kind: devices for kind, devices in kinds.items() if len(devices) >= fewest}


class StampedDevices:
    """Gives `model` its `device` blocks, and keeps the totals over them.

    A device is `in` it for as long as it has no block.
    """

    fill: Callable[[pyo.Block], None]  # builds a stamped device's block; set once the window has its network

    def __init__(self, model: Any, names: Sequence[str], alike: Mapping[Kind, Mapping[str, Numbers]]) -> None:
        self._blocks = model.device = DeferredBlocks(names, dense=False) if alike else pyo.Block(names)
        self._totals: dict[str, DeferredTotal] = {}
        self.stamps: Sequence[Stamp] = [
            Stamp(template_of(kind), parameters_of(kind, list(devices.values())), list(devices), self._blocks)
            for kind, devices in alike.items()
        ]
        self._waiting = {name: (stamp, copy) for stamp in self.stamps for copy, name in enumerate(stamp.names)}
        self.blocks = {name: self._blocks[name] for name in names if name not in self._waiting}  # those that are built
        if alike:
            self._defer()

    def __contains__(self, name: str) -> bool:
        return name in self._waiting

    def injections(self, placed: Placed) -> list[tuple[OverTime, ...]]:
        """The P and Q of each."""
        stamp, copy = self._waiting[placed.device.name]
        positions = stamp.template.positions
        if placed.device.phase_power != "free":
            return [tuple(StampedVariables(stamp, copy, positions[power]) for power in _POWERS)]
        by_phase = [positions[f"phase_{power}"].reshape(len(placed.pairs), -1) for power in _POWERS]
        return [tuple(StampedVariables(stamp, copy, part) for part in pair) for pair in zip(*by_phase, strict=True)]

    def start_from(self, start_kva: Mapping[str, ComplexArray]) -> None:
        """Free phases start with equal shares."""
        for stamp in self.stamps:
            kva = np.array([start_kva[name] for name in stamp.names]).T
            positions = stamp.template.positions
            for power, start in zip(_POWERS, (kva.real, kva.imag), strict=True):
                stamp.values[positions[power]] = start
                if (by_phase := positions.get(f"phase_{power}")) is not None:
                    phases = len(by_phase) // len(start)
                    stamp.values[by_phase] = np.tile(start / phases, (phases, 1))

    def values(self, name: str, variable: str) -> RealArray:
        """Of a device's variable over time, whether or not it has a block."""
        if name not in self._waiting:
            return np.array([entry.value for entry in self._blocks[name].component(variable).values()], dtype=float)
        stamp, copy = self._waiting[name]
        return stamp.values[stamp.template.positions[variable], copy]

    def state_after(self, device: Device, periods: int) -> State:
        """Of one without a block."""
        templated = stampable(device)
        assert templated is not None
        return {key: float(self.values(device.name, key)[periods - 1]) for key in templated.carried_variables}

    def plans(self, power_kva: Mapping[str, ComplexArray], periods: int) -> dict[str, AssetPlan]:
        """Of the devices without a block, over the first `periods`."""
        plans = {}
        for stamp in self.stamps:
            template = stamp.template
            cost, co2_kg = (stamp.expression(total)[:periods].T.copy() for total in ("cost", "co2_kg"))
            series = {
                variable: stamp.values[positions[:periods]].T.copy()
                for variable, positions in template.positions.items()
                if variable not in _POWERS and template.variables[positions[0]][1] == 0  # indexed by the period alone
            }
            for copy in np.flatnonzero(~stamp.built).tolist():
                name = stamp.names[copy]
                over_time = {variable: values[copy] for variable, values in series.items()}
                plans[name] = AssetPlan(power_kva[name], cost[copy], co2_kg[copy], over_time)
        return plans

    def add_total(self, block: pyo.Block, name: str) -> None:
        """Give `block` the sum of the expression `name` over all devices and periods."""
        if not self._waiting:
            block.add_component(name, pyo.Expression(expr=self._sum(name)))
            return
        total = self._totals[name] = DeferredTotal(expr=0.0)
        block.add_component(name, total)
        total.finish = self.build_all

    def build(self, name: str) -> None:
        stamp, copy = self._waiting.pop(name)
        block = self.blocks[name] = self._blocks[name]
        self.fill(block)
        stamp.hand_over(copy)

    def build_all(self) -> None:
        """Leaves an ordinary Pyomo model."""
        with PauseGC():  # all these small objects stay
            for name in list(self._waiting):
                self._blocks[name]  # the lookup builds it
        self._stop_deferring()
        for name, total in self._totals.items():
            total.set_value(self._sum(name))
        self._totals = {}

    @contextmanager
    def as_built(self) -> Iterator[Mapping[int, str]]:
        if not self._waiting:
            self.build_all()
            yield {}
            return
        stand_ins = pyo.Var(list(self._totals))
        stand_ins.construct()
        self._stop_deferring()
        try:
            for name, total in self._totals.items():
                total.set_value(self._sum(name) + stand_ins[name])
            yield {id(variable): name for name, variable in stand_ins.items()}
        finally:
            self._defer()

    def _sum(self, name: str) -> Any:
        blocks = (self.blocks[device] for device in self._blocks.index_set() if device in self.blocks)
        return pyo.quicksum(entry for block in blocks for entry in block.component(name).values())

    def _defer(self) -> None:
        self._blocks.builder = self if self._waiting else None
        for total in self._totals.values():
            total.finish = self.build_all

    def _stop_deferring(self) -> None:
        self._blocks.builder = None
        for total in self._totals.values():
            total.finish = None
