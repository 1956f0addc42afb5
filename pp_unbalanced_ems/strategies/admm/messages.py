"""All that passes between the operator and a microgrid. Arrays are (P and Q, phases, periods)."""

from dataclasses import dataclass

import numpy as np

from ...feeder.arrays import ComplexArray, RealArray


@dataclass(frozen=True)
class Terms:
    """What the other side wants at a coupling. Power is positive into the network, which pays the price for it."""

    powers: RealArray  # kW and kvar
    prices: RealArray  # per kWh and kvarh
    penalty: RealArray  # ρ: being d kW from `powers` costs ρ·d²/2 per hour
    whole: bool = True  # False while integers are relaxed


def parts_of(kva: ComplexArray) -> RealArray:
    return np.array([kva.real, kva.imag])
