import math
import pickle

import numpy as np
import pytest
from random_circuits import RandomCircuit
from simulators.opendss.plain_opendss import BASES, SMALL, distance, plain, schedule_for, solved, voltages_of

from pp_unbalanced_ems.errors import EmsWarning, InputError, SolveError
from pp_unbalanced_ems.profiles.table import Profiles
from pp_unbalanced_ems.simulators.opendss import OpenDSS

MASTERS = [
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "34Bus/ieee34Mod2.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "123Bus/IEEE123Switches.dss",
    "4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss",
    "8500-Node/Master-unbal.dss",
    "LVTestCase/Master.dss",
]


def error_against_plain(simulator, *commands):
    with plain(*commands) as engine:
        expected = solved(engine, simulator.feeder.nodes) * simulator.feeder.live
    return distance(simulator.feeder, simulator.power_flows()[0], expected)


@pytest.mark.parametrize("master", MASTERS)
def test_published_feeders_match_opendss(shared, master):
    simulator = OpenDSS(shared / "feeders" / master)
    assert distance(simulator.feeder, *simulator.power_flows()) < 1e-6


@pytest.mark.filterwarnings("ignore:No source reaches")
@pytest.mark.parametrize("seed", range(7, 25))
def test_random_circuits_match_opendss_from_a_file_and_from_an_engine(tmp_path, seed):
    text = RandomCircuit(seed, controls=seed % 2 == 0).text
    (tmp_path / "random.dss").write_text(text)
    assert error_against_plain(OpenDSS(tmp_path / "random.dss"), text) < 1e-6
    with plain(text, "solve", "set controlmode=off") as engine:
        simulator = OpenDSS(engine)
        expected = solved(engine, simulator.feeder.nodes) * simulator.feeder.live
    assert distance(simulator.feeder, simulator.power_flows()[0], expected) < 1e-6


@pytest.mark.parametrize("model", range(1, 9))
@pytest.mark.parametrize("kv", [10.0, 12.47, 15.0, 28.0], ids=["above", "inside", "below", "far below"])
def test_every_load_model_draws_what_opendss_draws_at_every_voltage(small, model, kv):
    load = f"new load.x bus1=b kv={kv} kw=2000 kvar=900 model={model} cvrwatts=0.7 cvrvars=2.6"
    load += " zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.6]\nset loadmult=0.8"
    assert error_against_plain(small(load), SMALL, load, BASES) < 1e-8


@pytest.mark.parametrize(
    "extra",
    [
        "new load.star bus1=b.1.2.3.4 kv=12.47 kw=900 model=2\nnew load.n bus1=b.1.4 phases=1 kv=7.2 kw=50 model=2",
        "new load.star bus1=a.1.2.3.4 kv=12.47 kw=900 rneut=0 xneut=0",
        "new load.open_delta bus1=b.1.2.3 phases=2 conn=delta kv=12.47 kw=500",
        "new load.nowhere bus1=b.1.1 phases=1 kv=7.2 kw=500",
        "new generator.pv bus1=b kv=12.47 kw=500 model=3 vpu=0.99 maxkvar=900 minkvar=-900",
        "new swtcontrol.s switchedobj=line.l2 action=open delay=1\nnew line.l3 bus1=src bus2=b length=30",
        "new capacitor.c bus1=b kv=12.47 numsteps=3 kvar=[100 200 300] states=[0 1 0]",
        "new capacitor.c bus1=b bus2=b.4.4.4 kv=12.47 kvar=600",
        "set frequency=60 algorithm=newton",
    ],
)
def test_unusual_elements_match_opendss(small, extra):
    assert error_against_plain(small(extra), SMALL, extra, BASES) < 1e-6


def test_open_delta_regulators_follow_their_taps(small):
    banks = [
        f"new transformer.r{n} phases=1 buses=[b.{n}.2 c.{n}.2] conns=[delta delta] kvs=[12.47 12.47] xhl=1\n"
        f"new regcontrol.r{n} transformer=r{n} winding=2 vreg=12{n} band=1 ptratio=103.9 r=2 x=3"
        for n in (1, 3)
    ]
    extra = "\n".join([*banks, "new line.j phases=1 bus1=b.2 bus2=c.2", "new load.c bus1=c conn=delta kv=12.47 kw=300"])
    simulator = small(extra)
    schedule = schedule_for(simulator, Profiles(1, 60.0), local=True)
    assert (schedule.settings != 1).all()
    with plain(SMALL, extra, BASES) as engine:
        assert distance(simulator.feeder, schedule.voltages[:, 0], solved(engine, simulator.feeder.nodes)) < 1e-8


def test_ratings_are_normamps_and_the_nameplate_unless_normhkva_is_given(small):
    winding = "buses=[b {0}] kvs=[12.47 0.48] kvas=[500 500]"
    simulator = small(
        f"new transformer.t {winding.format('t')}", f"new transformer.u {winding.format('u')} normhkva=550"
    )
    rated = {branch.name: branch.rated_amps for branch in simulator.feeder.branches}
    nameplate = np.repeat(500 / math.sqrt(3) / np.array([12.47, 0.48]), 4) * np.tile([1, 1, 1, np.inf], 2)
    assert rated["line.l2"] == pytest.approx(250)
    assert rated["transformer.t"] == pytest.approx(nameplate)
    assert rated["transformer.u"] == pytest.approx(1.1 * nameplate)


def test_missing_voltage_bases_are_derived_from_the_ratings(tmp_path):
    (tmp_path / "c.dss").write_text(
        SMALL
        + "new transformer.t buses=[b lv] kvs=[12.47 0.4] conns=[delta wye]\n"
        + "new transformer.x phases=1 windings=3 buses=[a.1 house.1.0 house.0.2] kvs=[7.2 0.12 0.12]"
    )
    with pytest.warns(EmsWarning, match="no base voltage"):
        nodes = OpenDSS(tmp_path / "c.dss").feeder.nodes
    volts = {bus: nodes.base_volts[own[1]] for bus, own in nodes.by_bus.items()}
    assert volts == pytest.approx({"src": 7199.6, "a": 7199.6, "b": 7199.6, "lv": 230.94, "house": 120}, rel=1e-4)


def test_a_bus_added_after_calcvoltagebases_gets_a_base_and_the_others_keep_theirs(small):
    with pytest.warns(EmsWarning, match="bus late"):
        nodes = small(after="setkvbase bus=a kvll=13\nnew line.late bus1=b bus2=late").feeder.nodes
    assert nodes.base_volts[[nodes.by_bus[bus][1] for bus in ("a", "late")]] * 3**0.5 == pytest.approx([13000, 12470])


def test_a_level_missing_from_the_voltage_bases_is_reported(small):
    with pytest.warns(EmsWarning, match=r"bus mv has 12\.47 kV at the 4\.16 kV of transformer\.t"):
        small("new transformer.t buses=[b mv] kvs=[12.47 4.16]")


def test_load_and_devices_behind_an_open_switch_are_reported(small):
    with pytest.warns(EmsWarning) as caught:
        simulator = small("new pvsystem.roof bus1=b kv=12.47", "open line.l2 1")
    assert [str(warning.message) for warning in caught] == [
        "No source reaches 900 kW of load: load.three.",
        "No source reaches pvsystem.roof, so the study leaves it out.",
    ]
    assert not simulator.units
    assert distance(simulator.feeder, *simulator.power_flows()) < 1e-8


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("set allowduplicates=yes\nnew load.one bus1=b", "several elements are called load.one"),
        ("new load.z bus1=b kva=100 pf=0", "load.z: it needs a positive kV and a finite power"),
        ("set loadmodel=admittance", "loadmodel=admittance"),
        ("new isource.i bus1=b amps=9\nopen line.l2 1", "isource.i drives a section that no Vsource reaches"),
        ("open load.one 1", "load.one: its terminal is open"),
        ("new load.z bus1=b model=8", "load.z: model=8"),
        ("edit vsource.source frequency=50", "no Vsource that gives a voltage"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(small, extra, message):
    with pytest.raises(InputError, match=message):
        small(after=extra)


@pytest.mark.filterwarnings("ignore::pp_unbalanced_ems.errors.EmsWarning")
def test_a_load_that_spoils_the_voltage_bases_is_named(small):
    with pytest.raises(InputError, match=r"load\.z: it needs a positive kV"):
        small("new load.z bus1=b kv=0 kw=0")


def test_inverter_controls_have_a_power_flow_but_no_study(small):
    extra = (
        "new pvsystem.roof bus1=b kv=12.47 pmpp=3000 kva=3600\n"
        "new xycurve.vv npts=4 xarray=[0.5 0.95 1.0 1.5] yarray=[1 1 -1 -1]\n"
        "new invcontrol.smart mode=voltvar vvc_curve1=vv deltaq_factor=0.2\nset maxcontroliter=200"
    )
    simulator = small(extra)
    assert error_against_plain(simulator, SMALL, extra, BASES) < 1e-6
    with pytest.raises(InputError, match=r"invcontrol\.smart.*batchedit invcontrol\.\.\* enabled=no"):
        _ = simulator.units
    assert len(small(extra, "batchedit invcontrol..* enabled=no").units) == 1


def test_a_power_flow_that_diverges_is_an_error(small):
    with pytest.raises(SolveError, match="does not converge"):
        small("new load.huge bus1=b kv=12.47 kw=90000 vminpu=0.01 vlowpu=0.001").power_flows()


def test_reading_an_engine_leaves_it_alone_and_later_changes_do_not_reach_the_snapshot():
    regulator = "new transformer.r buses=[b c] kvs=[12.47 12.47] xhl=0.1\nnew regcontrol.r transformer=r winding=2"
    with plain(SMALL, regulator + " vreg=124", BASES, "solve", "set controlmode=off") as engine:
        engine.Loads.Name("three")
        engine.Loads.kW(1234.0)
        engine.Vsources.PU(1.02)
        engine.Lines.Name("l1")
        engine.Lines.Length(3.0)
        engine.Solution.Solve()
        before = engine.Circuit.AllBusVolts(), engine.Circuit.AllElementNames()
        simulator = OpenDSS(engine)
        assert (engine.Circuit.AllBusVolts(), engine.Circuit.AllElementNames()) == before
        expected = solved(engine, simulator.feeder.nodes)
        engine.Text.Commands("set loadmult=3\nsolve")
        assert distance(simulator.feeder, voltages_of(engine, simulator.feeder.nodes), expected) > 1e-3
    assert simulator.feeder.initial_settings[0] > 1
    assert distance(simulator.feeder, simulator.power_flows()[0], expected) < 1e-8


def test_an_engine_without_a_circuit_is_refused():
    with plain() as engine, pytest.raises(InputError, match="holds no circuit"):
        OpenDSS(engine)


@pytest.mark.parametrize("live", [False, True])
def test_a_pickled_simulator_needs_none_of_its_files(tmp_path, live):
    (tmp_path / "day.csv").write_text("0.5\n1\n2\n")
    shape = f'new loadshape.day npts=3 interval=1 csvfile="{tmp_path / "day.csv"}" action=normalize'
    (tmp_path / "c.dss").write_text(f"{SMALL}{shape}\nload.three.daily=day{BASES}")
    with plain((tmp_path / "c.dss").read_text()) as engine:
        stored = pickle.dumps(OpenDSS(engine if live else tmp_path / "c.dss"))
    for path in tmp_path.iterdir():
        path.unlink()
    simulator = pickle.loads(stored)
    schedule = schedule_for(simulator, simulator.profiles(None, None))
    imported_kw = [state.source_kva[0].real for state in simulator.replay(schedule, range(3))]
    assert imported_kw == pytest.approx([300 + 225, 300 + 450, 300 + 900], rel=0.01)


WIRES = """
new wiredata.w gmrac=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft
new linegeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=28 units=ft
new linespacing.s nconds=1 nphases=1 x=[0] h=[28] units=ft
new load.far bus1=c.1 phases=1 kv=7.2 kw=400
"""
CARSON = WIRES + "set earthmodel=carson\nnew line.g bus1=b.1 bus2=c.1 geometry=g units=mi\nset earthmodel=deri"


@pytest.mark.parametrize(
    "extra",
    [
        CARSON,
        "new line.k like=l2 bus1=b bus2=c\nnew load.k like=three bus1=c",
        "new linecode.c r1=1\nnew line.k bus1=b bus2=c linecode=c\nnew load.k bus1=c kw=500\nlinecode.c.r1=3",
        "new transformer.t windings=3 buses=[b t u] conns=[wye wye delta]\nnew load.t bus1=t.1 phases=1 kv=7.2 kw=90",
    ],
    ids=["earth model", "like", "changed line code", "default reactances"],
)
def test_an_unsolved_engine_is_copied_exactly_where_opendss_saves_it_wrongly(extra):
    with plain(SMALL, extra, BASES, "edit line.l1 length=3") as engine:
        simulator = OpenDSS(engine)
        assert distance(simulator.feeder, simulator.power_flows()[0], solved(engine, simulator.feeder.nodes)) < 1e-8


def test_one_circuits_earth_model_does_not_reach_the_next(small):
    spaced = WIRES + "new line.s bus1=b.1 bus2=c.1 phases=1 spacing=s wires=[w] units=mi"
    before = small(spaced).power_flows()[0]
    small(CARSON)
    assert np.abs(small(spaced).power_flows()[0] - before).max() < 1e-12


def test_an_engine_that_returns_complex_arrays_is_read_alike():
    with plain(SMALL, BASES, "solve") as engine:
        expected = OpenDSS(engine).power_flows()[0]
        engine.Basic.AdvancedTypes(True)
        try:
            assert np.abs(np.array(OpenDSS(engine).power_flows()) - expected).max() < 1e-8
        finally:
            engine.Basic.AdvancedTypes(False)
