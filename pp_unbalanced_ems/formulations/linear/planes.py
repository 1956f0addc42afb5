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
        # A phasor midway between two planes takes the first, whatever the rounding.
        turns = np.round(np.angle(phasors * np.exp(-1j * self.first)) / self.pitch - 1e-6).astype(int)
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


@dataclass(frozen=True)
class NormFit:
    """The least-squares fit of (λ + β)·Re w + β·|Im w| to |w| over |arg w| ≤ Θ: two planes, at ±Θ/2."""

    range_angle: float
    about_estimate: bool  # w is rotated by the estimate's angle, not by that at no load

    @property
    def size(self) -> float:
        return float(4 * np.sin(self.range_angle / 2) / (self.range_angle + np.sin(self.range_angle)))


def make_fans(
    quantities: Quantities, no_load: ComplexArray, estimate: ComplexArray, planes: int, fit: NormFit | None
) -> Fans:
    """Voltages by the norm fit, or without one by their squares. `no_load` is by node, and `estimate` is a state."""
    on_nodes = quantities.phasors[:, : len(no_load)]
    voltage = np.abs(on_nodes @ no_load) > _ALIVE * abs(on_nodes).sum(axis=1)
    nominal = (on_nodes @ no_load)[voltage]
    estimated = (quantities.phasors @ estimate)[voltage]
    circling = ~voltage
    circling[quantities.power_rows] = False
    first, pitch, size = (np.full(quantities.count, value) for value in inscribed(planes))
    count = np.where(circling, planes, 1)
    offset = np.zeros(quantities.count)
    bend = np.zeros(quantities.count)
    if fit is None:
        near = np.abs(estimated)
        at_no_load = np.abs(nominal)
        first[voltage] = np.angle(nominal)
        size[voltage] = at_no_load / near
        bend[voltage] = 0.5 / near
        offset[voltage] = (near**2 - at_no_load**2) / (2 * near)
    else:
        first[voltage] = np.angle(estimated if fit.about_estimate else nominal) - fit.range_angle / 2
        count[voltage] = 2
        pitch[voltage] = fit.range_angle
        size[voltage] = fit.size
    return Fans(count, first, pitch, size, offset, bend, circling)
