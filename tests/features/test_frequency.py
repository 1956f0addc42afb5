import numpy as np
import pandapower.networks as pn
import pytest
from scipy.integrate import cumulative_trapezoid
from small_microgrid import PlainOpenDSS, series, small_study

import pp_unbalanced_ems as ems

PRICE, LOAD = [0.04, 0.08, 0.15, 0.4, 0.3, 0.05], [0.5, 0.7, 1.0, 1.1, 0.6, 0.8]
UNITS = [
    ems.Generator(name="diesel", bus="middle", kva=800, kw=700, kw_min=100, cost_per_kwh=0.2, inertia_s=3),
    ems.Generator(name="gas", bus="end", kva=600, kw=500, kw_min=80, cost_per_kwh=0.12, inertia_s=5, response_s=8),
]
BATTERY = ems.Storage(name="battery", bus="end", kva=150, kwh=300, inertia_s=4)


def integrate_swing(result, period, free_kw):
    """The steepest slope and the extreme of the frequency, from the tables and plain OpenDSS's exchange."""
    lost_kw = PlainOpenDSS().replay(result, period, LOAD[period]).grid_kva.real
    now = result.devices[result.devices.period == period].set_index("device")
    way, inertia_kws, ramps = np.sign(lost_kw), 0.0, []
    for unit in (unit for unit in UNITS if now.on[unit.name]):
        p, q = now.p_kw[unit.name], now.q_kvar[unit.name]
        inertia_kws += unit.inertia_s * unit.kva
        ramps.append((min(unit.kw, np.sqrt(unit.kva**2 - q**2)) - p if way > 0 else p - unit.kw_min, unit.response_s))
    if "battery" in now.index:
        p, q, kwh = now.loc["battery", ["p_kw", "q_kvar", "energy_kwh"]]
        spare_kwh = min(kwh, kwh + p) if way > 0 else 300 - max(kwh, kwh + p)
        room_kw = min(np.sqrt(max(150**2 - q**2, 0)) - way * p - free_kw, max(-way * p, 0) + 12 * spare_kwh)
        inertia_kws += 4 * 150
        ramps.append((max(room_kw, 0), 0.5))
    seconds = np.linspace(0, 12, 120_001)
    slope = 60 / (2 * inertia_kws) * (way * sum(kw * np.minimum(seconds / s, 1) for kw, s in ramps) - lost_kw)
    return np.abs(slope[0]), (-way * cumulative_trapezoid(slope, seconds)).max()


@pytest.mark.parametrize("horizon", [None, {"window_hours": 3, "control_hours": 2}])
@pytest.mark.parametrize(("rocof", "deviation_hz"), [(1.0, 0.8), (3.0, 0.3), (0.5, 2.0)])
def test_integrated_swing_keeps_the_limits_and_reaches_one(tmp_path, rocof, deviation_hz, horizon):
    frequency = ems.Frequency(max_rocof_hz_per_s=rocof, max_deviation_hz=deviation_hz)
    keys = {"generator": UNITS, "storage": [BATTERY], "frequency": frequency, "horizon": horizon}
    result = small_study(tmp_path, PRICE, LOAD, **keys).solve()
    slopes, extremes = np.array([integrate_swing(result, t, 2 * 600 * rocof / 60) for t in range(6)]).T
    used = np.maximum(slopes / rocof, extremes / deviation_hz)
    assert result.status == "optimal"
    assert 0.99 < used.max() < 1 + 1e-4
    assert result.frequency.rocof_hz_per_s.abs().tolist() == pytest.approx(slopes, rel=1e-4, abs=1e-5)
    assert result.frequency.deviation_hz.abs().tolist() == pytest.approx(extremes, rel=1e-3, abs=1e-5)
    assert set(np.sign(result.frequency.lost_kw)) == {-1, 1}
    assert (result.frequency.lost_kw * result.frequency.deviation_hz <= 0).all()


def test_integrated_swing_breaks_the_limits_when_they_are_off(tmp_path):
    result = small_study(tmp_path, PRICE, LOAD, generator=UNITS, storage=[BATTERY], frequency={}).solve()
    slopes, extremes = np.array([integrate_swing(result, t, 0.0) for t in range(6)]).T
    assert slopes.max() > 3.0
    assert extremes.max() > 2.0
    assert result.frequency.rocof_hz_per_s.abs().tolist() == pytest.approx(slopes, rel=1e-4)
    assert np.isinf(result.frequency.deviation_hz[0])
    assert result.status == "optimal"


def test_only_running_units_count_and_the_network_gives_the_frequency():
    unit = {"bus": 1, "kva": 5000, "kw_min": 10, "cost_per_kwh": 2.0, "inertia_s": 5}
    units = [{"name": "on", **unit}, {"name": "off", **unit, "startup_cost": 1e6}]
    net = pn.case33bw()
    net.f_hz = 50
    result = ems.Study(net, grid={"price": 0.1}, generator=units, frequency={"max_rocof_hz_per_s": 1}).solve()
    assert series(result, "grid") == pytest.approx([2 * 5 * 5000 / 50], abs=0.05)


def test_unit_in_an_island_does_not_count(tmp_path):
    island = {"former": "gas", "open": ["spur"], "periods": [1]}
    units = [UNITS[0], UNITS[1].replace(kva=900)]
    keys = {"generator": units, "island": [island], "frequency": {"max_rocof_hz_per_s": 1}}
    result = small_study(tmp_path, [0.01, 0.01], **keys).solve()
    assert result.frequency.inertia_kws[1] == 3 * 800
    assert result.frequency.lost_kw[1] == pytest.approx(2 * 3 * 800 / 60, abs=0.01)


def test_limits_that_no_device_can_serve_are_refused(tmp_path):
    with pytest.raises(ems.InputError, match="no generator or storage has inertia"):
        small_study(tmp_path, [0.1], frequency={"max_rocof_hz_per_s": 1}).solve()
    with pytest.raises(ems.InputError, match="give max_rocof_hz_per_s too"):
        small_study(tmp_path, [0.1], storage=[BATTERY], frequency={"max_deviation_hz": 1}).solve()
