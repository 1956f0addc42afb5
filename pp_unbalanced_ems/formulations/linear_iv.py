"""The linear program in rectangular currents and voltages (Giraldo et al., 2021)."""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ..feeder.powerflow import OperatingPoints
from ..parameters import Count, Positive
from .base import Problem
from .linear.period import About, NoLoad
from .linear.physics import LinearFormulation
from .linear.planes import NormFit

_AIM_PU = 1e-3
_MOST_PASSES = 12


class LinearIV(LinearFormulation):
    """Every port's current is its first-order Taylor series about an estimate, which is a power flow."""

    kind: ClassVar[str] = "linear_iv"

    range_degrees: Annotated[Positive, Field(le=45)] = Field(
        default=2.0, description="The range Θ of a voltage's angle, in degrees, over which its magnitude is fitted."
    )
    rotation: Literal["estimate", "nominal"] = Field(
        default="estimate",
        description="Whether Θ counts from the estimate's angle, or as in the paper from the angle at no load.",
    )
    passes: Annotated[Count, Field(ge=1)] | None = Field(
        default=None,
        description="How often the model is solved, each time about the last schedule's power flow. By default until "
        "it is within 0.001 pu of that power flow and the limits hold there. 1 is the paper's method.",
    )

    @property
    def most_passes(self) -> int:
        return self.passes or (1 if self.correct else _MOST_PASSES)

    @property
    def aim_pu(self) -> float | None:
        if self.passes is not None or self.correct:
            return None
        fit_error_pu = math.radians(self.range_degrees) ** 2 / 12  # which no pass removes
        return max(_AIM_PU, 1.5 * fit_error_pu)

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
