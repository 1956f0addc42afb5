"""An island as the user describes it."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from ...feeder.arrays import BoolArray
from ...parameters import Count, Listed, Name, Number, Parameters
from ...profiles.table import Profiles


class Island(Parameters):
    """While it lasts, the branches in `open` are out of service and the device `former` holds the voltage."""

    kind: ClassVar[str] = "island"

    former: Name = Field(description="The name of the device that holds the island's voltage.")
    open: Listed[Name] = Field(
        default=(), description="The lines, transformers or sources that are out of service; by default all sources."
    )
    periods: Listed[Count] | None = Field(
        default=None, description="The numbers of the islanded periods; by default all."
    )
    during: Name | None = Field(
        default=None, description="A profile column that is 1 while islanded and otherwise 0, in place of periods."
    )
    v_pu: Annotated[Number, Field(ge=0.5, le=1.5)] = Field(
        default=1.0, description="The balanced voltage that the former holds, in per unit."
    )

    @property
    def title(self) -> str:
        return f'island of "{self.former}"'

    def check(self) -> None:
        if self.periods is not None and self.during is not None:
            raise self.refuse("give periods or during, not both.")

    def islanded(self, profiles: Profiles) -> BoolArray:
        if self.during is not None:
            # A period counts if the grid is away for any part of it, as resampling may leave it.
            values = profiles.series(self.during, f"{self.title}, during")
            if ((values < 0) | (values > 1)).any():
                raise self.refuse(f'column "{self.during}" must be 1 while islanded, and otherwise 0.')
            return values > 0
        if self.periods is None:
            return np.ones(profiles.periods, dtype=bool)
        if max(self.periods, default=0) >= profiles.periods:
            raise self.refuse(f"there is no period {max(self.periods)}: the study has 0 to {profiles.periods - 1}.")
        return np.isin(np.arange(profiles.periods), self.periods)
