import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference feeders, studies and profiles, which is not part of the repository."""
    folder = os.environ.get("PP_EMS_SHARED")
    if not folder:
        pytest.skip("PP_EMS_SHARED does not name the reference folder")
    return Path(folder).resolve()


@pytest.fixture
def full_space(monkeypatch):
    """Gives every study the method of large ones, and their way with integers."""
    from pp_unbalanced_ems.formulations.sequential import methods

    monkeypatch.setattr(methods, "_MANY_CONTROLS", -1)
