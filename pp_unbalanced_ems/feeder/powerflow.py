"""The exact AC power flow, for many periods at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from ..errors import InputError, SolveError
from .arrays import ComplexArray, IntArray, RealArray, incidence
from .jacobian import Jacobians, factorise
from .loads import Drawing
from .network import Feeder
from .quantities import Quantities

_TOLERANCE_PU = 1e-10
_NEWTON_TOLERANCE_PU = 1e-8  # on the last step, so the error left is its square, or rounding in stiff branches
_FIXED_POINT_ROUNDS = 80
_NEWTON_ROUNDS = 40
_BATCH_VOLTAGES = 8000
_CACHED_SETTINGS = 64
_CACHED_NODES = 230_000  # over all cached settings, each of which holds about 2 kB a node


class DivergedError(SolveError):
    """A period has no power flow. Whoever knows the time of that period words the message."""

    def __init__(self, period: int) -> None:
        super().__init__(period)
        self.period = period


@dataclass(frozen=True)
class OperatingPoints:
    """Solved power flows, one column for each period."""

    demand: ComplexArray  # (loads, periods), nominal
    injections: ComplexArray  # (injections, periods), into the network
    settings: RealArray  # (settings, periods)
    voltages: ComplexArray  # (nodes, periods), NaN where there is no solution

    @property
    def diverged(self) -> IntArray:
        return np.flatnonzero(np.isnan(self.voltages).any(axis=0))


class Matrices:
    """What the power flow needs at one choice of settings."""

    def __init__(self, flow: "PowerFlow", settings: RealArray) -> None:
        self._flow = flow
        self._settings = settings.copy()
        self.admittance = flow.feeder.admittance(settings)
        self._forms: tuple[Quantities, sp.csr_array, sp.csc_array] | None = None

    def forms(self, quantities: Quantities) -> tuple[sp.csr_array, sp.csc_array]:
        """`quantities.reads` on the node voltages, and its transpose."""
        if self._forms is None or self._forms[0] is not quantities:
            forms = quantities.reads @ self.expansion
            self._forms = quantities, forms, forms.T
        return self._forms[1:]

    @cached_property
    def expansion(self) -> sp.csr_array:
        return self._flow.feeder.expansion(self._settings)

    @cached_property
    def factors(self) -> SuperLU:
        try:
            return factorise((self.admittance + self._flow.shunt_matrix).tocsc())
        except RuntimeError as error:
            raise InputError("The network's admittance matrix is singular: part of it has no ground.") from error

    @cached_property
    def norton(self) -> ComplexArray:
        return self._flow.feeder.norton_at(self._settings)

    @cached_property
    def source_currents(self) -> ComplexArray:
        return self._flow.feeder.gather @ self.norton * self._flow.feeder.live

    @cached_property
    def open_circuit(self) -> ComplexArray:
        return self.factors.solve(self.source_currents)


class PowerFlow:
    """A feeder with injections. Each injection shares one power equally among its node pairs.

    Loads and the injections' pairs are the *ports*: all that is not linear in the network.
    """

    def __init__(self, feeder: Feeder, injections: Sequence[IntArray] = ()) -> None:
        self.feeder = feeder
        loads = feeder.loads
        self.pairs = np.vstack([loads.pairs, *injections])
        self.across = incidence(self.pairs, len(feeder.nodes))
        self.into_nodes = self.across.T.tocsr()
        counts = np.array([len(pairs) for pairs in injections], dtype=int)
        self.injections = injections
        self.injection_of: IntArray = np.repeat(np.arange(len(counts)), counts)  # (pairs of injections,)
        self.pair_shares: RealArray = 1 / counts[self.injection_of]  # of its injection's power
        # Ports beside a dead node draw nothing. Ground counts as live.
        self.live_ports = np.append(feeder.live, True)[self.pairs].all(axis=1)[:, None]

        # Where loads alone hold a node's voltage, their admittance has to be in the factorised matrix.
        weak = np.append(feeder.ungrounded | feeder.dangling, False)[loads.pairs].any(axis=1)
        self._shunts = np.zeros((len(self.pairs), 1), dtype=complex)
        self._shunts[: len(loads), 0] = weak * loads.power_pu.conj() / loads.rated_pu**2
        self.shunt_matrix = (self.into_nodes @ self.across.multiply(self._shunts)).tocsc()
        self._matrices: dict[bytes, Matrices] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_matrices": {}}  # factorisations cannot be pickled

    def matrices(self, settings: RealArray) -> Matrices:
        key = settings.tobytes()
        found = self._matrices.pop(key, None) or Matrices(self, settings)
        if len(self._matrices) >= min(_CACHED_SETTINGS, max(_CACHED_NODES // len(self.feeder.nodes), 4)):
            del self._matrices[next(iter(self._matrices))]
        self._matrices[key] = found
        return found

    def solve(
        self, demand: ComplexArray, injections: ComplexArray, settings: RealArray, start: ComplexArray | None = None
    ) -> OperatingPoints:
        """Periods with the same settings share one factorisation. Newton's method takes those left over."""
        voltages = np.empty((len(self.feeder.nodes), demand.shape[1]), dtype=complex)
        held = self.feeder.held  # the fixed point would walk away from the solution that its gens hold
        if held is not None and start is None:
            start = np.tile(held.voltages[:, None], demand.shape[1])
        with np.errstate(all="ignore"):
            for groups in self._batches(settings):
                periods = np.concatenate([alike for _, alike in groups])
                by_period = [matrices for matrices, alike in groups for _ in alike]
                if start is None:
                    first = np.column_stack([matrices.open_circuit for matrices in by_period])
                else:
                    first = start[:, periods]
                powers = demand[:, periods], injections[:, periods]
                solved = self._fixed_point(groups, *powers, first) if held is None else np.nan * first
                for k in np.flatnonzero(np.isnan(solved).any(axis=0)):
                    t = periods[k : k + 1]
                    solved[:, k] = self._newton(by_period[k], demand[:, t], injections[:, t], first[:, k])
                voltages[:, periods] = solved
        return OperatingPoints(demand, injections, settings, voltages)

    def states(self, voltages: ComplexArray, settings: RealArray) -> ComplexArray:
        """The (state, periods) node voltages and conductor currents."""
        states = np.empty((self.feeder.state_size, voltages.shape[1]), dtype=complex)
        for matrices, periods in self._groups(settings):
            states[:, periods] = matrices.expansion @ voltages[:, periods] - matrices.norton[:, None]
        return states

    def port_voltages(self, voltages: ComplexArray) -> ComplexArray:
        """The voltage across each port; never zero, so that it can divide."""
        across = self.across @ voltages
        return np.where(across == 0, 1e-30, across)

    def port_powers(
        self, across: ComplexArray, demand: ComplexArray, injections: ComplexArray, order: int = 0
    ) -> list[ComplexArray]:
        """`LoadSet.drawn` for all ports."""
        loads = self.feeder.loads.drawn(demand, np.abs(across[: len(demand)]), order)
        drawn = -self.by_pair(injections)
        return [np.vstack([part, drawn * (k == 0)]) * self.live_ports for k, part in enumerate(loads)]

    def by_pair(self, injections: ComplexArray) -> ComplexArray:
        """The power of each of the injections' pairs, from the (injections, periods)."""
        return self.pair_shares[:, None] * injections[self.injection_of]

    @cached_property
    def shares(self) -> RealArray:
        """The (pairs of injections, injections) matrix from each injection's power to its pairs'."""
        shares = np.zeros((len(self.injection_of), len(self.injections)))
        shares[np.arange(len(shares)), self.injection_of] = self.pair_shares
        return shares

    @cached_property
    def jacobians(self) -> Jacobians:
        return Jacobians(self.feeder.pattern, self.pairs, len(self.feeder.nodes))

    def _groups(self, settings: RealArray) -> list[tuple[Matrices, IntArray]]:
        groups: dict[bytes, list[int]] = {}
        for t, column in enumerate(settings.T):
            groups.setdefault(column.tobytes(), []).append(t)
        return [(self.matrices(settings[:, periods[0]]), np.array(periods)) for periods in groups.values()]

    def _batches(self, settings: RealArray) -> list[list[tuple[Matrices, IntArray]]]:
        """Small groups are iterated together, since NumPy's cost for each call outweighs their arithmetic."""
        batches: list[list[tuple[Matrices, IntArray]]] = []
        room = 0
        for matrices, periods in self._groups(settings):
            size = len(periods) * len(self.feeder.nodes)
            if size > room:
                batches.append([])
                room = _BATCH_VOLTAGES
            batches[-1].append((matrices, periods))
            room -= size
        return batches

    def _fixed_point(
        self,
        groups: Sequence[tuple[Matrices, IntArray]],
        demand: ComplexArray,
        injections: ComplexArray,
        start: ComplexArray,
    ) -> ComplexArray:
        """The columns hold the periods of one group after another."""
        ends = np.cumsum([len(periods) for _, periods in groups]).tolist()
        spans = [
            (matrices, slice(end - len(periods), end)) for (matrices, periods), end in zip(groups, ends, strict=True)
        ]
        loads = len(demand)
        drawing = Drawing(self.feeder.loads, demand * self.live_ports[:loads])
        powers = np.vstack([demand, -self.by_pair(injections) * self.live_ports[loads:]])
        has_shunts = self._shunts.any()
        voltages = np.empty(start.shape, dtype=complex)
        across = self.port_voltages(start)
        for _ in range(_FIXED_POINT_ROUNDS):
            powers[:loads] = drawing.at(np.abs(across[:loads]))
            currents = (powers / across).conj()
            if has_shunts:
                currents -= self._shunts * across
            drawn = self.into_nodes @ currents
            for matrices, span in spans:
                voltages[:, span] = matrices.open_circuit[:, None] - matrices.factors.solve(drawn[:, span])
            before = across
            across = self.port_voltages(voltages)
            settled = np.abs(across - before).max(axis=0, initial=0) < _TOLERANCE_PU
            if settled.all():
                break
        return np.where(settled, voltages, np.nan)

    def _newton(
        self, matrices: Matrices, demand: ComplexArray, injections: ComplexArray, voltages: ComplexArray
    ) -> ComplexArray:
        for _ in range(_NEWTON_ROUNDS):
            across = self.port_voltages(voltages[:, None])
            s, s1, _ = (part[:, 0] for part in self.port_powers(across, demand, injections, order=2))
            drawn = self.into_nodes @ (s / across[:, 0]).conj()
            mismatch = matrices.admittance @ voltages + drawn - matrices.source_currents
            try:
                jacobian = self.jacobians.at(matrices.admittance, across[:, 0], s, s1)
            except RuntimeError:
                break
            step = jacobian.solve(mismatch[:, None])[:, 0]
            size = np.abs(self.across @ step).max(initial=0)
            voltages = voltages - step / max(1.0, size / 0.2)
            if size < _NEWTON_TOLERANCE_PU:
                return voltages
        return np.full_like(voltages, np.nan)
