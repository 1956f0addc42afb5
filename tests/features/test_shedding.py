from itertools import product

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from small_microgrid import LOAD_KW, PlainOpenDSS, series, small_study

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.solvers import convex


def shed_kw(result):
    return result.shedding.pivot(index="load", columns="period", values="shed_kw")


def test_cheapest_loads_are_shed_first_and_opendss_agrees(tmp_path):
    schemes = [
        ems.Shedding(name="rest", price=9),
        ems.Shedding(name="first", loads=["pump"], price=1),
        ems.Shedding(name="second", buses=["end"], price=3, max_share=0.5),
    ]
    result = small_study(tmp_path, [0.1] * 3, [0.5, 0.8, 1.2], grid={"max_import_kw": 620}, shedding=schemes).solve()
    shed, plain = shed_kw(result), PlainOpenDSS()
    assert shed[0].max() < 1e-4
    assert 1 < shed[1]["load.pump"] == pytest.approx(shed[1].sum(), abs=1e-3)
    assert shed[2][["load.pump", "load.homes", "load.shops"]].tolist() == pytest.approx([72, 114, 60], abs=1e-3)
    assert plain.replay(result, 1, 0.8).grid_kva.real == pytest.approx(620, abs=0.01)
    assert plain.replay(result, 2, 1.2).grid_kva.real == pytest.approx(620, abs=0.01)
    assert series(result, "second", "cost") == pytest.approx([0, 0, 3 * 174], abs=0.01)
    assert result.summary()["shed_kwh"] == pytest.approx(shed.sum().sum())
    assert result.status == "optimal"


@pytest.mark.parametrize(
    ("caps", "expected"),
    [
        ({"max_share": 0.5}, [30, 30, 0, 30]),
        ({"max_kw": 20}, [20, 20, 0, 20]),
        ({"max_daily_share": 0.25}, [0, 30, 0, 30]),
        ({"max_daily_kwh": 900}, [15, 60, 0, 60]),
    ],
)
def test_dear_energy_is_shed_up_to_each_cap(tmp_path, caps, expected):
    scheme = ems.Shedding(loads=["load.pump"], price=0.2, **caps)
    result = small_study(tmp_path, [0.3, 0.5, 0.1, 0.4], step_minutes=720, shedding=scheme).solve()
    assert shed_kw(result).loc["load.pump"].tolist() == pytest.approx(expected, abs=0.01)


def test_loads_shed_together_lose_the_same_share(tmp_path):
    study = small_study(tmp_path, [0.1], grid={"max_import_kw": 600}).add(ems.Shedding(price=2, together=True))
    table = study.solve().shedding
    assert np.ptp(table.shed_kw / table.demand_kw) < 1e-9 < table.shed_kw.min()


@pytest.mark.parametrize("most_kw", [760, 700, 640, 500])
def test_loads_switched_off_whole_equal_brute_force_by_opendss(tmp_path, most_kw):
    plain, costs = PlainOpenDSS(), {}
    for on in product((0, 1), repeat=4):
        grid_kw = plain.solve(served=dict(zip(LOAD_KW, on, strict=True))).grid_kva.real
        if grid_kw <= most_kw:
            costs[on] = 0.1 * grid_kw + 2 * np.dot(list(LOAD_KW.values()), 1 - np.array(on))
    best = min(costs, key=costs.get)
    scheme = ems.Shedding(price=2, on_off=True)
    result = small_study(tmp_path, [0.1], grid={"max_import_kw": most_kw}, shedding=scheme).solve()
    assert tuple(1 - shed_kw(result)[0][load] / kw for load, kw in LOAD_KW.items()) == pytest.approx(best)
    assert result.cost == pytest.approx(costs[best], rel=1e-6)


def test_shed_demand_is_applied_to_a_pandapower_net():
    net, profiles = pn.case33bw(), pd.DataFrame({"load": [0.5, 1.0]})
    keys = {"loads": {"scale": "load"}, "limits": {"v_min_pu": 0.94}, "shedding": {"price": 5}}
    result = ems.Study(net, profiles, step_minutes=60, **keys).solve()
    pp.runpp(result.apply(net, period=1), tolerance_mva=1e-10)
    assert net.res_bus.vm_pu.min() == pytest.approx(0.94, abs=1e-5)
    assert 1000 * net.res_load.p_mw.sum() == pytest.approx(3715 - shed_kw(result)[1].sum(), abs=0.01)


@pytest.mark.parametrize(
    ("schemes", "message"),
    [
        ([{"loads": ["pumps"]}], 'load "pumps" is not in the network. Did you mean "pump"'),
        ([{"buses": ["source"]}], 'bus "source" has no load'),
        ([{"loads": []}], "loads is empty"),
        ([{"name": "a"}, {"name": "b"}], 'load.mill already belongs to shedding "a"'),
        ([{"loads": ["pump"]}, {"loads": ["mill"]}], "already has something of that name"),
        ([{"max_share": 20}], "share from 0 to 1"),
        ([{"max_share": "load"}], "must be at most 1"),
        ([{"max_share": 0.5, "on_off": True}], "shed whole"),
    ],
)
def test_bad_schemes_are_refused(tmp_path, schemes, message):
    with pytest.raises(ems.InputError, match=message):
        small_study(tmp_path, [0.1], 1.2, shedding=[{"price": 1, **scheme} for scheme in schemes]).solve()


def test_many_daily_caps_give_the_optimum_of_a_general_solver(monkeypatch):
    profiles = pd.DataFrame({"price": [0.1, 0.3, 0.2, 0.25, 0.4]})
    scheme = {"price": 0.15, "max_share": 0.5, "max_daily_share": 0.15}
    study = ems.Study("ieee34", profiles, step_minutes=60, regulators="fixed", grid={"price": "price"}, shedding=scheme)
    with monkeypatch.context() as patch:
        patch.setattr(convex, "solve_interior", lambda program, warm: None)
        expected = study.solve()
    monkeypatch.setattr(convex, "solve_conic", lambda program: pytest.fail("the bordered system gave up"))
    result = study.solve()
    by_load = result.shedding.groupby("load")[["shed_kw", "demand_kw"]].sum()
    assert (by_load.shed_kw / by_load.demand_kw).tolist() == pytest.approx([0.15] * len(by_load), abs=1e-5)
    assert result.cost == pytest.approx(expected.cost, rel=1e-6)
