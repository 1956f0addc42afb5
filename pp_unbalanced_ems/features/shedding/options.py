"""Shedding as the user describes it."""

from typing import ClassVar

from pydantic import Field

from ...parameters import BusName, Many, Name, NonNegative, Parameters, Series, Share


class Shedding(Parameters):
    """Loads that may draw less, at a price for each kWh of their nominal demand. The cheapest are shed first.

    It covers the `loads` named and those at `buses`; with neither, all that no other names.
    """

    kind: ClassVar[str] = "shedding"

    name: Name = Field(default="shedding", description="Unique in the study.")
    loads: Many[Name] = Field(default=(), description='The loads that it covers, such as "load.671" or "671".')
    buses: Many[BusName] = Field(default=(), description="The buses whose loads it covers.")
    price: Series = Field(
        description="The cost of each kWh of nominal demand that is shed. A number or a profile column."
    )
    max_share: Series = Field(
        default=1.0,
        description="The most that a load loses in a period, as a share of its demand. A number or a profile column.",
    )
    max_daily_share: Share = Field(
        default=1.0, description="The most that a load loses in a calendar day, as a share of its energy."
    )
    max_kw: Series | None = Field(
        default=None, description="The most that all its loads lose in a period, in kW. A number or a profile column."
    )
    max_daily_kwh: NonNegative | None = Field(
        default=None, description="The most that all its loads lose in a calendar day, in kWh."
    )
    together: bool = Field(default=False, description="Whether all its loads lose the same share.")
    on_off: bool = Field(default=False, description="Whether a load is served whole or not at all.")
    firm: bool = Field(
        default=False, description="Whether its caps hold even in a window that is infeasible with them."
    )

    @property
    def title(self) -> str:
        return "shedding" if self.name == "shedding" else super().title

    @property
    def has_soft_caps(self) -> bool:
        caps = (self.max_share, self.max_daily_share, self.max_kw, self.max_daily_kwh)
        return not self.firm and caps != (1.0, 1.0, None, None)

    def check(self) -> None:
        for key in ("loads", "buses"):
            if key in self.model_fields_set and not self.loads and not self.buses:
                raise self.refuse(f"{key} is empty. Name some, or leave the key out to cover every load.")
        if isinstance(self.max_share, float):
            if not 0 <= self.max_share <= 1:
                raise self.refuse(f"max_share is a share from 0 to 1, not {self.max_share:g}.")
            if self.on_off and 0 < self.max_share < 1:
                raise self.refuse("with on_off a load is shed whole, which max_share forbids. Cap it with max_kw.")
