import json
import sys

import pandas as pd
import pytest
from scipy.optimize import brentq
from small_microgrid import SCRIPT, PlainOpenDSS, series, small_study

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.cli import main

LOAD = [0.5, 0.6, 1.0, 0.5]


def capped(tmp_path, horizon, most_kw=700, **scheme):
    scheme = ems.Shedding(loads=["mill"], price=0.01, **scheme)
    return small_study(tmp_path, [0.1] * 4, LOAD, grid={"max_import_kw": most_kw}, shedding=scheme, horizon=horizon)


def needed_kw(most_kw):
    plain = PlainOpenDSS()
    return brentq(lambda kw: plain.solve(served={"load.mill": 1 - kw / 450}).grid_kva.real - most_kw, 0, 450)


def test_cap_gives_way_by_the_first_step_that_is_enough_and_only_where_needed(tmp_path):
    with pytest.warns(ems.EmsWarning, match='From 02:00 on, the schedule exceeds max_share of "shedding"'):
        result = capped(tmp_path, {"window_hours": 2}, max_share=0.1).solve()
    needed = needed_kw(700)
    assert series(result, "shedding") == pytest.approx([22.5, 27, needed, 22.5], abs=0.02)
    first_step = next(step / 10 for step in range(11) if 450 * (0.1 + 0.9 * step / 10) >= needed)
    row = (2, "shedding", "max_share", "load.mill", first_step, pytest.approx(needed - 45, abs=0.02))
    assert list(result.relaxed.itertuples(index=False, name=None)) == [row]
    assert result.summary()["relaxed"] == [{"device": "shedding", "cap": "max_share", "excess_kwh": row[-1]}]
    assert result.status == "optimal"


def test_daily_cap_that_earlier_windows_used_up_gives_way(tmp_path):
    with pytest.warns(ems.EmsWarning, match="max_daily_kwh"):
        result = capped(tmp_path, {"window_hours": 1}, max_daily_kwh=150).solve()
    assert series(result, "shedding") == pytest.approx([150, 0, needed_kw(700), 0], abs=0.02)
    assert result.relaxed.excess_kwh.tolist() == pytest.approx([needed_kw(700)], abs=0.02)


def test_interruptions_of_an_appliance_give_way(tmp_path):
    heater = {"name": "heater", "bus": "end", "kw": 100, "price": 1.0, "max_off_hours": 1}
    keys = {"grid": {"max_import_kw": 850}, "appliance": [heater], "horizon": {"window_hours": 1}}
    with pytest.warns(ems.EmsWarning, match='max_off_hours of "heater" by 100 kWh'):
        result = small_study(tmp_path, [0.1] * 4, [1, 0.5, 1, 0.5], **keys).solve()
    assert series(result, "heater", "on").tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("horizon", "firm", "kept"),
    [(None, False, None), ({"window_hours": 1}, True, 2), ({"window_hours": 1, "relax_steps": 0}, False, 2)],
)
def test_caps_hold_without_a_horizon_or_when_told_to(tmp_path, horizon, firm, kept):
    with pytest.raises(ems.InfeasibleError, match="max_import_kw") as raised:
        capped(tmp_path, horizon, max_share=0.1, firm=firm).solve(workers=1)
    assert (raised.value.partial and len(raised.value.partial.periods)) == kept


def test_run_that_must_stop_keeps_its_validated_windows(tmp_path):
    with pytest.raises(ems.InfeasibleError, match=r"stopped at 02:00, after 2 of 4 periods.*caps.*lifted") as raised:
        capped(tmp_path, {"window_hours": 1}, 300, max_share=0.9).solve(workers=1)
    partial = raised.value.partial
    assert (partial.status, partial.validation.ok, partial.faults) == ("partial", True, [str(raised.value)])
    plain = PlainOpenDSS()
    grid_kw = [plain.replay(partial, t, LOAD[t]).grid_kva.real for t in range(2)]
    assert partial.periods.grid_p_kw.tolist() == pytest.approx(grid_kw, abs=1e-3)


def test_least_violating_schedule_lifts_the_caps_too(tmp_path):
    with pytest.warns(ems.EmsWarning, match="max_share"):
        result = capped(tmp_path, {"window_hours": 1}, 300, max_share=0.9).solve(allow_violations=True, workers=1)
    assert (result.status, series(result, "shedding")[2]) == ("infeasible", pytest.approx(450, abs=0.01))


def test_command_saves_a_partial_run_and_spares_a_complete_one(tmp_path, monkeypatch, capsys):
    (tmp_path / "small.dss").write_text(SCRIPT)
    pd.DataFrame({"load": LOAD}).to_csv(tmp_path / "day.csv", index=False)

    def run(most_kw):
        (tmp_path / "study.toml").write_text(
            'network = "small.dss"\nprofiles = "day.csv"\nstep_minutes = 60\nloads.scale = "load"\n'
            f"grid.max_import_kw = {most_kw}\nhorizon.window_hours = 1\n"
        )
        monkeypatch.setattr(sys, "argv", ["pp-ems", "run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "o")])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code

    def summary(folder):
        figures = json.loads((tmp_path / folder / "summary.json").read_text())
        return figures["status"], figures["periods"], len(pd.read_csv(tmp_path / folder / "periods.csv"))

    assert (run(700), summary("o")) == (1, ("partial", 2, 2))
    assert "stopped at 02:00" in capsys.readouterr().err
    assert (run(900), summary("o")) == (0, ("optimal", 4, 4))
    assert (run(700), summary("o"), summary("o/partial")) == (1, ("optimal", 4, 4), ("partial", 2, 2))
