import json
import sys
from pathlib import Path

import pandas as pd
import pytest
from small_studies import two_bus_circuit

from pp_unbalanced_ems.cli import main
from pp_unbalanced_ems.model.window_model import WindowModel

STUDY = """
network = "net.dss"
profiles = "day.csv"
grid = { price = "price", export_price = 0, co2_kg_per_kwh = 1 }
generator = [
  { name = "cheap", bus = "b", kva = 50, cost_per_kwh = 0.12 },
  { name = "dear", bus = "b", kva = 200, cost_per_kwh = 0.5 },
]
"""


@pytest.fixture
def pp_ems(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("study").mkdir()
    Path("study/net.dss").write_text(two_bus_circuit())
    Path("study/day.csv").write_text("price\n0.1\n0.1\n0.1\n")

    def run(command, *arguments, more=""):
        Path("study/s.toml").write_text(STUDY + more)
        monkeypatch.setattr(sys, "argv", ["pp-ems", command, "study/s.toml", "--out", "out", *arguments])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, "".join(capsys.readouterr())

    return run


def summary():
    return json.loads(Path("out/summary.json").read_text())


def test_pareto_writes_the_front_with_the_knee_or_a_chosen_point(pp_ems):
    status, printed = pp_ems("pareto", "--points", "3")
    assert status == 0 and "(+10.0%)" in printed and "(-50.0%)" in printed
    assert pd.read_csv("out/front.csv").knee.tolist() == [False, True, False]
    assert (summary()["cost"], summary()["front"]["point"]) == (pytest.approx(33, rel=1e-3), 1)
    assert pp_ems("pareto", "--points", "2", "--point", "1")[0] == 0
    assert summary()["co2_kg"] == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("arguments", [("--objectives", "cost"), ("--point", "11"), ("--workers", "0")])
def test_bad_options_exit_with_2_and_write_nothing(pp_ems, arguments):
    assert pp_ems("pareto", *arguments)[0] == 2 and not Path("out").exists()


def test_run_takes_scenarios_whose_files_lie_beside_the_study(pp_ems):
    Path("study/dear.csv").write_text("price\n0.2\n0.2\n0.2\n")
    more = 'scenario = [{ name = "usual" }, { name = "dear", probability = 0.25, profiles = "dear.csv" }]'
    status, printed = pp_ems("run", "--no-prices", more=more)
    assert status == 0 and "Expected cost: 34.50" in printed  # 0.75·30 + 0.25·48
    assert Path("out/scenario-dear/setpoints.csv").exists() and not Path("out/scenario-dear/prices.csv").exists()


def test_the_same_command_resumes_an_interrupted_run_and_then_clears_its_checkpoint(pp_ems, monkeypatch):
    starts, solve, rolling = [], WindowModel.solve, "horizon = { window_hours = 1 }"

    def solve_or_stop(self, *arguments):
        starts.append(self.window.start)
        if starts == [0, 1, 2]:
            raise KeyboardInterrupt
        return solve(self, *arguments)

    monkeypatch.setattr(WindowModel, "solve", solve_or_stop)
    status, printed = pp_ems("run", more=rolling)
    assert status == 130 and "the same command goes on" in printed
    assert pp_ems("run", "--workers", "0", more=rolling)[0] == 2  # a typing error loses nothing
    assert pp_ems("run", more=rolling)[0] == 0
    assert starts == [0, 1, 2, 2] and summary()["cost"] == pytest.approx(30, rel=1e-4)
    assert not Path("out/.checkpoint").exists()
