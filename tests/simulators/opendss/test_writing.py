from dataclasses import replace

import numpy as np
import pytest
from random_circuits import RandomCircuit
from simulators.opendss.plain_opendss import (
    BASES,
    SMALL,
    distance,
    plain,
    power_of,
    random_powers,
    schedule_for,
    solved,
    voltages_of,
)

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.devices.base import Device
from pp_unbalanced_ems.devices.placement import Placed
from pp_unbalanced_ems.errors import EmsWarning, InputError
from pp_unbalanced_ems.feeder.loads import Demand
from pp_unbalanced_ems.feeder.powerflow import PowerFlow
from pp_unbalanced_ems.feeder.terminals import connect
from pp_unbalanced_ems.profiles.table import Profiles
from pp_unbalanced_ems.simulators.opendss import OpenDSS, replay
from pp_unbalanced_ems.simulators.opendss.engine import load

FOUR = Profiles(4, 60.0)
OWN = """
new loadshape.day npts=4 interval=1 mult=[0.4 1.0 0.7 0.1]
load.one.daily=day
new xycurve.eff npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]
new generator.diesel bus1=b kv=12.47 kw=400 pf=0.9 model=2 vminpu=1.01
new storage.battery bus1=b kv=12.47 conn=delta kwrated=200 kva=250 kwhrated=800 %stored=100 balanced=yes
new pvsystem.roof bus1=a.2 phases=1 kv=7.2 pmpp=300 kva=330 irradiance=0.8 pf=0.95 effcurve=eff pfpriority=yes
new transformer.r buses=[b c] kvs=[12.47 12.47] xhl=0.1
new regcontrol.r transformer=r winding=2 vreg=123
new capacitor.c bus1=c kv=12.47 numsteps=2 kvar=[100 200]
new capcontrol.c capacitor=c element=line.l2 type=kvar on=250 off=-150
"""
SETTINGS = np.array([[1.0125, 0.95, 0.95, 1.0], [0, 1, 2, 0]])


class Heater(Device):
    pass


def placed(simulator, device):
    return Placed(device, connect(simulator.feeder, device.bus, device.connection, device.name))


def own_powers(simulator):
    diesel, battery, roof = simulator.units
    energy = {"energy_kwh": np.array([160.0, 160.0, 800.0, 800.0])}  # at its reserve, and full
    return [
        (diesel, [0, 150j, 400 - 100j, 10]),
        (battery, [200, 0 + 250j, -200 - 100j, -2 + 30j], energy),
        (roof, [230 + 236j, 5, -330j, 0]),
    ]


def added_powers(simulator):
    battery = {"kva": 100, "kwh": 100, "soc_initial": 1.0, "soc_min": 0.1}
    unequal = [[50, -20j, 0, 5], [-70 + 5j, 0, 0, 5], [10, 10, 0, -5]]
    return [
        (placed(simulator, device), *rest)
        for device, *rest in [
            (ems.Storage(name="ESS", bus="b", **battery), [100, 60 + 80j, -100, 0], {"energy_kwh": np.full(4, 10.0)}),
            (ems.PV(name="sun", bus="a.1.3", connection="delta", kw=90, available=0.9), [81, 1, 90j, 0]),
            (ems.Generator(name="gas", bus="a.2.3", kva=80), [80, 0, -40j, 3]),
            (ems.Wind(name="mill", bus="c", connection="delta", kw=70, available=1.0), [70, 0, 5, 5j]),
            (ems.Storage(name="free", bus="b", phase_power="free", **battery), unequal),
            (Heater(name='x" kw=9 ! [odd]', bus="b", connection="delta"), unequal),
            (Heater(name="diesel", bus="a.3"), [-30, 30, 0, -30j]),
        ]
    ]


def full_schedule(simulator, **keys):
    keys = keys or {"settings": SETTINGS}
    return schedule_for(simulator, FOUR, own_powers(simulator) + added_powers(simulator), **keys)


def assert_replays(simulator, schedule):
    feeder = simulator.feeder
    currents = np.abs(PowerFlow(feeder).states(schedule.voltages, schedule.settings)[len(feeder.nodes) :])
    for t, state in enumerate(simulator.replay(schedule, range(schedule.periods))):
        assert state.device_kva == pytest.approx([own.power_kva[:, t].sum() for own in schedule.devices], abs=1e-4)
        assert distance(feeder, state.voltages, schedule.voltages[:, t]) < 1e-7
        assert np.nanmax(np.abs(state.currents - currents[:, t])) < 1e-6
        assert state.settings == pytest.approx(schedule.settings[:, t])


def test_opendss_delivers_every_setpoint_at_the_edges_of_the_ratings(small):
    simulator = small(OWN)
    assert_replays(simulator, full_schedule(simulator))


@pytest.mark.parametrize(
    ("extra", "local", "loads"),
    [("", False, 1), ("disable capcontrol.c", True, 1), ("", True, 8)],
    ids=["held", "regulator", "a capacitor control has timers"],
)
def test_single_periods_in_any_order_share_a_circuit_and_leave_no_trace(small, monkeypatch, extra, local, loads):
    simulator, loaded = small(OWN, extra), []
    monkeypatch.setattr(replay, "load", lambda *what: loaded.append(load(*what)))
    keys = {"local": True} if local else {"settings": SETTINGS}
    usual = simulator.demand(FOUR, None, False)
    halved = replace(usual, multipliers=usual.multipliers / 2)
    schedules = [full_schedule(simulator, demand=demand, **keys) for demand in (usual, halved)]
    for t in (2, 0, 3, 1):
        for schedule in schedules:
            (state,) = simulator.replay(schedule, range(t, t + 1))
            assert distance(simulator.feeder, state.voltages, schedule.voltages[:, t]) < 1e-7
            assert state.settings == pytest.approx(schedule.settings[:, t])
    assert len(loaded) == loads


def test_a_replay_with_other_devices_does_not_see_those_of_the_one_before(small):
    simulator = small(OWN)
    assert_replays(simulator, full_schedule(simulator))
    assert_replays(simulator, schedule_for(simulator, FOUR, own_powers(simulator)))


@pytest.mark.filterwarnings("ignore:No source reaches")
@pytest.mark.parametrize("seed", range(40, 50))
def test_random_schedules_replay_on_random_circuits(tmp_path, seed):
    (tmp_path / "random.dss").write_text(RandomCircuit(seed).text)
    simulator = OpenDSS(tmp_path / "random.dss")
    profiles = simulator.profiles(None, None)
    powers = random_powers(simulator.units, profiles, np.random.default_rng(seed))
    assert_replays(simulator, schedule_for(simulator, profiles, powers))


def test_the_circuits_own_battery_with_free_phases_and_amended_ratings_is_followed(small):
    simulator = small(OWN, "storage.battery.kvarmax=10")
    diesel, battery, roof = simulator.units
    free = replace(diesel, device=diesel.device.replace(phase_power="free"))
    wider = replace(battery, device=battery.device.replace(q_max_kvar=100, idle_kw=0))
    smaller = replace(roof, device=roof.device.replace(kw=100))
    powers = [(free, np.arange(12).reshape(3, 4)), (wider, [202, 90j, 0, -2]), (smaller, [70, 0, 1, 2])]
    assert_replays(simulator, schedule_for(simulator, FOUR, powers))


@pytest.mark.parametrize("scale", [None, np.array([0.0, 0.5, 0.0, 2.0])])
def test_each_load_follows_its_own_demand(small, scale):
    simulator = small("new load.held bus1=b kv=12.47 kw=100 kvar=40 model=6")
    loads = simulator.feeder.loads
    rows = np.array([("load.one", "load.three", "load.held").index(name) for name in loads.names])
    shed = np.array([[1, 0, 0, 1], [0.5, 0.5, 0, 1], [1, 1, 0, 0]]) * (1 + 1j)
    assert_replays(simulator, schedule_for(simulator, FOUR, scale=scale, demand=Demand(loads.power_pu, rows, shed)))


@pytest.mark.parametrize("keys", [{}, {"local": True}], ids=["held", "local"])
def test_apply_puts_any_period_onto_the_users_objects_and_adds_nothing_twice(keys):
    with plain(SMALL, OWN, BASES, "set mode=daily") as engine:
        simulator = OpenDSS(engine)
        schedule, counts = full_schedule(simulator, **keys), set()
        for t in (2, 0, 3, 1, 2):
            assert simulator.apply(engine, schedule, t) is engine
            engine.Solution.Solve()
            assert (
                distance(simulator.feeder, voltages_of(engine, simulator.feeder.nodes), schedule.voltages[:, t]) < 1e-6
            )
            for k, element in ((1, "storage.battery"), (3, "storage.ess"), (4, "pvsystem.sun"), (5, "generator.gas")):
                assert power_of(engine, element) == pytest.approx(schedule.devices[k].power_kva[:, t].sum(), abs=1e-3)
            counts.add(len(engine.Circuit.AllElementNames()))
        assert len(counts) == 1


def test_a_circuit_read_after_apply_has_its_own_ratings_and_the_applied_state(tmp_path):
    with plain(SMALL, OWN, BASES, "set loadmult=0.9") as engine:
        first = OpenDSS(engine)
        schedule = full_schedule(first)
        first.apply(engine, schedule, 3)
        first.apply(engine, schedule, 1)
        engine.Text.Command("edit load.three kw=777")
        second, as_it_stands = OpenDSS(engine), solved(engine, first.feeder.nodes)
        engine.Text.Command(f'save circuit dir="{tmp_path / "saved"}"')
    with (tmp_path / "saved" / "Master.dss").open("a") as master:
        master.write(BASES + "set loadmult=0.9")  # which OpenDSS does not save
    for again in (second, OpenDSS(tmp_path / "saved" / "Master.dss")):
        for before, after in zip(first.units, again.units, strict=True):
            state = {"soc_initial": 0.2} if before.device.kind == "storage" else {}
            assert after.device.given() == pytest.approx(before.device.given() | state, abs=1e-6)
        demand_kw = 1000 * again.demand(FOUR, None, True).during(slice(4)).real.sum(axis=0)
        assert demand_kw == pytest.approx(0.9 * (777 + 300 * np.array([0.4, 1.0, 0.7, 0.1])))
        assert again.controls
    assert second.feeder.initial_settings.tolist() == [0.95, 1]
    assert distance(second.feeder, second.power_flows()[0], as_it_stands) < 1e-8
    assert_replays(
        second,
        schedule_for(second, FOUR, added_powers(second) + own_powers(second)[::2] + [(second.units[1], [0] * 4)]),
    )


def test_applying_another_study_takes_the_first_one_off():
    with plain(SMALL, BASES) as engine:
        simulator = OpenDSS(engine)
        gas = placed(simulator, ems.Generator(name="gas", bus="b", kva=900))
        simulator.apply(engine, schedule_for(simulator, FOUR, [(gas, [900] * 4)], scale=np.full(4, 0.5)), 0)
        simulator.apply(engine, schedule_for(simulator, FOUR), 0)
        after = solved(engine, simulator.feeder.nodes)
    with plain(SMALL, BASES) as engine:
        assert distance(simulator.feeder, after, solved(engine, simulator.feeder.nodes)) < 1e-8


def test_apply_to_another_circuit_changes_nothing(small):
    simulator = small(OWN)
    with plain(SMALL, BASES) as engine:
        before = engine.Circuit.AllElementNames(), engine.Solution.ControlMode()
        with pytest.raises(InputError, match=r"not the circuit of the study: it has no transformer\.r"):
            simulator.apply(engine, full_schedule(simulator), 0)
        assert (engine.Circuit.AllElementNames(), engine.Solution.ControlMode()) == before


def test_apply_to_a_path_gives_a_new_engine(small, tmp_path):
    simulator = small(OWN)
    schedule, text = full_schedule(simulator), (tmp_path / "small.dss").read_text()
    engine = simulator.apply(tmp_path / "small.dss", schedule, 1)
    assert distance(simulator.feeder, solved(engine, simulator.feeder.nodes), schedule.voltages[:, 1]) < 1e-8
    assert (tmp_path / "small.dss").read_text() == text


@pytest.mark.parametrize("source", ["path", "embedded", "repaired", "live"])
@pytest.mark.parametrize("keys", [{}, {"local": True}], ids=["held", "local"])
def test_dispatch_dss_replays_in_plain_opendss(tmp_path, source, keys):
    master, run = tmp_path / "my circuit.dss", tmp_path / "run"
    (tmp_path / "xy.csv").write_text("a,1,2\n")
    master.write_text(SMALL + OWN + BASES + ("buscoords XY.CSV\nshow voltages" if source == "repaired" else ""))
    with plain(SMALL, OWN, BASES) as engine:
        simulator = OpenDSS(engine if source == "live" else master, embed=source == "embedded")
    schedule = full_schedule(simulator, **keys)
    run.mkdir()
    for name, text in simulator.files(schedule).items():
        (run / name).write_text(text)
    assert (run / "network.dss").exists() == (source != "path")
    with plain(f'redirect "{run / "dispatch.dss"}"') as engine:
        assert distance(simulator.feeder, voltages_of(engine, simulator.feeder.nodes), schedule.voltages[:, -1]) < 1e-7
        engine.Monitors.SaveAll()
        engine.Monitors.Name("pp_ems_grid")
        imported_kw = -sum(np.array(engine.Monitors.Channel(k)) for k in (1, 3, 5))
    expected_kw = [state.source_kva.real.sum() for state in simulator.replay(schedule, range(4))]
    assert imported_kw == pytest.approx(expected_kw, abs=0.01)


def test_odd_names_in_the_circuit_stay_text(small):
    simulator = small(
        'new "line.to the=mill" bus1=b bus2="mill pond!"',
        "new loadshape.day npts=4 interval=1 mult=[0.4 1.0 0.7 0.1]",
        "new 'load.say\"hi%s' bus1='mill pond!' kv=12.47 kw=100 daily=day",
        'new "generator.100% gas" bus1="mill pond!" kv=12.47 kw=100',
    )
    added = placed(simulator, ems.Generator(name="g", bus="mill pond!", kva=50))
    assert_replays(simulator, schedule_for(simulator, FOUR, [(simulator.units[0], [1, 2, 3, 4]), (added, [5] * 4)]))


def test_a_study_of_the_circuits_own_devices_and_shapes_validates_and_applies():
    prices = "new priceshape.tariff npts=4 interval=1 price=[0.05 0.3 -0.02 0.2]\nstorage.battery.%stored=50"
    with plain(SMALL, OWN, prices, BASES) as engine:
        study = ems.Study(engine, grid=ems.Grid(price="tariff"), limits=ems.Limits(v_min_pu=0.9, v_max_pu=1.1))
        result = study.add(ems.Generator(name="diesel", cost_per_kwh=0.15)).solve()
        assert not result.validation.faults
        result.apply(engine, period=1)
        engine.Solution.Solve()
        assert power_of(engine, "generator.diesel").real == pytest.approx(400, abs=0.01)
        assert power_of(engine, "storage.battery").real == pytest.approx(200, abs=0.01)


def test_apply_moves_a_switch_that_its_control_has_not_moved_yet():
    switch = "new line.l3 bus1=src bus2=b length=30\nnew swtcontrol.s switchedobj=line.l2 action=open"
    with plain(SMALL, switch, BASES) as engine:
        simulator = OpenDSS(engine)
        schedule = schedule_for(simulator, FOUR)
        simulator.apply(engine, schedule, 0)
        assert distance(simulator.feeder, solved(engine, simulator.feeder.nodes), schedule.voltages[:, 0]) < 1e-8
        engine.Lines.Name("l2")
        assert engine.CktElement.IsOpen(1, 0)


def test_narrower_limits_of_a_study_leave_the_users_ratings_alone():
    with plain(SMALL, OWN, BASES) as engine:
        simulator = OpenDSS(engine)
        battery = simulator.units[1]
        narrower = replace(battery, device=battery.device.replace(kva=50, soc_min=0.6))
        simulator.apply(engine, schedule_for(simulator, FOUR, [(narrower, [40] * 4)]), 0)
        engine.Circuit.SetActiveElement("storage.battery")
        assert [float(engine.Properties.Value(key)) for key in ("kva", "%reserve", "kw")] == [250, 20, 40]


def test_where_a_load_leaves_two_solutions_the_replay_finds_the_scheduled_one_and_says_so(small):
    simulator = small("new load.cvr bus1=b kv=12.47 kw=3000 kvar=1500 model=4 cvrvars=3", "vsource.source.pu=1.08")
    scale = np.linspace(0.9, 0.3, 120)  # OpenDSS comes from below vmaxpu, and stays there for as long as it can
    schedule = schedule_for(simulator, Profiles(len(scale), 60.0), scale=scale)
    with pytest.warns(EmsWarning, match=r"two solutions.*load\.cvr"):
        assert_replays(simulator, schedule)
    wrong = replace(schedule, voltages=schedule.voltages * 1.001)
    assert distance(simulator.feeder, next(simulator.replay(wrong, range(1))).voltages, schedule.voltages[:, 0]) < 1e-7
