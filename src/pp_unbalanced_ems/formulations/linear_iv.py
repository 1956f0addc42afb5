"""The linear program in rectangular currents and voltages (Giraldo et al., 2021)."""

import math
from typing import Annotated, ClassVar

from pydantic import Field

from ..feeder.powerflow import OperatingPoints
from ..parameters import Count, Positive
from .base import Problem
from .linear.network import LinearFormulation
from .linear.period import About, NoLoad

_NARROWEST_DEGREES, _WIDEST_DEGREES = 0.25, 45.0


class LinearIV(LinearFormulation):
    """Every port's current is its first-order Taylor series about an estimate, which is a power flow."""

    kind: ClassVar[str] = "linear_iv"

    range_degrees: Annotated[Positive, Field(le=_WIDEST_DEGREES)] | None = None  # Θ; by default the estimate's own
    passes: Annotated[Count, Field(ge=1)] = 1  # each takes the power flow of the one before as its estimate

    @property
    def most_passes(self) -> int:
        return self.passes

    def about(self, problem: Problem, points: OperatingPoints, t: int, no_load: NoLoad) -> About:
        flow, span = problem.flow, slice(t, t + 1)
        across, injections = flow.port_voltages(points.voltages[:, span]), points.injections[:, span]
        power, slope, _ = (part[:, 0] for part in flow.port_powers(across, points.demand[:, span], injections, order=2))
        full_power = flow.port_powers(across, problem.demand[:, span], injections)[0][:, 0]
        state = flow.states(points.voltages[:, span], points.settings[:, span])[:, 0]
        return About(state, power, slope, power, full_power)

    def range_angle(self, largest_deviation: float) -> float:
        needed = min(max(math.degrees(largest_deviation), _NARROWEST_DEGREES), _WIDEST_DEGREES)
        return math.radians(self.range_degrees or needed)
