"""What public and utility circuits hold beyond lines, transformers and loads, through the public API."""

import numpy as np
import pytest
from simulators.opendss.plain_opendss import BASES, SMALL, plain, power_of

import pp_unbalanced_ems as ems

DAY = """
new loadshape.day npts=3 interval=8 mult=[0.4 1 0.6]
new priceshape.tariff npts=3 interval=8 price=[0.05 0.3 0.1]
batchedit load..* daily=day
"""
KEYS = {"grid": ems.Grid(price="tariff"), "limits": ems.Limits(v_min_pu=0.9, v_max_pu=1.1)}


def gap_pu(engine, voltages, period=0):
    """How far a table of voltages is from a plain `solve`."""
    engine.Text.Commands("set tolerance=1e-9 maxiterations=300\nsolve")
    native = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True))
    rows = voltages[(voltages["period"] == period) & voltages["phase"].isin(["a", "b", "c"])]
    nodes = [f"{bus}.{1 + 'abc'.index(phase)}" for bus, phase in zip(rows["bus"], rows["phase"], strict=True)]
    return np.abs(rows["vm_pu"] - [native[node] for node in nodes]).max()


def applied_gap_pu(engine, result):
    return max(gap_pu(result.apply(engine, period), result.voltages, period) for period in (2, 0, 0, 1))


@pytest.mark.parametrize(
    ("name", "extra"),
    [
        ("indmach012.m", "new indmach012.m bus1=b kv=12.47 kw=300 kva=400 conn=delta slip=0.02"),
        ("vccs.v", "new vccs.v bus1=b.1 phases=1 prated=30000 vrated=7200 ppct=100"),
        (
            "upfc.u",
            "new xycurve.loss npts=2 xarray=[0.9 1.1] yarray=[1.01 1.01]\nnew load.u bus1=u.1 phases=1 kv=7.2 kw=20\n"
            "new upfc.u phases=1 bus1=b.1 bus2=u.1 refkv=7.2 mode=1 losscurve=loss xs=0.02\nnew upfccontrol.c",
        ),
        (
            "storage.s",
            "new storage.s bus1=b kwrated=2000 kva=2500 kwhrated=8000 state=discharging controlmode=gfm\n"
            "open line.l2 1",
        ),
    ],
)
def test_an_element_without_a_model_has_a_power_flow_but_no_study(tmp_path, name, extra):
    (path := tmp_path / "c.dss").write_text(SMALL + extra + BASES)
    with pytest.warns(ems.EmsWarning, match=f"{name} is not modelled"):
        check = ems.powerflow(path)
    with plain(path.read_text()) as engine:
        assert gap_pu(engine, check.voltages) < 1e-6
    assert "b" in set(check.voltages["bus"])
    with pytest.raises(ems.InputError, match=f"{name}.* cannot be modelled"):
        ems.Study(path)


@pytest.mark.parametrize("year", [1, 2, 4, 9])
def test_loads_grow_with_the_year_as_in_opendss(year):
    growth = "new growthshape.g npts=2 year=[2 5] mult=[1.05 1.1]\nload.one.growth=g\n"
    others = "new load.fixed bus1=b kw=200 status=fixed\nnew load.six bus1=a kw=200 model=6\n"
    with plain(SMALL, growth, others, DAY, BASES, f"set %growth=4 year={year}") as engine:
        assert gap_pu(engine, ems.powerflow(engine).voltages) < 1e-8
        result = ems.Study(engine, **KEYS).solve()
        engine.Text.Command("set mode=daily stepsize=8h number=1")
        assert gap_pu(engine, result.voltages) < 1e-8
        assert applied_gap_pu(engine, result) < 1e-8


@pytest.mark.parametrize(
    "extra",
    [
        "new capacitor.m bus1=b cmatrix=(5|-1 5|-1 -1 5)",
        "new reactor.m bus1=a bus2=b rmatrix=(1|.1 1|.1 .1 1) xmatrix=(2|.2 2|.2 .2 2)",
        "new reactor.m bus1=a bus2=b rmatrix=(1|.1 1|.1 .1 1) xmatrix=(2|.2 2|.2 .2 2) enabled=no",
        "new fault.m bus1=b gmatrix=(.001|0 .001|0 0 .002)",
        "edit vsource.source frequency=50 basefreq=50\nset frequency=50",
    ],
)
def test_an_engine_with_matrices_or_another_frequency_is_copied(extra):
    with plain(SMALL, extra, BASES) as engine:
        assert gap_pu(engine, ems.powerflow(engine).voltages) < 1e-8


def test_names_with_dots_are_scheduled_and_applied():
    dotted = """
    new transformer.t.1 buses=[b lv] kvs=[12.47 0.48]
    new regcontrol.r.1 transformer=t.1 winding=2 vreg=122 ptratio=2.31
    new load.lv.1 bus1=lv kv=0.48 kw=80
    new storage.s.1 bus1=b %stored=50
    new generator.g.1 bus1=b kw=0 kvar=100
    """
    with plain(SMALL, dotted, DAY, BASES) as engine:
        result = ems.Study(engine, **KEYS).add(ems.Storage(name="s.1", soc_final=0.5)).solve()
        assert not result.faults
        assert applied_gap_pu(engine, result) < 1e-7


def test_a_source_without_zero_sequence_is_compared_between_phases():
    source = "new vsource.wind bus1=w basekv=0.48 x1=0.037091 x0=1e99\nnew load.w bus1=w kv=0.48 conn=delta kw=50"
    with plain(SMALL, DAY, source, BASES) as engine:
        assert ems.powerflow(engine).max_voltage_error_pu < 1e-8
        with pytest.raises(ems.InfeasibleError, match=r"bus w phase (ab|bc|ca)"):
            ems.Study(engine, limits=ems.Limits(v_min_pu=1.01, exclude_buses=("src", "a", "b"))).solve()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("new line.z bus1=b bus2=c r1=1e-12 x1=0 r0=1e-12 x0=0\nnew load.c bus1=c kw=100", "impedance of line.z"),
        ("new generator.g bus1=b.1.2.3.4 kw=300", "star point of generator.g"),
    ],
)
@pytest.mark.filterwarnings("ignore:No source reaches")
def test_a_power_flow_that_rounding_decides_names_the_element(tmp_path, extra, message):
    (tmp_path / "c.dss").write_text(SMALL + extra + BASES)
    with pytest.warns(ems.EmsWarning, match=message):
        assert ems.powerflow(tmp_path / "c.dss").max_voltage_error_pu > 1e-6


def test_an_open_phase_is_a_dead_section_and_has_no_voltage_limit():
    with plain(SMALL, DAY, "new generator.g bus1=b.2 phases=1 kv=7.2", "open line.l2 1 2", BASES) as engine:
        with pytest.warns(ems.EmsWarning) as caught:
            study = ems.Study(engine, **KEYS)
        assert [str(warning.message) for warning in caught] == [
            "No source reaches 300 kW of load: load.three.",
            "No source reaches generator.g, so the study leaves it out.",
        ]
        result = study.solve()
        assert not result.faults
        assert result.summary()["v_min_pu"] > 0.9
        assert applied_gap_pu(engine, result) < 1e-7


def test_node_4_of_a_bus_with_two_circuits_is_no_neutral():
    double = "new line.d phases=6 bus1=b.1.2.3.1.2.3 bus2=d\nnew line.e bus1=d.4.5.6 bus2=e\nnew load.e bus1=e kw=90"
    with plain(SMALL, double, DAY, BASES) as engine:
        assert not ems.Study(engine, **KEYS).solve().faults


def test_a_battery_with_an_efficiency_curve_delivers_its_setpoints_and_is_exact_at_rated_power():
    battery = """
    new xycurve.eff npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]
    new storage.s bus1=b kwrated=50 kva=50 kwhrated=2000 %stored=50 %idlingkw=0 effcurve=eff
    new storage.idle like=s bus1=b %idlingkw=2 %stored=100 %effdischarge=1
    """
    with plain(SMALL, battery, DAY, BASES) as engine:
        with pytest.warns(ems.EmsWarning, match=r"EffCurve at rated power, 97%"):
            study = ems.Study(engine, **KEYS)
        result = study.solve()
        assert not result.faults
        assert applied_gap_pu(engine, result) < 1e-7
    with plain(SMALL, battery, BASES, "edit storage.s dispmode=external kw=-50") as engine:
        engine.Text.Command("solve mode=daily number=1 stepsize=1h")
        engine.Text.Command("? storage.s.kwhstored")
        gained_kwh = float(engine.Text.Result()) - 1000
        drawn_kwh = -power_of(engine, "storage.s").real
    assert gained_kwh == pytest.approx(drawn_kwh * study.devices[0].charge_efficiency, rel=1e-4)


def test_a_generator_that_only_draws_power_is_refused_by_name():
    with plain(SMALL, "new generator.motor bus1=b kw=-20 kva=25", BASES) as engine:
        assert gap_pu(engine, ems.powerflow(engine).voltages) < 1e-8
        with pytest.raises(ems.InputError, match=r"generator\.motor: with a negative kW"):
            ems.Study(engine)


def test_a_study_after_apply_follows_the_shapes_of_the_mode_before():
    year = "new loadshape.year npts=3 interval=8 mult=[1.2 0.1 0.9]\nbatchedit load..* yearly=year"
    with plain(SMALL, DAY, year, BASES, "set mode=yearly") as engine:
        first = ems.Study(engine, **KEYS).solve()
        assert applied_gap_pu(engine, first) < 1e-8
        assert ems.Study(engine, **KEYS).solve().cost == pytest.approx(first.cost)
    assert first.cost == pytest.approx(8 * 1200 * (1.2 * 0.05 + 0.1 * 0.3 + 0.9 * 0.1), rel=0.02)


def test_a_failed_study_leaves_the_engine_and_its_selection_as_they_were():
    def state():
        selection = engine.CktElement.Name(), engine.Bus.Name(), engine.ActiveClass.ActiveClassName()
        return selection, engine.Circuit.AllBusVolts(), engine.Solution.DblHour(), engine.Solution.Mode()

    with plain(SMALL, DAY, "new storage.s bus1=b", BASES, "solve mode=daily number=5") as engine:
        engine.Circuit.SetActiveElement("load.one")
        engine.Circuit.SetActiveBus("a")
        before = state()
        with pytest.raises(ems.InfeasibleError):
            ems.Study(engine, grid=ems.Grid(price=0.1), limits=ems.Limits(v_min_pu=1.04)).solve()
        assert state() == before
