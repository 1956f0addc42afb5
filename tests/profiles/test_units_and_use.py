"""Units wherever a file gives them, and series that cannot be what they are used as."""

import pandas as pd
import pytest

from pp_unbalanced_ems.errors import EmsWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::pp_unbalanced_ems.errors.EmsWarning")


def table(header, rows, minutes=60, above=""):
    times = pd.date_range("2025-06-02", periods=len(rows), freq=f"{minutes}min")
    return above + "\n".join([f"time,{header}", *(f"{time},{row}" for time, row in zip(times, rows, strict=True))])


@pytest.mark.parametrize(
    "header",
    [
        "LBMP ($/MWHr)",
        "lmp ($/mwhr)",
        "Price $/MW-hr",
        "Price (US$ per megawatt-hour)",
        "Preis [€/MW·h]",
        "price_usd_per_mwhr",
        "SpotPriceEURMWh",
        "Energy $MWh",
        "PricePerMWh",
    ],
)
@pytest.mark.parametrize("above", ["", "Details,Values\n"])
def test_spellings_of_a_price_per_mwh(read, header, above):
    assert read(table(header, [30, 40], above=above)).series(header, "x", "price") == pytest.approx([0.03, 0.04])


@pytest.mark.parametrize(
    ("header", "rows", "above"),
    [
        ("use,Unit", ["1,kWh", "3,kWh"], ""),
        ("UOM,use", ["KWH,1", "KWH,3"], ""),
        ("Channel,Einheit,use", ["1,MW,0.004", "1,MW,0.012"], ""),
        ("use,", ["1,kWh", "3,kWh"], ""),
        ("use,Unit", ["1000,Wh", "3,kWh"], ""),
        ("other,Unit,use,Unit", ["5,W,1,kWh", "6,W,3,kWh"], ""),
        ("use,other,use unit", ["1,5,kWh", "3,6,kWh"], ""),
        ("Meter Number,use", ["7,1", "7,3"], "Interval UOM,Minute(s)\nUOM,kWh\n"),
        ("other,use", ["7,1", "8,3"], "Unit: kWh\n"),
        ("other,use", ["7,1", "8,3"], ",MW,kWh\n"),
        ("other,use", ["7,1", "8,3"], "Site,other Units,use Units\nNorth,MW,kWh\n"),
        ("other,use", ["7,1", "8,3"], '"# other in MW, use in kWh"\n'),
        ("use", [4000, 12000], "All values in W\n"),
        ("use", [4, 12], "Roof of 5 MW\nCapacity (MW),5\nRating (MW): 5\n"),
        ("use (Real energy in kilowatt-hours)", [1, 3], ""),
    ],
)
def test_a_unit_is_found_wherever_the_file_gives_it(read, header, rows, above):
    assert read(table(header, rows, 15, above)).series("use", "x", "power") == pytest.approx([4, 12])


def test_a_unit_for_the_table_leaves_other_quantities_alone(read):
    profiles = read(table("load,price,available", ["2,0.1,0.5", "3,0.2,0.6"], above="Unit,MW\n"))
    assert profiles.series("load", "x", "power").tolist() == [2000, 3000]
    assert profiles.series("price", "x", "price").tolist() == [0.1, 0.2]
    assert profiles.series("available", "x", "share").tolist() == [0.5, 0.6]
    profiles = read(table("north,south", ["30,40"], above="Day-ahead auction in EUR/MWh\n"))
    assert profiles.series("south", "x", "price") == pytest.approx([0.04])
    assert read(table("Price,Currency,Unit", ["30,EUR,MWh"])).series("price", "x", "price") == pytest.approx([0.03])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("use,Units", ["1,therms", "2,therms"]), "is in therms, but must be a power"),
        (table("use,Units", ["1,kWh", "2,therms"]), "row 3.*not in kWh"),
        (table("use", [1, 2], above="Unit: kW\nAll values in MW\n"), "both kW and MW.*units"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused_until_the_study_gives_one(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text).series("use", "x", "power")
    assert read(text, units={"use": "kW"}).series("use", "x", "power").tolist() == [1, 2]


def test_irradiation_is_a_share_of_full_sun_on_any_step(read):
    text = table("GHI (Wh/m2)", [100, 400], 30)
    assert read(text).series("ghi", "x", "share") == pytest.approx([0.2, 0.8])
    assert read(text, step_minutes=60).series("ghi", "x", "share") == pytest.approx([0.5])
    assert read(text, step_minutes=15, base={"ghi": 1000}).series("ghi", "x", "share")[0] == pytest.approx(0.2)


def test_a_conversion_by_scale_is_not_made_twice(read):
    profiles = read(table("price,unit", ["30,EUR/MWh"]), scale={"price": 0.00119})
    assert profiles.series("price", "x", "price") == pytest.approx([0.0357])
    profiles = read(table("price,unit", ["30,EUR/MWh"]), scale={"price": 1.19})
    assert profiles.series("price", "x", "price") == pytest.approx([0.0357])
    with pytest.warns(EmsWarning, match="once more"):
        read(table("price ($/MWHr)", [30]), scale={"price": 0.001}).series("price", "x", "price")


@pytest.mark.parametrize(("measure", "unit"), [("price", "yen/kWh"), ("emissions", "kg/kWh")])
def test_a_high_bare_number_is_used_as_written_with_one_warning(read, measure, unit):
    profiles = read(table("v", [30, 25]))
    with pytest.warns(EmsWarning, match='"v" of data.csv has no unit.*units = '):
        assert profiles.series("v", "a", measure).tolist() == [30, 25]
    profiles.part(1, 1).series("v", "b", measure)
    assert read(table("v", [30, 25]), units={"v": unit}).series("v", "a", measure).tolist() == [30, 25]


def test_a_nodal_price_without_a_unit_is_refused_unless_it_is_small(read):
    with pytest.raises(InputError, match=r"grid: .*no unit.*USD/MWh"):
        read(table("LMP", [30, 25])).series("LMP", "grid", "price")
    assert read(table("LMP", [0.03, 9, 0.02, 0.01, 0.02])).series("LMP", "grid", "price")[1] == 9


@pytest.mark.parametrize("values", [[800, 300], [80, 30], [4.2, 0]])
def test_a_share_far_above_one_is_refused(read, values):
    text = table("sun", values)
    with pytest.raises(InputError, match=r'no unit.*units = \{ "sun" = "W/m2" \}.*base'):
        read(text).series("sun", "pv, available", "share")
    with pytest.raises(InputError, match="times its base"):
        read(text, base={"sun": 2}).series("sun", "pv, available", "share")
    assert read(text, base={"sun": "peak"}).series("sun", "pv, available", "share")[0] == 1
    assert read(text, units={"sun": "pu"}).series("sun", "pv, available", "share").tolist() == values


def test_loads_may_be_scaled_well_above_one_but_not_by_percent(read):
    assert read(table("v", [1.5, 3, 12, 0.5])).series("v", "x", "scale").tolist() == [1.5, 3, 12, 0.5]
    with pytest.warns(EmsWarning, match="reaches 25"):
        read(table("v", [1, 25, 1, 2, 1])).series("v", "x", "scale")
    with pytest.raises(InputError, match="reaches 100"):
        read(table("v", [60, 100, 80])).series("v", "x", "scale")


def test_a_running_total_is_not_taken_for_a_power(read):
    readings = [4100, 4140, 4190, 4250, 4300]
    text = table("meter", readings)
    newest_first = "\n".join(["time,meter", *text.split("\n")[:0:-1]])
    for saved in (text, newest_first):
        with pytest.raises(InputError, match=r"never falls.*cumulative.*units"):
            read(saved).series("meter", "x", "power")
        profiles = read(saved, cumulative="meter", units={"meter": "kWh"})
        assert profiles.series("meter", "x", "power").tolist() == [40, 50, 60, 50]
    assert read(text, cumulative=[]).series("meter", "x", "power").tolist() == readings


@pytest.mark.parametrize(
    ("header", "values"),
    [("v", [4100, 4140, 4190]), ("v [kWh]", [4100, 4140, 4190]), ("v", [*range(24), *range(0, 48, 2)])],
)
def test_what_only_looks_like_a_meter_gets_a_warning(read, header, values):
    with pytest.warns(EmsWarning, match="never falls"):
        assert read(table(header, values)).series("v", "x", "power").tolist() == values


def test_a_rising_morning_is_no_meter(read):
    assert read(table("v", [100, 110, 130, 160])).series("v", "x", "power")[-1] == 160
    assert read(table("v", [n / 20 for n in range(20)])).series("v", "x", "share")[-1] == 0.95
