"""OpenDSS's own power flow, solved tightly and read in the feeder's order."""

from collections.abc import Sequence

import numpy as np
from dss import DSSException

from ...errors import SolveError
from ...feeder.arrays import BASE_KVA, ComplexArray, IntArray, RealArray, incidence
from ...feeder.network import Feeder
from .branches import Numbering
from .engine import TOO_MANY_CONTROL_ROUNDS, Engine, activate, build_matrix, forget_solution, phasors, reason_of
from .units import Unit

# Rounding keeps an ungrounded section from the tightest: its common voltage hangs on a trace of admittance.
TOLERANCES_PU = (1e-9, 1e-8, 1e-7, 1e-6)
MAX_ITERATIONS = 300


class NativeFlow:
    """Made once all elements are in the engine."""

    def __init__(self, engine: Engine, feeder: Feeder) -> None:
        build_matrix(engine)
        forget_solution(engine)
        self._engine, self._feeder, self._circuit = engine, feeder, engine.ActiveCircuit
        self._numbering = Numbering(engine, feeder.nodes)
        self._circuit.Solution.MaxIterations = MAX_ITERATIONS
        self._first_tolerance = 0

        delivery, index = self._circuit.PDElements, {branch.name: k for k, branch in enumerate(feeder.branches)}
        sizes = delivery.AllNumConductors * delivery.AllNumTerminals if delivery.Count else np.zeros(0, int)
        self._places = np.full(len(feeder.conductor_nodes), -1)  # of each conductor among all delivery elements'
        for name, end, size in zip(delivery.AllNames, np.cumsum(sizes).tolist(), sizes.tolist(), strict=False):
            if (k := index.pop(name.lower(), None)) is not None:
                self._places[feeder.first_conductor[k] : feeder.first_conductor[k + 1]] = np.arange(end - size, end)
        self._delivers = bool((self._places >= 0).any())
        self._others = [k for name, k in index.items() if not name.startswith("load.")]
        self._sources = [branch.name for branch in feeder.branches if branch.kind == "grid"]

    def solve(self, when: str, same_branches: bool = False) -> None:
        """With `same_branches`, only loads and devices have been edited since the last solution."""
        solution = self._circuit.Solution
        if same_branches:
            # OpenDSS corrects by injected currents for whatever admittance it holds for them, so the old one will do.
            self._engine.YMatrix.SystemYChanged = False
        try:
            for level in range(self._first_tolerance, len(TOLERANCES_PU)):
                solution.Tolerance = TOLERANCES_PU[level]
                for _ in range(2):
                    self._engine.Text.Command = "solve"
                    if solution.Converged:
                        self._first_tolerance = min(level, 1)
                        return
                    if not same_branches:
                        break
                    same_branches = False
                    self._engine.Text.Command = "buildy"
                    forget_solution(self._engine)
        except DSSException as error:
            if error.args[0] == TOO_MANY_CONTROL_ROUNDS:
                raise SolveError(
                    f'OpenDSS\'s controls never come to rest {when}. Widen their bands, or add "set controlmode=off".'
                ) from None
            raise SolveError(f"OpenDSS finds no power flow {when}: {reason_of(error)}") from None
        raise SolveError(f"OpenDSS's power flow does not converge {when}. The network may not carry so much power.")

    def voltages(self) -> ComplexArray:
        return np.where(self._feeder.live, self._numbering.voltages(), 0)

    def currents(self) -> RealArray:
        feeder = self._feeder
        delivered = np.abs(phasors(self._circuit.PDElements.AllCurrents)) if self._delivers else np.zeros(0)
        amps = np.append(delivered, np.nan)[self._places]
        for k in self._others:
            own = phasors(activate(self._engine, feeder.branches[k].name).Currents)
            amps[feeder.first_conductor[k] : feeder.first_conductor[k + 1]] = np.abs(own)
        return amps / feeder.base_amps

    def settings(self) -> RealArray:
        values, transformers, capacitors = [], self._circuit.Transformers, self._circuit.Capacitors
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

    def delivered_kva(self, elements: Sequence[str]) -> ComplexArray:
        """What each element gives to the network."""
        return -np.array(
            [sum(phasors(activate(self._engine, name).TotalPowers).tolist()) for name in elements], complex
        )

    def source_kva(self) -> ComplexArray:
        return self.delivered_kva(self._sources)

    def pair_powers(self, unit: Unit, voltages: ComplexArray) -> ComplexArray:
        """Per-unit powers on the unit's pairs that give its terminal currents."""
        element = activate(self._engine, unit.element)
        nodes = self._numbering.nodes_of(element)
        currents = phasors(element.Currents) * self._numbering.base_volts(nodes, 1) / (1e3 * BASE_KVA)
        phases = np.arange(len(unit.pairs))
        delta = unit.properties["conn"] == "delta"
        ends: IntArray = np.column_stack([phases, (phases + 1) % len(nodes) if delta else 0 * phases + len(nodes) - 1])
        across = incidence(ends, len(nodes)).toarray()
        through = np.linalg.lstsq(across.T, -currents, rcond=None)[0]
        return across @ np.append(voltages, 0)[nodes] * through.conj()
