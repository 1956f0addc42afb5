import sys
from pathlib import Path

import pytest

from pp_unbalanced_ems.cli import main


@pytest.fixture
def pp_ems(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["pp-ems", *arguments])
        with pytest.raises(SystemExit) as stopped:
            main()
        assert Path.cwd() == tmp_path
        return stopped.value.code, *capsys.readouterr()

    return run
