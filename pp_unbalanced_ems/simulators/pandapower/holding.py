"""The reactive power with which gens hold their voltage in a balanced net.

A network that depends on its gens has no solution at a poor guess of that power, so it cannot be found around the
feeder's own power flow. This is Newton's method in polar form on phase a, with the held magnitudes fixed.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from ...feeder.arrays import GROUND, ComplexArray, IntArray, Pattern, RealArray
from ...feeder.jacobian import factorise
from ...feeder.network import Feeder
from .sequences import ROTATION

_TOLERANCE = 1e-10  # on a step, in per unit and radians
_LARGEST_STEP = 0.5
_ROUNDS = 40


class Holding:
    """`hubs` are the buses of the gens, and powers are in per unit of one phase."""

    def __init__(self, feeder: Feeder, hubs: IntArray) -> None:
        self._feeder = feeder
        self._hubs = hubs
        self._admittance = feeder.admittance(feeder.initial_settings).tocsr()[::3, ::3]
        self._source_currents = (feeder.gather @ feeder.norton)[::3]
        self._live = feeder.live[::3]
        self._slack = self._source_currents != 0
        self._last = self.flat_start()

    def solve(self, demand: ComplexArray, injected: ComplexArray, held_pu: RealArray) -> tuple[ComplexArray, RealArray]:
        """The (nodes,) voltages and each gen's reactive power, or NaN. `injected` is by bus, the gens' P included."""
        held = np.isin(np.arange(len(self._live)), self._hubs) & ~self._slack
        turning = np.flatnonzero(self._live & ~self._slack)
        free = turning[~held[turning]]
        size = np.abs(self._last)
        angle = np.angle(self._last)
        size[self._hubs] = np.where(held[self._hubs], held_pu, size[self._hubs])
        for _ in range(_ROUNDS):
            v = size * np.exp(1j * angle)
            drawn, slope = self._drawn(demand, size)
            flowing = v * (self._admittance @ v).conj()
            mismatch = flowing + drawn - injected
            coupling = sp.diags_array(v) @ (self._admittance @ sp.diags_array(v)).conj()
            by_angle = (1j * (sp.diags_array(flowing) - coupling)).tocsr()[:, turning]
            by_size = (sp.diags_array(flowing + slope) + coupling).tocsr()[:, free]  # times the magnitude
            both = sp.hstack([by_angle, by_size], format="csr")
            try:
                factors = factorise(sp.vstack([both[turning].real, both[free].imag], format="csc"))
            except RuntimeError:
                break
            step = factors.solve(np.append(mismatch[turning].real, mismatch[free].imag))
            largest = np.abs(step).max(initial=0)
            if largest < _TOLERANCE:
                self._last = v
                sharing = np.bincount(self._hubs)[self._hubs]
                return np.outer(v, ROTATION).ravel(), (mismatch.imag * held)[self._hubs] / sharing
            step /= max(1.0, largest / _LARGEST_STEP)
            angle[turning] -= step[: len(turning)]
            size[free] *= 1 - step[len(turning) :]
        return np.full(3 * len(size), np.nan, dtype=complex), np.full(len(self._hubs), np.nan)

    def _drawn(self, demand: ComplexArray, size: RealArray) -> list[ComplexArray]:
        """The loads' power by bus, and its derivative by the magnitude times that magnitude."""
        loads = self._feeder.loads
        buses = loads.pairs[:, 0] // 3
        parts = loads.drawn(demand[:, None], (size[buses] * loads.rated_pu)[:, None], order=2)[:2]
        by_bus = sp.csr_array((np.ones(len(buses)), (buses, np.arange(len(buses)))), shape=(len(size), len(buses)))
        return [by_bus @ part[:, 0] / 3 for part in parts]

    def flat_start(self) -> ComplexArray:
        """1 pu at the angles that sources and transformers give without load, shunts and line charging."""
        rows = [np.arange(len(self._live))]
        columns = [np.arange(len(self._live))]
        entries = [~self._live + 0j]
        for branch in self._feeder.branches:
            ends = np.where(branch.nodes[::3] == GROUND, GROUND, branch.nodes[::3] // 3)
            y = branch.admittance[::3, ::3]
            if branch.kind != "capacitor":
                rows.append(np.repeat(ends, len(ends)))
                columns.append(np.tile(ends, len(ends)))
                entries.append(y[0, 1] * np.array([-1, 1, 1, -1]) if branch.kind == "line" else y.ravel())
        pattern = Pattern(np.concatenate(rows), np.concatenate(columns), self._admittance.shape)
        idle = np.atleast_1d(spsolve(pattern.matrix(np.concatenate(entries)), self._source_currents))
        return np.where(self._slack, idle, np.exp(1j * np.angle(idle))) * self._live
