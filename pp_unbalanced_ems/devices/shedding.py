"""Shedding of the network's own loads."""

from typing import ClassVar

from ..parameters import Name, NonNegative, Parameters, Series, Share


class Shedding(Parameters):
    """Loads that may draw less, at a price for each kWh of their nominal demand. The cheapest are shed first.

    It covers the `loads` named and those at `buses`; with neither, all that no other names.
    """

    kind: ClassVar[str] = "shedding"

    name: Name = "shedding"
    loads: tuple[Name, ...] = ()
    buses: tuple[Name, ...] = ()
    price: Series
    max_share: Series = 1.0  # of each load's demand in a period
    max_daily_share: Share = 1.0  # of each load's energy in a day
    max_kw: Series | None = None  # of all its loads
    max_daily_kwh: NonNegative | None = None
    together: bool = False  # all its loads lose the same share
    on_off: bool = False  # a load is served whole or not at all
    firm: bool = False  # an infeasible window may not relax its caps

    @property
    def title(self) -> str:
        return "shedding" if self.name == "shedding" else super().title

    @property
    def relaxable(self) -> bool:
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
