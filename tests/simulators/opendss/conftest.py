import pytest
from simulators.opendss.plain_opendss import BASES, SMALL

from pp_unbalanced_ems.simulators.opendss import OpenDSS


@pytest.fixture
def small(tmp_path):
    """Reads a three-bus circuit with some more commands."""

    def read(*commands, after=""):
        path = tmp_path / "small.dss"
        path.write_text(SMALL + "\n".join(commands) + BASES + after)
        return OpenDSS(path)

    return read
