import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from small_studies import plain_engine, two_bus_circuit, voltages_pu


def test_demo_prints_its_figures_and_leaves_a_study_that_runs_to_the_same_cost(pp_ems):
    status, printed, _ = pp_ems("demo", "--out", "demo")
    assert status == 0
    assert all(title in printed for title in ("against no control", "Losses", "Worst voltage", "Distance from OpenDSS"))
    assert pp_ems("run", "demo/study.toml", "--out", "again")[0] == 0
    first, second = (json.loads(Path(folder, "summary.json").read_text()) for folder in ("demo", "again"))
    assert second["cost"] == pytest.approx(first["cost"]) == pytest.approx(first["native_cost"])
    assert (first["format_version"], first["status"], first["formulation"]) == (1, "optimal", "sequential")
    assert {name: list(pd.read_csv(f"demo/{name}.csv")) for name in ("setpoints", "voltages", "taps")} == {
        "setpoints": ["period", "device", "bus", "phase", "p_kw", "q_kvar"],
        "voltages": ["period", "bus", "phase", "vm_pu", "va_degree"],
        "taps": ["period", "transformer", "winding", "tap_pu"],
    }


def test_demo_does_not_overwrite_an_edited_study(pp_ems):
    assert pp_ems("demo", "ieee13", "--out", "demo")[0] == 0
    Path("demo/study.toml").write_text("edited")
    assert pp_ems("demo", "ieee13", "--out", "demo")[0] == 2
    assert Path("demo/study.toml").read_text() == "edited"


@pytest.mark.parametrize(
    ("study", "status", "message"),
    [
        (None, 2, "Cannot read the study file"),
        ("network = ", 2, "not valid TOML"),
        ("step_minutes = 60", 2, "names no network"),
        ('network = "ieee13"\nformat_version = 2', 2, "format_version 2"),
        ('network = "missing.dss"', 2, "neither a file nor a bundled network"),
        ('network = "broken.dss"', 2, "nonsense"),
        ('network = "ieee13"\nprofiles = "missing.csv"', 2, "missing.csv"),
        ('network = "ieee13"\n[limits]\nv_min_pu = 1.02', 1, "No dispatch keeps bus"),
    ],
)
def test_failed_run_gives_one_message_and_leaves_the_earlier_run_alone(pp_ems, study, status, message):
    Path("broken.dss").write_text("new circuit.c\nnew nonsense.x")
    Path("good.toml").write_text('network = "ieee13"')
    assert pp_ems("run", "good.toml", "--out", "run")[0] == 0
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    if study is not None:
        Path("study.toml").write_text(study)
    code, printed, error = pp_ems("run", "study.toml", "--out", "run")
    assert (code, printed, error.count("Error:")) == (status, "", 1) and message in error
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before


def test_least_violating_schedule_is_written_with_exit_status_1(pp_ems):
    Path("study.toml").write_text('network = "ieee13"\n[limits]\nv_min_pu = 1.02')
    assert pp_ems("run", "study.toml", "--out", "run", "--allow-violations")[0] == 1
    assert json.loads(Path("run/summary.json").read_text())["status"] == "infeasible"


def test_study_saved_on_windows_finds_its_files(pp_ems):
    Path("data").mkdir()
    Path("data/net.dss").write_text(two_bus_circuit())
    Path("study.toml").write_bytes('# Größe\r\nnetwork = "data\\net.dss"\r\n'.encode("utf-16"))
    assert pp_ems("run", "study.toml")[0] == 0


def test_powerflow_writes_the_voltages_that_opendss_finds(pp_ems):
    Path("circuit.dss").write_text(two_bus_circuit(ohms=2, load_kw=500))
    assert pp_ems("powerflow", "circuit.dss", "--out", "flow")[0] == 0
    engine = plain_engine(two_bus_circuit(ohms=2, load_kw=500))
    engine.Solution.Solve()
    assert pd.read_csv("flow/voltages.csv").vm_pu.to_numpy() == pytest.approx(voltages_pu(engine).to_numpy(), abs=1e-8)


def test_help_imports_no_solver_simulator_or_plotting_library():
    command = [sys.executable, "-X", "importtime", "-m", "pp_unbalanced_ems", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in imported and "demo" in done.stdout
    assert not imported & {"pyomo", "highspy", "clarabel", "dss", "opendssdirect", "pandapower", "plotly", "numpy"}


def rolling_study(max_import_kw):
    Path("net.dss").write_text(two_bus_circuit(load_kw=500))
    Path("day.csv").write_text("\n".join(["cap", *map(str, max_import_kw)]))
    keys = ['network = "net.dss"', 'profiles = "day.csv"', 'grid.max_import_kw = "cap"', "horizon.window_hours = 1"]
    Path("study.toml").write_text("\n".join(keys))
    return "run", "study.toml", "--out", "run"


def tree():
    return {path.as_posix(): path.is_file() and path.read_bytes() for path in Path("run").rglob("*")}


@pytest.mark.parametrize("caps_kw", [(1, 900, 900), (900, 900, 1)])
def test_infeasible_window_spares_a_complete_run_and_the_next_complete_one_clears_up(pp_ems, caps_kw):
    assert pp_ems(*rolling_study((900, 900, 900)))[0] == 0
    before = tree()
    Path("run/.checkpoint").mkdir()
    status, _, error = pp_ems(*rolling_study(caps_kw))
    assert status == 1 and "interrupted" not in error and "is kept" not in error
    assert {name: held for name, held in tree().items() if not name.startswith("run/partial")} == before
    assert Path("run/partial/summary.json").exists() == (caps_kw[0] == 900)
    assert pp_ems(*rolling_study((900, 900, 900)))[0] == 0
    assert tree().keys() == before.keys()


@pytest.mark.parametrize("command", [("powerflow", "net.dss"), ("compare", "study.toml", "--formulation=sequential")])
def test_command_that_writes_one_table_replaces_its_own_but_not_a_run(pp_ems, command):
    run = rolling_study((900, 900))
    assert [pp_ems(*command, "--out", "run")[0] for _ in range(2)] == [0, 0]
    assert pp_ems(*run)[0] == 0
    before = tree()
    status, _, error = pp_ems(*command, "--out", "run")
    assert (status, tree()) == (2, before) and "another folder" in error


def test_study_without_devices_saves_nothing(pp_ems):
    Path("day.csv").write_text("load\n0.5\n0.7\n1\n0.8")
    Path("study.toml").write_text('network = "ieee13"\nprofiles = "day.csv"\nloads.scale = "load"')
    status, printed, _ = pp_ems("run", "study.toml")
    assert status == 0 and " 0.00 (0.0%) against no control" in printed
