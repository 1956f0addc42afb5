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

    path: Path = Field(description="The file, relative to the study file.")
    sheet: Name | None = Field(
        default=None, description="The sheet of a workbook, or the table of an AEMO report, where there are several."
    )
    encoding: Name | None = Field(default=None, description='The code page of a text file, such as "cp1251".')
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    where: dict[str, Name] = Field(
        default_factory=dict, description="Keeps the rows that hold this text in this column."
    )

    time: Names | None = Field(
        default=None, description="The columns that give the time; empty to read the rows as they come."
    )
    date_order: DateOrder | None = Field(default=None, description="The order of day, month and year in a date.")
    timezone: Name | None = Field(default=None, description='The local clock: "Europe/Berlin", "UTC" or "UTC+01:00".')
    stamps: Literal["start", "end"] | None = Field(default=None, description="Which end of its interval a time marks.")
    step_minutes: Positive | None = Field(
        default=None, description="The length of a row in minutes, where the times do not give it."
    )
    typical_year: bool | None = Field(
        default=None, description="Whether to use the rows for the same dates of any year."
    )

    rename: dict[str, Name] = Field(default_factory=dict, description="The study's name for a column of the file.")
    units: dict[str, Name] = Field(
        default_factory=dict, description='The unit of a column, such as "EUR/MWh", in place of what the file says.'
    )
    scale: dict[str, Number] = Field(default_factory=dict, description="A factor on a column, which keeps its unit.")
    base: dict[str, Positive | Literal["peak"]] = Field(
        default_factory=dict,
        description='Divides a column to a share: by its "peak", or by a number, in kW for a power or an energy.',
    )
    cumulative: Names | None = Field(default=None, description="The columns that are meter readings; empty if none is.")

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
