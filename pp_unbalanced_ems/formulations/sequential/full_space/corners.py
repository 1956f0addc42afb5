"""The corners of the loads' laws, rounded by a width that shrinks along the path.

A load that turns into an impedance above 1.05 pu makes that voltage the cheapest, and hundreds of loads end up exactly
on it. Newton's method would jump across each such corner for ever.
"""

import numpy as np

from ....feeder.arrays import ComplexArray, RealArray
from ....feeder.loads import LoadSet

_WIDEST_PU = 5e-3
_NARROWEST_PU = 1e-6
_TO_BOUNDARY = 0.99


class Corners:
    """With d the distance from a corner, |d| in a law becomes sqrt(d² + width²). Arrays are (periods, corners).

    The curvature is that of Chan, Golub and Mulet's primal-dual method, in which the `side` d/|d| is an unknown of its
    own. The plain second derivative vanishes a few widths from the corner, and the step would leap across it again.
    """

    def __init__(self, loads: LoadSet, periods: int) -> None:
        self.loads, self._at_pu, self._slope_changes = loads.corners()
        self._width_pu = _WIDEST_PU
        self._side = np.zeros((periods, len(self.loads)))
        self._before: tuple[RealArray, RealArray] | None = None  # the distances and their rounded sizes, a step ago

    def narrow_to(self, width_pu: float) -> None:
        self._width_pu = min(max(width_pu, _NARROWEST_PU), _WIDEST_PU)

    def add_rounding(self, across: ComplexArray, demand: ComplexArray, s: ComplexArray, s1: ComplexArray) -> None:
        """To the (periods, ports) powers, and to their slopes times the voltage."""
        self._size_pu = np.abs(across[:, self.loads])
        nominal = demand[self.loads].T
        self._distance = self._size_pu - self._at_pu
        self._rounded = np.sqrt(self._distance**2 + self._width_pu**2)
        self._half_change = (nominal.real * self._slope_changes.real + 1j * nominal.imag * self._slope_changes.imag) / 2
        true_side = np.where(self._distance > 0, 1.0, -1.0)
        np.add.at(s.T, self.loads, (self._half_change * (self._rounded - np.abs(self._distance))).T)
        np.add.at(
            s1.T, self.loads, (self._half_change * self._size_pu * (self._distance / self._rounded - true_side)).T
        )

    def add_curvature(self, worth: ComplexArray, radial: RealArray) -> None:
        """To the (periods, ports) second-order terms in the voltage's relative size. Call it once a step."""
        if self._before is not None:
            distance, rounded = self._before
            wanted = (distance + (1 - self._side * distance / rounded) * (self._distance - distance)) / rounded
            least = self._side - _TO_BOUNDARY * (1 + self._side)
            most = self._side + _TO_BOUNDARY * (1 - self._side)
            self._side = np.clip(wanted, least, most)
        self._before = self._distance, self._rounded
        bend = (1 - self._side * self._distance / self._rounded) / self._rounded * self._size_pu**2
        # No optimum lies on a corner that bends the other way.
        np.add.at(radial.T, self.loads, ((worth[:, self.loads] * self._half_change).real.clip(0) * bend / 2).T)
