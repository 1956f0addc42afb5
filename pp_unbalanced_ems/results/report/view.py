"""What the charts of one result share."""

from collections import Counter
from functools import cached_property
from itertools import compress

import numpy as np

from ...feeder.arrays import BoolArray, RealArray
from ...feeder.voltages import Voltage, energised_phases, voltage_view
from ...model.feature import Account
from ..answer import Answer
from .chart import BLUE, GREEN, ORANGE, PURPLE, Spec, faint, limit_lines
from .timeline import Timeline

BETWEEN = "between phases"
PHASE_COLOURS = {"phase a": BLUE, "phase b": ORANGE, "phase c": GREEN, BETWEEN: PURPLE}
_USUAL_BAND_PU = {-1: 0.95, 1: 1.05}
_MOST_SHADED = 200


def phase_of(name: str) -> str:
    """A key of `PHASE_COLOURS`, from a name such as "a", "an" or "ab"."""
    return f"phase {name[0]}" if name[1:] in ("", "n") else BETWEEN


class View:
    """A result, over all of its periods or some."""

    def __init__(self, result: Answer, periods: range | None = None) -> None:
        self.result = result
        self.case = result._case
        self.plan = result._plan
        self.feeder = self.case.feeder
        self.native = result.validation.series
        self.coordinates = result._simulator.coordinates
        self.simulator = result.validation.simulator
        self.time = Timeline(self.case.profiles, periods or range(self.plan.periods))
        self.observed = result._observed()
        self.window = self.observed.window
        self.outputs = result._outputs()

    def accounts(self, *roles: str) -> list[Account]:
        return [account for account in self.case.accounts if account.role in roles]

    @cached_property
    def voltages(self) -> list[Voltage]:
        """The energised ones."""
        return list(compress(voltage_view(self.feeder).voltages, energised_phases(self.feeder)))

    def magnitudes_pu(self, periods: slice) -> RealArray:
        """The model's (voltages, periods)."""
        return voltage_view(self.feeder).magnitudes(self.plan.voltages[:, periods])[energised_phases(self.feeder)]

    @cached_property
    def phases(self) -> dict[str, BoolArray]:
        """Which of the `voltages` belong to each phase."""
        phases = np.array([phase_of(voltage.phase) for voltage in self.voltages])
        return {phase: phases == phase for phase in PHASE_COLOURS if (phases == phase).any()}

    @cached_property
    def bands_pu(self) -> RealArray:
        """(phases, 2, periods): the lowest and the highest voltage."""
        parts = []
        for periods in self.pieces(len(self.feeder.nodes)):
            magnitudes = self.magnitudes_pu(periods)
            parts.append(
                [(magnitudes[rows].min(axis=0), magnitudes[rows].max(axis=0)) for rows in self.phases.values()]
            )
        return np.concatenate(parts, axis=-1)

    @property
    def balance_note(self) -> str:
        """Why only one phase's colour shows."""
        return " The phases coincide." * bool(len(self.phases) > 1 and np.ptp(self.bands_pu, axis=0).max() < 1e-6)

    def pieces(self, rows: int) -> list[slice]:
        """All periods, so few at a time that a table of that many rows stays small."""
        size = max(500_000 // max(rows, 1), 1)
        return [slice(first, first + size) for first in range(0, self.plan.periods, size)]

    @cached_property
    def voltage_limits_pu(self) -> dict[int, Counter[float]]:
        """By sign: the bounds, and how many voltages have each."""
        limits = [limit for limit in self.case.limits if limit.family == "voltage"]
        return {sign: Counter(float(limit.bound) for limit in limits if limit.sign == sign) for sign in (-1, 1)}

    @property
    def has_excluded_buses(self) -> bool:
        return 0 < max(bounds.total() for bounds in self.voltage_limits_pu.values()) < len(self.voltages)

    @property
    def voltage_limit_lines(self) -> list[Spec]:
        return limit_lines(bound for bounds in self.voltage_limits_pu.values() for bound, _ in bounds.most_common(1))

    @cached_property
    def critical(self) -> tuple[int, int]:
        """The period in which a voltage comes nearest to its limit or goes furthest beyond, and that limit's sign."""
        limits = {sign: bounds.most_common(1)[0][0] for sign, bounds in self.voltage_limits_pu.items() if bounds}
        reached = {-1: self.bands_pu[:, 0].min(axis=0), 1: self.bands_pu[:, 1].max(axis=0)}
        excess = {
            sign: sign * (self.time.shown(reached[sign]) - bound) for sign, bound in (limits or _USUAL_BAND_PU).items()
        }
        sign = max(excess, key=lambda sign: round(excess[sign].max(), 4))
        return self.time.periods.start + int(excess[sign].argmax()), sign

    @cached_property
    def islanded(self) -> BoolArray:
        """The periods in which any part of the network is an island."""
        forming = [placed.is_source(self.window) for placed in self.case.placed if placed.source]
        return np.any([np.zeros(self.plan.periods, dtype=bool), *forming], axis=0)

    @property
    def island_shading(self) -> list[Spec]:
        changes = np.flatnonzero(np.diff(self.time.highest(self.islanded), prepend=0, append=0))
        style = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "layer": "below", "line": {"width": 0}}
        style |= {"fillcolor": faint(PURPLE, 0.12), "name": "Islanded", "legendgroup": "islanded"}
        return [
            {**style, "x0": self.time.x[first], "x1": self.time.x[end], "showlegend": not k}
            for k, (first, end) in enumerate(changes.reshape(-1, 2)[:_MOST_SHADED])
        ]

    @cached_property
    def power_kw(self) -> dict[str, RealArray]:
        """Of each device, grid and shedding scheme, into the network."""
        return {name: plan.power_kva.real.sum(axis=0) for name, plan in self.plan.assets.items()}

    @cached_property
    def grid_kw(self) -> RealArray:
        return np.sum([self.power_kw[grid.name] for grid in self.case.grids], axis=0)

    @cached_property
    def available_kw(self) -> dict[str, RealArray]:
        """Of each renewable."""
        by_name = {placed.name: placed.device.kw_from_weather(self.window) for placed in self.case.placed}
        return {name: kw for name, kw in by_name.items() if kw is not None}

    @cached_property
    def curtailed_kwh(self) -> dict[str, float]:
        hours = self.window.step_hours
        return {name: hours * float((kw - self.power_kw[name]).sum()) for name, kw in self.available_kw.items()}
