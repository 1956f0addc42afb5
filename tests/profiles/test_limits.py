import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pp_unbalanced_ems.errors import InputError
from pp_unbalanced_ems.profiles import limits
from pp_unbalanced_ems.profiles.sources import read_profiles


def test_a_leap_year_of_minutes_is_within_the_limits(read):
    minutes = np.arange("2024-01-01", "2025-01-01", dtype="datetime64[m]")
    profiles = read("time,v\n" + ",1\n".join(minutes.astype(str)) + ",61\n", step_minutes=60)
    assert profiles.periods == 366 * 24
    assert profiles.series("v", "x")[-2:] == pytest.approx([1, 2])


def test_too_large_a_file_is_refused(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(limits.MOST_BYTES + 10**6)
    with pytest.raises(InputError, match="the limit is 250 MB"):
        read_profiles("a.csv", folder=tmp_path)


def test_too_many_rows_columns_or_periods_are_refused(read):
    with pytest.raises(InputError, match="rows; the limit is 2,000,000"):
        read("1\n" * 2_000_001)
    with pytest.raises(InputError, match="columns; the limit is 10,000"):
        read("1," * 20_000)
    with pytest.raises(InputError, match=r"periods; the limit .* is 600,000"):
        read("date,v\n1990-01-01,1\n1991-01-01,2\n", step_minutes=1)


def test_a_small_parquet_file_with_too_many_rows_is_refused(tmp_path):
    pd.DataFrame({"v": np.zeros(limits.MOST_ROWS + 1, np.int8)}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match="rows; the limit"):
        read_profiles("a.parquet", folder=tmp_path)


def test_a_parquet_file_that_repeats_one_long_text_is_refused(tmp_path):
    notes = pd.Categorical.from_codes([0] * 3000, ["x" * 100_000])
    pd.DataFrame({"v": 1.0, "note": notes}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match="unpacks to 300 MB"):
        read_profiles("a.parquet", folder=tmp_path)


def test_a_column_for_each_of_thousands_of_loads_is_read(read):
    header = ";".join(f"active power of the load number {n}" for n in range(4000))
    profiles = read("\n".join([header, ";".join(["0,5"] * 4000), ";".join(["2"] * 4000)]))
    assert profiles.series("active power of the load number 3999", "x").tolist() == [0.5, 2]


def save_workbook(path, cells):
    book = openpyxl.Workbook()
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused(tmp_path):
    save_workbook(tmp_path / "a.xlsx", {"A1": "v", "A2": 1})
    with zipfile.ZipFile(tmp_path / "a.xlsx", "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/padding.xml", bytes(limits.MOST_BYTES + 10**6))
    with pytest.raises(InputError, match="unpacks to 251 MB"):
        read_profiles("a.xlsx", folder=tmp_path)


def test_a_workbook_with_one_far_cell_is_refused(tmp_path):
    save_workbook(tmp_path / "a.xlsx", {"A1": "v", "A2": 1, "ZZ1000000": 1})
    with pytest.raises(InputError, match="cells; the limit is 20,000,000"):
        read_profiles("a.xlsx", folder=tmp_path)


def test_a_workbook_that_repeats_one_long_text_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
        archive.writestr("xl/sharedStrings.xml", f"<sst><si><t>{'x' * 30_000}</t></si></sst>")
        rows = '<row><c t="s"><v>0</v></c></row>' * 10_000
        archive.writestr("xl/worksheets/sheet1.xml", f"<sheetData>{rows}</sheetData>")
    with pytest.raises(InputError, match="unpacks to 300 MB"):
        read_profiles("a.xlsx", folder=tmp_path)
