"""What well-known exports leave unsaid, by the marks that identify them."""

import re
from dataclasses import dataclass, field, replace
from datetime import UTC
from typing import Literal

from .notes import says_stamps_end, stated_zone
from .sheet import Sheet
from .zones import CENTRAL_EUROPE, HOUR, Zone, fixed

_US_PRICE = "USD/MWh"


@dataclass(frozen=True)
class Exporter:
    name: str = ""
    mark: str = ""  # a pattern in the header, its names joined by ";", or in the lines around the table
    zone: Zone | None = None
    time: str | None = None  # a pattern for the column to go by
    date_order: str | None = None  # where the dates leave it open
    decimal: str | None = None
    units: dict[str, str] = field(default_factory=dict)  # by a pattern for the column's name
    meters: str | None = None  # a pattern for the names of cumulative columns
    stamps_within_hour: bool = False  # a row stands for its hour, and is stamped with the minute of the observation
    columns: tuple[str, ...] = ()  # in place of `mark`: patterns for `squeezed` names, which must all be there
    local_zone: Zone | None = None  # on which times are shown, and read if they state no zone
    stamps: Literal["start", "end"] | None = None
    where: dict[str, str] = field(default_factory=dict)  # the rows to keep if the study does not choose by that column
    price_columns: str | None = None  # a pattern for columns in USD/MWh, whatever their names say
    day_unit: str | None = None  # of the values in a table with a row for each day
    intervals_per_hour: int | None = None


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
    Exporter(
        "PJM Data Miner",
        columns=(r"totallmp(?:da|rt)|datetime(?:beginning|ending)ept",),
        date_order="mdy",
        units={r"totallmp(?:da|rt)?|(?:systemenergy|congestion|marginalloss)price(?:da|rt)?": _US_PRICE},
        where={"rowiscurrent": "true"},
    ),
    Exporter(
        "PJM",
        columns=("pnodeid", "pricingtype", "publishdate"),
        local_zone="America/New_York",
        date_order="mdy",
        day_unit=_US_PRICE,
    ),
    Exporter(
        "CAISO OASIS",
        columns=("intervalstarttimegmt", "lmptype"),
        local_zone="America/Los_Angeles",
        date_order="mdy",
        price_columns="mw|value|prc|lmpprc",
        where={"lmptype": "lmp"},
    ),
    Exporter(
        "ERCOT",
        columns=("deliverydate|operday", "hourending|deliveryhour", "dstflag|repeatedhourflag|settlementpoint.*"),
        local_zone="America/Chicago",
        date_order="mdy",
        stamps="end",
        units={"settlementpointprice|lmp": _US_PRICE},
        intervals_per_hour=4,
    ),
    Exporter(
        "SPP",
        columns=("gmtinterval(?:end|ending)?", "lmp"),
        local_zone="America/Chicago",
        time="gmtinterval(?:end|ending)?",
        date_order="mdy",
        stamps="end",
        units={"lmp|mlc|mcc|mec": _US_PRICE},
    ),
    Exporter(
        "AEMO",
        columns=("settlementdate", "region|regionid", "rrp|totaldemand"),
        local_zone=fixed(10 * HOUR),
        time="settlementdate",
        date_order="dmy",
        stamps="end",
        units={"rrp|rop": "AUD/MWh", "totaldemand": "MW"},
        where={"intervention": "0"},
    ),
    Exporter("Octopus Energy", columns=("valueincvat|valueexcvat", "validfrom"), local_zone="Europe/London"),
    Exporter(
        "Green Button",
        columns=("energyconsumptiontimeperiodstart",),
        date_order="mdy",
        units={"delivered|received": "kWh"},
    ),
    Exporter("Green Button", columns=("meternumber", "starttime", "duration", "consumption"), date_order="mdy"),
)


def squeezed(name: str) -> str:
    """A name without its letter case, spaces and marks, which spreadsheets and scripts change."""
    return re.sub(r"[\W_]+", "", name).casefold()


def column_like(pattern: str, names: list[str]) -> str | None:
    return next((name for name in names if re.fullmatch(pattern, squeezed(name))), None)


def recognise(sheet: Sheet) -> Exporter:
    """The exporter of a table, or one that says nothing, with what the table's layout and margins add."""
    text = "\n".join([";".join(sheet.names[:50]), *(" ".join(row) for row in sheet.margins[:100])])
    names = "\n".join(map(squeezed, sheet.names[:50]))

    def fits(exporter: Exporter) -> bool:
        if exporter.mark:
            return re.search(exporter.mark, text, re.IGNORECASE) is not None
        return all(re.search(rf"^(?:{pattern})$", names, re.MULTILINE) for pattern in exporter.columns)

    exporter = next(filter(fits, _EXPORTERS), Exporter())
    return replace(
        exporter,
        name=sheet.layout or exporter.name,
        local_zone=sheet.zone or exporter.local_zone or stated_zone(sheet.margins),
        stamps=exporter.stamps or ("end" if says_stamps_end(sheet.margins) else None),
    )
