"""The price files of markets, in their layouts, with made-up numbers."""

import io
import zipfile

import pandas as pd
import pytest

from pp_unbalanced_ems.errors import EmsWarning, InputError
from pp_unbalanced_ems.profiles.sources import read_profiles

pytestmark = pytest.mark.filterwarnings("error::pp_unbalanced_ems.errors.EmsWarning")

HOUR = pd.Timedelta(hours=1)
DAYS = ["2025-03-09", "2025-06-04", "2025-11-02"]  # of 23, 24 and 25 hours
AEMO = "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\nSA1,2025/06/20 00:05:00,900,10,TRADE\n"
AEMO += "SA1,2025/06/20 00:10:00,800,20,TRADE\n"


def local_day(day, zone, step="h"):
    return pd.date_range(day, pd.Timestamp(day) + pd.Timedelta(days=1), freq=step, tz=zone, inclusive="left")


def assert_prices(profiles, name, times):
    """The price of each row is its number, in a currency per MWh."""
    assert [str(time) for time in profiles.times] == [str(time) for time in times]
    assert profiles.series(name, "x", "price") == pytest.approx([n / 1000 for n in range(len(times))])


@pytest.mark.parametrize("day", DAYS)
def test_pjm_without_its_superseded_rows(read, day):
    times = local_day(day, "America/New_York")
    rows = [
        f"{time.tz_convert('UTC'):%m/%d/%Y %I:%M:%S %p},{time:%m/%d/%Y %I:%M:%S %p},WEST,{price},{current}"
        for n, time in enumerate(times)
        for price, current in ((999, False), (n, True))
    ]
    header = "datetime_beginning_utc,datetime_beginning_ept,pnode_name,total_lmp_rt,row_is_current"
    assert_prices(read("\n".join([header, *rows])), "total_lmp_rt", times)


@pytest.mark.parametrize("day", DAYS)
def test_caiso_whose_prices_are_headed_mw_and_come_in_parts(read, day):
    times = local_day(day, "America/Los_Angeles")
    rows = [
        f"{time:%FT%T}-00:00,{time + HOUR:%FT%T}-00:00,{day},{n + 1},0,NORTH,{part},{price}"
        for n, time in enumerate(times.tz_convert("UTC"))
        for part, price in (("MCC", -7), ("LMP", n))
    ]
    header = "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,NODE,LMP_TYPE,MW"
    text = "\n".join([header, *rows[7:], *rows[:7]])
    assert_prices(read(text), "MW", times)
    reordered = "\n".join(",".join(line.split(",")[::-1]) for line in text.split("\n"))
    assert_prices(read(reordered), "MW", times)
    assert read(text, where={"LMP_TYPE": "MCC"}).series("MW", "x", "price")[0] == -0.007


def ercot_flag(time):
    return "Y" if time.month == 11 and time.hour == 1 and not time.dst() else "N"


@pytest.mark.parametrize("day", DAYS)
def test_ercot_day_ahead_by_hour_ending(read, day):
    times = local_day(day, "America/Chicago")
    rows = [
        f"{time:%m/%d/%Y},{time.hour + 1:02d}:00,{point}, {price},{ercot_flag(time)}"
        for n, time in enumerate(times)
        for point, price in (("HB_WEST", n), ("LZ_WEST", 99))
    ]
    rows.sort(key=lambda row: row.endswith("N"))  # the flag, not the order, tells the repeated hour
    text = "\n".join(["DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag", *rows])
    assert_prices(read(text, where={"SettlementPoint": "HB_WEST"}), "SettlementPointPrice", times)
    with pytest.raises(InputError, match=r'where = \{ "SettlementPoint" = "HB_WEST" \}'):
        read(text)


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize("rows_kept", [1, 100])
def test_ercot_real_time_by_hour_and_interval(read, day, rows_kept):
    times = local_day(day, "America/Chicago", "15min")[:rows_kept]
    rows = [
        f"{time:%m/%d/%Y},{time.hour + 1},{time.minute // 15 + 1},{ercot_flag(time)},HB_WEST,{n}"
        for n, time in enumerate(times)
    ]
    header = "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,Settlement Point Name"
    profiles = read("\n".join([f"{header},Settlement Point Price", *rows]))
    assert_prices(profiles, "Settlement Point Price", times)
    assert profiles.step_minutes == 15


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize("case", [str, str.upper])
def test_spp_by_the_end_of_each_interval_in_gmt(read, day, case):
    times = local_day(day, "America/Chicago")
    rows = [
        f"{end:%m/%d/%Y %T},{end.tz_convert('UTC'):%m/%d/%Y %T},HUB,H,{n},0,0,5" for n, end in enumerate(times + HOUR)
    ]
    header = case("Interval,GMTIntervalEnd,Settlement Location,Pnode,LMP,MLC,MCC,MEC")
    assert_prices(read("\n".join([header, *rows])), "lmp", times)


def test_aemo_is_stamped_at_the_end_in_market_time(read):
    profiles = read(AEMO, timezone="Australia/Adelaide")
    assert str(profiles.times[0]) == "2025-06-19 23:30:00+09:30"
    assert profiles.series("RRP", "x", "price").tolist() == [0.01, 0.02]
    assert profiles.series("TOTALDEMAND", "x", "power").tolist() == [900_000, 800_000]


def test_an_aemo_report_gives_its_table_of_prices(read):
    text = """C,NEMP.WORLD,DISPATCHIS,AEMO,PUBLIC,2025/06/20,00:20:11
I,DISPATCH,REGIONSUM,9,SETTLEMENTDATE,REGIONID,TOTALDEMAND
D,DISPATCH,REGIONSUM,9,"2025/06/20 00:05:00",SA1,900
D,DISPATCH,REGIONSUM,9,"2025/06/20 00:10:00",SA1,800
I,DISPATCH,PRICE,5,SETTLEMENTDATE,REGIONID,INTERVENTION,RRP,LASTCHANGED
D,DISPATCH,PRICE,5,"2025/06/20 00:05:00",SA1,0,0,"2025/06/20 00:00:03"
D,DISPATCH,PRICE,5,"2025/06/20 00:05:00",SA1,1,77,"2025/06/20 00:00:03"
D,DISPATCH,PRICE,5,"2025/06/20 00:10:00",SA1,0,1,"2025/06/20 00:05:04"
C,"END OF REPORT",9
"""
    assert_prices(read(text), "RRP", pd.date_range("2025-06-20", periods=2, freq="5min", tz="+10:00"))
    assert read(text, sheet="regionsum").series("TOTALDEMAND", "x").tolist() == [900, 800]
    with pytest.raises(InputError, match=r'no table "PRIZE". Did you mean "PRICE"'):
        read(text, sheet="PRIZE")


def test_a_download_is_read_from_its_archive(read):
    def packed(*names):
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
            for name in names:
                archive.writestr(name, AEMO)
        return content.getvalue()

    assert read(packed("june.csv")).series("RRP", "x").tolist() == [10, 20]
    with pytest.raises(InputError, match=r'holds "june.csv", "july.csv". Unpack'):
        read(packed("june.csv", "july.csv"))


def test_a_file_without_a_zone_takes_the_market_s_with_a_warning(tmp_path):
    (tmp_path / "aemo.csv").write_text(AEMO)
    load = pd.DataFrame({"load": [1, 2]}, pd.date_range("2025-06-20", periods=2, freq="5min"))
    with pytest.warns(EmsWarning, match=r"is read in UTC\+10:00, like aemo.csv"):
        assert read_profiles(["aemo.csv", load], folder=tmp_path).series("load", "x").tolist() == [1, 2]


def test_dates_that_a_spreadsheet_respelled_outrank_the_market_s_order(read):
    for date in ("6/20/2025", "20/06/2025", "20.06.2025"):
        profiles = read(f"datetime_beginning_ept;total_lmp_da\n{date} 00:00;0\n{date} 01:00;1,0\n")
        assert_prices(profiles, "total_lmp_da", local_day("2025-06-20", "America/New_York")[:2])


def test_times_from_one_step_past_midnight_to_midnight_are_questioned(read):
    text = "time,v\n" + "".join(f"{time},1\n" for time in pd.date_range("2025-06-20 00:30", periods=48, freq="30min"))
    with pytest.warns(EmsWarning, match='stamps = "end"'):
        read(text)
    assert read(text, stamps="start").clock_hours[0] == 0.5
    assert read(text, stamps="end").clock_hours[0] == 0
    assert read("Averaging method: end of period\n" + text).clock_hours[0] == 0
    assert read(text.replace("time", "INTERVALENDING")).clock_hours[0] == 0


@pytest.mark.parametrize(("day", "periods"), [("2024-03-31", 46), ("2024-10-27", 50)])
def test_a_tariff_s_local_day_follows_the_clock_change(read, day, periods):
    span = {"start": day, "end": str(pd.Timestamp(day) + pd.Timedelta(days=1))}
    times = pd.date_range(pd.Timestamp(day) - 24 * HOUR, periods=150, freq="30min", tz="Europe/London")
    by_the_clock = [time.hour + time.minute / 60 for time in local_day(day, "Europe/London", "30min")]
    assert len(by_the_clock) == periods

    def saved(header, row):
        return "\n".join([header, *(row(time.tz_convert("UTC"), time, time.hour + time.minute / 60) for time in times)])

    octopus = saved("value_inc_vat,valid_from,valid_to", lambda utc, _, v: f"{v},{utc:%FT%TZ},{utc + HOUR / 2:%FT%TZ}")
    assert read(octopus, **span).series("value_inc_vat", "x").tolist() == by_the_clock
    both_clocks = saved("time,local,v", lambda utc, local, v: f"{utc:%FT%TZ},{local:%R},{v}")
    assert read(both_clocks, **span).series("v", "x").tolist() == by_the_clock
    any_day = "time,v\n" + "".join(f"{n // 2:02d}:{n % 2 * 30:02d},{n / 2}\n" for n in range(48))
    assert read(any_day, timezone="Europe/London", **span).series("v", "x").tolist() == by_the_clock

    only_utc = saved("time,v", lambda utc, _, v: f"{utc:%FT%TZ},{v}")
    with pytest.warns(EmsWarning, match="is in UTC.*timezone"):
        assert read(only_utc, **span).periods == 48
    assert read(only_utc, timezone="UTC", **span).periods == 48
    assert read(only_utc, timezone="Europe/London", **span).series("v", "x").tolist() == by_the_clock
