"""A synchronous machine in steady state: a balanced EMF behind its sequence impedances."""

from typing import Literal

from pydantic import Field

from ..parameters import NonNegative, Parameters, Positive


class Machine(Parameters):
    """Impedances are in per unit of the generator's `kva` and of its bus's nominal voltage."""

    model: Literal["sequence", "positive_sequence"] = Field(
        default="sequence", description='"positive_sequence" has z1 on each phase, uncoupled.'
    )
    x1_pu: Positive = Field(default=1.1, description="The direct-axis synchronous reactance, in per unit.")
    x2_pu: Positive = Field(default=0.2, description="The mean of the subtransient reactances, in per unit.")
    x0_pu: Positive | None = Field(
        default=None, description="The zero-sequence reactance, in per unit; by default a quarter of x2_pu."
    )
    r_pu: NonNegative = Field(default=0.0, description="The stator's resistance in every sequence, in per unit.")
    grounded: bool = Field(default=True, description="Whether its star point is grounded.")
    neutral_r_pu: NonNegative = Field(
        default=0.0, description="The resistance from the star point to ground, in per unit."
    )
    neutral_x_pu: NonNegative = Field(
        default=0.0, description="The reactance from the star point to ground, in per unit."
    )

    def check(self) -> None:
        if not self.grounded and (self.neutral_r_pu or self.neutral_x_pu):
            raise self.refuse("grounded is false, so it has no neutral impedance.")
        if self.model == "positive_sequence" and (unused := sorted({"x2_pu", "x0_pu"} & set(self.given()))):
            raise self.refuse(f'the model "positive_sequence" has x1_pu in every sequence, so leave out {unused[0]}.')

    @property
    def admittances_pu(self) -> tuple[complex, complex]:
        """1/(z0 + 3·zn) and 1/z2. The EMF is free, so z1 does not bear on what the terminals do."""
        uncoupled = self.model == "positive_sequence"
        x2 = self.x1_pu if uncoupled else self.x2_pu
        x0 = self.x1_pu if uncoupled else self.x0_pu or x2 / 4
        zero = complex(self.r_pu + 3 * self.neutral_r_pu, x0 + 3 * self.neutral_x_pu)
        return self.grounded / zero, 1 / complex(self.r_pu, x2)
