from pathlib import Path

import pytest


def test_shows_the_times_units_and_bad_cells_of_a_file(pp_ems):
    rows = [
        "Zeit;Preis [€/MWh];Last [kW]",
        "31.03.2024 00:00;10,5;1",
        "31.03.2024 01:00;20,5;-",
        "31.03.2024 03:00;5;3",
    ]
    Path("day.csv").write_text("\n".join(rows), encoding="cp1252")
    status, printed, _ = pp_ems("profiles", "day.csv")
    assert status == 0
    for fact in ("Europe/Berlin", "60 minutes", "forward to", "5 to 20.5, mean 12", "a price", "No number in 1 of"):
        assert fact in printed


@pytest.mark.parametrize(
    ("text", "options", "shown"),
    [
        ("date,a\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n", ["--date-order", "mdy"], "2024-01-02 00:00"),
        ("date,a\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n", ["--time", ""], "no column"),
        ("a;b\n1.234;1\n2.345;2\n", ["--decimal", ","], "1234 to 2345"),
        ("zone,a\nx,1\ny=1,50\nx,3\ny=1,70\n", ["--where", "zone=y=1"], "50 to 70"),
        ("a\n1\n2\n", ["--step-minutes", "15"], "lasts 15 minutes"),
        (
            "time,a\n2024-06-01 01:00,1\n2024-06-01 02:00,2\n",
            ["--stamps", "end", "--timezone", "Asia/Tokyo"],
            "2024-06-01 00:00",
        ),
    ],
)
def test_options_settle_what_the_file_cannot_say(pp_ems, text, options, shown):
    Path("day.csv").write_text(text)
    assert shown not in pp_ems("profiles", "day.csv")[1]
    assert shown in pp_ems("profiles", "day.csv", *options)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv"),
        (["."], "not a file"),
        (["day.csv", "--timezone", "Mars"], 'no timezone "Mars"'),
        (["day.csv", "--date-order", "dym"], "date_order"),
        (["day.csv", "--where", "zone"], "COLUMN=TEXT"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(pp_ems, arguments, message):
    Path("day.csv").write_text("a\n1\n2\n")
    status, _, error = pp_ems("profiles", *arguments)
    assert status == 2
    assert message in error
