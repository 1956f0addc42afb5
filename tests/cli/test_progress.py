import sys

import pytest

from pp_unbalanced_ems.cli.app import progress_bar
from pp_unbalanced_ems.solvers.progress import report_round


@pytest.mark.parametrize("terminal", [True, False])
def test_a_command_shows_the_round_its_cost_and_its_violation(monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.modules[progress_bar.__module__], "_LOG_EVERY_S", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr("os.environ", {"TERM": "xterm", "COLUMNS": "120"})
    with progress_bar("Solving") as progress:
        progress(1, 2)
        report_round(7, 1234.5, 0.02)
    shown = capsys.readouterr().err
    assert "round 7, cost 1234.5, worst violation 2.0e-02 pu" in shown
    assert ("50%" in shown) == terminal
