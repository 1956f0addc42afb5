"""The network as a function of the model's variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...feeder.arrays import BASE_KVA, ComplexArray, IntArray, RealArray
from ...feeder.powerflow import OperatingPoints
from ...feeder.quantities import Quantities
from ...feeder.sensitivity import Levers, PortStates, Sensitivity
from ...solvers.compiler import Compiled
from ..base import ChosenSetting, OverTime, Problem


@dataclass(frozen=True)
class Point:
    x: RealArray  # (variables,)
    flows: OperatingPoints
    values: RealArray  # (quantities, periods)


def control_variables(problem: Problem) -> list[OverTime]:
    """In the order of `Sensitivity`'s controls."""
    shares = [group.share for group in problem.served]
    positions = [choice.position for choice in problem.chosen]
    return [*problem.p_kw, *problem.q_kvar, *shares, *positions]


class Expansion:
    """Derivatives in one period by the model's variables: the controls change by `chain @ step`."""

    def __init__(self, sensitivity: Sensitivity, quantities: Quantities, chain: RealArray) -> None:
        self.sensitivity = sensitivity
        self.quantities = quantities
        self.chain = chain
        # Mostly the chain only changes units, and a product with it would be wasted.
        is_diagonal = len(chain) == chain.shape[1] and np.count_nonzero(chain) == np.count_nonzero(chain.diagonal())
        self._units = chain.diagonal() if is_diagonal else None

    def _chained(self, matrix: RealArray) -> RealArray:
        return matrix @ self.chain if self._units is None else matrix * self._units

    def gradients(self, rows: IntArray) -> RealArray:
        return self._chained(self.sensitivity.gradients(self.quantities, rows))

    def hessian(self, rows: IntArray, weights: RealArray) -> RealArray:
        return self._chained(self._chained(self.sensitivity.hessian(self.quantities, rows, weights)).T)

    def metric(self) -> RealArray:
        """stepᵀ·metric·step is the mean square of the relative change in the ports' voltages."""
        relative = self.sensitivity.relative_port_voltages
        parts = np.vstack([relative.real, relative.imag])
        return self.chain.T @ (parts.T @ parts) @ self.chain / max(len(relative), 1)


class Plant:
    """The network at given `settings`, apart from those that the model chooses."""

    @classmethod
    def of(cls, problem: Problem, compiled: Compiled, quantities: Quantities, settings: RealArray) -> "Plant":
        columns = [compiled.columns(over_time) for over_time in control_variables(problem)]
        return cls(problem, np.array(columns, dtype=int).reshape(-1, len(problem.periods)), quantities, settings)

    def __init__(self, problem: Problem, by_control: IntArray, quantities: Quantities, settings: RealArray) -> None:
        """`by_control` has the (controls, periods) columns of the program."""
        self.problem = problem
        self.quantities = quantities
        self.settings = settings
        self._by_control = by_control
        distinct, same = np.unique(self._by_control[:, 0], return_index=True, return_inverse=True)[1:]
        self.columns: IntArray = self._by_control[distinct].T  # (periods, distinct variables)
        units = [1 / BASE_KVA] * (2 * len(problem.p_kw)) + [1.0] * len(problem.served)
        units += [choice.step for choice in problem.chosen]
        self._units = np.array(units)
        self._variable_of = same
        self._expanded: tuple[OperatingPoints, PortStates] | None = None
        count = len(problem.p_kw)
        parts = np.split(self._by_control, [count, 2 * count, 2 * count + len(problem.served)])
        self.active_columns, self.reactive_columns, self.share_columns, self.position_columns = parts

    @cached_property
    def chain(self) -> RealArray:
        """The (controls, distinct variables) derivatives."""
        return np.eye(self.columns.shape[1])[self._variable_of] * self._units[:, None]

    def reading(self, quantities: Quantities, settings: RealArray) -> "Plant":
        """The same, for other quantities and at other settings."""
        return Plant(self.problem, self._by_control, quantities, settings)

    def choosing(self, choices: Sequence[ChosenSetting], columns: IntArray) -> "Plant":
        """The same, with further settings as decisions."""
        problem = replace(self.problem, chosen=[*self.problem.chosen, *choices])
        return Plant(problem, np.vstack([self._by_control, columns]), self.quantities, self.settings)

    def levers(self) -> Levers:
        settings = [choice.setting for choice in self.problem.chosen]
        return Levers([group.loads for group in self.problem.served], self.problem.demand, settings)

    def evaluate(self, x: RealArray, near: Point | None = None) -> Point:
        """The exact power flow; NaN in the periods that have none."""
        return self.evaluate_at(x, self.settings, near)

    def evaluate_at(self, x: RealArray, settings: RealArray, near: Point | None) -> Point:
        start = None if near is None or len(near.flows.diverged) else near.flows.voltages
        return self.point_at(x, self.problem.flow.solve(*self.inputs(x, settings), start))

    def point_at(self, x: RealArray, flows: OperatingPoints) -> Point:
        return Point(x, flows, self.quantities.of(self.problem.flow.states(flows.voltages, flows.settings)))

    def inputs(self, x: RealArray, settings: RealArray) -> tuple[ComplexArray, ComplexArray, RealArray]:
        """The demand, the injections and the settings that x gives the power flow."""
        injections = (x[self.active_columns] + 1j * x[self.reactive_columns]) / BASE_KVA
        demand = self.problem.demand.copy()
        settings = settings.copy()
        for group, share in zip(self.problem.served, x[self.share_columns], strict=True):
            demand[group.loads] *= share
        for choice, position in zip(self.problem.chosen, x[self.position_columns], strict=True):
            settings[choice.setting] = np.round(choice.zero + choice.step * position, 12)
        return demand, injections, settings

    def expand(self, point: Point, period: int) -> Expansion:
        flow = self.problem.flow
        levers = self.levers()
        if self._expanded is None or self._expanded[0] is not point.flows:
            self._expanded = point.flows, PortStates(flow, point.flows, levers)
        sensitivity = Sensitivity(flow, point.flows, period, levers, self._expanded[1])
        return Expansion(sensitivity, self.quantities, self.chain)
