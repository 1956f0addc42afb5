"""EnergyPlus weather files, whose columns have fixed places and no names."""

from dataclasses import replace
from datetime import UTC

import numpy as np

from ..errors import InputError
from .notes import hours_as_zone
from .numbers import NumberColumn
from .sheet import Row, Sheet, sheet_of

# Each field by its place, with the value that stands for no data. An hour's Wh/m2 is its mean W/m2.
_FIELDS = {
    6: ("Dry Bulb Temperature (temp_air) [°C]", 99.9),
    7: ("Dew Point Temperature (temp_dew) [°C]", 99.9),
    8: ("Relative Humidity [%]", 999),
    9: ("Atmospheric Station Pressure [Pa]", 999_999),
    12: ("Horizontal Infrared Radiation Intensity [W/m2]", 9999),
    13: ("Global Horizontal Radiation (GHI) [W/m2]", 9999),
    14: ("Direct Normal Radiation (DNI) [W/m2]", 9999),
    15: ("Diffuse Horizontal Radiation (DHI) [W/m2]", 9999),
    20: ("Wind Direction [°]", 999),
    21: ("Wind Speed [m/s]", 999),
    22: ("Total Sky Cover", 99),
    30: ("Snow Depth", 999),
}
_ZONE_CELL = 8


def read_epw(title: str, rows: list[Row]) -> Sheet:
    leads = [row[0].strip().casefold() if row else "" for row in rows]
    last_header = leads.index("data periods")
    numbers = [number for number in range(last_header + 1, len(rows)) if leads[number][:1].isdigit()]
    if not numbers:
        raise InputError(f"{title}: the weather file has its header, but no rows of data.")
    width = max(_FIELDS) + 1
    raw = sheet_of(title, [""] * width, [rows[number][:width] for number in numbers], numbers)
    names = ["Year", "Month", "Day", "Hour Ending"]
    columns = raw.columns[:4]
    stated_per_hour = rows[last_header][2].strip()
    per_hour = max(int(stated_per_hour), 1) if stated_per_hour.isdecimal() else 1
    if per_hour > 1:
        # The minute ends its row. With the hour taken back to its start, the minute must be too.
        names.append("Minute")
        columns.append(NumberColumn(raw.columns[4]).values(".") - 60 // per_hour)
    for position, (name, no_data) in _FIELDS.items():
        values = NumberColumn([cell.replace(",", ".") for cell in raw.columns[position]]).values(".")
        names.append(name)
        columns.append(np.where(values >= no_data, np.nan, values))

    location_row = leads.index("location")
    location = rows[location_row]
    zone = hours_as_zone(location[_ZONE_CELL]) if len(location) > _ZONE_CELL else None
    if zone is None:
        raise InputError(
            f"{title}, row {location_row + 1}: the ninth cell must give the time zone, in hours ahead of UTC. "
            "Put quotes around a name that holds the separator."
        )
    # PVGIS names the site's zone, but its hours are those of its CSV files, in UTC.
    if any("irradiance time offset" in " ".join(row).casefold() for row in rows[:last_header]):
        zone = UTC
    one_year = len(numbers) <= 366 * 24 * per_hour
    return replace(raw, names=names, columns=columns, layout="EPW weather", zone=zone, typical=one_year)
