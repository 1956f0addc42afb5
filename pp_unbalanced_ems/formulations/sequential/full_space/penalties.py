"""The price of giving way, raised only where and when it has to be."""

import numpy as np

from ....feeder.arrays import IntArray, RealArray

_LEAST_PRICE = 0.01  # typical costs of a period, for each unit of a scaled slack
_SPARE = 0.3  # the share of a price that its slack's own bound must carry, or the slack is in use
_RISE = 2.0
_STEEP_RISE = 8.0
_RUNAWAY = 4.0  # units of a scaled slack in one step


class RisingPenalties:
    """A path that starts outside the limits at their full price cannot move: every multiplier would have to grow a
    thousandfold at once. So the slacks start wide and cheap, and each price doubles for as long as its slack is in use.
    """

    def __init__(self, columns: IntArray, full_prices: RealArray, floors: IntArray) -> None:
        """`floors` are the inequalities that keep the slacks positive."""
        self.columns = columns
        self._full_prices = full_prices
        self._floors = floors
        self.prices: RealArray = np.zeros(len(columns))
        self.settled = False

    def begin_at(self, prices: RealArray) -> None:
        self.prices = np.clip(prices, _LEAST_PRICE, self._full_prices)

    def rise(self, duals: RealArray, step: RealArray) -> None:
        """After this step of the variables."""
        in_use = (duals[self._floors] < _SPARE * self.prices) & (self.prices < self._full_prices)
        # A slack that still grows is buying its way into voltages from which there may be no way back.
        rise = np.where(step[self.columns] > _RUNAWAY, _STEEP_RISE, np.where(in_use, _RISE, 1.0))
        self.prices = np.minimum(rise * self.prices, self._full_prices)
        self.settled = not in_use.any()
