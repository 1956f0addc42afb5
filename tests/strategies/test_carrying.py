"""Random rolling studies, judged from their run folders alone."""

import json
import math
import os
import warnings

import numpy as np
import pandas as pd
import pytest
from small_microgrid import keeps_timers, small_study

import pp_unbalanced_ems as ems

SEEDS = int(os.environ.get("PP_EMS_SEEDS", "3"))
SLACK = 2e-3  # kW or kWh


def random_keys(rng, step):
    def hours(low, high):
        return float(step * rng.integers(low, high + 1))

    window, opens = hours(1, 5), hours(0, 3)
    units = [
        {"name": f"g{k}", "bus": bus, "kva": 300, "kw_min": rng.uniform(20, 150), "cost_per_kwh": rng.uniform(0.1, 0.2)}
        | {"startup_cost": rng.uniform(0, 5), "ramp_kw_per_hour": rng.uniform(40, 200) / step}
        | {"min_up_hours": rng.uniform(0, 4) * step, "min_down_hours": hours(0, 4)}
        | {"initially_on": bool(rng.integers(2)), "initial_hours": hours(1, 3)}
        for k, bus in enumerate(("middle", "end"))
    ]
    battery = {"name": "battery", "bus": "end", "kva": 100, "kwh": 150 * step, "soc_min": 0.1, "soc_max": 0.9}
    battery |= {"charge_efficiency": rng.uniform(0.85, 1), "discharge_efficiency": rng.uniform(0.85, 1)}
    kiln = {"name": "kiln", "bus": "middle", "kw": 60, "run_hours": hours(2, 3), "min_up_hours": 2.0 * step}
    heater = {"name": "heater", "bus": "end.2", "kw": 20, "price": 0.15, "max_off_hours": hours(1, 3)}
    return {
        "generator": units,
        "storage": [battery],
        "appliance": [
            kiln | {"from_hour": opens, "until_hour": opens + 5 * step},
            heater | {"min_down_hours": hours(0, 2)},
        ],
        "shiftable": [{"name": "tank", "bus": "end.3", "kw": 30, "daily_kwh": rng.uniform(100, 400)}],
        "shedding": [
            {"name": "own", "buses": ["end"], "price": 0.12, "max_share": 0.4, "max_daily_share": rng.uniform(0, 0.15)},
            {"name": "mill", "price": 0.14, "max_kw": 70, "max_daily_kwh": rng.uniform(50, 500)},
        ],
        "horizon": {"window_hours": window, "control_hours": hours(1, round(window / step))},
    }


def check_unit(unit, table, step):
    on, p = table.on.to_numpy(), table.p_kw.to_numpy()
    up, down = (math.ceil(unit[key] / step - 1e-9) for key in ("min_up_hours", "min_down_hours"))
    assert keeps_timers(on, up, down, unit["initially_on"], unit["initial_hours"] / step)
    assert (p >= unit["kw_min"] * on - SLACK).all()
    assert (np.hypot(p, table.q_kvar) <= unit["kva"] * on + SLACK).all()
    ramp = unit["ramp_kw_per_hour"] * step
    assert (np.abs(np.diff(p)) <= np.where(np.diff(on), max(ramp, unit["kw_min"]), ramp) + SLACK).all()
    starts = np.diff([unit["initially_on"], *on]) > 0
    assert table.cost.tolist() == pytest.approx(
        unit["cost_per_kwh"] * p * step + unit["startup_cost"] * starts, abs=1e-3
    )


def check_battery(battery, table, step):
    p, kwh = table.p_kw.to_numpy(), battery["kwh"]
    stored = -step * np.where(p > 0, p / battery["discharge_efficiency"], p * battery["charge_efficiency"])
    energy = 0.5 * kwh + np.cumsum(stored)
    assert table.energy_kwh.tolist() == pytest.approx(energy, abs=1e-2)
    assert 0.1 * kwh - 1e-2 <= energy.min() <= energy.max() <= 0.9 * kwh + 1e-2
    assert energy[-1] >= 0.5 * kwh - 1e-2


@pytest.mark.parametrize("seed", range(SEEDS))
def test_no_timer_ramp_cap_or_charge_breaks_across_window_borders(tmp_path, seed):
    rng = np.random.default_rng(seed)
    step = int(rng.choice([2, 3]))
    periods, keys = 48 // step, random_keys(rng, step)
    price, load = rng.uniform(0.02, 0.3, periods), rng.uniform(0.4, 1.0, periods)
    study = small_study(tmp_path, price, load, step_minutes=60 * step, **keys)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ems.EmsWarning)
        study.solve(workers=1).save(tmp_path / "run")
    assert json.loads((tmp_path / "run/summary.json").read_text())["status"] == "optimal"
    devices, shedding = (pd.read_csv(tmp_path / "run" / name) for name in ("devices.csv", "shedding.csv"))
    devices["day"], shedding["day"] = devices.period * step // 24, shedding.period * step // 24
    tables = dict(list(devices.groupby("device")))

    for unit in keys["generator"]:
        check_unit(unit, tables[unit["name"]], step)
    check_battery(keys["storage"][0], tables["battery"], step)

    kiln, heater = keys["appliance"]
    running = tables["kiln"][tables["kiln"].on == 1]
    assert (step * tables["kiln"].groupby("day").on.sum() == kiln["run_hours"]).all()
    assert (running.period * step % 24).between(kiln["from_hour"], kiln["until_hour"] - step).all()
    assert keeps_timers([*tables["kiln"].on, 0], 2, 0)
    assert ((24 - step * tables["heater"].groupby("day").on.sum()) <= heater["max_off_hours"]).all()
    assert keeps_timers(tables["heater"].on, 0, heater["min_down_hours"] / step, before=True)
    daily_kwh = -step * tables["tank"].groupby("day").p_kw.sum()
    assert daily_kwh.tolist() == pytest.approx([keys["shiftable"][0]["daily_kwh"]] * 2, abs=SLACK)

    own, mill = shedding[shedding.device == "own"], shedding[shedding.device == "mill"]
    by_day = own.groupby(["day", "load"])[["shed_kw", "demand_kw"]].sum()
    assert (own.shed_kw <= 0.4 * own.demand_kw + SLACK).all()
    assert (by_day.shed_kw <= keys["shedding"][0]["max_daily_share"] * by_day.demand_kw + SLACK).all()
    assert mill.shed_kw.max() <= 70 + SLACK
    assert (step * mill.groupby("day").shed_kw.sum() <= keys["shedding"][1]["max_daily_kwh"] + SLACK).all()
    assert shedding.shed_kw.max() > 1


def test_every_state_is_plain_json(tmp_path):
    study = small_study(
        tmp_path, [0.3] * 12, step_minutes=120, **{**random_keys(np.random.default_rng(0), 2), "horizon": None}
    )
    model = study.build()
    study.solve(model)
    states = model.ems[-1].state_after(3).devices
    assert json.loads(json.dumps(states, allow_nan=False)) == states
    assert all(states[name] for name in ("g0", "battery", "kiln", "heater", "tank", "own", "mill"))
