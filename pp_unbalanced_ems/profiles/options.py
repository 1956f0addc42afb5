"""What a study says about a profile file."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from ..parameters import Name, Number, Parameters, Positive
from .units import parse_unit
from .zones import parse_zone


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Names = Annotated[tuple[Name, ...], BeforeValidator(_listed)]
DateOrder = Literal["dmy", "mdy", "ymd"]


class ProfileFile(Parameters):
    """A file of time series, with what the file cannot say itself. Only `path` is needed for most.

    Columns are named as anywhere in a study. `units`, `scale`, `base` and `cumulative` take the names after `rename`.
    """

    kind: ClassVar[str] = "profiles"

    path: Path
    sheet: Name | None = None  # of a workbook that has several
    encoding: Name | None = None
    decimal: Literal[".", ","] | None = None
    where: dict[str, Name] = Field(default_factory=dict)  # keeps the rows that hold this text in this column

    time: Names | None = None  # the columns that give the time; empty to read the rows as they come
    date_order: DateOrder | None = None
    timezone: Name | None = None  # the local clock: "Europe/Berlin", "UTC" or "UTC+01:00"
    stamps: Literal["start", "end"] | None = None  # which end of its interval a time marks
    step_minutes: Positive | None = None  # the length of a row, where the times do not give it
    typical_year: bool | None = None  # use the rows for the same dates of any year

    rename: dict[str, Name] = Field(default_factory=dict)
    units: dict[str, Name] = Field(default_factory=dict)
    scale: dict[str, Number] = Field(default_factory=dict)
    base: dict[str, Positive | Literal["peak"]] = Field(default_factory=dict)  # divides to a share; kW for a power
    cumulative: Names | None = None  # the columns that are meter readings

    @property
    def title(self) -> str:
        return str(self.path)

    def check(self) -> None:
        if self.timezone is not None and parse_zone(self.timezone) is None:
            raise self.refuse(
                f'there is no timezone "{self.timezone}". Write it like "Europe/Berlin", "UTC" or "UTC+01:00".'
            )
        for column, unit in self.units.items():
            if parse_unit(unit) is None:
                raise self.refuse(
                    f'the unit "{unit}" of "{column}" is not known. '
                    'Write it like "EUR/MWh", "ct/kWh", "MW", "kWh", "W/m2", "%" or "pu".'
                )
