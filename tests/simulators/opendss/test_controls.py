from pathlib import Path

import numpy as np
import pytest
from random_circuits import RandomCircuit
from simulators.opendss.plain_opendss import BASES, SMALL, distance, plain, random_powers, schedule_for, solved

from pp_unbalanced_ems.errors import EmsWarning, InputError, SolveError
from pp_unbalanced_ems.profiles.table import Profiles
from pp_unbalanced_ems.simulators.opendss import OpenDSS

REGULATOR = "new transformer.r buses=[b c] kvs=[12.47 12.47] xhl=0.1\nnew regcontrol.r transformer=r winding=2"
NETWORKS = Path(__file__).parents[3] / "networks"


def follows_plain_opendss(path, scale):
    simulator = OpenDSS(path)
    schedule = schedule_for(simulator, Profiles(len(scale), 60.0), scale=scale, local=True)
    assert len(np.unique(schedule.settings, axis=1).T) > 1
    with plain(f'redirect "{path}"', "set maxcontroliter=200") as engine:
        for t, multiplier in enumerate(scale):
            engine.Solution.LoadMult(multiplier)
            assert distance(simulator.feeder, schedule.voltages[:, t], solved(engine, simulator.feeder.nodes)) < 1e-6


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee123"])
def test_regulators_land_on_opendss_taps_period_after_period(name):
    follows_plain_opendss(NETWORKS / f"{name}.dss", np.random.default_rng(1).uniform(0.1, 1.2, 24))


@pytest.mark.filterwarnings("ignore:loads.scale does not reach")
@pytest.mark.parametrize("master", ["37Bus/ieee37.dss", "8500-Node/Master-unbal.dss"])
def test_controls_of_published_feeders_land_where_opendss_does(shared, master):
    follows_plain_opendss(shared / "feeders" / master, np.array([1.0, 0.3, 0.8]))


@pytest.mark.filterwarnings("ignore:No source reaches")
@pytest.mark.parametrize("seed", range(100, 120))
def test_random_controls_come_to_rest_where_opendss_does_or_neither_rests(tmp_path, seed):
    (tmp_path / "random.dss").write_text(RandomCircuit(seed).text)
    simulator = OpenDSS(tmp_path / "random.dss")
    profiles = simulator.profiles(None, None)
    powers = random_powers(simulator.units, profiles, np.random.default_rng(seed))
    try:
        schedule = schedule_for(simulator, profiles, powers, local=True)
    except SolveError:
        held = schedule_for(simulator, profiles, powers)
        with pytest.raises(SolveError, match="never come to rest"):
            list(simulator.replay(type(held)(**{**vars(held), "local_controls": True}), range(profiles.periods)))
        return
    for t, state in enumerate(simulator.replay(schedule, range(profiles.periods))):
        assert state.settings == pytest.approx(schedule.settings[:, t], abs=1e-9)
        assert distance(simulator.feeder, state.voltages, schedule.voltages[:, t]) < 1e-6


def test_a_replay_that_starts_late_goes_on_from_the_settings_before(small):
    simulator = small(REGULATOR + " vreg=122 band=4")
    schedule = schedule_for(simulator, Profiles(3, 60.0), scale=np.array([2.0, 1.0, 1.0]), local=True)
    fresh = schedule_for(simulator, Profiles(1, 60.0), scale=np.array([1.0]), local=True)
    (state,) = simulator.replay(schedule, range(2, 3))
    assert state.settings[0] == schedule.settings[0, 2] != fresh.settings[0, 0]


def test_controls_that_are_off_keep_their_taps_as_settings(small):
    simulator = small(REGULATOR, "set controlmode=off")
    assert not simulator.controls
    assert [(tap.transformer, tap.winding) for tap in simulator.feeder.taps] == [("r", 2)]
    assert "regcontrol.r will not act" in simulator.control_notes[0]
    assert not small(REGULATOR + " enabled=no", "set controlmode=off").control_notes


def test_protection_is_held_in_a_schedule_and_acts_in_a_power_flow(small):
    fuse = "new line.l3 bus1=src bus2=b length=9\nnew fuse.f monitoredobj=line.l2 ratedcurrent=1"
    simulator = small(fuse)
    assert "fuse.f" in simulator.control_notes[0]
    schedule = schedule_for(simulator, Profiles(1, 60.0))
    (state,) = simulator.replay(schedule, range(1))
    with plain(SMALL, fuse, BASES, "set controlmode=off") as engine:
        assert np.abs(state.voltages - solved(engine, simulator.feeder.nodes)).max() < 1e-8
        engine.Text.Command("set controlmode=static")
        blown = solved(engine, simulator.feeder.nodes)
    assert np.abs(blown - state.voltages).max() > 1e-4
    with pytest.warns(EmsWarning, match=r"fuse\.f has operated"):
        assert np.abs(simulator.power_flows()[0] - blown).max() < 1e-8


@pytest.mark.parametrize("kind", ["fuse", "recloser", "relay"])
@pytest.mark.parametrize("other", ["", "new line.s bus1=a bus2=b\nnew swtcontrol.s switchedobj=line.s action=open"])
def test_a_switch_that_was_opened_under_its_protection_stays_open(small, kind, other):
    trip = "ratedcurrent" if kind == "fuse" else "phasetrip"
    extra = f"new line.l3 bus1=src bus2=b length=9\nnew {kind}.p line.l2 {trip}=9000\n{other}\nopen line.l2 1"
    simulator = small(extra)
    schedule = schedule_for(simulator, Profiles(1, 60.0))
    (state,) = simulator.replay(schedule, range(1))
    with plain(SMALL, extra, BASES) as engine:
        expected = solved(engine, simulator.feeder.nodes)
        simulator.apply(engine, schedule, 0)
        assert np.abs(solved(engine, simulator.feeder.nodes) - expected).max() < 1e-8
    assert np.abs(state.voltages - expected).max() < 1e-8


def test_hunting_controls_are_named(small):
    with pytest.raises(SolveError, match=r"never come to rest.*: c\."):
        small(
            "new capacitor.c bus1=b kv=12.47 kvar=3000",
            "new capcontrol.c capacitor=c element=line.l2 type=kvar on=100 off=-100",
        ).power_flows()


def test_a_control_that_cannot_be_followed_is_refused_but_has_a_power_flow(small):
    simulator = small(
        "new autotrans.a buses=[b c] conns=[s w] kvs=[12.47 11] kvas=[3000 3000] xhx=2",
        "new regcontrol.a transformer=a winding=2 vreg=110 ptratio=60",
        "new load.c bus1=c kv=11 kw=300",
    )
    ours, native = simulator.power_flows()
    assert distance(simulator.feeder, ours, native) < 1e-8
    assert distance(simulator.feeder, ours, schedule_for(simulator, Profiles(1, 60.0)).voltages[:, 0]) > 1e-3
    with pytest.raises(InputError, match=r"regcontrol\.a.*AutoTrans"):
        _ = simulator.controls
