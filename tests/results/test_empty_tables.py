"""A table without rows has the columns and dtypes that it has with rows."""

import pytest
from three_microgrids import three_microgrids

import pp_unbalanced_ems as ems

INTEGERS = {"period", "window", "iteration"}
NAMES = {"device", "load", "bus", "branch", "microgrid", "phase", "stage", "cap", "subject", "kind", "unit"}


@pytest.fixture(scope="module")
def central(tmp_path_factory):
    folder = tmp_path_factory.mktemp("central")
    return folder, three_microgrids(folder).solve(formulation="lindist3flow")


@pytest.fixture(scope="module")
def bare(central):
    folder, _ = central
    return ems.Study(folder / "three.dss", step_minutes=60, actual={"load_p": 0.9}).solve()


def assert_empty_with_dtypes(table):
    expected = {name: "i" if name in INTEGERS else "O" if name in NAMES else "f" for name in table}
    assert table.empty
    assert {name: dtype.kind for name, dtype in table.dtypes.items()} == expected


@pytest.mark.parametrize(
    "name", ["shedding", "frequency", "reserve", "power_factors", "microgrids", "residuals", "relaxed", "violations"]
)
def test_empty_table_counts_in_integers_and_names_in_text(bare, name):
    assert_empty_with_dtypes(getattr(bare, name))


def test_so_do_the_residuals_of_microgrids_that_did_not_negotiate(central):
    assert_empty_with_dtypes(central[1].residuals)


def test_empty_table_has_the_dtypes_of_the_filled_one(bare, central):
    assert list(bare.microgrids.dtypes.items()) == list(central[1].microgrids.dtypes.items())
