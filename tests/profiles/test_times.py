import datetime

import pandas as pd
import pytest

from pp_unbalanced_ems.errors import InputError


def table(header, stamps):
    return "\n".join([f"{header};v", *(f"{stamp};{value}" for value, stamp in enumerate(stamps))])


def hours(start, count, zone=None, step="h"):
    return pd.date_range(start, periods=count, freq=step, tz=zone)


def assert_rows(profiles, times):
    assert [str(time) for time in profiles.times] == [str(time) for time in times]
    assert profiles.series("v", "x").tolist() == list(range(len(times)))


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("time", ["31. März 2024 23:00 Uhr", "1. April 2024 0:00 Uhr"]),
        ("time", ["Sun, Mar 31, 2024 11:00 PM", "Mon, Apr 1, 2024 12:00 AM"]),
        ("time", ["31-Mar-24 23:00", "01-Apr-24 00:00"]),
        ("time", ["2024-03-31 22:59:59.999", "2024-04-01"]),
        ("time", ["20240331T2300", "20240401T0000"]),
        ("time", ["202403312300", "202404010000"]),
        ("time", ["45382.95833", "45383"]),
        ("Interval end", ["2024-04-01 00:00", "2024-04-01 01:00"]),
        ("day;slot", ["31.03.24;23:00 - 24:00", "01.04.24;00:00 - 01:00"]),
        ("day;slot", ["31.03.24;23:00-23:59", "01.04.24;00:00-00:59"]),
        ("date;time", ["31.03.2024;24:00", "01.04.2024;01:00"]),
        (";Hours", ["31-03-2024;23\xa0-\xa000", "01-04-2024;00 - 01"]),
        ("date;time", ["45382;0.958333", "45383;0"]),
        ("date;hour", ["20240331;23", "20240401;0"]),
        ("date;hour", ["3/31/2024;24", "4/1/2024;1"]),
        ("Year;Month;Day;Hour;Minute", ["2024;3;31;23;30", "2024;4;1;0;30"]),
        ("b;a", ["2024-04-01 00:00;2024-03-31 23:00", "2024-04-01 01:00;2024-04-01 00:00"]),
    ],
)
def test_spellings_of_the_same_two_hours(read, header, stamps):
    assert_rows(read(table(header, stamps)), hours("2024-03-31 23:00", 2))


def test_unix_time_is_utc_and_is_shown_on_the_given_clock(read):
    text = table("timestamp", [1704067200, 1704070800])
    assert_rows(read(text), hours("2024-01-01", 2, "UTC"))
    assert_rows(read(text, timezone="asia/tokyo"), hours("2024-01-01 09:00", 2, "Asia/Tokyo"))


def test_a_date_given_once_holds_for_its_day(read):
    text = table("date;time", ["2024-01-01;22:00", ";23:00", "2024-01-02;00:00", ";01:00", ";02:00"])
    assert_rows(read(text), hours("2024-01-01 22:00", 5))


def test_times_in_an_unknown_spelling_are_not_passed_over(read):
    text = table("slot", ["week 1 at 0:00", "week 1 at 0:15"])
    with pytest.raises(InputError, match='row 2, column "slot"'):
        read(text)
    assert read(text, time=[]).periods == 2


def test_large_numbers_are_dates_only_under_a_header_that_says_so(read):
    assert read("start_cost,runtime\n45000,45000\n45001,45001\n").times is None


def test_an_interval_without_spaces_is_no_offset(read):
    stamps = [f"2024-01-01 {hour:02d}:00-{hour + 1:02d}:00" for hour in range(24)]
    assert_rows(read(table("t", stamps)), hours("2024-01-01", 24))


def test_day_or_month_first_is_never_guessed(read):
    text = table("time", ["01/02/2024 00:00", "01/02/2024 01:00"])
    with pytest.raises(
        InputError, match=r'data.csv, row 2, column "time": "01/02/2024 00:00" is ambiguous.*date_order'
    ):
        read(text)
    assert_rows(read(text, date_order="dmy"), hours("2024-02-01", 2))
    assert_rows(read(text, date_order="mdy"), hours("2024-01-02", 2))
    with pytest.raises(InputError, match="ambiguous"):
        read(table("date", ["01/01/2024", "02/01/2024", "03/01/2024"]))


def test_an_hour_that_may_begin_or_end_its_row_is_never_guessed(read):
    text = table("date;hour", ["2024-01-01;7", "2024-01-01;8"])
    with pytest.raises(InputError, match=r'row 2, column "hour".*stamps'):
        read(text)
    assert_rows(read(text, stamps="end"), hours("2024-01-01 06:00", 2))


@pytest.mark.parametrize("bad", ["2024-02-30 00:00", "2024-01-01 25:00", "2024-01-01 1x:00", ""])
@pytest.mark.parametrize("row", [1, 2, 3])
def test_a_bad_time_is_named(read, bad, row):
    stamps = [str(time) for time in hours("2024-01-01", 4)]
    stamps[row] = bad
    with pytest.raises(InputError, match=f'data.csv, row {row + 2}, column "time"'):
        read(table("time", stamps))


CHANGES = [
    ("Europe/Berlin", "2024-03-30"),
    ("Europe/Berlin", "2024-10-26"),
    ("Europe/London", "2024-10-26"),
    ("Europe/Athens", "2024-03-30"),
    ("America/Denver", "2024-03-09"),
    ("America/Denver", "2024-11-02"),
    ("Australia/Sydney", "2024-04-06"),
]


@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_clock_changes_in_every_notation(read, zone, day):
    times = hours(day, 4 * 80, zone, "15min")
    local, quarter = times.tz_localize(None), pd.Timedelta(minutes=15)
    assert_rows(read(table("t", local), timezone=zone), times)
    assert_rows(read(table("t", times)), times)
    assert_rows(read(table("t (UTC)", times.tz_convert(None)), timezone=zone), times)
    for ends in ((times + quarter).tz_localize(None), local + quarter):
        assert_rows(read(table("t", ends), timezone=zone, stamps="end"), times)
        assert_rows(read(table("t", [f"{a} - {b}" for a, b in zip(local, ends, strict=True)]), timezone=zone), times)
    numbered = [f"{time:%Y-%m-%d};{(time - time.normalize()) // quarter + 1}" for time in times]
    assert_rows(read(table("date;period", numbered), timezone=zone), times)
    newest_first = "\n".join(["t;v", *table("t", local).split("\n")[:0:-1]])
    assert_rows(read(newest_first, timezone=zone), times)


@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_a_clock_change_names_its_zone_only_in_europe(read, zone, day):
    times = hours(day, 48, zone)
    if zone.startswith("Europe"):
        assert_rows(read(table("t", times.tz_localize(None))), times)
    else:
        with pytest.raises(InputError, match="set the timezone"):
            read(table("t", times.tz_localize(None)))


def test_a_time_that_the_clock_skips_is_refused(read):
    text = table("t", hours("2024-03-31", 5))
    with pytest.raises(InputError, match=r'row 4, column "t": there is no 2024-03-31 02:00.*"UTC\+01:00"'):
        read(text, timezone="Europe/Berlin")
    assert_rows(read(text, timezone="UTC+01:00"), hours("2024-03-31", 5, "+01:00"))


def test_a_day_of_a_daily_file_lasts_as_long_as_the_clock_says(read):
    text = "date;e [kWh]\n2024-03-30;24\n2024-03-31;46\n2024-04-01;72\n"
    power = read(text, timezone="Europe/Berlin").series("e", "x", "power")
    assert power == pytest.approx([1] * 24 + [2] * 23 + [3] * 24)


def test_a_gap_or_a_repeat_counts_only_inside_the_range(read):
    times = hours("2024-01-01", 8)
    with pytest.raises(InputError, match='row 5, column "t": there is a gap from 2024-01-01 03:00 to 2024-01-01 04:00'):
        read(table("t", times.delete(3)))
    assert read(table("t", times.delete(3)), end="2024-01-01 03:00").periods == 3
    assert read(table("t", times.delete(3)), start="2024-01-01 04:00").series("v", "x").tolist() == [3, 4, 5, 6]
    with pytest.raises(InputError, match=r'row 5, column "t": 2024-01-01 02:00 is also the time of row 4'):
        read(table("t", times.insert(3, times[2])))


@pytest.mark.parametrize(
    "start",
    [
        "2024-01-02",
        "2.1.2024 00:00",
        "2024-01-01T23:00Z",
        datetime.date(2024, 1, 2),
        datetime.datetime(2024, 1, 1, 18, tzinfo=datetime.timezone(datetime.timedelta(hours=-5))),
        pd.Timestamp("2024-01-02", tz="Europe/Berlin"),
    ],
)
def test_start_is_taken_in_any_form(read, start):
    profiles = read(table("t", hours("2024-01-01", 72, "Europe/Berlin")), start=start, end="2024-01-03")
    assert profiles.series("v", "x").tolist() == list(range(24, 48))


@pytest.mark.parametrize(
    ("span", "cause"),
    [
        (
            {"start": "2024-10-26"},
            "start is 2024-10-26 00:00, but data.csv covers 2024-10-27 00:00 to 2024-10-27 23:00",
        ),
        ({"end": "2024-10-29"}, "end is 2024-10-29 00:00, but"),
        ({"start": "2024-10-27", "end": "2024-10-27"}, "must be after start"),
        ({"start": "2024-10-27 02:30"}, r'comes twice.*"2024-10-27 02:30\+02:00" or "2024-10-27 02:30\+01:00"'),
        ({"end": "2024-10-27 01:30"}, "no whole number of steps"),
        ({"start": "01/02/2024"}, "start: .* is ambiguous.* Write it like"),
        ({"start": "soon"}, "not a date"),
        ({"start": 5}, "must be a date"),
        ({"step_minutes": 0}, "step_minutes must be"),
    ],
)
def test_a_wrong_range_is_refused(read, span, cause):
    with pytest.raises(InputError, match=cause):
        read(table("t", hours("2024-10-27", 24, "Europe/Berlin")), **span)


def test_times_of_day_give_the_step_and_the_hour_but_no_date(read):
    profiles = read(table("time", ["23:00 - 23:30", "23:30 - 00:00", "00:00 - 00:30"]))
    assert (profiles.times, profiles.step_minutes) == (None, 30)
    assert profiles.clock_hours.tolist() == [23, 23.5, 24]
    for first in (0, 1):
        assert read(table("hour", range(first, first + 24))).clock_hours.tolist() == list(range(24))


def test_start_dates_a_file_without_times(read):
    assert_rows(
        read("v\n0\n1\n2\n", start="2024-05-01", end="2024-05-01 00:30", step_minutes=15),
        hours("2024-05-01", 2, step="15min"),
    )
    with pytest.raises(InputError, match="Set start too"):
        read("v\n0\n1\n", end="2024-05-01")
