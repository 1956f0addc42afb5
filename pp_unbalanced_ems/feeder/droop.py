"""Power flows in which gens answer their voltage with reactive power.

A network that depends on such gens runs near or past the nose of its power flow at fixed P and Q, where that flow has
two solutions close together, or none. A droop at each of them moves the nose far away.
"""

from collections.abc import Container
from dataclasses import replace

import numpy as np

from .arrays import GROUND, ComplexArray, IntArray, RealArray
from .powerflow import OperatingPoints, PowerFlow

_STIFFENING = (1.0, 30.0, 1e3, 3e4)  # of the droop; Newton's method could not start at the last


class DroopFlow(PowerFlow):
    """`plain`, where each `drooping` injection gives Q = its nominal Q - gain·(|V| - the standing |V|)."""

    def __init__(self, plain: PowerFlow, among: Container[int] | None = None) -> None:
        """One injection droops at each held bus: the first, or the first `among` these."""
        groups = plain.injections
        super().__init__(plain.feeder, groups)
        held = plain.feeder.held
        assert held is not None
        by_bus: dict[int, int] = {}
        for k, pairs in enumerate(groups):
            in_wye = len(pairs) == 3 and (pairs[:, 1] == GROUND).all()
            if in_wye and held.nodes[pairs[:, 0]].all() and (among is None or k in among):
                by_bus.setdefault(int(pairs[:, 0].min()), k)
        self.nodes = np.array(list(by_bus), dtype=int)
        self.drooping = np.array(list(by_bus.values()), dtype=int)
        self.gain_pu = held.gain_pu
        self.standing_pu = np.abs(held.voltages[self.nodes])[:, None]
        self._ports: IntArray = len(plain.feeder.loads) + np.flatnonzero(np.isin(self.injection_of, self.drooping))
        self._port_standing_pu = np.abs(held.voltages[self.pairs[self._ports, 0]])[:, None]

    def port_powers(
        self, across: ComplexArray, demand: ComplexArray, injections: ComplexArray, order: int = 0
    ) -> list[ComplexArray]:
        parts = super().port_powers(across, demand, injections, order)
        size = np.abs(across[self._ports])
        for part, term in zip(parts, (size - self._port_standing_pu, size), strict=False):
            part[self._ports] += 1j * self.gain_pu / 3 * term
        return parts

    def plain_points(self, points: OperatingPoints) -> OperatingPoints:
        """The same power flows, with the powers that are really injected."""
        injections = points.injections.copy()
        injections[self.drooping] -= 1j * self.gain_pu * (np.abs(points.voltages[self.nodes]) - self.standing_pu)
        return replace(points, injections=injections)


class HoldingFlow(DroopFlow):
    """The injections in `holding` hold a voltage, which `solve` takes in place of their Q."""

    def __init__(self, plain: PowerFlow, holding: Container[int]) -> None:
        super().__init__(plain, holding)
        self._holding = [k for k in range(len(self.injections)) if k in holding]

    def solve(
        self, demand: ComplexArray, injections: ComplexArray, settings: RealArray, start: ComplexArray | None = None
    ) -> OperatingPoints:
        held_pu = injections[self.drooping].imag
        injections = injections.copy()
        gain_pu = self.gain_pu
        injections[self._holding] = injections[self._holding].real
        for stiffness in _STIFFENING:
            self.gain_pu = stiffness * gain_pu
            injections[self.drooping] += 1j * self.gain_pu * (held_pu - self.standing_pu)
            points = self.plain_points(super().solve(demand, injections, settings, start))
            injections = points.injections.copy()
            start = points.voltages
        self.gain_pu = gain_pu
        return points
