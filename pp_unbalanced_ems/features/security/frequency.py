"""Frequency security on a sudden loss of the grid."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pyomo.core as pyo
from pydantic import Field

from ...devices.nameplate import Response
from ...devices.window import Window
from ...feeder.arrays import RealArray
from ...feeder.islands import fed_by
from ...formulations.base import Physics, Problem
from ...model.checks import Check, Observed
from ...model.explaining import explained
from ...model.feature import Draft, Feature, Keys, Output
from ...model.system import System
from ...parameters import NonNegative, Parameters, Positive
from ...simulators.base import Simulator
from .charts import frequency_chart
from .headroom import Move, add_room, block_values, plan_values, responses, room_kw
from .swing import Swing, envelope, swing

_DIRECTIONS = (-1, 1)  # of the response: up after an import is lost, and down after an export
_SLACK = 1e-4  # of a limit
_NEAR = 0.01  # the model's bound on the deviation is on the safe side by up to this share


class Frequency(Parameters):
    """Limits that must hold if the grid is lost in any period. Without any, the result only reports the frequency."""

    max_rocof_hz_per_s: Positive | None = Field(
        default=None, description="The fastest change of the frequency, in Hz per second."
    )
    max_deviation_hz: Positive | None = Field(
        default=None, description="The furthest that the frequency may move, in Hz."
    )
    nominal_hz: Positive | None = Field(
        default=None, description="The nominal frequency, in Hz; by default the network's."
    )
    hold_minutes: NonNegative = Field(
        default=5.0, description="Storage responds with what it can keep up for so many minutes."
    )


class FrequencyKeys(Keys):
    frequency: Frequency | None = Field(default=None, description="Limits on the frequency after a loss of the grid.")


@dataclass(frozen=True)
class FrequencyFeature(Feature):
    keys = FrequencyKeys

    limits: Frequency
    nominal_hz: float

    @classmethod
    def read(cls, keys: FrequencyKeys, simulator: Simulator) -> Self | None:
        if keys.frequency is None:
            return None
        nominal_hz = keys.frequency.nominal_hz or simulator.frequency_hz
        return cls(keys.frequency.replace(nominal_hz=nominal_hz), nominal_hz)

    def constrain(self, draft: Draft, problem: Problem, physics: Physics) -> None:
        rocof_hz_per_s = self.limits.max_rocof_hz_per_s
        deviation_hz = self.limits.max_deviation_hz
        block = draft.model.operation.frequency = pyo.Block()
        if rocof_hz_per_s is None and deviation_hz is None:
            return
        self._check_devices(draft.system)
        periods = draft.window.periods
        lost_kw = [sum(draft.model.device[grid.name].p_kw[t] for grid in draft.system.grids) for t in periods]
        on_grid = _on_grid(draft.system, draft.window)
        devices = responses(draft.system).items()
        inertia_kws = sum(response.inertia_kws(block_values(draft, name)) * on_grid[name] for name, response in devices)
        kws_per_hz: Any = 2 / self.nominal_hz * inertia_kws
        response_kw = self._add_rooms(block, draft, on_grid)

        if rocof_hz_per_s is not None:

            @block.Constraint(_DIRECTIONS, periods)
            def max_rocof_hz_per_s(_: pyo.Block, direction: int, t: int) -> Any:
                return direction * lost_kw[t] <= rocof_hz_per_s * kws_per_hz[t]

        if deviation_hz is not None:
            times_s = sorted(response_kw[1])
            instants_s, shares = envelope(np.array(times_s))

            @block.Constraint(_DIRECTIONS, range(len(instants_s)), periods)
            def max_deviation_hz(_: pyo.Block, direction: int, k: int, t: int) -> Any:
                given_kw = sum(
                    share * response_kw[direction][s][t] for s, share in zip(times_s, shares[k], strict=True)
                )
                return direction * lost_kw[t] <= given_kw + deviation_hz / instants_s[k] * kws_per_hz[t]

        for constraint in block.component_objects(pyo.Constraint):
            explained(constraint, partial(self._out_of_reach, constraint.local_name))

    def checks(self, observed: Observed) -> Iterator[Check]:
        slack_kw = observed.system.slack_kw
        grid_kw = observed.grid_kva.real
        after = self._swing(observed, grid_kw - np.clip(grid_kw, -slack_kw, slack_kw), 0.0)
        if self.limits.max_rocof_hz_per_s is not None:
            yield _check(
                observed, "Rate of change of frequency", after.rocof_hz_per_s, self.limits.max_rocof_hz_per_s, "Hz/s"
            )
        if self.limits.max_deviation_hz is not None:
            yield _check(observed, "Frequency deviation", after.deviation_hz, self.limits.max_deviation_hz, "Hz")

    def output(self, observed: Observed) -> Output:
        def table() -> pd.DataFrame:
            after = self._swing(observed, observed.grid_kva.real, observed.system.slack_kw)
            return pd.DataFrame({"period": np.arange(observed.window.length), **asdict(after)})

        chart = partial(frequency_chart, self.limits.max_rocof_hz_per_s, self.limits.max_deviation_hz)
        return Output(tables={"frequency": table}, charts={"frequency": chart})

    def _check_devices(self, system: System) -> None:
        devices = responses(system)
        if not any(response.inertia_s for response in devices.values()):
            raise self.limits.refuse("no generator or storage has inertia. Give some an inertia_s.")
        for placed in system.placed if self.limits.max_rocof_hz_per_s is None else ():
            response = devices.get(placed.name)
            if response is not None and response.virtual_inertia and response.inertia_s:
                title = placed.device.title
                raise self.limits.refuse(f"give max_rocof_hz_per_s too: it sets the power that {title} keeps free.")

    def _move(self, response: Response, direction: int) -> Move:
        """An inverter keeps room both ways to give its inertia at the largest rate of change."""
        rocof_hz_per_s = (self.limits.max_rocof_hz_per_s or 0.0) if response.virtual_inertia else 0.0
        inertial_kw = 2 * response.inertia_s * response.kva * rocof_hz_per_s / self.nominal_hz
        return Move(direction, self.limits.hold_minutes / 60, inertial_kw)

    def _add_rooms(
        self, block: pyo.Block, draft: Draft, on_grid: Mapping[str, RealArray]
    ) -> dict[int, dict[float, Any]]:
        """Returns their sums over time, by direction and response time."""
        responding = {
            name: response
            for name, response in responses(draft.system).items()
            if self.limits.max_deviation_hz or self._move(response, 1).taken_kw
        }
        block.unit = pyo.Block(list(responding), _DIRECTIONS)
        response_kw: dict[int, dict[float, Any]] = {direction: defaultdict(int) for direction in _DIRECTIONS}
        for name, response in responding.items():
            for direction, by_time in response_kw.items():
                held_kw = add_room(block.unit[name, direction], draft, name, response, self._move(response, direction))
                by_time[response.seconds] = by_time[response.seconds] + np.fromiter(held_kw, object) * on_grid[name]
        return response_kw

    def _swing(self, observed: Observed, lost_kw: RealArray, slack_kw: float) -> Swing:
        """With all the room that the plan leaves."""
        window = observed.window
        devices = responses(observed.system)
        on_grid = _on_grid(observed.system, window)
        inertia_kws = np.zeros(window.length)
        rooms_kw = np.zeros((len(devices), window.length))
        for k, (name, response) in enumerate(devices.items()):
            plan = observed.plan.assets[name]
            inertia_kws += response.inertia_kws(plan_values(plan)) * on_grid[name]
            up_kw = room_kw(response, plan, window, self._move(response, 1))
            down_kw = room_kw(response, plan, window, self._move(response, -1))
            rooms_kw[k] = np.where(lost_kw >= 0, up_kw, down_kw) * on_grid[name]
        times_s = np.array([response.seconds for response in devices.values()])
        return swing(lost_kw, inertia_kws, rooms_kw, times_s, self.nominal_hz, slack_kw)

    def _out_of_reach(self, key: str, amount: float, during: str) -> str:
        if key not in Frequency.model_fields:
            return f"No dispatch leaves the devices the room that the frequency limits need{during}."
        return (
            f"No dispatch keeps the frequency within {key} = {self.limits.given()[key]:g} on a loss of the "
            f"grid{during}; at best the exchange is {amount:.5g} kW too large."
        )


def _check(observed: Observed, title: str, values: RealArray, most: float, unit: str) -> Check:
    sizes = np.abs(values)

    def fault(_: int, t: int) -> str:
        return (
            f"With the exchange in {observed.simulator}, a loss of the grid at {observed.label(t)} moves the "
            f"frequency by {sizes[t]:.4g} {unit}, against a limit of {most:g} {unit}."
        )

    subjects = ["on a loss of the grid"]
    title = f"{title} ≤ {most:g} {unit}"
    return Check("frequency", subjects, sizes[None] - most, unit, _SLACK * most, fault, title, _NEAR * most)


def _on_grid(system: System, window: Window) -> dict[str, RealArray]:
    """By device: 1 in the periods in which the switches join it to the grid, and otherwise 0."""
    if system.network.closed is None:
        return defaultdict(lambda: np.ones(window.length))
    settings = system.network.settings(system.feeder.initial_settings.tolist(), window)
    distinct, which = np.unique(settings, axis=1, return_inverse=True)
    joined = np.zeros((len(system.feeder.nodes), distinct.shape[1]))
    for k, column in enumerate(distinct.T):
        for source, reached in fed_by(system.feeder, column).items():
            if source in system.sources:
                joined[reached, k] = 1.0
    return {placed.name: joined[placed.pairs.max(), which.ravel()] for placed in system.placed}
