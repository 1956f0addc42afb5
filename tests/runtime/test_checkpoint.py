import json

import numpy as np
import pandas as pd
import pytest
from small_studies import case_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.model.window_model import WindowModel
from pp_unbalanced_ems.runtime.fingerprint import fingerprint

PRICES = [0.1, 0.3, 0.05, 0.4, 0.2]
ROLLING = ems.Horizon(window_hours=2, control_hours=1)


@pytest.fixture
def solved(monkeypatch):
    """The first period of each window that is solved."""
    starts, solve = [], WindowModel.solve
    monkeypatch.setattr(WindowModel, "solve", lambda self, *a: starts.append(self.window.start) or solve(self, *a))
    return starts


def study(tmp_path, prices=PRICES, ohms=1.0, **keys):
    keys = {
        "storage": [ems.Storage(name="ess", bus="b", kva=50, kwh=80, charge_efficiency=0.9)],
        "generator": [ems.Generator(name="dg", bus="b", kva=90, kw_min=30, min_up_hours=2, cost_per_kwh=0.25)],
        "grid": ems.Grid(price="price", co2_kg_per_kwh=0.4),
        "horizon": ROLLING,
        **keys,
    }
    return study_of(tmp_path, two_bus_circuit(ohms), {"price": prices}, **keys)


def interrupt(run, after, **keys):
    calls = []

    def progress(done, total):
        calls.append(done)
        if len(calls) == after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(progress=progress, **keys)


def test_an_interrupted_rolling_run_goes_on_from_its_last_window(tmp_path, solved):
    whole = study(tmp_path).solve()
    interrupt(study(tmp_path).solve, 2, checkpoint=tmp_path / "kept")
    solved.clear()
    resumed = study(tmp_path).solve(checkpoint=tmp_path / "kept")
    assert solved == [2, 3] and resumed.status == "optimal"
    pd.testing.assert_frame_equal(resumed.devices, whole.devices, atol=0.02)
    pd.testing.assert_frame_equal(resumed.prices, whole.prices, atol=1e-5)


def test_an_interrupted_front_solves_only_the_missing_points(tmp_path, solved):
    keys = {"points": 4, "checkpoint": tmp_path / "kept", "workers": 1}
    interrupt(study(tmp_path, PRICES[:2], horizon=None).pareto, 5, **keys)
    solved.clear()
    resumed = study(tmp_path, PRICES[:2], horizon=None).pareto(**keys)
    assert len(solved) == 1
    pd.testing.assert_frame_equal(resumed.table, study(tmp_path, PRICES[:2], horizon=None).pareto(points=4).table)


def test_interrupted_scenarios_go_on_within_a_window(tmp_path, solved):
    keys = {"prices": PRICES[:3], "scenario": {"name": "s", "scale": {"price": [0.5, 1.5]}, "draws": 2}}
    interrupt(study(tmp_path, **keys).solve, 3, checkpoint=tmp_path / "kept")
    solved.clear()
    resumed = study(tmp_path, **keys).solve(checkpoint=tmp_path / "kept")
    assert solved == [1] and resumed.cost == study(tmp_path, **keys).solve().cost


def capped(own, most_kw):
    own.extend(lambda model: model.device["ess"].p_kw.setub(most_kw))
    return own


@pytest.mark.parametrize(
    "change",
    [{"prices": [*PRICES[:4], 0.21]}, {"ohms": 1.1}, {"limits": {"v_min_pu": 0.9}}, {"most_kw": 21}],
    ids=lambda change: next(iter(change)),
)
def test_a_changed_study_starts_afresh_and_says_so(tmp_path, solved, change):
    interrupt(capped(study(tmp_path), 20).solve, 1, checkpoint=tmp_path / "kept")
    changed = capped(study(tmp_path, **{k: v for k, v in change.items() if k != "most_kw"}), change.get("most_kw", 20))
    with pytest.warns(ems.EmsWarning, match="before a change"):
        interrupt(changed.solve, 1, checkpoint=tmp_path / "kept")
    interrupt(capped(study(tmp_path), 20).solve, 1, checkpoint=tmp_path / "kept")
    assert solved == [0, 0]


def test_solving_a_study_does_not_change_its_fingerprint():
    own = ems.Study("ieee13", storage=[ems.Storage(name="ess", bus="675", kva=50, kwh=80)])
    before = fingerprint(case_of(own))
    assert own.solve().prices is not None
    assert fingerprint(case_of(own)) == before


def test_a_users_class_counts_by_its_code():
    def heater(text):
        scope = {"ems": ems, "__name__": "notebook"}
        exec(f"class Heater(ems.Device):\n    def build(self, block, window, state):\n        {text}", scope)
        return scope["Heater"](name="h")

    assert fingerprint(heater("block.p_kw.fix(1)")) == fingerprint(heater("block.p_kw.fix(1)"))
    assert fingerprint(heater("block.p_kw.fix(1)")) != fingerprint(heater("block.p_kw.fix(2)"))


def rewritten(path, **changes):
    with np.load(path, allow_pickle=False) as stored:
        arrays = dict(stored)
    head = json.loads(arrays["head"].tobytes())
    assert head["format_version"] == 2
    np.savez(path, **{**arrays, "head": np.frombuffer(json.dumps({**head, **changes}).encode(), np.uint8)})


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:300]), "Cannot read"),
        (lambda path: rewritten(path, format_version=3), "format_version 3"),
        (lambda path: rewritten(path, value={"record": ["pathlib", "Path", {}]}), "no record of this package"),
    ],
    ids=["cut short", "newer", "foreign class"],
)
def test_a_damaged_piece_is_solved_again(tmp_path, solved, damage, reason):
    interrupt(study(tmp_path).solve, 1, checkpoint=tmp_path / "kept")
    damage(next(tmp_path.glob("kept/*/window-0.npz")))
    with pytest.warns(ems.EmsWarning, match=reason):
        interrupt(study(tmp_path).solve, 1, checkpoint=tmp_path / "kept")
    assert solved == [0, 0]
