"""A cost or an emission per hour, as a function of power."""

from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from ..feeder.arrays import RealArray
from ..parameters import Many, NonNegative, Number, Parameters, Positive


class Curve(Parameters):
    """Per hour, at power x in kW (or kvar): constant + linear·x + quadratic·x² + a piecewise-linear part.

    That part is given as `points` (x, value per hour), or as `blocks` (size, value per kWh) that fill up from zero.
    """

    constant: Number = Field(default=0.0, description="Per hour, while the device is on.")
    linear: Number = Field(default=0.0, description="Per kWh or kvarh.")
    quadratic: NonNegative = Field(default=0.0, description="Per hour, for the square of the power in kW or kvar.")
    points: Many[tuple[Number, Number]] = Field(
        default=(), description="Pairs of a power in kW or kvar and a value per hour, joined by straight lines."
    )
    blocks: Many[tuple[Positive, Number]] = Field(
        default=(), description="Pairs of a size in kW or kvar and a value per kWh, which fill up from zero."
    )

    def check(self) -> None:
        if self.points and self.blocks:
            raise self.refuse("give points or blocks, not both.")
        if len(self.points) == 1 or any(left[0] >= right[0] for left, right in pairwise(self.points)):
            raise self.refuse("points needs two or more pairs, in order of rising power.")

    @property
    def corners(self) -> RealArray:
        """The (corners, 2) powers and values of the piecewise-linear part, which also bound the power."""
        if self.blocks:
            return np.cumsum([(0.0, 0.0), *((size, size * price) for size, price in self.blocks)], axis=0)
        return np.array(self.points).reshape(-1, 2)

    def at(self, power: RealArray, on: RealArray | float = 1.0) -> RealArray:
        pieces = np.interp(power, *self.corners.T) if len(self.corners) else 0.0
        return on * (self.constant + pieces) + self.linear * power + self.quadratic * power**2

    def fill_in_order(self, block: pyo.Block) -> None:
        """After a solve. Only a curve that was minimised has filled its pieces from the bottom by itself."""
        if len(self.corners):
            bottoms = self.corners[:-1, 0] - self.corners[0, 0]
            widths = np.diff(self.corners[:, 0])
            for t in block.total:
                filled = np.clip(sum(piece.value for piece in block.filled[:, t]) - bottoms, 0, widths)
                for k, value in enumerate(filled.tolist()):
                    block.filled[k, t].set_value(value)

    def add_to(self, block: pyo.Block, power: Any, periods: range, on: Any = None) -> list[Any]:
        """The value in each period, with its variables on `block`. `on[t]` is 0 where a committed unit is off."""
        status = [1.0 if on is None else on[t] for t in periods]
        values = [self.constant * status[t] + self.linear * power[t] for t in periods]
        if self.quadratic:
            values = [values[t] + self.quadratic * power[t] ** 2 for t in periods]
        if not len(self.corners):
            return values
        first_power, first_value = self.corners[0].tolist()
        widths, rises = np.diff(self.corners, axis=0).T
        pieces = range(len(widths))
        slopes = (rises / widths).tolist()
        block.filled = pyo.Var(pieces, periods, bounds=lambda _, k, t: (0, float(widths[k])), initialize=0)
        block.total = pyo.Constraint(
            periods, rule=lambda b, t: power[t] == first_power * status[t] + sum(b.filled[k, t] for k in pieces)
        )
        if (np.diff(slopes) < -1e-12).any():  # a cheaper piece further up must not fill first
            block.full = pyo.Var(pieces[:-1], periods, within=pyo.Binary)
            block.is_full = pyo.Constraint(
                pieces[:-1], periods, rule=lambda b, k, t: b.filled[k, t] >= float(widths[k]) * b.full[k, t]
            )
            block.in_order = pyo.Constraint(
                pieces[:-1], periods, rule=lambda b, k, t: b.filled[k + 1, t] <= float(widths[k + 1]) * b.full[k, t]
            )
        return [
            values[t] + first_value * status[t] + sum(slopes[k] * block.filled[k, t] for k in pieces) for t in periods
        ]
