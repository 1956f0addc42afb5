"""How long and how closely the parties negotiate."""

from typing import Annotated

from pydantic import Field

from ....parameters import Count, Parameters, Positive


class Admm(Parameters):
    """How long and how closely the microgrids and the operator negotiate, under `coordination = "admm"`."""

    max_iterations: Annotated[Count, Field(ge=1)] = Field(
        default=200, description="The most iterations in each window."
    )
    tolerance_kva: Positive | None = Field(
        default=None, description="On the primal residual, in kVA; by default 0.5 % of a typical exchange."
    )
    penalty: Positive | None = Field(
        default=None, description="The first penalty, per kWh for each kW apart; by default from the grid's price."
    )
