"""Which buses have ground, and the circuit's wye devices on those that have none."""

import pytest
from simulators.opendss.plain_opendss import BASES, SMALL, plain, power_of

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.simulators.opendss import OpenDSS

DELTA = """
new transformer.t buses=[b c] conns=[wye delta] kvs=[12.47 0.48] kvas=[300 300] xhl=4
new {kind}.x bus1=c kv=0.48 kva=60 {rating}=50
"""


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_many_service_transformers_do_not_decide_whether_their_feeder_is_grounded(small, connection):
    substation = f"new transformer.sub buses=[b f] conns=[wye {connection}] kvs=[12.47 12.47] kvas=[9000 9000]"
    services = [f"new transformer.s{k} buses=[f s{k}] kvs=[12.47 0.48] kvas=[50 50]" for k in range(400)]
    feeder = small(substation, *services).feeder
    beyond = [bus not in ("src", "a", "b") for bus in feeder.nodes.bus]
    assert feeder.ungrounded.tolist() == [flag and connection == "delta" for flag in beyond]


@pytest.mark.parametrize(("kind", "rating"), [("pvsystem", "pmpp"), ("generator", "kw")])
def test_a_wye_device_on_a_balanced_delta_winding_is_scheduled_as_it_is(kind, rating):
    with plain(SMALL, "disable load.one", DELTA.format(kind=kind, rating=rating), BASES) as engine:
        result = ems.Study(engine).solve()
        assert result.status == "optimal"
        result.apply(engine).Solution.Solve()
        assert power_of(engine, f"{kind}.x").real == pytest.approx(50, abs=1e-3)
        assert engine.Properties.Value("conn") == "wye"


def test_under_unbalance_it_is_applied_in_delta_with_a_warning_and_a_new_study_sees_the_wye():
    with plain(SMALL, DELTA.format(kind="pvsystem", rating="pmpp"), BASES) as engine:
        with pytest.warns(ems.EmsWarning, match=r'pvsystem\.x is a grounded wye.*"conn=delta"'):
            result = ems.Study(engine).solve()
            result.apply(engine).Solution.Solve()
        assert result.status == "optimal"
        assert power_of(engine, "pvsystem.x").real == pytest.approx(50, abs=1e-3)
        assert -engine.Circuit.TotalPower()[0] == pytest.approx(result.cost, abs=1e-3)
        assert OpenDSS(engine)._circuit.units[0].star_floats


def test_a_single_phase_device_whose_current_returns_through_grounded_loads_is_scheduled():
    roof = "edit pvsystem.x bus1=c.1 phases=1 kv=0.277 kva=3 pmpp=2\nnew load.w bus1=c kv=0.48 kw=60 model=2"
    with plain(SMALL, DELTA.format(kind="pvsystem", rating="pmpp"), roof, BASES, "solve tolerance=1e-9") as engine:
        result = ems.Study(engine).solve()
        assert result.status == "optimal"
        assert result.setpoints.p_kw.sum() == pytest.approx(power_of(engine, "pvsystem.x").real, abs=1e-3)
