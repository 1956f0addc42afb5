from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from small_studies import study_of, two_bus_circuit

import pp_unbalanced_ems as ems


@pytest.fixture(scope="session")
def names():
    """Each would be markup, a template or TeX if it were not kept as text."""
    return {
        "storage": "<b>ess</b> &amp; $x$ %{y}",
        "generator": "</script><img src=x onerror=alert(1)>",
        "bus": "<i>c&lt;",
        "line": "<sub>bc",
        "microgrid": "farm<br>1",
        "scenario": "<a href='x'>high</a>",
    }


@pytest.fixture(scope="session")
def microgrid(tmp_path_factory, names):
    """Makes a study of six hours that has something for nearly every figure."""
    bus, line = names["bus"], names["line"]
    extra = f"""
new line.{line} bus1=b bus2={bus} r1=2 x1=1 r0=2 x0=1 c1=0 c0=0 length=1 normamps=50
new load.c bus1={bus} kv=4.16 kw=60 kvar=20 vminpu=0.5
"""
    places = f"setbusxy a 0 0\nsetbusxy b 100 0\nsetbusxy {bus} 100 50\n"
    columns = {"price": [0.1, 0.1, 0.4, 0.5, 0.1, 0.12], "load": [0.6, 0.7, 1, 1, 0.8, 0.6]}

    def make(**keys):
        engine = {"kva": 150, "kw_min": 20, "cost_per_kwh": 0.3, "co2_kg_per_kwh": 0.2, "inertia_s": 3}
        return study_of(
            tmp_path_factory.mktemp("microgrid"),
            two_bus_circuit(ohms=1, extra=extra) + places,
            columns,
            grid=ems.Grid(price="price", co2_kg_per_kwh=0.6, max_import_kw=125),
            loads=ems.Loads(scale="load"),
            storage=[ems.Storage(name=names["storage"], bus=bus, kva=40, kwh=100, inertia_s=5)],
            generator=[ems.Generator(name=names["generator"], bus="b", **engine)],
            **keys,
        )

    return make


@pytest.fixture(scope="session")
def rich(microgrid):
    return microgrid(
        limits=ems.Limits(v_min_pu=0.98, v_max_pu=1.05, line_pf_min=0.9, pf_lines=["ab"], max_phase_difference_kw=50),
        frequency=ems.Frequency(),
        reserve=ems.Reserve(kw=10),
        island=ems.Island(former=microgrid().devices[0].name, periods=[3]),
    ).solve()


@pytest.fixture(scope="session")
def scenarios(microgrid, names):
    futures = [ems.Scenario(name="low", load_p=0.8, probability=0.75), ems.Scenario(name=names["scenario"], load_p=1.1)]
    return microgrid(scenario=futures).solve(workers=1)


@pytest.fixture(scope="session")
def front(microgrid):
    return microgrid().pareto(points=4, workers=1)


@pytest.fixture(scope="session")
def negotiated(microgrid, names):
    farm = ems.Microgrid(name=names["microgrid"], branch=names["line"], max_import_kw=55)
    return microgrid(microgrid=[farm], start="2024-06-01").solve(coordination="admm", workers=1)


@pytest.fixture(scope="session")
def long_run(tmp_path_factory):
    """Forty days of hours over a clock change. The load is 100 kW times the hour of the UTC day, over 24."""
    times = pd.date_range("2024-10-01", periods=960, freq="h", tz="UTC")
    columns = {"time": times.tz_convert("Europe/Berlin"), "load": times.hour / 24, "price": np.ones(960)}
    return study_of(tmp_path_factory.mktemp("long"), two_bus_circuit(), columns, loads=ems.Loads(scale="load")).solve()


@pytest.fixture(scope="session")
def street(tmp_path_factory):
    """Thirty buses in a row with 240 roofs, of 1 to 240 kW, and one battery. The sun sets after the second hour.

    The last roof is paid to stop, so it alone is curtailed.
    """
    wire = "r1=0.002 x1=0.002 r0=0.002 x0=0.002 c1=0 c0=0 length=1"
    buses = ["b", *(f"h{k}" for k in range(1, 31))]
    lines = "\n".join(f"new line.{far} bus1={near} bus2={far} {wire}" for near, far in pairwise(buses))
    roofs = [
        ems.PV(name=f"Roof_{k}", bus=f"h{1 + (k - 1) // 8}", kw=k, available="sun", pf_min=1, cost_per_kwh=k // 240)
        for k in range(240, 0, -1)
    ]
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1}
    return study_of(
        tmp_path_factory.mktemp("street"),
        two_bus_circuit(load_kw=4000, extra=lines),
        {"price": [0.1, 0.2, 0.3], "sun": [0.05, 0.1, 0]},
        pv=roofs,
        storage=[ems.Storage(name="cellar", bus="h3", kva=10, kwh=40, soc_initial=0.5, **lossless)],
    ).solve()
