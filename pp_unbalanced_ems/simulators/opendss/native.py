"""OpenDSS's own power flow, solved tightly and read in the feeder's order."""

from collections.abc import Sequence

import numpy as np
from dss import DSSException

from ...errors import SolveError, some_of
from ...feeder.arrays import BASE_KVA, ComplexArray, IntArray, RealArray, incidence
from ...feeder.network import Feeder
from ...feeder.voltages import voltage_view
from .branches import Numbering
from .engine import (
    TOO_MANY_CONTROL_ROUNDS,
    Engine,
    activate,
    build_matrix,
    forget_solution,
    phasors,
    reason_of,
    run,
    set_voltages,
)
from .units import Unit

# Rounding keeps an ungrounded section from the tightest: its common voltage hangs on a trace of admittance.
TOLERANCES_PU = (1e-9, 1e-8, 1e-7, 1e-6)
_DRIFT_PU = 1e-3  # behind a large delta winding that rounding exceeds them all
_RESTING_ITERATIONS = 60
MAX_ITERATIONS = 300
SAME_SOLUTION_PU = 1e-6


class NativeFlow:
    """Made once all elements are in the engine."""

    def __init__(self, engine: Engine, feeder: Feeder) -> None:
        build_matrix(engine)
        self._engine = engine
        self._feeder = feeder
        self._circuit = engine.ActiveCircuit
        self._numbering = Numbering(engine, feeder.nodes)
        self._solution = self._circuit.Solution
        self._tolerance_pu = TOLERANCES_PU[0]
        self._solution.MaxIterations = MAX_ITERATIONS
        self._drifts = False

        delivery = self._circuit.PDElements
        index = {branch.name: k for k, branch in enumerate(feeder.branches)}
        sizes = delivery.AllNumConductors * delivery.AllNumTerminals if delivery.Count else np.zeros(0, int)
        self._places = np.full(len(feeder.conductor_nodes), -1)  # of each conductor among all delivery elements'
        for name, end, size in zip(delivery.AllNames, np.cumsum(sizes).tolist(), sizes.tolist(), strict=False):
            if (k := index.pop(name.lower(), None)) is not None:
                self._places[feeder.first_conductor[k] : feeder.first_conductor[k + 1]] = np.arange(end - size, end)
                if name.startswith("AutoTrans."):  # past its phases, OpenDSS reports a winding's current instead
                    places = self._places[feeder.first_conductor[k] : feeder.first_conductor[k + 1]]
                    places.reshape(feeder.branches[k].terminals, 2, -1)[:, 1] = -1
        self._delivers = bool((self._places >= 0).any())
        self._others = [k for name, k in index.items() if not name.startswith("load.")]
        self._sources = self.handles([branch.name for branch in feeder.branches if branch.kind == "grid"])

    def start_afresh(self) -> None:
        """As if it had solved nothing yet: with the tightest tolerance, and a new matrix for the next solution."""
        self._tolerance_pu = TOLERANCES_PU[0]
        self._drifts = False
        self._engine.YMatrix.SystemYChanged = True

    def solve(self, when: str, same_branches: bool = False) -> None:
        """With `same_branches`, only loads and devices have been edited since the last solution."""
        if same_branches:
            # OpenDSS corrects by injected currents for whatever admittance it holds for them, so the old one will do.
            self._engine.YMatrix.SystemYChanged = False
        if self._comes_to_rest(when) if self._drifts else self._converges(self._tolerance_pu, when):
            return
        build_matrix(self._engine)
        for tolerance_pu in TOLERANCES_PU[TOLERANCES_PU.index(self._tolerance_pu) :]:
            forget_solution(self._engine)
            if self._converges(tolerance_pu, when):
                self._tolerance_pu = min(tolerance_pu, TOLERANCES_PU[-2])
                return
        forget_solution(self._engine)
        self._drifts = bool(self._feeder.ungrounded.any()) and self._comes_to_rest(when)
        if self._drifts:
            return
        raise SolveError(
            f"OpenDSS's power flow does not converge {when}. The network may not carry so much power, "
            "or a load sits where its model jumps, at its vminpu or vmaxpu."
        )

    def distance_pu(self, voltages: ComplexArray) -> float:
        return float(voltage_view(self._feeder).distance_pu(self.voltages()[:, None], voltages[:, None])[0])

    def stays_at(self, voltages: ComplexArray, when: str) -> bool:
        """Whether it converges from these voltages. Its iteration can run away from a solution that is sound."""
        build_matrix(self._engine)
        for tolerance_pu in TOLERANCES_PU[:-1]:
            set_voltages(self._engine, self._numbering.in_volts(voltages))
            self._engine.YMatrix.SolutionInitialized = True
            if self._converges(tolerance_pu, when):
                return True
        return False

    def moves_to(self, voltages: ComplexArray, when: str) -> float:
        """Solve again from these voltages, unless it is there already. Returns how far its magnitudes moved.

        Loads that jump at vminpu or vmaxpu can leave two solutions, and OpenDSS finds the one nearer its start.
        """
        before = self.voltages()[:, None]
        if not self.distance_pu(voltages) > SAME_SOLUTION_PU:
            return 0.0
        set_voltages(self._engine, self._numbering.in_volts(voltages))
        self.solve(when)
        return float(voltage_view(self._feeder).distance_pu(before, self.voltages()[:, None])[0])

    def _comes_to_rest(self, when: str) -> bool:
        """Iterate a fixed number of times, and judge by the phase voltages rather than by OpenDSS's own test."""
        view = voltage_view(self._feeder)
        least = self._solution.MinIterations
        solutions = []
        try:
            for iterations in (_RESTING_ITERATIONS, 1):
                self._solution.MinIterations = iterations
                if not self._converges(_DRIFT_PU, when):
                    return False
                solutions.append(self.voltages())
        finally:
            self._solution.MinIterations = least
        return bool(view.distance_pu(*solutions) <= TOLERANCES_PU[-2])

    def _converges(self, tolerance_pu: float, when: str) -> bool:
        self._solution.Tolerance = tolerance_pu
        try:
            self._engine.Text.Command = "solve"
        except DSSException as error:
            if error.args[0] != TOO_MANY_CONTROL_ROUNDS:
                raise SolveError(f"OpenDSS finds no power flow {when}: {reason_of(error)}") from None
            raise SolveError(
                f"OpenDSS's controls never come to rest {when}: {some_of(self._restless())}. "
                'Widen their bands, or add "set controlmode=off".'
            ) from None
        return bool(self._solution.Converged)

    def _restless(self) -> list[str]:
        names = set()
        for _ in range(10):
            run(self._engine, ["_solvenocontrol", "_samplecontrols"])
            names |= {entry.rpartition(",")[2].strip() for entry in self._circuit.CtrlQueue.Queue[1:]}
            run(self._engine, ["_docontrolactions"])
        return sorted(names)

    def voltages(self) -> ComplexArray:
        return np.where(self._feeder.live, self._numbering.voltages(), 0)

    def currents(self) -> RealArray:
        feeder = self._feeder
        delivered = np.abs(phasors(self._circuit.PDElements.AllCurrents)) if self._delivers else np.zeros(0)
        amps = np.append(delivered, np.nan)[self._places]
        for k in self._others:
            currents = phasors(activate(self._engine, feeder.branches[k].name).Currents)
            amps[feeder.first_conductor[k] : feeder.first_conductor[k + 1]] = np.abs(currents)
        return amps / feeder.base_amps

    def settings(self) -> RealArray:
        values = []
        transformers = self._circuit.Transformers
        capacitors = self._circuit.Capacitors
        for tap in self._feeder.taps:
            transformers.Name = tap.transformer
            transformers.Wdg = tap.winding
            values.append(round(transformers.Tap, 12))
        for bank in self._feeder.capacitors:
            capacitors.Name = bank.name
            values.append(0 if self._circuit.ActiveCktElement.IsOpen(1, 0) else capacitors.States.sum())
        settings = np.array(values, dtype=float)
        return np.where(
            np.abs(settings - self._feeder.initial_settings) < 1e-11, self._feeder.initial_settings, settings
        )

    def handles(self, elements: Sequence[str]) -> IntArray:
        """The engine's numbers for some elements."""
        return np.array([activate(self._engine, name).Handle for name in elements], dtype=np.int32)

    def delivered_kva(self, handles: IntArray) -> ComplexArray:
        """What each element gives to the network."""
        return -phasors(self._circuit.ElementLosses(handles)) if len(handles) else np.zeros(0, dtype=complex)

    def source_kva(self) -> ComplexArray:
        return self.delivered_kva(self._sources)

    def pair_powers(self, unit: Unit, voltages: ComplexArray) -> ComplexArray:
        """Per-unit powers on the unit's pairs that give its terminal currents."""
        element = activate(self._engine, unit.element)
        nodes = self._numbering.nodes_of(element)
        currents = phasors(element.Currents) * self._numbering.base_volts(nodes, 1) / (1e3 * BASE_KVA)
        phases = np.arange(len(unit.pairs))
        delta = unit.properties["conn"] == "delta"
        ends: IntArray = np.column_stack(
            [phases, (phases + 1) % (3 if len(phases) == 3 else len(nodes)) if delta else 0 * phases + len(nodes) - 1]
        )
        across = incidence(ends, len(nodes)).toarray()
        through = np.linalg.lstsq(across.T, -currents, rcond=None)[0]
        return across @ np.append(voltages, 0)[nodes] * through.conj()
