import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower_nets import balanced_street, street
from small_studies import BAND, plain_engine, power_of, study_of, two_bus_circuit, voltages_pu

import pp_unbalanced_ems as ems

IEEE13 = Path(__file__).parents[2] / "networks" / "ieee13.dss"
DAY = pd.DataFrame({"load": [0.4, 0.5, 0.6, 0.5], "price": [0.1, 0.1, 0.3, 0.1], "outage": [0, 1, 1, 0]})
ON_PHASE_A = f"new load.a bus1=b.1 phases=1 kv=2.4018 kw=60 kvar=20 {BAND}"


def ieee13(island, **keys):
    study = ems.Study(IEEE13, DAY, grid=ems.Grid(price="price"), loads=ems.Loads(scale="load"), island=island, **keys)
    return study.add(
        ems.Generator(name="dg", bus="632", kva=3500, cost_per_kwh=0.2),
        ems.Storage(name="ess", bus="675", kva=1500, kwh=4000),
    )


def planned_pu(result, period):
    rows = result.voltages[result.voltages.period == period]
    return pd.Series(rows.vm_pu.to_numpy(), rows.bus + "." + rows.phase.map({"a": "1", "b": "2", "c": "3"}))


def delivered_kva(engine, element):
    engine.Circuit.SetActiveElement(element)
    return -np.array(engine.CktElement.Powers()).view(complex)[:3]


def phase_kva(result, device, period):
    rows = result.setpoints.query("device == @device and period == @period")
    return (rows.p_kw + 1j * rows.q_kvar).to_numpy()


def test_former_supplies_each_phase_its_own_load(tmp_path):
    study = study_of(tmp_path, two_bus_circuit(load_kw=90, extra=ON_PHASE_A), island=ems.Island(former="dg"))
    result = study.add(ems.Generator(name="dg", bus="b", kva=400, cost_per_kwh=2)).solve()
    assert result.status == "optimal"
    assert phase_kva(result, "dg", 0) == pytest.approx([90 + 20j, 30, 30], abs=1e-3)
    assert result.cost == pytest.approx(300, abs=1e-2)
    assert result.periods.grid_p_kw[0] == pytest.approx(0, abs=1e-4)


def test_rating_holds_on_each_phase_and_not_only_in_total(tmp_path):
    circuit = two_bus_circuit(load_kw=90, extra=ON_PHASE_A)
    former = ems.Generator(name="dg", bus="b", kva=210, cost_per_kwh=1)
    with pytest.raises(ems.InfeasibleError, match=r'generator "dg" cannot carry its island'):
        study_of(tmp_path, circuit, island=ems.Island(former="dg")).add(former).solve()
    dear = ems.Generator(name="help", bus="b.1", kva=100, cost_per_kwh=5)
    result = study_of(tmp_path, circuit, island=ems.Island(former="dg")).add(former, dear).solve()
    assert result.status == "optimal"
    assert power_of(result, "help") == pytest.approx([20], abs=1e-2)  # it also takes the kvar, at no cost


def test_battery_charges_ahead_of_the_outage_that_it_has_to_carry(tmp_path):
    columns = {"price": [1, 1, 0.1, 0.1], "outage": [0, 0, 1, 0]}
    study = study_of(tmp_path, two_bus_circuit(), columns, island=ems.Island(former="ess", during="outage"))
    result = study.add(ems.Storage(name="ess", bus="b", kva=150, kwh=300, soc_initial=0)).solve()
    assert result.status == "optimal"
    assert result.devices.query("device == 'ess'").energy_kwh.to_numpy()[1:3] == pytest.approx([100, 0], abs=0.01)


def test_load_is_shed_by_priority_on_the_phase_that_is_short(tmp_path):
    circuit = two_bus_circuit(load_kw=90, extra=ON_PHASE_A.replace("kvar=20", "kvar=0"))
    study = study_of(tmp_path, circuit, island=ems.Island(former="dg")).add(
        ems.Generator(name="dg", bus="b", kva=210, cost_per_kwh=0.1),
        ems.Shedding(name="vital", loads=["b"], price=10),
        ems.Shedding(name="rest", price=1),
    )
    result = study.solve()
    assert result.status == "optimal"
    assert result.devices.set_index("device").p_kw[["vital", "rest"]].tolist() == pytest.approx([0, 20], abs=1e-2)


def test_committed_former_runs_while_islanded(tmp_path):
    study = study_of(tmp_path, two_bus_circuit(), {"price": [0.1] * 3}, island=ems.Island(former="dg", periods=[1]))
    result = study.add(ems.Generator(name="dg", bus="b", kva=200, kw_min=20, startup_cost=5, cost_per_kwh=1)).solve()
    assert result.devices.query("device == 'dg'").on.tolist() == [0, 1, 0]
    assert result.cost == pytest.approx(125, abs=0.01)


@pytest.mark.parametrize("regulators", ["fixed", "local"])
def test_islanded_voltages_are_those_of_a_circuit_rebuilt_by_other_means(regulators):
    result = ieee13(ems.Island(former="dg", during="outage", v_pu=1.02), regulators=regulators).solve()
    assert result.status == "optimal"
    engine = plain_engine(IEEE13.read_text())
    engine.Text.Commands(
        "disable vsource.source\nset controlmode=off loadmult=0.6\n"
        "new vsource.dg bus1=632 basekv=4.16 pu=1.02 r1=0 x1=1e-6 r0=0 x0=1e-6"
    )
    for row in result.taps.query("period == 2").itertuples():
        engine.Text.Command(f"transformer.{row.transformer}.wdg=2 tap={row.tap_pu}")
    power = phase_kva(result, "ess", 2).sum()
    engine.Text.Commands(
        f"new load.ess bus1=675 kv=4.16 kw={-power.real} kvar={-power.imag} status=fixed {BAND}\nsolve"
    )
    assert (voltages_pu(engine) - planned_pu(result, 2)).abs().max() < 1e-5
    assert delivered_kva(engine, "vsource.dg") == pytest.approx(phase_kva(result, "dg", 2), abs=0.02)
    fed_from_behind = result.taps.query("period == 2").tap_pu
    assert (fed_from_behind == 1).all() == (regulators == "local")


def test_two_islands_at_once_each_have_their_own_former():
    islands = [ems.Island(former="dg", periods=[2]), ems.Island(former="ess", open="sw_671_692", periods=[1, 2])]
    result = ieee13(islands, regulators="fixed", horizon=ems.Horizon(window_hours=3, control_hours=1)).solve()
    assert result.status == "optimal"
    assert np.abs(result.periods.grid_p_kw).round(3).gt(0).tolist() == [True, True, False, True]
    assert planned_pu(result, 1)[["675.1", "675.2", "675.3"]].to_numpy() == pytest.approx(1, abs=1e-6)
    assert planned_pu(result, 2)[["632.1", "675.3"]].to_numpy() == pytest.approx(1, abs=1e-6)


def test_apply_islands_an_engine_and_a_later_apply_takes_that_back():
    islands = [ems.Island(former="dg", periods=[2]), ems.Island(former="ess", open="sw_671_692", periods=[1, 2])]
    result, plain = ieee13(islands).solve(), ieee13(None).solve()
    engine = plain_engine(IEEE13.read_text())
    for applied, period in [(result, 2), (result, 0), (result, 1), (result, 2), (plain, 2), (result, 2)]:
        applied.apply(engine, period).Solution.Solve()
        assert (voltages_pu(engine) - planned_pu(applied, period)).abs().max() < 1e-5
    assert ems.Study(engine, regulators="fixed").solve().periods.grid_p_kw[0] > 1000


def test_dispatch_file_replays_the_outage(tmp_path):
    result = ieee13(ems.Island(former="dg", during="outage")).solve()
    result.save(tmp_path)
    engine = plain_engine(f'redirect "{tmp_path / "dispatch.dss"}"')
    engine.Monitors.SaveAll()
    engine.Monitors.Name("pp_ems_grid")
    grid_kw = -sum(np.array(engine.Monitors.Channel(k)) for k in (1, 3, 5))
    assert grid_kw == pytest.approx(result.periods.grid_p_kw.to_numpy(), abs=0.05)
    assert grid_kw[1:3] == pytest.approx(0, abs=1e-3)


def test_single_phase_former_holds_a_single_phase_lateral():
    study = ieee13(ems.Island(former="small", open="line.684_652"), regulators="fixed")
    result = study.add(ems.Generator(name="small", bus="652", kva=150, cost_per_kwh=1)).solve()
    assert result.status == "optimal"
    assert power_of(result, "small") == pytest.approx(128 * DAY.load.to_numpy(), rel=2e-3)


@pytest.mark.filterwarnings("ignore::pandas.errors.SettingWithCopyWarning")
@pytest.mark.parametrize("make, three_phase", [(street, True), (balanced_street, False)])
@pytest.mark.parametrize("opened", [(), "trafo.0", "line.0"])
def test_pandapower_solves_the_island_that_apply_writes(make, three_phase, opened):
    net, before = make(), make()
    study = ems.Study(net, DAY, grid=ems.Grid(price="price"), island=ems.Island(former="ess", open=opened, periods=[1]))
    result = study.add(ems.Storage(name="ess", bus="middle", kva=150, kwh=300)).solve()
    assert result.status == "optimal"
    result.apply(net, 1)
    solved = copy.deepcopy(net)
    (pp.runpp_3ph if three_phase else pp.runpp)(solved, numba=False)
    native_pu = solved.res_bus_3ph.vm_a_pu if three_phase else solved.res_bus.vm_pu
    assert native_pu.to_numpy() == pytest.approx(result.voltages.query("period == 1 and phase == 'a'").vm_pu, abs=1e-5)
    assert net.ext_grid.in_service.tolist() == [bool(opened), True]
    result.apply(net, 0)
    assert net.ext_grid.in_service.tolist() == [True, False]
    for table in ("line", "trafo"):
        pd.testing.assert_frame_equal(net[table], before[table])


@pytest.mark.parametrize(
    "island, message",
    [
        ({"former": "dq"}, "no device of that name"),
        ({"former": "dg", "open": "line.none"}, 'branch "line.none" is not in the network'),
        ({"former": "dg", "open": "sw_671_692"}, "still joined to vsource.source"),
        ({"former": "ess", "open": ["sw_671_692", "source"]}, "no source reaches bus"),
        ([{"former": "dg"}, {"former": "ess"}], "still joined to former.ess"),
        ({"former": "dg", "periods": [4]}, "there is no period 4"),
        ({"former": "dg", "periods": [1], "during": "outage"}, "not both"),
        ({"former": "one"}, "for each phase of its bus"),
        ({"former": "lateral"}, "needs every phase"),
        ({"former": "dg", "v_pu": 4160}, "v_pu"),
    ],
)
def test_island_without_exactly_one_source_is_refused(island, message):
    others = [ems.Generator(name="one", bus="671.1", kva=99), ems.Generator(name="lateral", bus="652", kva=99)]
    with pytest.raises(ems.InputError, match=message):
        ieee13(island).add(*others).solve()
