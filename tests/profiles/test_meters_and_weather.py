"""EPW, NEM12, Green Button and tables with a row for each day, with made-up numbers."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pp_unbalanced_ems.errors import InputError
from pp_unbalanced_ems.profiles.sources import read_profiles

pytestmark = pytest.mark.filterwarnings("error::pp_unbalanced_ems.errors.EmsWarning")

SAVED = [str, str.lower, lambda text: "My export\n\n" + text.replace(",", ";").replace(".", ",")]


def line(*cells):
    return ",".join(map(str, cells)) + "\n"


def epw(per_hour=1, comment="made up"):
    """21 June, whose irradiance is ten times the number of the row, and missing in the last."""
    text = line("LOCATION", "Town", "-", "AUS", "made up", 1, -35.0, 138.5, 9.5, 40.0)
    text += line("DESIGN CONDITIONS", 0) + line("COMMENTS 2", comment)
    text += line("DATA PERIODS", 1, per_hour, "Data", "Sunday", " 6/21", " 6/21")
    for n in range(24 * per_hour):
        sun = 9999 if n == 24 * per_hour - 1 else 10 * n
        time = (1999, 6, 21, n // per_hour + 1, (n % per_hour + 1) * 60 // per_hour)
        text += line(*time, "?9?9", 12.125, 3, 50, 101300, 0, 0, 300, sun, *[0] * 7, 4.5, *[0] * 13)
    return text


@pytest.mark.parametrize("save", SAVED)
@pytest.mark.parametrize("per_hour", [1, 2])
def test_epw_hours_end_their_rows_in_standard_time_of_any_year(read, save, per_hour):
    profiles = read(save(epw(per_hour)), start="2025-06-21", end="2025-06-21 12:00")
    assert str(profiles.times[0]) == "2025-06-21 00:00:00+09:30"
    assert profiles.series("GHI", "x", "share") == pytest.approx(np.arange(12 * per_hour) / 100)
    assert profiles.series("dry bulb temperature", "x")[0] == 12.125
    assert profiles.series("wind_speed", "x")[0] == 4.5


def test_epw_s_code_for_no_data_is_no_irradiance(read):
    with pytest.raises(InputError, match=r"row 28.*Global Horizontal.*missing"):
        read(epw()).series("Global Horizontal Radiation", "x", "share")


def test_an_epw_from_pvgis_is_in_utc(read):
    assert str(read(epw(comment="Irradiance Time Offset (h):-0.8")).times[0]) == "1999-06-21 00:00:00+00:00"


def channel(suffix, unit="kWh", minutes=30, meter="6001234567"):
    return line(200, meter, "E1B1", 1, suffix, "N1", "M1", unit, minutes, "")


def day(date, values, quality="A", updated=20250701000000):
    return line(300, date, *values, quality, "", "", updated, "")


NEM12 = line(100, "NEM12", 202507010000, "FROM", "TO")


@pytest.mark.parametrize("save", SAVED)
def test_nem12_channels_keep_their_energy_across_steps_and_units(read, save):
    text = NEM12 + channel("E1") + day(20250620, [1.125, 2.125] * 24) + channel("B1") + day(20250620, [0.5] * 48)
    text += channel("E1", "Wh", 15) + day(20250621, [250] * 96) + line(900)
    profiles = read(save(text))
    assert (str(profiles.times[0]), profiles.step_minutes) == ("2025-06-20 00:00:00+10:00", 15)
    assert profiles.series("E1", "x", "power") == pytest.approx([2.25, 2.25, 4.25, 4.25] * 24 + [1] * 96)
    with pytest.raises(InputError, match=r'B1.*missing.*end = "2025-06-21 00:00"'):
        profiles.series("B1", "x", "power")


def test_nem12_names_its_meters_where_it_has_several_and_takes_the_later_update(read):
    text = channel("E1") + day(20250620, [3] * 48, updated=20250702000000) + day(20250620, [1] * 48)
    text += channel("E1", meter="6007654321") + day(20250620, [2] * 48)
    assert read(text).series("6001234567 E1", "x", "power")[0] == 6
    assert read(text).series("6007654321 E1", "x", "power")[0] == 4


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        (day(20250620, [0] * 48, "N"), "row 3.*missing"),
        (day(20250620, [0] * 48, "V") + line(400, 1, 4, "A") + line(400, 5, 48, "N"), "missing.*02:00"),
        (day(20250620, [1] * 47), "row 3.*48 readings"),
        (day(20250620, [1] * 96), "row 3.*48 readings"),
        (day(20250620, [1] * 48) + day(20250620, [2] * 48), "row 4: row 3 has other readings"),
        (day(20250620, [1] * 48) + day(20250622, [1] * 48), "gap from 2025-06-21"),
        (day(20250631, [1] * 48), "row 3.*not a date"),
        ("", "no readings"),
    ],
)
def test_bad_nem12_is_refused_by_row(read, records, cause):
    with pytest.raises(InputError, match=cause):
        read(NEM12 + channel("E1") + records).series("E1", "x", "power")


@pytest.mark.parametrize("save", SAVED)
def test_green_button_blocks_for_each_day_and_direction(read, save):
    text = "Energy Usage Information\n\n"
    for number, start in enumerate(pd.date_range("2025-06-20", periods=2)):
        for way, kwh in (("Delivered", 1.5 + number), ("Received", 0.25)):
            text += f'\n"Data for period starting: {start}  for 24 hours"\n'
            text += line(f"Energy {way} time period", f"Usage {way}" + "(Real energy in kilowatt-hours)" * 2, "Quality")
            for time in pd.date_range(start, periods=48, freq="30min"):
                text += line(f"{time}\xa0to {time + pd.Timedelta(minutes=30)}", kwh, "")
    profiles = read(save(text))
    assert profiles.series("Usage Delivered", "x", "power").tolist() == [3] * 48 + [5] * 48
    assert profiles.series("Usage Received", "x", "power").tolist() == [0.5] * 96


def test_green_button_columns_that_share_a_name(read):
    text = "Name,Somebody\nAccount Number,17\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,USAGE,UNITS,COST,COST\n"
    text += "Electric,2025-06-20,00:00,00:14,1,kWh,9,kW,$0.10,$0.10\n"
    text += "Electric,2025-06-20,00:15,00:29,2,kWh,11,kW,$0.20,$0.20\n"
    profiles = read(text)
    assert profiles.series("usage 1", "x", "power").tolist() == [4, 8]
    assert profiles.series("usage 2", "x", "power").tolist() == [9, 11]
    assert profiles.series("cost", "x").tolist() == [0.1, 0.2]
    with pytest.raises(InputError, match='"USAGE 1" or "USAGE 2"'):
        profiles.series("usage", "x")


def clock(minutes):
    return f"{minutes // 60:02d}:{minutes % 60:02d}"


@pytest.mark.parametrize(
    "labels",
    [
        [clock(60 * n) for n in range(24)],
        [clock(30 * n) for n in range(1, 49)],
        [clock(30 * n % 1440) for n in range(1, 49)],
        [f"{clock(60 * n)} - {clock(60 * n + 59)}" for n in range(24)],
        [f"{datetime.time(n):%I:%M %p}" for n in range(24)],
        [f"HE{n:02d}" for n in range(1, 25)],
        list(range(24)),
        list(range(1, 97)),
    ],
)
@pytest.mark.parametrize(
    ("heads", "dates"), [("Site,Date", "A,{}.06.2025"), ("Year,Month,Day", "2025,6,{}"), ("", "2025-06-{}")]
)
def test_a_row_for_each_day_gives_a_series_with_the_file_s_name(read, labels, heads, dates):
    values = np.arange(2 * len(labels)).reshape(2, -1) % 7
    rows = "".join(line(dates.format(20 + n), *row, row.sum()) for n, row in enumerate(values))
    profiles = read("Site report\n" + line(heads, *labels, "Total") + rows)
    assert profiles.times.equals(pd.date_range("2025-06-20", "2025-06-22", values.size + 1, inclusive="left"))
    assert profiles.series("data", "x").tolist() == values.ravel().tolist()


@pytest.mark.parametrize(
    ("hours", "short_day", "long_day"),
    [
        (range(1, 26), [*range(23), "", ""], range(25)),
        (["H1", "H2", "H2DST", *(f"H{n}" for n in range(3, 25))], [0, 1, "", "", *range(2, 23)], range(25)),
    ],
)
def test_a_row_for_a_day_on_which_the_clocks_change(read, hours, short_day, long_day):
    for date, cells, periods in (("2025-03-09", short_day, 23), ("2025-11-02", long_day, 25)):
        profiles = read(line("Date", *hours) + line(date, *cells), timezone="America/New_York")
        assert profiles.series("data", "x").tolist() == list(range(periods))


def test_a_row_for_each_day_has_its_unit_and_names_its_bad_cell(read):
    header = line("Date", "UOM", *(clock(30 * n) for n in range(48)))
    text = header + line("2025-06-20", "kWh", *[2] * 48) + line("2025-06-21", "kWh", *[2] * 25, "", *[2] * 22)
    assert read(text, end="2025-06-21").series("data", "x", "power").tolist() == [4] * 48
    with pytest.raises(InputError, match='row 3, column "12:30": the value is missing'):
        read(text).series("data", "x", "power")


def test_a_row_for_each_day_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Day", *(datetime.time(hour) for hour in range(24))])
    book.active.append([datetime.date(2025, 6, 20), *[1.125] * 24])
    book.save(tmp_path / "load.xlsx")
    assert read_profiles("load.xlsx", folder=tmp_path).series("load", "x").tolist() == [1.125] * 24


def test_numbered_houses_are_not_taken_for_hours(read):
    header = line("time", *range(1, 25))
    hourly = read(header + line("2025-06-20 00:00", *range(24)) + line("2025-06-20 01:00", *range(24)))
    assert hourly.series("7", "x").tolist() == [6, 6]
    daily = read(header + line("2025-06-20", *range(24)) + line("2025-06-21", *range(24)), time="time")
    assert daily.series("7", "x").tolist() == [6, 6]
