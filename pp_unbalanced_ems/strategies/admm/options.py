"""How long and how closely the parties negotiate."""

from typing import Annotated

from pydantic import Field

from ...parameters import Count, Parameters, Positive


class Admm(Parameters):
    max_iterations: Annotated[Count, Field(ge=1)] = 200  # in each window
    tolerance_kva: Positive | None = None  # on the primal residual; by default 0.5 % of a typical exchange
    penalty: Positive | None = None  # to start from, per kWh for each kW apart; by default from the grid's price
