import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pp_unbalanced_ems.errors import InputError
from pp_unbalanced_ems.profiles.encoding import decode
from pp_unbalanced_ems.profiles.options import ProfileFile
from pp_unbalanced_ems.profiles.sources import read_profiles


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_text_is_decoded_however_windows_saved_it(encoding):
    assert decode('name = "Süd €"\r\nkw = 1\r\n'.encode(encoding), "study.toml") == 'name = "Süd €"\nkw = 1\n'


def test_a_stray_byte_in_utf8_is_refused_by_line():
    with pytest.raises(InputError, match=r"a\.csv, line 3: this is not utf-8"):
        decode("Größe [¢/kWh]\n1\n".encode() + b"\xa02", "a.csv")


def test_another_code_page_is_read_when_named(read):
    assert read("цена;b\n1;2\n".encode("cp1251"), encoding="cp1251").series("Цена", "x") == [1]


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1.5,2\n3,4",
        "sep=;\na;b\n1,5;2\n3;4\n;\n;\n",
        "Site report\nLatitude:,45.1\nExported,2024-01-01\n\na,b\n1.5,2\n,\n3,4\nTotal,6\n\n(c) 2024, somebody\n",
        "a\tb\nkW\tkW\n1.5\t2\n3\t4\n",
        "a   b\n1.5  2\n3   4\n",
        "# made by a script\n# a,b\n1.5,2\n# evening\n3,4\n",
        "a,b\n1.5,2\na,b\n3,4\n",
        'a, b, note,\n1.5, 2, "two\nlines",\n3, 4, ,\n',
        "a|b\n1.5 kW|2\n3 kW|4\n",
    ],
)
def test_the_table_is_found_among_titles_comments_and_footers(read, text):
    profiles = read(text)
    assert profiles.series("a", "x").tolist() == [1.5, 3]
    assert profiles.series("b", "x").tolist() == [2, 4]
    assert (profiles.step_minutes, profiles.times) == (60, None)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234,5", "1.000"], [1234.5, 1000]),
        (["1,234.5", "1,000"], [1234.5, 1000]),
        (["0,550", "1,000"], [0.55, 1]),
        (["1 234,5", "1\u202f000"], [1234.5, 1000]),
        (["1'234.5", "1e3"], [1234.5, 1000]),
        (["−1,5", "(2,5)", "3,5-", "１２"], [-1.5, -2.5, -3.5, 12]),
        (["1.234.567", "1.000"], [1234567, 1000]),
    ],
)
@pytest.mark.parametrize("beside", ["", ";7"])
def test_numbers_are_read_with_either_mark(read, cells, values, beside):
    text = "\n".join(["a" + (beside and ";b")] + [cell + beside for cell in cells])
    assert read(text).series("a", "x").tolist() == values


def test_a_number_that_two_marks_fit_is_refused_until_something_settles_it(read):
    text = "a;b\n7;1\n1.234;2\n"
    with pytest.raises(InputError, match=r'data.csv, row 3, column "a": "1.234" is ambiguous.*decimal'):
        read(text).series("a", "x")
    assert read(text, decimal=",").series("a", "x")[1] == 1234
    assert read(text + "8;0.5\n").series("a", "x")[1] == 1.234
    assert read(text.replace(";", ",")).series("a", "x")[1] == 1.234


@pytest.mark.parametrize("cell", ["-", "", "n/e", "NaN", "inf", "1e999", "#DIV/0!", "about 3", "1_0", "3 MW"])
@pytest.mark.parametrize("row", [2, 3, 5])
def test_a_bad_cell_is_named_but_only_if_its_column_is_used(read, cell, row):
    lines = ["a,b", "1 kW,1", "2 kW,2", "3 kW,3", "4 kW,4"]
    lines[row - 1] = f"{cell},{row - 1}"
    profiles = read("\n".join(lines))
    assert profiles.series("b", "x").tolist() == [1, 2, 3, 4]
    with pytest.raises(InputError, match=f'pv: data.csv, row {row}, column "a"'):
        profiles.series("a", "pv")


@pytest.mark.parametrize("text", ["a\n1\n\n3\n", 'a\n""\n2\n3\n'])
def test_an_empty_row_in_a_lone_column_does_not_shift_the_rest(read, text):
    with pytest.raises(InputError, match="the value is missing"):
        read(text).series("a", "x")


def test_columns_may_be_named_by_number_by_group_or_after_the_file(read):
    assert read("time,671\n2024-01-01 00:00,5\n").series("671", "x") == [5]
    assert read("North,,South,\np,q,p,q\n1,2,3,4\n").series("South p", "x") == [3]
    assert read("0.5\n0.75\n").series("data", "x").tolist() == [0.5, 0.75]
    with pytest.raises(InputError, match='2 columns are named "p"'):
        read("p,p\n1,2\n").series("p", "x")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows of numbers"),
        ("a,b\n1,2\n3,4,5\n1,2\n", "row 3, column 3: the row has more cells"),
        ('a,b\n1,x\n2,"y\n3,z\n', "row 3: a quote is never closed"),
        ("<!DOCTYPE html>\n<p>1,2</p>", "web page"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as xlsx"),
        (b"PK\x03\x04 cut short", "workbook is damaged"),
        (b"PAR1 cut short", "Parquet file is damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + b"x" * 50, "not a text file"),
    ],
)
def test_what_is_no_table_is_refused_with_the_cause(read, content, cause):
    with pytest.raises(InputError, match=f"data.csv.*{cause}"):
        read(content)


def test_paths_from_windows_work_and_a_wrong_one_gets_a_suggestion(tmp_path):
    (tmp_path / "données 1").mkdir()
    (tmp_path / "données 1" / "load.csv").write_text("a\n1\n")
    assert read_profiles("données 1\\load.csv", folder=tmp_path).series("a", "x") == [1]
    with pytest.raises(InputError, match=r'does not exist. Did you mean "load.csv"'):
        read_profiles("données 1/laod.csv", folder=tmp_path)
    with pytest.raises(InputError, match=r'unknown key "time_zone". Did you mean "timezone"'):
        read_profiles({"path": "x.csv", "time_zone": "UTC"}, folder=tmp_path)


def test_a_workbook_is_read_by_sheet_with_typed_and_text_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Load")
    for row in (["Meter 7"], [], [None, "Date", "Time", "load"]):
        sheet.append(row)
    for hour, value in enumerate([1.234, "2,5", 3]):
        sheet.append([None, datetime.date(2024, 2, 1), datetime.time(hour), value])
    book.save(tmp_path / "a.xlsx")
    profiles = read_profiles("a.xlsx", folder=tmp_path)
    assert profiles.series("load", "x").tolist() == [1.234, 2.5, 3]
    assert profiles.times.equals(pd.date_range("2024-02-01", periods=3, freq="h"))

    book.copy_worksheet(sheet)["D5"] = "n/a"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="several sheets hold tables"):
        read_profiles("a.xlsx", folder=tmp_path)
    with pytest.raises(InputError, match='sheet "Load Copy", row 5, column "load"'):
        read_profiles(ProfileFile(path="a.xlsx", sheet="load copy"), folder=tmp_path).series("load", "x")


TIMES = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Paris")
FRAME = pd.DataFrame({"a": [1.0, 2, 3, 4, 5]}, TIMES)


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.a,
        FRAME.reset_index(),
        FRAME.astype("Int64"),
        {"a": FRAME.a},
        {"t": TIMES, "a": range(1, 6)},
        FRAME[::-1],
    ],
)
def test_pandas_objects_keep_their_times_and_zone(source, tmp_path):
    profiles = read_profiles(source, folder=tmp_path)
    assert profiles.times.equals(TIMES)
    assert str(profiles.times.tz) == "Europe/Paris"
    assert profiles.series("a", "x").tolist() == [1, 2, 3, 4, 5]


def test_a_later_change_to_the_frame_does_not_reach_the_profiles(tmp_path):
    values = np.ones(3)
    profiles = read_profiles({"a": values}, folder=tmp_path, step_minutes=15)
    values[0] = 9
    assert profiles.series("a", "x").tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"a": [1, 2], "b": [1]}, '"a" has 2, "b" has 1'),
        ({"a": 3}, "list of numbers"),
        (pd.Series([1.0]), "no name"),
        (pd.DataFrame(), "is empty"),
        (7, "must be a path"),
    ],
)
def test_wrong_objects_are_refused(source, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_profiles(source, folder=tmp_path)
