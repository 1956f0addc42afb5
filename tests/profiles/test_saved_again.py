"""A clean table, saved in any of the usual ways, reads the same."""

import contextlib
import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_unbalanced_ems.errors import InputError
from pp_unbalanced_ems.profiles.describe import describe
from pp_unbalanced_ems.profiles.sources import read_profiles

DATES = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d %b %Y", "%b %d, %Y", "%d.%m.%y", "%d-%m-%Y"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]
MARKS = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " "), (",", "\xa0")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("saved")


@st.composite
def clean_tables(draw):
    day = draw(st.sampled_from(["2024-03-30", "2024-10-26", "2023-12-31", "2024-02-28", "2024-05-04"]))
    step, count = draw(st.sampled_from([15, 30, 60])), draw(st.integers(2, 150))
    times = pd.date_range(day, periods=count, freq=f"{step}min", tz="Europe/Berlin")
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    columns = {"Preis [€/MWh]": random.uniform(-90, 900, count), "Größe [kW]": random.uniform(1e3, 9e4, count)}
    return pd.DataFrame(columns, times).round(draw(st.integers(0, 4)))


@st.composite
def saved_texts(draw):
    table = draw(clean_tables())
    date, clock = draw(st.sampled_from(DATES)), draw(st.sampled_from(CLOCKS))
    starts, ends = table.index, table.index + table.index.freq
    both = f"{date} {clock}"
    columns = draw(
        st.sampled_from(
            [
                {"Time": starts.strftime(both)},
                {"Time": starts.strftime(both + "%z")},
                {"Time": starts.strftime(both) + " - " + ends.strftime(both)},
                {"Date": starts.strftime(date), "Time": starts.strftime(clock)},
                {"Date": starts.strftime(date), "Time": starts.strftime(clock) + " - " + ends.strftime(clock)},
                {"From": starts.strftime(both), "To": ends.strftime(both)},
            ]
        )
    )
    decimal, thousands = draw(st.sampled_from(MARKS))
    marks = str.maketrans({".": decimal, ",": thousands})
    columns = columns | {
        name: [f"{value:,}".removesuffix(".0").translate(marks) for value in table[name]] for name in table
    }
    names = draw(st.permutations(list(columns)))
    case = draw(st.sampled_from([str, str.lower, str.title]))
    rows = [list(row) for row in zip(*(columns[name] for name in names), strict=True)]
    rows.insert(draw(st.integers(0, len(rows))), draw(st.sampled_from([[], [""] * len(names)])))
    title = draw(st.sampled_from([[], [["Export, version 2"], []], [["Meter:", "4711"], ["Created", "2025-01-13"]]]))
    footer = draw(
        st.sampled_from(
            [[], [[], ["Source: somebody, 2025"]], [["Total" if name not in table else "12" for name in names]]]
        )
    )
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=draw(st.sampled_from(";\t|" if thousands == "." else ",;\t|")),  # between commas, 1.234 is plain CSV
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
    ).writerows([*title, [case(name) for name in names], *rows, *footer])
    settled = {"decimal": decimal, "date_order": "mdy" if date.startswith("%m") else "dmy"}
    return table, text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))), settled


def assert_same(table, source, folder):
    profiles = read_profiles(source, folder=folder)
    assert profiles.times.equals(table.index)
    assert profiles.series("preis", "x", "price") == pytest.approx(table.iloc[:, 0].to_numpy() / 1000, rel=1e-14)
    assert profiles.series("größe", "x", "power").tolist() == table.iloc[:, 1].tolist()


@settings(max_examples=150)
@given(saved_texts())
def test_text_reads_the_same_or_asks_for_what_is_ambiguous(folder, saved):
    table, content, settled = saved
    (folder / "a.csv").write_bytes(content)
    source = {"path": "a.csv", "timezone": "Europe/Berlin"}
    try:
        assert_same(table, source, folder)
    except InputError as error:
        assert "is ambiguous" in str(error)
        assert_same(table, source | settled, folder)


@settings(max_examples=10)
@given(clean_tables())
def test_workbooks_and_parquet_read_the_same(folder, table):
    table.to_parquet(folder / "a.parquet")
    assert_same(table, "a.parquet", folder)
    table.tz_localize(None).to_excel(folder / "a.xlsx", startrow=2)
    assert_same(table, {"path": "a.xlsx", "timezone": "Europe/Berlin"}, folder)


@settings(max_examples=150)
@given(saved_texts(), st.data())
@pytest.mark.filterwarnings("ignore::pp_unbalanced_ems.errors.EmsWarning")
def test_a_damaged_file_never_gives_another_error_than_input_error(folder, saved, data):
    content = saved[1][: data.draw(st.integers(1, 600))]
    for _ in range(data.draw(st.integers(0, 4))):
        at = data.draw(st.integers(0, len(content)))
        patch = data.draw(st.text('0123456789 ,;.:-/"\n\t#eT+(', max_size=4)).encode()
        content = content[:at] + patch + content[at + data.draw(st.integers(0, 5)) :]
    (folder / "a.csv").write_bytes(content)
    with contextlib.suppress(InputError):
        assert "Columns:" in describe(folder / "a.csv")
        profiles = read_profiles("a.csv", folder=folder)
        assert all(column.fault or np.isfinite(column.values).all() for column in profiles.columns.values())
