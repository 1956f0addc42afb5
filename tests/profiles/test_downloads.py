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
