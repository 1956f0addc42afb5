"""Bounds on a feeder's quantities, as arrays: there are thousands, and few of them bind."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import ComplexArray, IntArray, RealArray
from .network import Feeder
from .quantities import Quantities, Quantity


@dataclass(frozen=True)
class Limit:
    """quantity ≤ bound, or ≥ if `sign` is -1. The quantity is scaled so that 0.01 is one percent."""

    family: str  # such as "voltage"; the limits of a family give way together
    subject: str  # such as "bus 890 phase a"
    quantity: Quantity
    sign: int
    bound: float | RealArray  # one number, or (periods,)
    unit: str = "pu"  # "pu" or "%"
    relative_to: Quantity | None = None  # if given, the bound is a share of this

    def shown(self, value: float) -> str:
        return f"{100 * value:.4g} %" if self.unit == "%" else f"{value:.5g} pu"


class LimitSet:
    """Limit k holds while its excess, Σ weights[k]·values[at[k]] - upper[k], is at most zero."""

    def __init__(self, feeder: Feeder, limits: Sequence[Limit], leading: Sequence[Quantity] = ()) -> None:
        """`leading` quantities are evaluated too, and come first."""
        self.limits = limits
        self.listed = list(leading)
        index: dict[int, int] = {}
        for limit in limits:
            for quantity in (limit.quantity, limit.relative_to or limit.quantity):
                if index.setdefault(id(quantity), len(self.listed)) == len(self.listed):
                    self.listed.append(quantity)
        self.quantities = Quantities(feeder, self.listed)
        at = [(index[id(limit.quantity)], index[id(limit.relative_to or limit.quantity)]) for limit in limits]
        weights = [(limit.sign, -limit.sign * limit.bound if limit.relative_to else 0.0) for limit in limits]
        self.at: IntArray = np.array(at, dtype=int).reshape(-1, 2)
        self.weights: RealArray = np.array(weights, dtype=float).reshape(-1, 2)
        upper = [0.0 if limit.relative_to else limit.sign * limit.bound for limit in limits]
        periods = max((len(bound) for bound in upper if isinstance(bound, np.ndarray)), default=1)
        self.upper: RealArray = np.empty((len(limits), periods))
        for k, bound in enumerate(upper):
            self.upper[k] = bound
        self.families = list(dict.fromkeys(limit.family for limit in limits))
        self.family: IntArray = np.array([self.families.index(limit.family) for limit in limits], dtype=int)

    def __len__(self) -> int:
        return len(self.limits)

    def excess(self, values: RealArray) -> RealArray:
        """The (limits, periods) excess, from the (quantities, periods) values."""
        return self.weights[:, :1] * values[self.at[:, 0]] + self.weights[:, 1:] * values[self.at[:, 1]] - self.upper

    def excess_of(self, states: ComplexArray) -> RealArray:
        return self.excess(self.quantities.of(states))

    def reading(self, k: int, values: RealArray) -> RealArray:
        """What limit k compares with its bound, in each period."""
        return values[self.at[k, 0]] / (values[self.at[k, 1]] if self.limits[k].relative_to else 1.0)
