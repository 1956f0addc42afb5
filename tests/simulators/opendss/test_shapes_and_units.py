import numpy as np
import pandas as pd
import pytest
from simulators.opendss.plain_opendss import BASES, SMALL, distance, plain, power_of, schedule_for, solved

from pp_unbalanced_ems.errors import EmsWarning, InputError
from pp_unbalanced_ems.profiles.table import Column, Profiles

SHAPES = """
new loadshape.day npts=4 interval=1 mult=[0.4 1.0 0.7 0.1] qmult=[1 0.5 0.2 0.9]
new loadshape.year npts=6 interval=1 mult=[0.9 0.2 0.3 0.6 1.1 0.5]
new loadshape.metered npts=2 interval=1 mult=[150 420] useactual=yes
new loadshape.uneven npts=3 interval=0 hour=[1 2.5 4] mult=[0.2 1.1 0.5]
new load.daily bus1=b kv=12.47 kw=500 pf=0.9 daily=day
new load.both bus1=b kv=12.47 kw=500 pf=0.9 daily=day yearly=year
new load.fixed bus1=b kv=12.47 kw=500 daily=day status=fixed
new load.exempt bus1=b kv=12.47 kw=500 daily=day status=exempt
new load.metered bus1=b kv=12.47 kw=1 pf=-0.9 daily=metered
new load.metered_kw bus1=b kv=12.47 kw=1 kvar=0 daily=metered
new load.uneven bus1=b kv=12.47 kw=500 daily=uneven
new load.held_kvar bus1=b kv=12.47 kw=500 kvar=200 model=6 daily=day
set loadmult=0.8
vsource.source.pu=1.04
"""


@pytest.mark.parametrize(("mode", "periods"), [("daily", 4), ("yearly", 6)])
def test_load_shapes_give_what_opendss_own_time_series_gives(small, mode, periods):
    simulator = small(SHAPES, after=f"set mode={mode}")
    profiles = simulator.profiles(None, None)
    assert (profiles.periods, profiles.step_minutes) == (periods, 60)
    schedule = schedule_for(simulator, profiles)
    replayed = [state.voltages for state in simulator.replay(schedule, range(periods))]
    with plain(SMALL, SHAPES, BASES, f"set mode={mode} number=1 stepsize=1h") as engine:
        for t in range(periods):
            expected = solved(engine, simulator.feeder.nodes)
            assert distance(simulator.feeder, schedule.voltages[:, t], expected) < 1e-8
            assert distance(simulator.feeder, replayed[t], expected) < 1e-8


@pytest.mark.parametrize(
    ("step_minutes", "expected"), [(120, [0.7, 0.4]), (30, [0.4, 0.4, 1, 1, 0.7, 0.7, 0.1, 0.1]), (90, [0.6, 0.8, 0.2])]
)
def test_shapes_are_averaged_to_the_step(small, step_minutes, expected):
    simulator = small("new loadshape.day npts=4 interval=1 mult=[0.4 1.0 0.7 0.1]", "load.one.daily=day")
    assert simulator.profiles(None, step_minutes).series("day", "test") == pytest.approx(expected)


def test_shapes_follow_the_clock_of_given_profiles_and_give_way_to_their_columns(small):
    simulator = small(f"new loadshape.day npts=24 mult={list(range(24))}", "new priceshape.price npts=1 price=[9]")
    given = Profiles(3, 60.0, {"Price": Column(np.ones(3))}, pd.date_range("2025-03-01 22:00", periods=3, freq="h"))
    profiles = simulator.profiles(given, None)
    assert profiles.series("day", "test").tolist() == [22, 23, 0]
    assert profiles.series("price", "test").tolist() == [1, 1, 1]
    assert simulator.profiles(None, None).series("price", "test").tolist() == [9]


def test_a_scale_with_profiles_replaces_shapes_and_loadmult_and_says_so(small):
    simulator = small(SHAPES)
    with pytest.warns(EmsWarning) as caught:
        demand = simulator.demand(Profiles(1, 60.0), np.array([0.5]), True)
    assert "takes the place of the load shapes" in str(caught[0].message)
    assert "does not reach load.fixed, load.exempt" in str(caught[1].message)
    schedule = schedule_for(simulator, Profiles(1, 60.0), scale=np.array([0.5]), demand=demand)
    with plain(SMALL, SHAPES, BASES, "set loadmult=0.5") as engine:
        assert distance(simulator.feeder, schedule.voltages[:, 0], solved(engine, simulator.feeder.nodes)) < 1e-8


def test_a_pvsystem_has_available_what_opendss_lets_it_give(small):
    extra = """
        new loadshape.sun npts=5 interval=1 mult=[0 0.1 0.5 0.8 1.3]
        new tshape.heat npts=5 interval=1 temp=[10 20 40 60 90]
        new xycurve.eff npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]
        new xycurve.derate npts=3 xarray=[0 25 75] yarray=[1.2 1 0.8]
        new pvsystem.roof bus1=b kv=12.47 pmpp=500 kva=600 irradiance=0.9 %pmpp=80
        ~ daily=sun tdaily=heat effcurve=eff p-tcurve=derate
    """
    simulator = small(extra)
    device, profiles = simulator.units[0].device, simulator.profiles(None, None)
    with plain(SMALL, extra, BASES, "set mode=daily number=1 stepsize=1h") as engine:
        for available_kw in device.kw * profiles.series(device.available, "test"):
            solved(engine, simulator.feeder.nodes)
            assert available_kw == pytest.approx(power_of(engine, "pvsystem.roof").real, abs=1e-4)


@pytest.mark.parametrize("kw", [-100, 60])
def test_a_battery_gains_and_loses_energy_as_in_opendss(small, kw):
    extra = (
        "new storage.b bus1=b kv=12.47 kwrated=100 kwhrated=400 %stored=50 %idlingkw=3 %effcharge=88 %effdischarge=93"
    )
    device = small(extra).units[0].device
    inner_kw = kw + device.idle_kw
    gained_kwh = -inner_kw * device.charge_efficiency if kw < 0 else -inner_kw / device.discharge_efficiency
    with plain(SMALL, f"{extra} dispmode=external kw={kw}", BASES, "set tolerance=1e-9") as engine:
        engine.Text.Command("solve mode=daily number=1 stepsize=1h")
        engine.Storages.Name("b")
        assert device.soc_initial + gained_kwh / device.kwh == pytest.approx(engine.Storages.puSOC())
    assert (device.charge_kw + device.idle_kw, device.soc_min) == pytest.approx((100, 0.2))


def test_units_keep_their_ratings_and_clashing_names_take_their_class(small):
    simulator = small(
        "new loadshape.wind npts=2 interval=1 mult=[0.2 0.9]",
        "new generator.site bus1=b.2.3 phases=1 conn=delta kv=12.47 kw=100 kva=150 maxkvar=30 minkvar=-10",
        "new pvsystem.site bus1=a.3 phases=1 kv=7.2 pmpp=80 kva=90 kvarmax=20 kvarmaxabs=25 irradiance=0.5",
        "new generator.mill bus1=b kv=12.47 kw=200 daily=wind",
        "new storage.off bus1=b enabled=no",
    )
    generator, mill, pv = (unit.device for unit in simulator.units)
    assert (generator.name, generator.bus, generator.connection) == ("generator.site", "b.2.3", "delta")
    assert (generator.kw, generator.kva, generator.q_min_kvar, generator.q_max_kvar) == (100, 150, -10, 30)
    assert (pv.name, pv.kw, pv.kva, pv.available, pv.q_min_kvar, pv.q_max_kvar) == (
        "pvsystem.site",
        80,
        90,
        0.5,
        -25,
        20,
    )
    assert simulator.profiles(None, None).series(mill.p_max_kw, "test") == pytest.approx([40, 180])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("new storage.x bus1=b %cutin=5", "storage.x: its %cutin"),
        ("new pvsystem.x bus1=b %pminnovars=10", "pvsystem.x: its %pminnovars"),
        ("new generator.x bus1=b usefuel=yes", "generator.x: its usefuel"),
        ("new storage.x bus1=b\nnew storagecontroller.peak element=line.l1", "storagecontroller.peak"),
        ("set cktmodel=positive", "positive-sequence"),
    ],
)
def test_units_that_no_device_describes_are_refused_by_name(small, extra, message):
    with pytest.raises(InputError, match=message):
        _ = small(extra).units
