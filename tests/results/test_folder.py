import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.results.folder import write_files, write_run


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


@pytest.mark.parametrize("name", ["network.dss", "voltages.csv", "scenario-cold/a.csv"])
def test_an_edited_file_is_neither_replaced_nor_removed(tmp_path, name):
    write_run(tmp_path, {}, {name: "old", "b.csv": "old"})
    (tmp_path / name).write_text("odd")
    with pytest.raises(ems.InputError, match=f"{name}, which has been changed"):
        write_run(tmp_path, {}, {name: "new", "b.csv": "new"})
    assert (tmp_path / "b.csv").read_text() == "old"
    for _ in range(2):
        write_run(tmp_path, {}, {"b.csv": "new"})
        assert (tmp_path / name).read_text() == "odd"


def test_an_edited_summary_is_not_replaced(tmp_path):
    write_run(tmp_path, {"cost": 0.1}, {})
    path = tmp_path / "summary.json"
    path.write_text(json.dumps({**json.loads(path.read_text()), "note": "sent to the board"}))
    with pytest.raises(ems.InputError, match=r"summary\.json, which has been changed"):
        write_run(tmp_path, {"cost": 2}, {})


@pytest.mark.parametrize("edit", ["", "edit load.671 kw=1\n"])
def test_a_run_of_the_folders_own_network_leaves_it_there(tmp_path, edit):
    ems.Study("ieee13").solve().save(tmp_path)
    network = tmp_path / "network.dss"
    text = network.read_text() + edit
    network.write_text(text)
    result = ems.Study(network).solve()
    for _ in range(2):
        result.save(tmp_path)
        assert network.read_text() == text


def test_the_folders_network_stays_if_the_users_own_master_file_includes_it(tmp_path):
    ems.Study("ieee13").solve().save(tmp_path / "run")
    text = (tmp_path / "run" / "network.dss").read_text()
    master = tmp_path / "master.dss"
    master.write_text("redirect run/network.dss\nedit load.671 kw=1\n")
    ems.Study(master).solve().save(tmp_path / "run")
    master.write_text(master.read_text() + "show voltages")  # so the run needs a network.dss of its own
    with pytest.raises(ems.InputError, match="which this run has read"):
        ems.Study(master).solve().save(tmp_path / "run")
    assert (tmp_path / "run" / "network.dss").read_text() == text


def run_without_digests(folder, later_seconds):
    """As the first release wrote it. Each file is dated so much after the summary."""
    (folder / "summary.json").write_text(json.dumps({"format_version": 1, "files": list(later_seconds)}))
    os.utime(folder / "summary.json", (1e9, 1e9))
    for name, seconds in later_seconds.items():
        (folder / name).write_text("old")
        os.utime(folder / name, (1e9 + seconds,) * 2)


@pytest.mark.filterwarnings("error")
def test_an_untouched_run_without_digests_is_replaced(tmp_path):
    run_without_digests(tmp_path, {"a.csv": -1, "b.csv": 0, "network.dss": -1})
    write_run(tmp_path, {}, {"a.csv": "new", "network.dss": "old"})
    assert contents(tmp_path).keys() == {"a.csv", "network.dss", "summary.json"}


@pytest.mark.parametrize("later_seconds", [{"a.csv": 60}, {"network.dss": 0.5}])
def test_a_file_that_is_newer_than_a_summary_without_digests_counts_as_edited(tmp_path, later_seconds):
    run_without_digests(tmp_path, later_seconds)
    with pytest.raises(ems.InputError, match="has been changed"):
        write_run(tmp_path, {}, dict.fromkeys(later_seconds, "new"))
    write_run(tmp_path, {}, {})
    assert [(tmp_path / name).read_text() for name in later_seconds] == ["old"]


def test_a_file_whose_date_proves_nothing_is_kept_beside_the_new_run(tmp_path):
    run_without_digests(tmp_path, {"a.csv": 0.01, "network.dss": -1})
    with pytest.warns(ems.EmsWarning, match="is kept in"):
        write_run(tmp_path, {}, {"a.csv": "new", "network.dss": "new"})
    write_run(tmp_path, {}, {"a.csv": "newer"})
    assert contents(tmp_path / "kept") == {"a.csv": "old", "network.dss": "old"}


def test_earlier_files_that_cannot_be_moved_back_are_not_thrown_away(tmp_path, monkeypatch):
    write_run(tmp_path, {}, {"a.csv": "old"})
    move = Path.replace

    def replace(source, target):
        if target.parent == tmp_path:
            raise OSError(5, "Input/output error")
        return move(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(ems.InputError, match="earlier files are in"):
        write_run(tmp_path, {}, {"a.csv": "new"})
    assert [path.read_text() for path in tmp_path.glob("*/old/a.csv")] == ["old"]


@pytest.mark.skipif(os.name != "posix", reason="signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_process_that_is_ended_while_it_writes_leaves_nothing_past_the_next_run(tmp_path, name):
    write_run(tmp_path, {}, {"a.csv": "old"})
    before = contents(tmp_path)
    program = f"""
import pathlib, signal
from pp_unbalanced_ems.results.folder import write_files, write_run
write_run(pathlib.Path("."), {{}}, {{"a.csv": "new", "b.csv": lambda: signal.raise_signal(signal.{name})}})
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == -getattr(signal, name)
    if name == "SIGKILL":
        write_run(tmp_path, {}, {"a.csv": "old"})
    assert contents(tmp_path) == before


def test_a_write_that_is_under_way_is_not_swept_away_by_another(tmp_path):
    def meanwhile():
        write_files(tmp_path, {"state.json": "{}"})
        return "late"

    write_run(tmp_path, {}, {"a.csv": "early", "b.csv": meanwhile})
    assert contents(tmp_path)["a.csv"] == "early"
