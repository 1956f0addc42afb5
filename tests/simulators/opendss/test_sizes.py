"""Counts that would end the process inside OpenDSS."""

import pytest
from simulators.opendss.plain_opendss import distance

from pp_unbalanced_ems.errors import InputError


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("new load.x bus1=b.1.2.3.4 phases=4", r"line 7: load\.x has phases=4"),
        ("NEW Load.x Bus1=b, PH = 4", r"line 7: load\.x has phases=4"),
        ('new object="load.x" 4 b', r"line 7: load\.x has phases=4"),
        ("new load.x bus1=b\n~phases=(2 2 +)", r"line 8: load\.x has phases=4"),
        ("var @n=5\nload.three.phases=@n", r"line 8: load\.three has phases=5"),
        ("batchedit load..* phases=4", "line 7: load.* has phases=4"),
        ("new load.x bus1=b phases=1 conn=wye\nedit load.x phases=3", "line 8: .* room for 1"),
        ("new transformer.t phases=6 buses=[b c]", r"line 7: transformer\.t has phases=6"),
        ("new transformer.t phases=1 windings=2\n~ phases=3", "line 8: .* room for 1"),
        ("new transformer.t windings=1", "line 7: .*windings=1. Give 2 to"),
        ("new line.x b c phases=100000", r"line 7: line\.x has phases=100,000"),
        ("new line.x bus1=b bus2=c length=1 30000", r"line 7: line\.x has phases=30,000"),
        ("edit vsource.source phases=1e9", "line 7: .*phases=1,000,000,000"),
        ("new linecode.c nphases=99999", "line 7: .*nphases=99,999"),
        ("new linegeometry.g nconds=99999", "line 7: .*nconds=99,999"),
        ("new capacitor.c bus1=b numsteps=2e9", "line 7: .*numsteps"),
        ("new loadshape.s npts=2000000000 mult=[1 2]", r"line 7: loadshape\.s has npts=2,000,000,000"),
        ("new loadshape.s 30000000 1 [1 2]", "line 7: .*far more than the circuit's files hold"),
        ("new tshape.s npts=-3", "line 7: .*npts=-3"),
        ("new xycurve.c xarray=[1 2] yarray=[1 2]", "line 7: .*no count of them"),
        ("new loadshape.s npts=2 mult=[1 2]\n~ npts=90000\nload.one.daily=s", "line 8: .*but not the points"),
    ],
)
def test_a_count_that_opendss_cannot_hold_is_refused_with_its_place(small, commands, message):
    with pytest.raises(InputError, match=rf"small\.dss, {message}"):
        small(commands)


@pytest.mark.parametrize(
    "commands",
    [
        "new load.x bus1=b.1.2.3.1.0 phases=4 conn=wye kv=7.2",
        "new load.x bus1=b phases=1\n~ phases=3\nload.one.ph=1",
        "new line.x b.1.2.3.0 c.1.2.3.4 phases=4 length=7",
        "new loadshape.s npts=2 mult=[1 2]\nedit loadshape.s npts=3\n~ mult=[1 2 3]",
        "new xycurve.c npts=2\n~ xarray=[1 2] yarray=[1 2]\nnew xycurve.d points=[1 2 3 4]",
    ],
)
def test_unusual_counts_that_opendss_holds_are_read(small, commands):
    simulator = small(commands)
    assert distance(simulator.feeder, *simulator.power_flows()) < 1e-8
