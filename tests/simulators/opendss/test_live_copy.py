"""Whatever the typed interfaces set, the copy behaves as the user's own engine does."""

import dss
import numpy as np
import pytest
from simulators.opendss.plain_opendss import BASES, SMALL, plain

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.simulators.opendss import OpenDSS

EVERYTHING = """
new circuit.all basekv=12.47 bus1=src
new loadshape.day npts=3 interval=8 mult=[0.4 1 0.6]
new loadshape.other npts=3 interval=8 mult=[1 0.2 0.5]
new tshape.warm npts=3 interval=8 temp=[10 60 20]
new xycurve.heat npts=2 xarray=[0 100] yarray=[1.1 0.6]
new growthshape.fast npts=2 year=[1 2] mult=[1.2 1.1]
new linecode.code r1=0.2 x1=0.4
new line.l1 bus1=src bus2=a r1=0.3 x1=0.6 length=2
new transformer.t buses=[a r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=1
new regcontrol.reg transformer=t winding=2 vreg=122
new line.l2 bus1=r bus2=b linecode=code length=3
new line.tie bus1=r bus2=b length=9
new swtcontrol.sw switchedobj=line.tie normal=closed
new load.one bus1=a.1 phases=1 kv=7.2 kw=300 pf=0.9 daily=other
new load.three bus1=b kw=900 kvar=0 daily=day
new capacitor.cap bus1=b kvar=300
new capcontrol.cc capacitor=cap element=line.l2 type=voltage onsetting=118 offsetting=126
new reactor.x bus1=b kvar=100
new generator.g bus1=b kw=200 daily=day
new pvsystem.pv bus1=b daily=day p-tcurve=heat
new storage.s bus1=b kwrated=100 kwhrated=4000 %stored=50
new isource.i bus1=b amps=1
set voltagebases=[12.47] tolerance=1e-10 maxiterations=200 maxcontroliter=100 year=2
calcvoltagebases
"""
# The interface, its object, and what is set. The settings of one row do not hide each other.
SETTINGS = [
    ("LoadShapes", "day", {"UseActual": True, "Pmult": [31, 50, 90]}),
    ("LoadShapes", "day", {"Qmult": [1, 0.2, 0.1], "HrInterval": 4}),
    ("LoadShapes", "day", {"HrInterval": 0, "TimeArray": [2, 12, 24]}),
    ("LoadShapes", "day", {"Npts": 2, "MinInterval": 240}),
    ("XYCurves", "heat", {"Xarray": [0, 50], "Yarray": [0.9, 0.2]}),
    ("Loads", "three", {"kW": 700, "PF": 0.8, "Model": 8, "ZIPV": [0.2, 0.3, 0.5, 0.1, 0.1, 0.8, 0.1]}),
    ("Loads", "three", {"Growth": "fast", "daily": "other", "Yearly": "other", "kvar": 90, "Vminpu": 1.04}),
    ("Loads", "three", {"xfkVA": 800, "AllocationFactor": 0.7, "Model": 4, "CVRwatts": 0.3, "Status": 1}),
    ("Loads", "one", {"IsDelta": True, "kwh": 90000, "Cfactor": 3}),
    ("Generators", "g", {"kW": 350, "PF": -0.9, "Model": 2, "Status": 1, "kVArated": 900, "Bus1": "a"}),
    ("Generators", "g", {"kvar": 20, "daily": "other", "Yearly": "other"}),
    ("PVSystems", "pv", {"Irradiance": 0.7, "Pmpp": 900, "kVArated": 600, "PF": 0.9, "Tdaily": "warm"}),
    ("PVSystems", "pv", {"daily": "other", "yearly": "day", "Tyearly": "warm"}),
    ("Storages", "s", {"puSOC": 0.25, "State": 1}),
    ("Vsources", "source", {"pu": 1.03, "AngleDeg": 20, "BasekV": 12.2}),
    ("ISources", "i", {"Amps": 9, "AngleDeg": 70}),
    ("Lines", "l1", {"R1": 0.5, "X0": 2, "C1": 90, "Length": 3}),
    ("Lines", "tie", {"Bus1": "a", "LineCode": "code", "Units": 3}),
    ("Lines", "l2", {"Rmatrix": np.diag([0.5, 0.6, 0.7]).ravel(), "Rg": 0.1}),
    ("LineCodes", "code", {"R1": 3}),
    ("Transformers", "t", {"Xhl": 4, "R": 1, "MaxTap": 1.01, "NumTaps": 8, "kVA": 3000}),
    ("Capacitors", "cap", {"kvar": 600, "kV": 13}),
    ("Reactors", "x", {"kvar": 400, "kV": 13}),
    ("RegControls", "reg", {"ForwardVreg": 118, "ForwardBand": 1, "ForwardR": 3, "TapNumber": 4}),
    ("CapControls", "cc", {"Mode": 0, "ONSetting": 9, "OFFSetting": 8}),
    ("Solution", None, {"LoadMult": 0.8, "GenMult": 0.5, "pctGrowth": 9, "Year": 4, "ControlMode": -1}),
]


def set_typed(engine, interface, name, values):
    api = getattr(engine.to_dss_python().ActiveCircuit, interface)
    if name:
        api.Name = name
    for key, value in values.items():
        setattr(api, key, value)


def volts_over_time(engine, modes=("snapshot", "daily", "yearly")):
    rows = []
    for mode in modes:
        if mode != "snapshot":
            engine.Text.Command(f"set mode={mode} stepsize=8h number=1")
        for _ in range(3):
            engine.Solution.Solve()
            volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
            rows.append(volts[np.argsort(engine.Circuit.AllNodeNames())])
    return np.array(rows)


def copy_of(engine):
    return OpenDSS(engine)._standalone()


@pytest.mark.parametrize(("interface", "name", "values"), SETTINGS, ids=[" ".join(row[2]) for row in SETTINGS])
def test_the_copy_follows_the_engine_through_every_mode(interface, name, values):
    with plain(EVERYTHING) as engine:
        set_typed(engine, interface, name, values)
        with plain(copy_of(engine)) as copy:
            assert np.abs(volts_over_time(copy) - volts_over_time(engine)).max() < 1e-4


@pytest.mark.parametrize("values", [{"Action": 1}, {"State": 1}, {"Action": 1, "IsLocked": True}])
def test_a_switch_control_moves_in_the_copy_as_in_the_engine(values):
    with plain(EVERYTHING, "solve") as engine:
        set_typed(engine, "SwtControls", "sw", values)
        with plain(copy_of(engine)) as copy:
            assert np.abs(volts_over_time(copy, ["snapshot"]) - volts_over_time(engine, ["snapshot"])).max() < 1e-4


def test_objects_made_without_any_text_are_copied():
    with plain(SMALL, BASES) as engine:
        circuit = engine.to_dss_python().ActiveCircuit
        engine.Text.Command("new line.made")
        set_typed(engine, "Lines", "made", {"Bus1": "b", "Bus2": "c", "R1": 2, "NormAmps": 33})
        circuit.LoadShapes.New("made")
        set_typed(engine, "LoadShapes", "made", {"Npts": 3, "HrInterval": 8, "Pmult": [1, 2, 3]})
        set_typed(engine, "LoadShapes", "default", {"Pmult": np.linspace(0, 1, 24)})
        engine.Text.Commands("new load.far daily=made\nload.one.daily=default")
        engine.Circuit.SetActiveElement("load.far")
        engine.CktElement.BusNames(["c"])
        engine.Text.Command("calcvoltagebases")
        with plain(copy_of(engine), "set tolerance=1e-10") as copy:
            copy.Lines.Name("made")
            assert copy.Lines.NormAmps() == 33
            engine.Text.Command("set tolerance=1e-10")
            assert np.abs(volts_over_time(copy) - volts_over_time(engine)).max() < 1e-4


@pytest.mark.parametrize(("interface", "name"), [("Loads", "three"), ("Generators", "g"), ("Capacitors", "cap")])
def test_a_connection_that_opendss_changes_by_half_is_refused_with_a_command_that_mends_it(interface, name):
    with plain(EVERYTHING) as engine:
        set_typed(engine, interface, name, {"IsDelta": True})
        with pytest.raises(ems.InputError, match="but not its conductors") as refusal:
            OpenDSS(engine)
        engine.Text.Command(str(refusal.value).split('"')[1])
        with plain(copy_of(engine)) as copy:
            assert np.abs(volts_over_time(copy) - volts_over_time(engine)).max() < 1e-4


@pytest.mark.filterwarnings("ignore:The engine does not tell")
@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("load", ["daily=kw kw=10", "daily=kw kw=10 pf=0.7", "pf=0.88 daily=kw", "kvar=9 daily=kw"])
def test_a_load_with_a_shape_in_kw_draws_the_kvar_that_opendss_gives_it(tmp_path, load, live):
    path = tmp_path / "c.dss"
    path.write_text(f"{SMALL}new loadshape.kw npts=1 mult=[50] useactual=yes\nnew load.z bus1=b {load}{BASES}")
    with plain(path.read_text()) as engine:
        grid_kvar = ems.Study(engine if live else path).solve().periods.grid_q_kvar[0]
        engine.Text.Command("solve mode=daily number=1 tolerance=1e-9")
        assert grid_kvar == pytest.approx(-engine.Circuit.TotalPower()[1], abs=1e-3)


def test_a_power_factor_that_the_engine_does_not_tell_is_a_warning():
    with plain(SMALL, "new loadshape.kw npts=1 mult=[50]\nload.one.daily=kw", BASES) as engine:
        engine.LoadShape.UseActual(True)
        with pytest.warns(ems.EmsWarning, match=r"whether load\.one draws kvar"):
            OpenDSS(engine)
        engine.Text.Command("load.one.daily=kw")
        OpenDSS(engine)


def test_the_engine_keeps_its_properties_its_solution_and_what_is_active_in_it():
    def state(circuit):
        interfaces = (circuit.Loads, circuit.LoadShapes, circuit.Lines, circuit.XYCurves, circuit.SwtControls)
        active = [circuit.ActiveCktElement.Name, circuit.ActiveBus.Name, circuit.ActiveClass.Name]
        return active, [interface.idx for interface in interfaces], circuit.AllBusVolts.tolist()

    with plain(EVERYTHING, "solve mode=daily number=2") as engine:
        circuit = engine.to_dss_python().ActiveCircuit
        text = circuit.Save("", dss.DSSSaveFlags.ToString | dss.DSSSaveFlags.SingleFile).partition("\n")[2]
        circuit.LoadShapes.Name = "day"
        circuit.Lines.Name = "l1"
        circuit.Loads.Name = "one"
        circuit.SetActiveBus("a")
        engine.Text.Command("edit line.l2")
        before = state(circuit)
        OpenDSS(engine)
        assert state(circuit) == before
        assert circuit.Save("", dss.DSSSaveFlags.ToString | dss.DSSSaveFlags.SingleFile).partition("\n")[2] == text
        assert circuit.Solution.dblHour == 2
