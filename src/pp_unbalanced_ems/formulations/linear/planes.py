"""The magnitude of a phasor as the largest of a few planes."""

from dataclasses import dataclass

import numpy as np

from ...feeder.arrays import ComplexArray, IntArray, RealArray
from ...feeder.quantities import Quantities

_ALIVE = 0.3  # of its weights: a phasor that has this size at no load keeps its direction under load


@dataclass(frozen=True)
class Fans:
    """Plane k of a quantity with phasor w is size·Re(w·exp(-j·(first + k·pitch))) + offset. All are (quantities,).

    With a `bend`, the one plane is (u + e²)/(2e): u stands for the squared magnitude, and e is its estimate.
    """

    count: IntArray
    first: RealArray
    pitch: RealArray
    size: RealArray
    offset: RealArray
    bend: RealArray  # 1/(2e), or zero
    circling: np.ndarray  # the planes go all the way round, as for a current

    def top(self, phasors: ComplexArray) -> IntArray:
        """The largest plane of each."""
        turns = np.round(np.angle(phasors * np.exp(-1j * self.first)) / self.pitch).astype(int)
        return np.where(self.circling, turns % self.count, np.clip(turns, 0, self.count - 1))

    def directions(self, rows: IntArray, planes: IntArray) -> ComplexArray:
        return self.size[rows] * np.exp(-1j * (self.first[rows] + planes * self.pitch[rows]))

    def heights(self, phasors: ComplexArray, planes: IntArray) -> RealArray:
        return (self.directions(np.arange(len(phasors)), planes) * phasors).real + self.offset

    def magnitudes(self, heights: RealArray) -> RealArray:
        bend = np.where(self.bend > 0, self.bend, 1.0)
        return np.where(self.bend > 0, np.sqrt(np.maximum(heights / bend - 1 / (2 * bend) ** 2, 0)), heights)

    def height_at(self, rows: IntArray, magnitudes: RealArray) -> RealArray:
        """The inverse of `magnitudes`."""
        bend = np.where(self.bend[rows] > 0, self.bend[rows], 1.0)
        return np.where(self.bend[rows] > 0, bend * magnitudes * np.abs(magnitudes) + 1 / (4 * bend), magnitudes)


def inscribed(planes: int) -> tuple[float, float, float]:
    """The first direction, the pitch and the size of planes that meet the cone |w| at the angles 2πn/N."""
    return np.pi / planes, 2 * np.pi / planes, 1 / np.cos(np.pi / planes)


def norm_fit(range_angle: float) -> float:
    """The least-squares fit of (λ + β)·Re w + β·|Im w| to |w| over |arg w| ≤ Θ is this times Re(w·exp(∓jΘ/2))."""
    return float(4 * np.sin(range_angle / 2) / (range_angle + np.sin(range_angle)))


def steady(quantities: Quantities, no_load: ComplexArray) -> np.ndarray:
    """Which phasors stay near their direction at no load, as a phase voltage does. `no_load` is by node."""
    on_nodes = quantities.phasors[:, : len(no_load)]
    return np.abs(on_nodes @ no_load) > _ALIVE * abs(on_nodes).sum(axis=1)


def make_fans(
    quantities: Quantities, no_load: ComplexArray, estimate: ComplexArray, planes: int, range_angle: float | None
) -> Fans:
    """Voltages by the norm fit over `range_angle`, or without one by their squares. `estimate` is a state."""
    nominal, voltage = quantities.phasors[:, : len(no_load)] @ no_load, steady(quantities, no_load)
    circling = ~voltage
    circling[quantities.power_rows] = False
    first, pitch, size = (np.full(quantities.count, value) for value in inscribed(planes))
    count, offset, bend = np.where(circling, planes, 1), np.zeros(quantities.count), np.zeros(quantities.count)
    if range_angle is None:
        estimated, at_no_load = np.abs(quantities.phasors @ estimate)[voltage], np.abs(nominal[voltage])
        first[voltage], size[voltage], bend[voltage] = (
            np.angle(nominal[voltage]),
            at_no_load / estimated,
            0.5 / estimated,
        )
        offset[voltage] = (estimated**2 - at_no_load**2) / (2 * estimated)
    else:
        first[voltage], pitch[voltage] = np.angle(nominal[voltage]) - range_angle / 2, range_angle
        count[voltage], size[voltage] = 2, norm_fit(range_angle)
    return Fans(count, first, pitch, size, offset, bend, circling)
