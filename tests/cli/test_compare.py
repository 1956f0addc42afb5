import subprocess

import pandas as pd
import pytest
from pounce._cli import _bundled_binary
from small_studies import plain_engine, two_bus_circuit
from typer.testing import CliRunner

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.cli import app


def study_file(tmp_path, circuit, more=""):
    (tmp_path / "circuit.dss").write_text(circuit)
    (tmp_path / "study.toml").write_text(f'network = "circuit.dss"\n{more}')
    return str(tmp_path / "study.toml")


def imported_kw(circuit):
    engine = plain_engine(circuit)
    engine.Solution.Solve()
    return -engine.Circuit.TotalPower()[0]


def test_compare_has_a_row_for_each_formulation_with_its_true_error(tmp_path):
    circuit = two_bus_circuit(ohms=0.5, load_kw=900)
    run = CliRunner().invoke(app, ["compare", study_file(tmp_path, circuit), "--out", str(tmp_path / "out")])
    table = pd.read_csv(tmp_path / "out" / "comparison.csv", index_col="formulation")
    assert run.exit_code == 0
    assert [line.split()[0] for line in run.output.splitlines()[1:5]] == list(table.index)
    assert table.native_cost.to_numpy() == pytest.approx([imported_kw(circuit)] * 4, rel=1e-6)
    assert table.cost_error_percent.to_numpy() == pytest.approx(
        [0, 0, 0, 100 * (900 / imported_kw(circuit) - 1)], abs=1e-3
    )


def test_compare_says_why_a_formulation_refuses_and_keeps_the_studys_options(tmp_path):
    circuit = two_bus_circuit(ohms=0.5, extra="new line.twin bus1=a bus2=b")
    path = study_file(tmp_path, circuit, 'formulation = { name = "linear_iv", correct = true }')
    table = ems.Study.from_file(path).compare(["linear_iv", "lindist3flow"])
    assert table.status.tolist() == ["optimal", "refused"]
    assert table.max_voltage_error_pu[0] < 1e-7
    assert "line.twin closes a mesh" in table.note[1]


def test_written_nl_file_is_solved_by_the_solver_alone(tmp_path):
    circuit = two_bus_circuit(ohms=0.5, load_kw=900)
    run = CliRunner().invoke(
        app, ["write", study_file(tmp_path, circuit), str(tmp_path / "m.nl"), "--formulation", "ivr"]
    )
    assert run.exit_code == 0
    output = subprocess.run([_bundled_binary(), tmp_path / "m.nl"], capture_output=True, text=True).stdout
    objective = next(line for line in output.splitlines() if line.startswith("Objective"))
    assert float(objective.split()[-1]) == pytest.approx(imported_kw(circuit), rel=1e-6)


@pytest.mark.parametrize("name", ["m.lp", "m.mps", "m.nl"])
def test_write_replaces_its_own_unchanged_file_and_says_so_but_no_edited_one(tmp_path, pp_ems, name):
    command = ("write", study_file(tmp_path, two_bus_circuit(load_kw=900)), name, "--formulation", "linear_iv")
    path = tmp_path / name
    assert pp_ems(*command)[0] == 0
    first = path.read_text()
    study_file(tmp_path, two_bus_circuit(load_kw=500))
    assert "in place of the earlier model" in pp_ems(*command)[1]
    assert path.read_text() != first
    for text, reason in ((first + "\n", "has been changed"), ("my notes", "is no model")):
        path.write_text(text)
        status, _, errors = pp_ems(*command)
        assert (status, path.read_text()) == (2, text)
        assert reason in errors


@pytest.mark.parametrize("name", ["m.lp", "m.mps", "m.nl"])
def test_a_model_without_a_stamp_is_kept_beside_the_new_one(tmp_path, name):
    study = ems.Study.from_file(study_file(tmp_path, two_bus_circuit()))
    model = study.build("linear_iv")
    model.write(str(tmp_path / name))
    earlier = (tmp_path / name).read_text() + "\n"
    (tmp_path / name).write_text(earlier)
    with pytest.warns(ems.EmsWarning, match="is kept as"):
        study.write(tmp_path / name, model)
    assert (tmp_path / name.replace(".", "-kept.")).read_text() == earlier


def test_a_run_that_cannot_be_written_keeps_its_checkpoint_for_the_same_command(tmp_path, pp_ems):
    (tmp_path / "day.csv").write_text("price\n1\n2\n3\n")
    more = 'profiles = "day.csv"\nstep_minutes = 60\ngrid = { price = "price" }\nhorizon = { window_hours = 1 }'
    command = ("run", study_file(tmp_path, two_bus_circuit(), more), "--out", "run")
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "voltages.csv").write_text("measured")
    assert pp_ems(*command)[0] == 2
    assert sorted(path.name for path in (tmp_path / "run").iterdir()) == [".checkpoint", "voltages.csv"]
    (tmp_path / "run" / "voltages.csv").unlink()
    status, _, errors = pp_ems(*command)
    assert status == 0
    assert "Found an interrupted run" in errors
    assert not (tmp_path / "run" / ".checkpoint").exists()
