"""What passes between the operator and a microgrid, as (P and Q, phases, periods), and the record of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....feeder.arrays import ComplexArray, RealArray


@dataclass(frozen=True)
class Terms:
    """What the other side wants at a coupling. Power is positive into the network, which pays the price for it."""

    powers: RealArray  # kW and kvar
    prices: RealArray  # per kWh and kvarh
    penalty: RealArray  # ρ: being d kW from `powers` costs ρ·d²/2 per hour
    whole: bool = True  # False while integers are relaxed


def parts_of(kva: ComplexArray) -> RealArray:
    return np.array([kva.real, kva.imag])


@dataclass(frozen=True)
class Iteration:
    """Where one round of ADMM ended. Each figure is a root mean square over microgrids, phases and periods."""

    stage: str
    primal_kva: float  # between what the operator asks for and what the microgrids offer
    dual_per_kwh: float  # the penalty times the change in the offers
    penalty: float  # per kWh, for each kW apart


@dataclass(frozen=True)
class Negotiation:
    """How one window was coordinated."""

    start: int
    iterations: Sequence[Iteration]
    prices: Sequence[ComplexArray]  # for each microgrid (phases, periods): per kWh, and j times per kvarh
    failure: str | None = None
