from pathlib import Path

import pandas as pd
import pytest

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.results.folder import write_run


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_new_run_replaces_the_earlier_one_and_keeps_the_users_files(tmp_path):
    write_run(tmp_path, {}, {"taps.csv": "old", "voltages.csv": "old"})
    (tmp_path / "notes.txt").write_text("mine")
    write_run(tmp_path, {}, {"voltages.csv": "new"})
    assert contents(tmp_path).keys() == {"notes.txt", "summary.json", "voltages.csv"}
    assert contents(tmp_path)["voltages.csv"] == "new"


def test_users_file_with_the_name_of_a_table_is_not_overwritten(tmp_path):
    (tmp_path / "voltages.csv").write_text("measured")
    with pytest.raises(ems.InputError, match="which no earlier run wrote"):
        write_run(tmp_path, {}, {"voltages.csv": "new"})
    assert contents(tmp_path) == {"voltages.csv": "measured"}


@pytest.mark.parametrize("failing_move", range(6))
def test_failure_at_any_move_leaves_the_earlier_run_whole(tmp_path, monkeypatch, failing_move):
    write_run(tmp_path, {"cost": 1}, {"a.csv": "old", "b.csv": "old"})
    before, moves, move = contents(tmp_path), iter(range(100)), Path.replace

    def replace(source, target):
        if next(moves) == failing_move:
            raise OSError(28, "No space left on device")
        return move(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(ems.InputError, match="No space left"):
        write_run(tmp_path, {"cost": 2}, {"a.csv": "new", "b.csv": "new"})
    assert contents(tmp_path) == before


def test_interrupted_first_run_leaves_no_folder(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_run(tmp_path / "runs" / "first", {}, {"a.csv": "text", "report.html": interrupt})
    assert not list(tmp_path.iterdir())


def test_names_that_a_spreadsheet_would_run_are_written_as_text(tmp_path):
    write_run(tmp_path, {}, {"table.csv": pd.DataFrame({"device": ["=1+1", "@x", "pv"], "p_kw": [-1.0, 2, 3]})})
    assert contents(tmp_path)["table.csv"] == "device,p_kw\n'=1+1,-1\n'@x,2\npv,3\n"


def test_new_run_takes_away_the_partial_one_beside_the_earlier_but_not_the_users_files_in_it(tmp_path):
    write_run(tmp_path, {"status": "optimal"}, {"a.csv": "old"})
    write_run(tmp_path / "partial", {"status": "partial"}, {"a.csv": "half", "scenario-cold/a.csv": "half"})
    (tmp_path / "partial" / "notes.txt").write_text("mine")
    write_run(tmp_path, {"status": "optimal"}, {"a.csv": "new"})
    assert contents(tmp_path / "partial") == {"notes.txt": "mine"}
