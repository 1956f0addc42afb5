"""What well-known exports leave unsaid, by the marks that identify them."""

import re
from dataclasses import dataclass, field
from datetime import UTC

from .sheet import Sheet
from .zones import CENTRAL_EUROPE, Zone


@dataclass(frozen=True)
class Exporter:
    name: str = ""
    mark: str = ""  # a pattern in the header, its names joined by ";", or in the lines around the table
    zone: Zone | None = None
    time: str | None = None  # the column to go by
    date_order: str | None = None
    decimal: str | None = None
    units: dict[str, str] = field(default_factory=dict)  # by a pattern for the column's name
    meters: str | None = None  # a pattern for the names of cumulative columns
    stamps_within_hour: bool = False  # a row stands for its hour, and is stamped with the minute of the observation


_EXPORTERS = (
    Exporter("ENTSO-E", r"(?:^|;)MTU\b|\b(?:BZN|CTA|CTY)\|", date_order="dmy"),
    Exporter(
        "SMARD",
        r"\] (?:Originalaufl|Berechnete Aufl)|^Datum;(?:Uhrzeit|Anfang;Ende);[^;]*\w\[(?:€/|Euro/)?MWh\]",
        zone=CENTRAL_EUROPE,
        decimal=",",
    ),
    Exporter(
        "SMARD",
        r"\] (?:Original|Calculated) resolutions|^Date;(?:Time of day|Start;End);[^;]*\w\[(?:€/|Euro/)?MWh\]",
        zone=CENTRAL_EUROPE,
        decimal=".",
    ),
    Exporter(
        "PVGIS",
        r"PVGIS \(c\)|Radiation database:|(?:^|;)G[bd]?\([ihn]\);.*(?:H_sun|WS10m)",
        zone=UTC,
        decimal=".",
        units={"P": "W", r"(?:G[bdr]?|IR)\([ihn]\)": "W/m2", "T2m": "°C", "WS10m": "m/s"},
        stamps_within_hour=True,
    ),
    Exporter("Renewables.ninja", r"Renewables\.ninja[^\n]*\n.*time in UTC", UTC, "time", units={"electricity": "kW"}),
    Exporter(
        "Open Power System Data",
        r"(?:utc|cet_cest)_timestamp;.*\b(?:DE_KN_|[A-Z]{2}_\w*(?:load|price|generation)_)",
        units={
            r"DE_KN_\w+": "kWh",
            r"\w+_price_day_ahead": "per MWh",
            r"\w+_(?:load_\w*entsoe\w+|generation_actual|capacity)": "MW",
        },
        meters=r"DE_KN_\w+",
    ),
)


def recognise(sheet: Sheet) -> Exporter:
    """The exporter of a table, or one that says nothing."""
    text = "\n".join([";".join(sheet.names[:50]), *sheet.margins[:100]])
    return next((each for each in _EXPORTERS if re.search(each.mark, text, re.IGNORECASE)), Exporter())
