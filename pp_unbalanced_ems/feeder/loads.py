"""Loads as two-terminal branches whose power depends on the magnitude of their voltage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import ComplexArray, IntArray, RealArray

Piece = tuple[float, float, float, float]  # c0 + c1·v + c2·v² + ce·v^exponent
CONSTANT_POWER: Piece = (1, 0, 0, 0)
CONSTANT_IMPEDANCE: Piece = (0, 0, 1, 0)
DROPOUT_STEEPNESS = 500.0
_WORKING_PU = (0.7, 1.3)  # of the rated voltage


@dataclass(frozen=True)
class VoltageLaw:
    """The shares of nominal P and Q that a load draws at v, its voltage over its rated voltage.

    `edges` part v into four ranges, each closed at its top, with one piece for each.
    """

    edges: tuple[float, float, float] = (0.0, 0.0, np.inf)
    active: tuple[Piece, ...] = (CONSTANT_POWER,) * 4
    reactive: tuple[Piece, ...] = (CONSTANT_POWER,) * 4
    exponents: tuple[float, float] = (0.0, 0.0)
    dropout_pu: float = 0.0  # above the lowest edge, the load fades out below this voltage


@dataclass(frozen=True)
class LoadBranch:
    name: str
    pair: tuple[int, int]
    rated_pu: float
    power_pu: complex  # nominal
    law: VoltageLaw


class LoadSet:
    """All load branches as arrays."""

    def __init__(self, branches: Sequence[LoadBranch]) -> None:
        self.branches = branches
        self.names = [branch.name for branch in branches]
        self.pairs: IntArray = np.array([branch.pair for branch in branches], dtype=int).reshape(-1, 2)
        self.rated_pu: RealArray = np.array([branch.rated_pu for branch in branches], dtype=float)
        self.power_pu: ComplexArray = np.array([branch.power_pu for branch in branches], dtype=complex)
        laws = [branch.law for branch in branches]
        self._edges = np.array([law.edges for law in laws], dtype=float).reshape(-1, 3).T[:, :, None]
        pieces = np.array([(law.active, law.reactive) for law in laws], dtype=float).reshape(-1, 2, 4, 4)
        self._pieces = pieces.transpose(1, 3, 0, 2).reshape(2, 4, -1)  # (P or Q, term, load·range)
        self._exponents = np.array([law.exponents for law in laws], dtype=float).reshape(-1, 2).T[:, :, None]
        self._dropout_pu = np.array([law.dropout_pu for law in laws], dtype=float)[:, None]
        self._has_exponents = bool(pieces[..., 3].any())

    def __len__(self) -> int:
        return len(self.names)

    def ranges(self, across_pu: RealArray) -> IntArray:
        """Which piece of its law each load follows, as (loads, periods)."""
        v = across_pu / self.rated_pu[:, None]
        return (v > self._edges[0]) * (1 + (v > self._edges[1]) * (1 + (v > self._edges[2])))

    def span_pu(self, load: int, piece: int) -> tuple[float, float]:
        """The voltages across a load between which a piece holds."""
        edges = self.rated_pu[load] * np.maximum.accumulate([0.0, *self._edges[:, load, 0], np.inf])
        return float(edges[piece]), float(edges[piece + 1])

    def corners(self) -> tuple[IntArray, RealArray, ComplexArray]:
        """Where laws bend at working voltages: the load, the voltage across it, and the change in its slope per pu.

        The real part of a change is that of the share of P, and the imaginary part that of the share of Q.
        """
        edges = np.maximum.accumulate(self._edges[:, :, 0]).T  # (loads, 3)
        is_working = (edges > _WORKING_PU[0]) & (edges < _WORKING_PU[1]) & (np.diff(edges, prepend=0) > 0)
        at_pu = np.where(is_working, edges, 1.0) * self.rated_pu[:, None]
        unit = np.full(edges.shape, 1 + 1j)
        below, above = (self.drawn(unit, at_pu, 2, self.ranges(at_pu * side))[1] for side in (1 - 1e-9, 1 + 1e-9))
        loads, which = np.nonzero(is_working & (below != above))
        return loads, at_pu[loads, which], ((above - below) / at_pu)[loads, which]

    def terms(self, load: int, piece: int) -> tuple[list[list[tuple[float, float]]], float]:
        """A piece's shares of P and of Q, each as Σ factor·m^power; and its `dropout_pu`."""
        terms = []
        for factors, exponent in zip(self._pieces[:, :, 4 * load + piece], self._exponents[:, load, 0], strict=True):
            pairs = zip(factors, (0.0, 1.0, 2.0, float(exponent)), strict=True)
            terms.append([(float(c / self.rated_pu[load] ** power), power) for c, power in pairs if c])
        return terms, float(self._dropout_pu[load, 0]) * (piece > 0)

    def drawn(
        self, nominal: ComplexArray, across_pu: RealArray, order: int = 0, ranges: IntArray | None = None
    ) -> list[ComplexArray]:
        """The power s drawn at voltage magnitude m; with `order=2` also m·s' and m²·s''. All (loads, periods)."""
        v = across_pu / self.rated_pu[:, None]
        ranges = self.ranges(across_pu) if ranges is None else ranges
        c0, c1, c2, ce = self._factors_in(ranges)
        linear = c1 * v
        square = c2 * (v * v)
        e = self._exponents
        free = ce * v**e if self._has_exponents else 0.0
        shares = [c0 + linear + square + free]
        if order:
            shares += [linear + 2 * square + e * free, 2 * square + e * (e - 1) * free]
        if self._dropout_pu.any():
            shares = self._fade(shares, v, (self._dropout_pu > 0) & (ranges > 0))
        return [nominal.real * share[0] + 1j * (nominal.imag * share[1]) for share in shares]

    def polynomials(self, nominal: ComplexArray, ranges: IntArray) -> list[ComplexArray] | None:
        """s = k0 + k1·m + k2·m² within these ranges, each as (loads, periods). None if any law has another form."""
        if self._has_exponents or self._dropout_pu.any():
            return None
        terms = enumerate(self._factors_in(ranges)[:3])
        return [(nominal.real * c[0] + 1j * (nominal.imag * c[1])) / self.rated_pu[:, None] ** k for k, c in terms]

    def _factors_in(self, ranges: IntArray) -> RealArray:
        """(term, P or Q, loads, periods)"""
        return self._pieces.take(4 * np.arange(len(self))[:, None] + ranges, axis=2).swapaxes(0, 1)

    def _fade(self, shares: list[RealArray], v: RealArray, fading: np.ndarray) -> list[RealArray]:
        step = np.where(fading, np.tanh(DROPOUT_STEEPNESS * (v - self._dropout_pu)), 1.0)
        on = (1 + step) / 2
        if len(shares) == 1:
            return [shares[0] * on]
        slope = DROPOUT_STEEPNESS * v * (1 - step**2) / 2
        bend = -2 * DROPOUT_STEEPNESS * v * step * slope
        s0, s1, s2 = shares
        return [s0 * on, s1 * on + s0 * slope, s2 * on + 2 * s1 * slope + s0 * bend]


class Drawing:
    """`LoadSet.drawn` of one demand at voltage after voltage. Laws are looked up only when a load changes range."""

    def __init__(self, loads: LoadSet, nominal: ComplexArray) -> None:
        self._loads = loads
        self._nominal = nominal
        self._ranges: IntArray | None = None
        self._polynomials: list[ComplexArray] | None = None

    def at(self, across_pu: RealArray) -> ComplexArray:
        ranges = self._loads.ranges(across_pu)
        if self._ranges is None or (ranges != self._ranges).any():
            self._ranges = ranges
            self._polynomials = self._loads.polynomials(self._nominal, ranges)
        if self._polynomials is None:
            return self._loads.drawn(self._nominal, across_pu, 0, ranges)[0]
        constant, linear, square = self._polynomials
        return constant + across_pu * (linear + across_pu * square)


@dataclass(frozen=True)
class Demand:
    """Nominal load power over time. Loads share rows of multipliers, which keeps a long study small."""

    power_pu: ComplexArray  # (loads,)
    rows: IntArray  # (loads,)
    multipliers: ComplexArray  # (rows, periods); the real part scales P and the imaginary part Q

    def during(self, periods: slice) -> ComplexArray:
        multipliers = self.multipliers[:, periods][self.rows]
        return self.power_pu.real[:, None] * multipliers.real + 1j * self.power_pu.imag[:, None] * multipliers.imag
