"""The linear program in rectangular currents and voltages (Giraldo et al., 2021)."""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ..feeder.powerflow import OperatingPoints
from ..parameters import Count, Positive
from .base import Problem
from .linear.network import LinearFormulation
from .linear.period import About, NoLoad
from .linear.planes import NormFit


class LinearIV(LinearFormulation):
    """Every port's current is its first-order Taylor series about an estimate, which is a power flow."""

    kind: ClassVar[str] = "linear_iv"

    range_degrees: Annotated[Positive, Field(le=45)] = 2.0  # Θ
    rotation: Literal["estimate", "nominal"] = "estimate"  # the angle from which Θ counts; the paper has the second
    passes: Annotated[Count, Field(ge=1)] = 1  # each takes the power flow of the one before as its estimate

    @property
    def most_passes(self) -> int:
        return self.passes

    def about(self, problem: Problem, points: OperatingPoints, t: int, no_load: NoLoad) -> About:
        flow = problem.flow
        span = slice(t, t + 1)
        across = flow.port_voltages(points.voltages[:, span])
        injections = points.injections[:, span]
        power, slope, _ = (part[:, 0] for part in flow.port_powers(across, points.demand[:, span], injections, order=2))
        full_power = flow.port_powers(across, problem.demand[:, span], injections)[0][:, 0]
        state = flow.states(points.voltages[:, span], points.settings[:, span])[:, 0]
        return About(state, power, slope, power, full_power)

    @property
    def norm_fit(self) -> NormFit:
        return NormFit(math.radians(self.range_degrees), self.rotation == "estimate")
