import pytest

from pp_unbalanced_ems.profiles.sources import read_profiles


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as data.csv, and read it as a study would. Other keywords are options of the file."""

    def read(content, *, step_minutes=None, start=None, end=None, **options):
        (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        source = {"path": "data.csv", **options}
        return read_profiles(source, folder=tmp_path, step_minutes=step_minutes, start=start, end=end)

    return read
