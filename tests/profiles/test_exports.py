"""The layouts of well-known sites, with made-up numbers."""

import pandas as pd
import pytest

from pp_unbalanced_ems.errors import InputError
from pp_unbalanced_ems.profiles.describe import describe

OLD_ENTSOE = """"MTU (CET)","Day-ahead Price [EUR/MWh]"
"29.03.2020 01:00 - 29.03.2020 02:00","10"
"29.03.2020 02:00 - 29.03.2020 03:00",""
"29.03.2020 03:00 - 29.03.2020 04:00","20"
"29.03.2020 04:00 - 29.03.2020 05:00","n/e"
"""
NEW_ENTSOE = '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Period (CET/CEST)"\n'


def utc(profiles):
    return [f"{time:%F %R}" for time in profiles.times.tz_convert("UTC")]


def new_entsoe(rows):
    return NEW_ENTSOE + "".join(f'"{span}","BZN|AT","Sequence {n}","{price}",""\n' for span, n, price in rows)


def test_entsoe_with_an_empty_row_for_the_skipped_hour(read):
    profiles = read(OLD_ENTSOE, end="2020-03-29 04:00")
    assert utc(profiles) == ["2020-03-29 00:00", "2020-03-29 01:00"]
    assert profiles.series("day-ahead price", "x", "price").tolist() == [0.01, 0.02]


def test_entsoe_with_zone_labels_around_the_change(read):
    spans = [
        "26/10/2025 01:00:00 - 26/10/2025 02:00:00 (CEST)",
        "26/10/2025 02:00:00 (CEST) - 26/10/2025 02:00:00 (CET)",
        "26/10/2025 02:00:00 (CET) - 26/10/2025 03:00:00",
        "26/10/2025 03:00:00 - 26/10/2025 04:00:00",
    ]
    profiles = read(new_entsoe((span, 1, price) for price, span in enumerate(spans)))
    assert utc(profiles) == ["2025-10-25 23:00", "2025-10-26 00:00", "2025-10-26 01:00", "2025-10-26 02:00"]
    assert profiles.series("Day-ahead Price", "x").tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("label", "first"), [("CET/CEST", "10:00"), ("CET", "10:00"), ("UTC", "12:00")])
def test_entsoe_generation_names_its_zone_after_each_interval(read, label, first):
    rows = "".join(f'"BZN|FR","01.07.2020 {h}:00 - 01.07.2020 {h + 1}:00 ({label})","5"\n' for h in (12, 13))
    profiles = read('"Area","MTU","Solar  - Actual Aggregated [MW]"\n' + rows)
    assert utc(profiles)[0] == f"2020-07-01 {first}"
    assert profiles.series("Solar - Actual Aggregated", "x", "power").tolist() == [5000, 5000]


def test_a_block_for_each_day_under_its_date(read):
    header = "MTU,Day-ahead Price\n,[EUR/MWh]\n"
    profiles = read(f"Prices\n\n01.07.2020\n{header}23:00 - 00:00,3\n\n02.07.2020\n{header}00:00 - 01:00,4\n")
    assert profiles.times.equals(pd.date_range("2020-07-01 23:00", periods=2, freq="h"))
    assert profiles.series("day-ahead price", "x", "price").tolist() == [0.003, 0.004]


def test_a_second_header_row_gives_the_unit(read):
    profiles = read('Date (GMT+2),Auction\n,"Price (EUR/MWh, EUR/tCO2)"\n2024-07-01T00:00+02:00,50\n')
    assert profiles.series("auction", "x", "price") == [0.05]


def test_renewables_ninja_goes_by_its_utc_column(read):
    title = "# Renewables.ninja Solar PV\n# Units: time in UTC, local_time in Europe/Berlin, electricity in kW\n"
    profiles = read(f"{title}time,local_time,electricity\n2019-07-01 10:00,2019-07-01 12:00,0.5\n")
    assert utc(profiles) == ["2019-07-01 10:00"]


def test_entsoe_that_changes_its_step_and_has_two_auctions(read):
    rows = [
        ("01/10/2025 00:00:00 - 01/10/2025 01:00:00", 1, 10),
        ("01/10/2025 00:00:00 - 01/10/2025 01:00:00", 2, 99),
        ("01/10/2025 01:00:00 - 01/10/2025 01:30:00", 1, 20),
        ("01/10/2025 01:30:00 - 01/10/2025 02:00:00", 1, 40),
    ]
    with pytest.raises(InputError, match=r'where = \{ "Sequence" = "Sequence 1" \}'):
        read(new_entsoe(rows))
    profiles = read(new_entsoe(rows), where={"Sequence": "Sequence 1"})
    assert utc(profiles)[0] == "2025-09-30 22:00"
    assert profiles.series("Day-ahead Price", "x").tolist() == [10, 10, 20, 40]


@pytest.mark.parametrize(
    "text",
    [
        "Start date;End date;load [MWh] Original resolutions\n"
        "Jul 1, 2024 12:00 AM;Jul 1, 2024 12:15 AM;10,250.00\nJul 1, 2024 12:15 AM;Jul 1, 2024 12:30 AM;9,000.00\n",
        "Datum;Anfang;Ende;load [MWh] Originalauflösungen\n01.07.2024;00:00;00:15;10.250\n01.07.2024;00:15;00:30;9.000",
        "Datum;Uhrzeit;load[MWh]\n01.07.2024;00:00;10.250\n01.07.2024;00:15;9.000\n",
        "Date;Time of day;load[MWh]\nJul 1, 2024;12:00 AM;10,250\nJul 1, 2024;12:15 AM;9,000\n",
    ],
)
def test_smard_in_either_language_and_older_layouts(read, text):
    profiles = read(text)
    assert utc(profiles) == ["2024-06-30 22:00", "2024-06-30 22:15"]
    assert profiles.series("load", "x", "power").tolist() == [41e6, 36e6]


def test_a_pvgis_typical_year_is_laid_on_the_study_s_year_and_clock(read):
    hours = pd.date_range("2001-01-01", periods=8760, freq="h")
    text = "\n".join(
        [
            "Latitude (decimal degrees): 45.000\nmonth,year",
            *(f"{month},{2005 + month % 5}" for month in range(1, 13)),
            "time(UTC),T2m,RH,G(h),Gb(n),WS10m",
            *(f"{2005 + time.month % 5}{time:%m%d:%H%M},3.5,80.0,{time.hour}.0,-0.0,1.5" for time in hours),
            "\nG(h): Global irradiance on the horizontal plane (W/m2)\n\nPVGIS (c) European Union",
        ]
    )
    assert read(text).periods == 8760
    profiles = read(text, timezone="Europe/Rome", start="2024-03-31", end="2024-03-31 05:00")
    assert profiles.series("G(h)", "x", "share") == pytest.approx([0.023, 0, 0.001, 0.002])
    assert read(text, timezone="Europe/Rome", start="2024-01-01", end="2025-01-01").periods == 8784


def test_pvwatts_keeps_standard_time_through_the_summer(read):
    rows = "".join(f'"7","1","{hour}","{hour * 100}"\n' for hour in range(24))
    text = f'"PVWatts Hourly PV Performance Data"\n"DC System Size (kW)","4"\n\n"Month","Day","Hour","AC (W)"\n{rows}'
    profiles = read(text, timezone="America/Denver", start="2025-07-01 13:00", end="2025-07-01 14:00")
    assert profiles.series("ac", "x", "power") == pytest.approx([1.2])


def test_open_power_system_data_meters_become_powers(read):
    text = """utc_timestamp,cet_cest_timestamp,DE_KN_residential1_pv,DE_KN_residential2_pv,interpolated
2016-06-01T10:00:00Z,2016-06-01T12:00:00+0200,100.5,,
2016-06-01T10:15:00Z,2016-06-01T12:15:00+0200,101.0,,DE_KN_residential1_pv
2016-06-01T10:30:00Z,2016-06-01T12:30:00+0200,102.0,,
"""
    profiles = read(text)
    assert profiles.clock_hours.tolist() == [12, 12.25]
    assert utc(profiles)[0] == "2016-06-01 10:00"
    assert profiles.series("DE_KN_residential1_pv", "x", "power").tolist() == [2, 4]


def test_the_description_shows_what_was_understood_and_what_is_wrong(tmp_path):
    (tmp_path / "a.csv").write_text(OLD_ENTSOE + '"29.03.2020 07:00 - 29.03.2020 08:00","15"\n')
    text = describe(tmp_path / "a.csv")
    for fact in (
        "ENTSO-E",
        "Europe/Berlin",
        "forward to 2020-03-29 03:00",
        "10 to 20, mean 15 EUR/MWh",
        "gap",
        '"n/e"',
    ):
        assert fact in text


def test_the_description_passes_no_control_characters_to_the_terminal(tmp_path):
    (tmp_path / "a.csv").write_text("a\x1b[2J,b\n1,2\n")
    assert '"a [2J": 1 to 1' in describe(tmp_path / "a.csv")
