"""A linear formulation's options, and its network over a window."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
import scipy.sparse as sp
from pydantic import Field

from ...feeder.arrays import BASE_KVA, ComplexArray, IntArray, RealArray
from ...feeder.network import Feeder
from ...feeder.powerflow import OperatingPoints
from ...feeder.quantities import Magnitude, Power, Quantities, Quantity
from ...feeder.voltages import between
from ...parameters import Count
from ...solvers.options import check_time
from ..base import Formulation, OwnFlows, Problem
from ..circuit import Circuits
from ..explicit import Start
from .period import About, LinearPeriod, NoLoad
from .planes import Fans, NormFit, make_fans


class Linearisation(Formulation):
    """How a linear formulation sees the network."""

    writable: ClassVar[bool] = True

    planes: Annotated[Count, Field(ge=4, le=720)] = Field(
        default=32, description="The number of sides N of the polygon that stands for a current or kVA rating."
    )
    correct: bool = Field(default=False, description="Go on from the linear schedule to one that is AC-feasible.")

    @property
    def exact(self) -> bool:
        return self.correct

    @property
    def most_passes(self) -> int:
        return 1

    @property
    def aim_pu(self) -> float | None:
        """The error in the voltages at which the passes may end; None if all are made."""
        return None

    def about(self, problem: Problem, points: OperatingPoints, t: int, no_load: NoLoad) -> About:
        raise NotImplementedError

    @property
    def norm_fit(self) -> NormFit | None:
        """For the voltages' magnitudes; None to model their squares."""
        return None


@dataclass(frozen=True)
class Losses:
    """In per unit: row·(controls, 1) + Σ (roots·(controls, 1))²."""

    row: RealArray
    roots: RealArray

    def at(self, controls: RealArray) -> float:
        given = np.append(controls, 1.0)
        return float(self.row @ given + ((self.roots @ given) ** 2).sum())


class LinearNetwork:
    def __init__(self, formulation: Linearisation, start: Start, circuits: Circuits) -> None:
        problem = start.plant.problem
        points = start.point.flows
        self.formulation = formulation
        self.start = start
        self.feeder = problem.flow.feeder
        self.limits = start.limits
        by_settings = {settings.tobytes(): settings for settings in points.settings.T}
        no_loads = {key: NoLoad.of(problem.flow, settings) for key, settings in by_settings.items()}
        self._no_loads = [no_loads[settings.tobytes()] for settings in points.settings.T]
        self.estimates = problem.flow.states(points.voltages, points.settings)
        self.periods: list[LinearPeriod] = []
        for t, no_load in enumerate(self._no_loads):
            check_time()
            about = formulation.about(problem, points, t, no_load)
            self.periods.append(LinearPeriod(start.plant, start.point, t, circuits.at(points.settings[:, t]), about))
        self._gauges = Quantities(self.feeder, [_gauge(self.feeder, node) for node in range(len(self.feeder.nodes))])
        self.fans = [self.fans_of(self.limits.quantities, t) for t in problem.periods]
        # A quantity that a limit holds up, or an equation holds, cannot choose its plane: it keeps the estimate's.
        self.resting = [
            fans.top(self.limits.quantities.phasors @ self.estimates[:, t]) for t, fans in enumerate(self.fans)
        ]
        self.wires = self.feeder.conductors_of_kind("line", "transformer")
        self._losses: dict[int, Losses] = {}
        self._centre_holds(len(problem.limits))

    def fans_of(self, quantities: Quantities, t: int) -> Fans:
        no_load = self._no_loads[t].voltages
        planes = self.formulation.planes
        return make_fans(quantities, no_load, self.estimates[:, t], planes, self.formulation.norm_fit)

    def is_losses(self, quantity: Quantity) -> bool:
        real = isinstance(quantity, Power) and quantity.weight.real > 0 and not quantity.weight.imag
        return real and isinstance(quantity, Power) and np.array_equal(quantity.conductors, self.wires)

    def excess(self, t: int, y: RealArray) -> tuple[RealArray, IntArray]:
        """Of every limit, and the (limits, 2) planes that give it."""
        limits = self.limits
        fans = self.fans[t]
        period = self.periods[t]
        top = fans.top(limits.quantities.phasors @ (period.state @ y))
        high, low = period.values(limits.quantities, fans, y, [top, self.resting[t]])
        capped = limits.weights > 0
        values = np.where(capped, high[limits.at], low[limits.at])
        planes = np.where(capped, top[limits.at], self.resting[t][limits.at])
        return (limits.weights * values).sum(axis=1) - limits.upper[:, t], planes

    def limit_rows(self, t: int, chosen: IntArray, planes: IntArray) -> tuple[sp.csr_array, RealArray]:
        """rows·y ≤ upper, for some limits and their (chosen, 2) planes."""
        limits = self.limits
        fans = self.fans[t]
        at = limits.at[chosen]
        weights = limits.weights[chosen]
        upper = limits.upper[chosen, t]
        rows = sum(
            sp.diags_array(weights[:, k]) @ self.periods[t].planes(limits.quantities, fans, at[:, k], planes[:, k])
            for k in range(1 + weights[:, 1].any())
        )
        sign = weights[:, 0]
        return sp.csr_array(rows), np.where(weights[:, 1] == 0, sign * fans.height_at(at[:, 0], sign * upper), upper)

    def losses(self, t: int) -> Losses:
        """Σ V·conj(I) over the wires, which is convex in the injections. Taps and capacitors enter linearly."""
        if t not in self._losses:
            period = self.periods[t]
            plant = self.start.plant
            centre = self.start.point.x[period.columns]
            responses = period.responses()
            state = period.state @ period.solve(centre)
            nodes = self.feeder.conductor_nodes[self.wires]
            currents = len(self.feeder.nodes) + self.wires
            slope = (state[currents].conj() @ responses[nodes] + state[nodes] @ responses[currents].conj()).real
            half = (responses[nodes].T @ responses[currents].conj()).real
            moves_power = ~plant.chain[len(plant.chain) - len(plant.problem.chosen) :].any(axis=0)
            sizes = self.start.compiled.program.scale[period.columns] * moves_power
            weights, directions = np.linalg.eigh((half + half.T) / 2 * np.outer(sizes, sizes))
            kept = weights > 1e-9 * weights.max(initial=0)
            roots = (directions[:, kept] * np.sqrt(weights[kept])).T / np.where(moves_power, sizes, np.inf)
            slope *= moves_power | (not self.formulation.lossless)
            value = (state[nodes] @ state[currents].conj()).real
            self._losses[t] = Losses(
                np.append(slope, value - slope @ centre), np.column_stack([roots, -roots @ centre])
            )
        return self._losses[t]

    def seen(self, solved: list[RealArray]) -> tuple[ComplexArray, OwnFlows]:
        """The node voltages, with the magnitudes that the limits see, and the flows. `solved` is each period's y."""
        nodes = len(self.feeder.nodes)
        voltages = []
        currents = []
        powers = []
        losses = []
        for t, (period, y) in enumerate(zip(self.periods, solved, strict=True)):
            state = period.state @ y
            fans = self.fans_of(self._gauges, t)
            phasors = self._gauges.phasors @ state
            magnitudes = fans.magnitudes(fans.heights(phasors, fans.top(phasors)))
            voltages.append(
                state[:nodes] * np.where(fans.circling, 1.0, magnitudes / np.maximum(np.abs(phasors), 1e-9))
            )
            currents.append(np.abs(state[nodes:]))
            powers.append(period.power_values(np.arange(nodes, len(state)), state))
            flowing = state[self.feeder.conductor_nodes[self.wires]] @ state[nodes + self.wires].conj()
            tapped = self.start.plant.problem.chosen
            losses.append(self.losses(t).at(y[period.unknowns : -1]) if tapped else flowing.real)
        flows = OwnFlows(np.column_stack(currents), BASE_KVA * np.column_stack(powers), BASE_KVA * np.array(losses))
        return np.column_stack(voltages), flows

    def voltage_error_pu(self, solved: list[RealArray], exact: OperatingPoints) -> float:
        """The most by which the voltages that it sees are off those of a power flow."""
        padding = np.zeros((len(self.feeder.conductor_nodes), len(solved)))
        seen, true = (self._gauges.of(np.vstack([v, padding])) for v in (self.seen(solved)[0], exact.voltages))
        return float(np.abs(seen - true).max(initial=0))

    def allow_for_misreading(self, count: int) -> None:
        """Tighten each of the first limits by as much as this model flatters it at the estimate."""
        true = self.limits.excess(self.start.point.values)[:count]
        for t, period in enumerate(self.periods):
            modelled = self.excess(t, period.solve(self.start.point.x[period.columns]))[0][:count]
            limited = np.flatnonzero(np.isfinite(modelled))
            self.limits.upper[limited, t] -= np.maximum(true[limited, t] - modelled[limited], 0)

    def _centre_holds(self, first: int) -> None:
        """The controls' sensors may move from this model's reading of the estimate by half of their true room."""
        if first < len(self.limits):
            true = self.limits.excess(self.start.point.values)[first:]
            for t, period in enumerate(self.periods):
                modelled = self.excess(t, period.solve(self.start.point.x[period.columns]))[0][first:]
                self.limits.upper[first:, t] += modelled - np.minimum(true[:, t], 0) / 2


def _gauge(feeder: Feeder, node: int) -> Magnitude:
    """The voltage by which a node's magnitude is judged."""
    phases = [other for number, other in feeder.nodes.by_bus[feeder.nodes.bus[node]].items() if number in (1, 2, 3)]
    if feeder.ungrounded[node] and node in phases and len(phases) > 1:
        return between(node, phases[phases.index(node) - 1])
    return Magnitude((node,), (1.0,))
