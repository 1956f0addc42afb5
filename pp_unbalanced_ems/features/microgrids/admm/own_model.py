"""A microgrid's own model of one window: its devices and loads on one bus, in balance on each phase."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from ....devices.placement import Placed
from ....devices.window import Window
from ....errors import InputError
from ....feeder.arrays import BASE_KVA, GROUND, BoolArray, ComplexArray, IntArray, RealArray
from ....feeder.elements import NEUTRAL
from ....feeder.islands import Islanding
from ....model.assets import add_powers, build_asset
from ....model.case import Case
from ....model.explaining import explained
from ....model.feature import Draft
from ....model.system import CarriedState
from ....solvers.compiler import compile_model
from ...islanding.feature import IslandingFeature
from ...islanding.forming import add_forming
from ...shedding.block import add_shedding
from ...shedding.feature import SheddingFeature
from ...shedding.loads import Sheddable
from ..coupling import Coupling, add_coupling_limits

_LIMIT_SHARE = 1 - 1e-4  # leaves room for the error of the last correction


def islanding_of(case: Case) -> Islanding:
    feature = case.feature(IslandingFeature)
    return Islanding() if feature is None else feature.islanding


def schemes_of(case: Case) -> Sequence[Sheddable]:
    feature = case.feature(SheddingFeature)
    return () if feature is None else feature.schemes


def cut_off(case: Case, coupling: Coupling, window: Window) -> BoolArray:
    """The periods in which its branch is open."""
    islanding = islanding_of(case)
    return np.array([coupling.branch in islanding.opened_at(window.start + t) for t in window.periods])


def phase_shares(case: Case, coupling: Coupling, pairs: IntArray) -> ComplexArray:
    """The (phases, pairs) parts of a pair's power that pass each phase of the coupling, at no load."""
    feeder = case.feeder
    volts = np.append(case.flow.matrices(feeder.initial_settings).open_circuit, 0)
    numbers = np.append(feeder.nodes.number, NEUTRAL)[pairs]
    ends = np.where(numbers < NEUTRAL, volts[pairs], 0) * [1, -1]
    across = ends.sum(axis=1, keepdims=True)
    parts = np.divide(ends, across, out=np.zeros_like(ends), where=np.abs(across) > 1e-3)
    on_phase = numbers == feeder.nodes.number[coupling.nodes][:, None, None]
    # Behind a transformer there may be phases that the coupling lacks.
    return (np.where(on_phase.any(axis=0), on_phase, 1 / len(coupling.nodes)) * parts).sum(axis=2)


def formed_pairs(placed: Placed) -> IntArray:
    """A former gives its power phase by phase, however it is connected."""
    return np.column_stack([placed.pairs[:, 0], np.full(len(placed.pairs), GROUND)])


class MicrogridModel:
    """exchange = devices - loads at rated voltage + correction, where the correction is set from outside.

    `case` holds this microgrid's devices and shedding alone.
    """

    def __init__(self, case: Case, coupling: Coupling, window: Window, state: CarriedState) -> None:
        self.case = case
        self.coupling = coupling
        self.window = window
        model = self.model = pyo.ConcreteModel(name=coupling.name)
        draft = Draft(model, case, window, state)
        model.device = pyo.Block([account.name for account in case.accounts if account.role in ("device", "supply")])
        model.unknown = pyo.VarList()
        self._terms: list[tuple[ComplexArray, int, Any]] = []  # what a variable adds to each phase in a period
        self._injections = {placed.name: self._add_device(placed, state) for placed in case.placed}
        self._served = [group for sheddable in schemes_of(case) for group in add_shedding(draft, sheddable)]
        self._add_balance(self._add_loads())
        add_coupling_limits(model.coupling, coupling.microgrid, window, _LIMIT_SHARE)
        weights = case.objective
        blocks = list(model.device.values())
        model.objective = pyo.Objective(
            expr=weights.cost * pyo.quicksum(cost for block in blocks for cost in block.cost.values())
            + weights.emissions * pyo.quicksum(kg for block in blocks for kg in block.co2_kg.values())
            + weights.of_money(window.energy_price_per_kwh) * sum(block.steering_cost for block in blocks)
        )

    def compile(self) -> None:
        """Once nothing more is added to the model."""
        model = self.model
        self.compiled = compile_model(model, "admm", self.window.length, model.component_data_objects(pyo.Var))
        shape = (2, len(self.coupling.nodes), self.window.length)  # P and Q, phases, periods
        exchange = [*model.coupling.phase_p_kw.values(), *model.coupling.phase_q_kvar.values()]
        self.exchange_columns = self.compiled.columns(exchange).reshape(shape)
        self.correction_columns = self.compiled.columns(model.coupling.correction.values()).reshape(shape)

    def injections_kva(self, x: RealArray) -> dict[str, ComplexArray]:
        """Each device's (injections, periods)."""
        return {
            name: np.array([self._values(x, p) + 1j * self._values(x, q) for p, q in powers])
            for name, powers in self._injections.items()
        }

    def formed_kva(self, x: RealArray, placed: Placed) -> ComplexArray:
        """The (pairs, periods) power that a device means to give as a former."""
        block = self.model.device[placed.device.name]
        kva = np.zeros((len(placed.pairs), self.window.length), complex)
        for k, t in block.component("formed_p_kw") or ():
            kva[k, t] = complex(*self._values(x, [block.formed_p_kw[k, t], block.formed_q_kvar[k, t]]))
        return kva

    def served(self, x: RealArray) -> list[tuple[IntArray, RealArray]]:
        """Load branches, and the share of their demand that they draw in each period."""
        return [(group.loads, self._values(x, group.share)) for group in self._served]

    def _values(self, x: RealArray, variables: Any) -> RealArray:
        return x[self.compiled.columns(variables)]

    def _add_device(self, placed: Placed, state: CarriedState) -> list[tuple[Any, ...]]:
        case = self.case
        window = self.window
        device = placed.device
        block = self.model.device[device.name]
        powers = add_powers(block, placed, window, np.array(device.uncontrolled_kva(window), dtype=complex))

        def no_voltage(*_: Any) -> Any:
            raise InputError(
                f'{device.title} uses voltage_pu, which a microgrid does not know under coordination "admm". '
                'Use "central".'
            )

        block.voltage_pu = pyo.Expression(pyo.Any, rule=no_voltage)
        build_asset(block, device, window, state.of(device.name))
        # What a former's island asks of it follows from the balance here, and not from a network.
        add_forming(block, placed, islanding_of(case), lambda *_: self.model.unknown.add(), window)
        parts = len(powers) if placed.tied else 1  # each injection of a tied device has the variables of the whole
        for pairs, (p, q) in zip(placed.injections, powers, strict=True):
            shares = phase_shares(case, self.coupling, pairs).mean(axis=1) / parts
            self._terms += [(unit * shares, t, power[t]) for unit, power in ((1, p), (1j, q)) for t in window.periods]
        shares = phase_shares(case, self.coupling, formed_pairs(placed))
        for k, t in block.component("formed_p_kw") or ():
            self._terms += [
                (shares[:, k], t, block.formed_p_kw[k, t]),
                (1j * shares[:, k], t, block.formed_q_kvar[k, t]),
            ]
        return powers

    def _add_loads(self) -> ComplexArray:
        """Returns what those that cannot be shed draw, by (phases, periods)."""
        case = self.case
        pairs = self.case.feeder.loads.pairs
        firm = self.coupling.holds(pairs) & case.flow.live_ports[: len(pairs), 0]
        shares = phase_shares(case, self.coupling, pairs) * firm
        demand_kva = case.demand.during(self.window.span)
        for group in self._served:
            drawn_kva = BASE_KVA * shares[:, group.loads] @ demand_kva[group.loads]
            self._terms += [(-drawn_kva[:, t], t, share) for t, share in enumerate(group.share)]
            firm[group.loads] = False
        return BASE_KVA * shares[:, firm] @ demand_kva[firm]

    def _add_balance(self, firm_kva: ComplexArray) -> None:
        block = self.model.coupling = pyo.Block()
        periods = self.window.periods
        is_open = cut_off(self.case, self.coupling, self.window)
        block.phases = pyo.RangeSet(0, len(firm_kva) - 1)
        reach_kw = self.case.reach_kw

        def bounds(_: pyo.Block, k: int, t: int) -> tuple[float, float]:
            return (0.0, 0.0) if is_open[t] else (-reach_kw, reach_kw)

        block.phase_p_kw = pyo.Var(block.phases, periods, bounds=bounds, initialize=0)
        block.phase_q_kvar = pyo.Var(block.phases, periods, bounds=bounds, initialize=0)
        block.correction = pyo.Var((0, 1), block.phases, periods, bounds=(0, 0), initialize=0)
        terms: list[list[tuple[ComplexArray, Any]]] = [[] for _ in periods]
        for shares, t, variable in self._terms:
            terms[t].append((shares, variable))

        @block.Constraint((0, 1), block.phases, periods)
        def balance(b: pyo.Block, part: int, k: int, t: int) -> Any:
            unit, exchange = ((1, b.phase_p_kw), (-1j, b.phase_q_kvar))[part]
            factors = ((float((unit * shares[k]).real), variable) for shares, variable in terms[t])
            given = pyo.quicksum(factor * variable for factor, variable in factors if abs(factor) > 1e-9)
            return exchange[k, t] == given - float((unit * firm_kva[k, t]).real) + b.correction[part, k, t]

        def explain(amount: float, during: str) -> str:
            return (
                f"No dispatch balances the phases of {self.coupling.microgrid.title}{during}; the best misses by "
                f"{amount:.5g} kVA. Give it more power, or shed load."
            )

        explained(block.balance, explain)
