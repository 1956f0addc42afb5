import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_unbalanced_ems.errors import EmsWarning, InputError
from pp_unbalanced_ems.profiles.sources import read_profiles


def frame(start, step, zone=None, **columns):
    count = len(next(iter(columns.values())))
    return pd.DataFrame(columns, pd.date_range(start, periods=count, freq=f"{step}min", tz=zone))


def aligned(*sources, **span):
    return read_profiles(list(sources), folder=".", **span)


@pytest.mark.parametrize(
    ("header", "measure", "expected"),
    [
        ("v [EUR/MWh]", "price", 0.002),
        ("v ($/kWh)", "price", 2),
        ("v in ct/kWh", "price", 0.02),
        ("v (p/kWh)", "price", 0.02),
        ("v_eur_per_mwh", "price", 0.002),
        ("v_usd_mwh", "price", 0.002),
        ("v (EUR/MWhe)", "price", 0.002),
        ("v (EUR/MWh, net)", "price", 0.002),
        ("v_mw_mean", "power", 2000),
        ("v", "price", 2),
        ("v [MW]", "power", 2000),
        ("v (W)", "power", 0.002),
        ("v_kWh", "power", 8),
        ("v [MWh] raw", "power", 8000),
        ("v (gCO₂eq/kWh)", "emissions", 0.002),
        ("v [t/MWh]", "emissions", 2),
        ("v_kg_per_kwh", "emissions", 2),
        ("v K Wh", "power", 8),
        ("v [%]", "share", 0.02),
        ("v (W/m²)", "share", 0.002),
        ("v [MW]", "plain", 2),
    ],
)
def test_the_header_s_unit_is_converted(read, header, measure, expected):
    profiles = read(f"{header}\n2\n", step_minutes=15)
    for name in ("V", header, header.upper()):
        assert profiles.series(name, "x", measure) == pytest.approx([expected])


@pytest.mark.parametrize(
    ("unit", "measure"), [("MW", "price"), ("EUR", "price"), ("g/kWh", "price"), ("€/MWh", "power"), ("W", "share")]
)
def test_a_unit_that_does_not_fit_is_refused(read, unit, measure):
    with pytest.raises(InputError, match=f"grid: column .* of data.csv is in {unit}, but must be"):
        read(f"v [{unit}]\n2\n").series("v", "grid", measure)


def test_a_short_name_that_fits_two_columns_is_refused(read):
    with pytest.raises(InputError, match="fits several"):
        read("v [kW],v [kvar]\n1,2\n").series("v", "x")


def test_the_study_may_rename_scale_and_give_units_and_bases(read):
    profiles = read(
        "Preis,Last [MWh],PV (W)\n50,1,500\n80,4,2000\n",
        step_minutes=30,
        rename={"preis": "price", "Last": "load"},
        units={"price": "EUR/MWh"},
        scale={"price": 1.2},
        base={"load": "peak", "pv": 4},
    )
    assert profiles.series("price", "x", "price") == pytest.approx([0.06, 0.096])
    assert profiles.series("load", "x", "share") == pytest.approx([0.25, 1])
    assert profiles.series("pv", "x", "share") == pytest.approx([0.125, 0.5])
    with pytest.raises(InputError, match=r'data.csv, units: there is no profile column "prize"'):
        read("price\n1\n", units={"prize": "EUR/MWh"})


def test_meter_readings_are_told_from_energies_only_by_the_study(read):
    text = "meter [kWh]\n" + "\n".join(str(n * n) for n in range(20))
    with pytest.raises(InputError, match="never fall"):
        read(text).series("meter", "x")
    assert read(text, cumulative="meter").series("meter", "x", "power").tolist() == list(range(1, 39, 2))
    assert read(text, cumulative=[]).series("meter", "x", "power")[3] == 9
    with pytest.raises(InputError, match=r"row 4.*meter reading falls"):
        read("meter [kWh]\n5\n6\n0\n1\n", cumulative="meter").series("meter", "x")


@given(
    row_minutes=st.sampled_from([1, 5, 10, 15, 30, 60, 120]),
    step=st.sampled_from([1, 4, 15, 20, 45, 60, 180]),
    late=st.integers(0, 59),
    seed=st.integers(0, 1000),
)
def test_resampling_matches_a_sum_over_minutes(row_minutes, step, late, seed):
    values = np.random.default_rng(seed).uniform(-5, 5, 480 // row_minutes)
    source = frame("2024-03-31", row_minutes, "Europe/Berlin", p_kw=values, e_kwh=values)
    start = source.index[0] + pd.Timedelta(minutes=late)
    profiles = aligned(source, step_minutes=step, start=start, end=start + pd.Timedelta(hours=6))
    by_minute = np.repeat(values, row_minutes)[late : late + 360].reshape(-1, step)
    assert profiles.series("p", "x", "power") == pytest.approx(by_minute.mean(axis=1))
    assert profiles.series("e", "x") == pytest.approx(by_minute.sum(axis=1) / row_minutes)
    assert profiles.series("e", "x", "power") == pytest.approx(by_minute.mean(axis=1) * 60 / row_minutes)


def test_files_in_different_zones_and_steps_meet_on_the_local_clock():
    sun = frame("2024-05-31 22:00", 60, "UTC", sun=[1, 2])
    load = frame("2024-06-01 00:00", 30, "Europe/Berlin", load=[5, 6, 7, 8])
    profiles = pickle.loads(pickle.dumps(aligned(sun, load, {"plan": [9, 9]})))
    assert profiles.clock_hours.tolist() == [0, 0.5, 1, 1.5]
    assert profiles.series("sun", "x").tolist() == [1, 1, 2, 2]


def test_a_file_without_a_zone_is_not_matched_to_one_with():
    with pytest.raises(InputError, match="profiles 2 does not say its time zone"):
        aligned(frame("2024-06-01", 60, "UTC", a=[1, 2]), frame("2024-06-01", 60, b=[1, 2]))


def test_the_common_time_is_taken_with_a_warning():
    a, b = frame("2024-06-01", 60, a=[1, 2, 3]), frame("2024-06-01 01:00", 60, b=[4, 5])
    with pytest.warns(EmsWarning, match="begins at 2024-06-01 01:00"):
        assert aligned(a, b).series("a", "x").tolist() == [2, 3]
    with pytest.raises(InputError, match=r"no time in common.*typical_year"):
        aligned(a, frame("2015-06-01", 60, b=[4, 5]))
    with pytest.raises(InputError, match="24 rows of 60 minutes last 24 hours, but the study lasts 3"):
        aligned(a, {"b": range(24)})


def test_files_with_the_same_columns_are_joined_in_time():
    old, new = frame("2023-12-31 22:00", 60, a=[1, 2]), frame("2024-01-01", 30, a=[3, 5])
    assert aligned(new, old, step_minutes=60).series("a", "x").tolist() == [1, 2, 4]
    with pytest.raises(InputError, match="gap from 2024-01-01 00:00, where profiles 1 ends"):
        aligned(old, new.shift(freq="h"))
    with pytest.raises(InputError, match='both profiles 1 and profiles 2 have a column "a"'):
        aligned(old, old).series("a", "x")


def test_a_typical_year_wraps_and_repeats_28_february_in_a_leap_year(read):
    days = pd.date_range("2015-01-01", "2015-12-31")
    text = "date,v\n" + "\n".join(f"{day:%F},{day:%m%d}" for day in days)
    leap = read(text, typical_year=True, start="2024-02-28", end="2024-03-02")
    assert leap.series("v", "x").tolist() == [228, 228, 301]
    new_year = read(text, typical_year=True, start="2030-12-31", end="2031-01-02")
    assert new_year.series("v", "x").tolist() == [1231, 101]
    assert read(text, typical_year=True).periods == 365
