"""Cuts short ADMM's spirals. Where a limit binds on linear costs, it circles the solution for many iterations."""

from dataclasses import dataclass

import numpy as np

from ....feeder.arrays import RealArray

_TURNED = 0.45  # the distance come, over the path taken: a circle is then two thirds closed
_LEAST_STEPS = 4
_MOST_STEPS = 30


@dataclass(frozen=True)
class Trail:
    """The way that each period has come. Points are (powers and prices, P and Q, phases, periods)."""

    first: RealArray
    last: RealArray
    total: RealArray
    steps: RealArray  # (periods,)
    length: RealArray

    @classmethod
    def starting_at(cls, point: RealArray) -> "Trail":
        return cls(point, point, 0 * point, np.zeros(point.shape[-1]), np.zeros(point.shape[-1]))

    def extended(self, point: RealArray, penalty: RealArray) -> "Trail":
        """Its `last` is where to go on from: the point, or in a period that has turned back, the mean of the turn."""

        def distance(other: RealArray) -> RealArray:
            powers, prices = point - other
            return np.sqrt((penalty * powers**2 + prices**2 / penalty).sum(axis=(0, 1)))

        total = self.total + point
        steps = self.steps + 1
        length = self.length + distance(self.last)
        turned = (steps >= _LEAST_STEPS) & (distance(self.first) < _TURNED * length)
        last = np.where(turned, total / steps, point)
        going_on = ~turned & (steps < _MOST_STEPS)
        return Trail(np.where(going_on, self.first, last), last, total * going_on, steps * going_on, length * going_on)
