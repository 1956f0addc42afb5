"""The reference folder's studies on files that are easily misread."""

import pytest

import pp_unbalanced_ems as ems

pytestmark = pytest.mark.filterwarnings("error::pp_unbalanced_ems.errors.EmsWarning")


@pytest.mark.parametrize(
    ("case", "cost"),
    [
        ("price_per_mwhr", 20.0),
        ("price_without_unit", 12.0),
        ("unit_in_a_column", 50.0),
        ("irradiance_unit_above", 320.0),
        ("stamps_at_the_end", 35.0),
        ("day_by_time", 3600.0),
    ],
)
def test_a_case_costs_what_its_file_means(shared, case, cost):
    result = ems.Study.from_file(shared / "cases" / case / "study.toml").solve()
    assert result.cost == pytest.approx(cost, rel=1e-4)


def test_a_running_total_is_refused_with_the_way_out(shared):
    with pytest.raises(ems.InputError, match=r"never falls.*meter.*cumulative.*units"):
        ems.Study.from_file(shared / "cases" / "running_total" / "study.toml").solve()
