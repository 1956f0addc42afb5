"""The reference downloads, against a plain reading of their lines and against times written down here."""

import csv
import math

import numpy as np
import pandas as pd
import pytest

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.profiles.sources import read_profiles

DE_LU = "entsoe_DE-LU_2024_unpublished_tail.csv"
FRANCE = "entsoe_FR_2020_autumn_dst.csv"
HOUSEHOLD = "household_load_2015_mar_apr.csv"
PVGIS = "pvgis_hourly_2016.csv"
PVWATTS = "pvwatts_hourly.csv"
SMARD_LOAD = "smard_load_15min_2024_autumn_dst.csv"
SMARD_PRICES = "smard_prices_2024_spring_dst.csv"
WIDE = {"limits": ems.Limits(v_min_pu=0.8, v_max_pu=1.2)}


def cells(shared, name, column, first_row, count):
    german = name.startswith("smard")
    lines = (shared / "profiles" / name).read_text("utf-8").splitlines()[first_row - 1 :][:count]
    texts = [row[column] for row in csv.reader(lines, delimiter=";" if german else ",")]
    return np.array([float(text.replace(".", "").replace(",", ".") if german else text) for text in texts])


@pytest.mark.parametrize(
    ("name", "column", "measure", "factor", "position", "first_row", "count", "start", "minutes", "end"),
    [
        (DE_LU, "day-ahead price", "price", 1e-3, 1, 2, 48, "2024-10-01 22:00Z", 60, "2024-10-04"),
        (FRANCE, "Day-ahead Price [EUR/MWh]", "price", 1e-3, 1, 2, 16 * 24 + 1, "2020-10-18 22:00Z", 60, None),
        (HOUSEHOLD, "electricity_demand", "power", 1, 1, 2, 61 * 24, "2015-03-01", 60, None),
        (PVGIS, "Gb(i)", "share", 1e-3, 1, 10, 14, "2016-01-01 00:00Z", 60, None),
        (PVWATTS, "AC System Output", "power", 1e-3, 10, 19, 8760, "2001-01-01", 60, None),
        (SMARD_LOAD, "Netzlast", "power", 4e3, 2, 2, 14 * 96 + 4, "2024-10-20 22:00Z", 15, None),
        (SMARD_PRICES, "Österreich", "price", 1e-3, 10, 2, 22 * 24 - 1, "2024-03-24 23:00Z", 60, None),
    ],
)
def test_values_and_times(shared, name, column, measure, factor, position, first_row, count, start, minutes, end):
    profiles = read_profiles(name, folder=shared / "profiles", end=end)
    assert list(profiles.times) == list(pd.date_range(start, periods=count, freq=f"{minutes}min"))
    expected = cells(shared, name, position, first_row, count) * factor
    assert profiles.series(column, "x", measure) == pytest.approx(expected, rel=1e-14)


def test_pvwatts_sums_to_the_total_in_its_footer(shared):
    profiles = read_profiles(PVWATTS, folder=shared / "profiles")
    assert math.fsum(profiles.series("AC System Output (W)", "x")) == pytest.approx(6023671.24)


def test_unpublished_prices_are_refused_with_the_end_that_works(shared):
    with pytest.raises(ems.InputError, match=r'row 50, column "Day-ahead Price \[EUR/MWh\]".*end = "2024-10-04 00:00"'):
        ems.Study("ieee13", profiles=shared / "profiles" / DE_LU, grid=ems.Grid(price="Day-ahead Price")).solve()


@pytest.mark.parametrize(
    ("name", "column", "position", "start", "end", "first_row", "count"),
    [
        (DE_LU, "Day-ahead Price", 1, "2024-10-03", "2024-10-04", 26, 24),
        (FRANCE, "Day-ahead Price", 1, "2020-10-25", "2020-10-26", 146, 25),
        (SMARD_PRICES, "Deutschland/Luxemburg", 2, "2024-03-31", "2024-04-01", 146, 23),
    ],
)
def test_prices_drive_a_study_across_the_clock_change(shared, name, column, position, start, end, first_row, count):
    battery = ems.Storage(name="ess", bus="671", kva=200, kwh=400)
    study = ems.Study(
        "ieee13",
        profiles=shared / "profiles" / name,
        start=start,
        end=end,
        grid=ems.Grid(price=column),
        **WIDE,
        storage=[battery],
    )
    result = study.solve()
    price_per_kwh = cells(shared, name, position, first_row, count) / 1000
    assert result.status == "optimal"
    assert list(result.periods.start) == list(pd.date_range(start, periods=count, freq="h", tz="Europe/Berlin"))
    assert result.cost == pytest.approx(price_per_kwh @ result.periods.grid_p_kw, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "column", "position", "rows", "start", "end", "chosen", "zone"),
    [
        (SMARD_LOAD, "Netzlast", 2, 1348, "2024-10-27 01:00", "2024-10-27 04:00", slice(580, 596), None),
        (HOUSEHOLD, "electricity_demand", 1, 1464, "2015-03-29", "2015-03-29 05:00", slice(672, 677), None),
        (HOUSEHOLD, "electricity_demand", 1, 1464, "2015-03-29T00:00Z", "2015-03-29T05:00Z", slice(672, 677), "UTC"),
    ],
)
def test_loads_drive_a_study_across_the_clock_change(shared, name, column, position, rows, start, end, chosen, zone):
    file = ems.ProfileFile(path=shared / "profiles" / name, base={column: "peak"}, timezone=zone)
    result = ems.Study("ieee13", profiles=file, start=start, end=end, loads=ems.Loads(scale=column), **WIDE).solve()
    load = cells(shared, name, position, 2, rows)
    typed = {"load": load[chosen] / load.max()}
    expected = ems.Study("ieee13", profiles=typed, loads=ems.Loads(scale="load"), **WIDE).solve()
    assert result.status == "optimal"
    assert result.periods.grid_p_kw.tolist() == pytest.approx(expected.periods.grid_p_kw.tolist(), rel=1e-6)


def pv_kw(profiles, column, **span):
    pv = ems.PV(name="pv", bus="675", kw=100, available=column, curtailable=False)
    result = ems.Study("ieee13", profiles=profiles, pv=[pv], **span, **WIDE).solve()
    assert result.status == "optimal"
    return result.devices.query("device == 'pv'").p_kw.tolist()


def test_pvgis_drives_a_study(shared):
    expected = cells(shared, PVGIS, 1, 10, 14) / 10
    assert pv_kw(shared / "profiles" / PVGIS, "Gb(i)") == pytest.approx(expected, abs=1e-4)


def test_pvwatts_drives_a_study_on_the_clock_of_the_prices_beside_it(shared):
    sun = ems.ProfileFile(path=shared / "profiles" / PVWATTS, timezone="Europe/Berlin", base={"AC System Output": 4})
    files = [shared / "profiles" / SMARD_PRICES, sun]
    expected = cells(shared, PVWATTS, 10, 19 + 24 * (31 + 28 + 30), 23) / 40
    assert pv_kw(files, "AC System Output", start="2024-03-31", end="2024-04-01") == pytest.approx(expected, abs=1e-4)
