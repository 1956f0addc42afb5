"""What was written against the first release, or by it, keeps working. The expected values are that release's."""

import json
import pickle
import shutil
import subprocess
import sys

import opendssdirect
import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import OutputWriter, run_timeseries
from released import program

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.model.window_model import WindowModel

FIGURES = json.loads((program.SAMPLES / "figures.json").read_text())


def about(figures, rel=1e-4):
    return [pytest.approx(figure, rel=rel, abs=1e-3) if isinstance(figure, float) else figure for figure in figures]


@pytest.fixture
def samples(tmp_path):
    # Without the dates of the checkout, by which a file would seem to have been edited after its run.
    return shutil.copytree(program.SAMPLES, tmp_path / "samples", copy_function=shutil.copy)


def test_program_prints_what_it_printed():
    found = program.figures()
    assert set(found.pop("summary")) >= set(FIGURES["summary"])
    assert found.pop("admm") == about(FIGURES["admm"], rel=5e-3)  # ADMM's own tolerance
    for name, figures in found.items():
        assert figures == about(FIGURES[name], rel=1e-4), name


@pytest.mark.filterwarnings("ignore:The earlier run does not tell")  # a copy has its files in any order
def test_study_file_gives_its_run_folder_again_and_replaces_it(samples):
    before = json.loads((samples / "run" / "summary.json").read_text())
    ems.Study.from_file(samples / "study.toml").solve().save(samples / "run")
    after = json.loads((samples / "run" / "summary.json").read_text())
    assert set(after["files"]) == set(before["files"])
    assert after["cost"] == pytest.approx(before["cost"], rel=1e-4)
    for name in (name for name in before["files"] if name.endswith(".csv")):
        old = pd.read_csv(program.SAMPLES / "run" / name)
        new = pd.read_csv(samples / "run" / name)
        assert list(new)[: len(list(old))] == list(old), name
        pd.testing.assert_frame_equal(new.select_dtypes(exclude="number"), old.select_dtypes(exclude="number"))
    old = pd.read_csv(program.SAMPLES / "run" / "devices.csv")
    assert pd.read_csv(samples / "run" / "devices.csv").p_kw.tolist() == pytest.approx(old.p_kw.tolist(), abs=0.1)


@pytest.mark.filterwarnings("error:.*checkpoint", "error:Cannot read")
@pytest.mark.parametrize(
    ("name", "first_solved"), [("rolling", 2), ("closed_loop", 2), ("scenarios", 1), ("knee", 2), ("admm", 1)]
)
def test_checkpoint_is_taken_up_where_it_ended(samples, monkeypatch, name, first_solved):
    starts = []
    solve = WindowModel.solve
    monkeypatch.setattr(WindowModel, "solve", lambda model: starts.append(model.window.start) or solve(model))
    run, _ = program.runs()[name]
    result = run(checkpoint=samples / "checkpoints" / name)
    assert min(starts) == first_solved
    assert [result.status, result.cost] == about(FIGURES[name], rel=5e-3 if name == "admm" else 1e-4)


def test_pickled_study_solves_here_and_in_a_new_process(samples):
    pickled = pickle.dumps(ems.Study.from_file(samples / "study.toml"))
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).solve(workers=1).cost)"
    printed = subprocess.run([sys.executable, "-c", script], input=pickled, stdout=subprocess.PIPE, check=True).stdout
    costs = [pickle.loads(pickled).solve(workers=1).cost, float(printed)]
    assert costs == about([FIGURES["rolling"][1]] * 2)


@pytest.mark.filterwarnings("error:.*checkpoint", "error:Cannot read")
def test_checkpoint_outlasts_a_change_of_default_but_no_later_one_is_taken_for_it(samples, monkeypatch):
    starts = []
    solve = WindowModel.solve
    monkeypatch.setattr(WindowModel, "solve", lambda model: starts.append(model.window.start) or solve(model))
    for formulation in ({"name": "linear_iv", "passes": 1}, "linear_iv"):
        starts.clear()
        program.study(formulation=formulation).solve(checkpoint=samples / "checkpoints" / "linear_iv")
        assert min(starts) == 2


def test_saved_closed_loop_goes_on(samples):
    loop = program.study().closed_loop(samples / "loop.json")
    assert [loop.period, loop.state["battery"]["energy_kwh"], loop.run().cost] == about(FIGURES["step"][2:], 1e-4)


def test_net_keeps_its_tables_and_its_controller_goes_on(samples):
    net = pp.from_json(samples / "net.json")
    assert net.res_ems_period.cost.sum() == pytest.approx(FIGURES["runems"][0])
    assert net.storage.soc_percent[0] == pytest.approx(100, abs=0.01)
    OutputWriter(net, output_path=None)
    run_timeseries(net, [1, 2], verbose=False, numba=False)
    assert net.storage.p_mw[0] == pytest.approx(-0.008, abs=1e-6)
    assert net.storage.soc_percent[0] == pytest.approx(20, abs=0.01)


def test_record_in_a_circuit_lets_apply_take_back_an_island(samples):
    engine = opendssdirect.NewContext()
    opendssdirect.Basic.AllowChangeDir(False)
    engine.Text.Command(f'redirect "{samples / "applied" / "Master.dss"}"')
    assert engine.Vsources.AllNames() == ["source", "battery"]  # the island's
    result = ems.Study.from_file(samples / "study.toml").solve()
    result.apply(engine, period=0)
    engine.Solution.Solve()
    assert -engine.Circuit.TotalPower()[0] == pytest.approx(result.periods.grid_p_kw[0], rel=1e-3)
