"""The sizes that residuals are held against, and the penalty's adaptation to them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....feeder.arrays import RealArray
from .messages import Iteration
from .operator import Operator
from .options import Admm

_TOLERANCE = 5e-3  # of a typical exchange
_DUAL_TOLERANCE = 5e-3  # of a typical price
_IMBALANCE = 3.0
_MEMORY = 0.6
_STEP = 2.0
_REACTIVE = np.array([1.0, 0.15])[:, None, None]  # the size of the prices of P and of Q, which mostly saves losses
_RANGE = (0.02, 300.0)  # times the price over the exchange
_PATIENT_ITERATIONS = 15  # with integers, before cycling is suspected


def rms(values: RealArray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def overtime(done: Sequence[Iteration]) -> int:
    """The iterations with integers beyond those that usually suffice."""
    return max(sum(iteration.stage == "integer" for iteration in done) - _PATIENT_ITERATIONS, 0)


@dataclass(frozen=True)
class Scales:
    """They follow from what the operator knows."""

    opening_prices: RealArray  # (periods,)
    price: float  # a typical one, in the objective's unit per kWh
    exchange_kva: float  # a typical one, on one phase
    tolerance_kva: float
    first_penalty: RealArray  # (P and Q, 1, 1)

    @classmethod
    def of(cls, operator: Operator, options: Admm) -> "Scales":
        case = operator.case
        window = operator.window
        one_kw = np.ones(window.length, dtype=complex)
        tariff = np.mean([grid.priced(one_kw, window) - grid.priced(0 * one_kw, window) for grid in case.grids], axis=0)
        prices = case.objective.cost * tariff / window.step_hours
        price = max(rms(prices), case.objective.of_money(window.energy_price_per_kwh) * window.energy_price_per_kwh / 4)
        price = price or max(case.objective.weights.values())
        size = float(np.mean([placed.device.nameplate.kva or 0.0 for placed in operator.exchanges])) / 16
        penalty = _REACTIVE * (options.penalty or price / size / 3)
        return cls(prices, price, size, options.tolerance_kva or _TOLERANCE * size, penalty)

    @property
    def firm_penalty(self) -> float:
        """At which a few tolerances outweigh the price."""
        return self.price / self.tolerance_kva / 4

    def reached(self, done: Sequence[Iteration], prices: RealArray, looseness: float) -> bool:
        """A rising penalty swells the dual residual, so its tolerance rises along."""
        last = done[-1]
        widened = min(1 + overtime(done) / 5, 4)
        dual_tolerance = widened * _DUAL_TOLERANCE * max(self.price, rms(prices[0]))
        return last.primal_kva <= looseness * self.tolerance_kva and last.dual_per_kwh <= looseness * dual_tolerance


def adapted(
    penalty: RealArray,
    strain: RealArray | None,
    apart: RealArray,
    moved: RealArray,
    prices: RealArray,
    scales: Scales,
    done: Sequence[Iteration],
) -> tuple[RealArray, RealArray]:
    """The next penalty, by residual balancing, and the next `strain`.

    P and Q have their own in each period: a limit that binds in one needs a stiffness that would slow all others.
    """
    price = np.maximum(_REACTIVE * scales.price, np.abs(prices).max(axis=1, keepdims=True))
    primal = np.sqrt((apart**2).mean(axis=1, keepdims=True)) / scales.tolerance_kva
    dual = np.sqrt(((penalty * moved) ** 2).mean(axis=1, keepdims=True)) / (_DUAL_TOLERANCE * price)
    # Within a spiral the two take turns, and a penalty that followed them would feed it.
    strain = np.array([primal, dual]) if strain is None else _MEMORY * strain + (1 - _MEMORY) * np.array([primal, dual])
    primal, dual = strain
    up = (primal > _IMBALANCE * dual) & (primal > 0.5)
    down = (dual > _IMBALANCE * primal) & (dual > 0.5)
    factor = np.where(up, _STEP, np.where(down, 1 / _STEP, 1.0))
    if overtime(done):
        # Integers may cycle for ever at a fixed penalty; a rising one makes switching ever less attractive.
        factor = np.where(primal > 1, np.maximum(factor, 1.15), factor)
    least, most = (share * price / scales.exchange_kva for share in _RANGE)
    return np.clip(penalty * factor, np.minimum(least, penalty), np.maximum(most, penalty)), strain
