import re

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from small_microgrid import PlainOpenDSS, series, small_study

import pp_unbalanced_ems as ems

UNIT = {"name": "g", "bus": "end", "kva": 1200, "cost_per_kwh": 0.15}
BALANCER = {"name": "b", "bus": "end", "kva": 400, "kwh": 800, "phase_power": "free"}
PRICE = [0.05, 0.5]  # so that the unit idles, and then exports


def power_factor(kva):
    return abs(kva.real) / abs(kva)


@pytest.mark.parametrize("cost_per_kvarh", [0.05, -0.05])
@pytest.mark.parametrize("where", ["line", "grid"])
def test_power_factor_holds_for_both_signs_of_q_and_both_directions_of_p(tmp_path, where, cost_per_kvarh):
    unit = {**UNIT, "kw": 1000, "reactive_cost_curve": {"linear": cost_per_kvarh}}
    keys = {"limits": {"line_pf_min": 0.98, "pf_lines": ["trunk"]}} if where == "line" else {"grid": {"pf_min": 0.98}}
    result, plain = small_study(tmp_path, PRICE, 0.6, generator=[unit], **keys).solve(), PlainOpenDSS()
    flows = np.array([plain.replay(result, t, 0.6).phase_kva("line.trunk").sum() for t in range(2)])
    assert power_factor(flows) == pytest.approx([0.98, 0.98], abs=1e-5)
    assert np.sign(flows.real).tolist() == [1, -1]
    assert (np.sign(flows.imag) == np.sign(cost_per_kvarh)).all()
    assert result.status == "optimal"
    if where == "line":
        assert result.power_factors.q_kvar.tolist() == pytest.approx(flows.imag, abs=1e-3)


def test_line_that_is_drawn_towards_the_source_keeps_its_power_factor():
    net = pn.case33bw()
    net.line.loc[16, ["from_bus", "to_bus"]] = [17, 16]
    capacitor = {"name": "g", "bus": 17, "kva": 500, "kw": 0}
    result = ems.Study(net, generator=[capacitor], limits={"line_pf_min": 0.95, "pf_lines": ["line.16"]}).solve()
    pp.runpp(result.apply(net), tolerance_mva=1e-10)
    kva = complex(net.res_line.p_from_mw[16], net.res_line.q_from_mvar[16])
    assert (kva.real < 0, power_factor(kva)) == (True, pytest.approx(0.95, abs=1e-4))


def test_generator_keeps_its_power_factor(tmp_path):
    result = small_study(tmp_path, [0.5], generator=[{**UNIT, "kw": 100, "pf_min": 0.8}]).solve()
    assert series(result, "g", "q_kvar") == pytest.approx([75], abs=1e-2)


def test_phase_powers_at_the_substation_stay_within_gamma(tmp_path):
    keys = {"columns": {"gamma": [10, 1]}, "limits": {"max_phase_difference_kw": "gamma"}}
    result = small_study(tmp_path, [0.1, 0.1], storage=[{**BALANCER, "bus": "source"}], **keys).solve()
    plain = PlainOpenDSS()
    phases_kw = np.array([-plain.replay(result, t).phase_kva("vsource.source").real for t in range(2)])
    assert (np.ptp(phases_kw, axis=1) <= np.array([10, 1]) + 0.01).all()
    assert np.ptp(plain.solve().phase_kva("vsource.source").real) > 100
    assert result.substation.p_kw.tolist() == pytest.approx(phases_kw.ravel(), abs=1e-3)


def test_voltage_unbalance_is_held_at_its_limit(tmp_path):
    unit = {**UNIT, "bus": "end.1", "kva": 200, "pf_min": 1.0}
    result = small_study(tmp_path, [0.05], generator=[unit], limits={"max_voltage_unbalance_percent": 0.6}).solve()
    plain = PlainOpenDSS()
    assert plain.solve().unbalance_percent("end") > 0.8
    assert plain.replay(result, 0).unbalance_percent("end") == pytest.approx(0.6, abs=1e-3)


def test_reserve_commits_a_unit_and_holds_back_another(tmp_path):
    units = [
        {"name": "base", "bus": "source", "kva": 500, "pf_min": 1.0, "cost_per_kwh": 0.09},
        {"name": "peak", "bus": "source", "kva": 400, "kw_min": 10, "cost_per_kwh": 0.5, "ramp_kw_per_hour": 1500},
    ]
    keys = {"columns": {"spare": [20, 620]}, "reserve": {"kw": "spare", "load_share": 0.1}}
    result = small_study(tmp_path, [0.1, 0.1], generator=units, **keys).solve()
    assert series(result, "peak", "on").tolist() == [0, 1]
    assert series(result, "base") == pytest.approx([500 - 100, 500 - (700 - 250)], abs=0.01)
    assert result.reserve.required_kw.tolist() == pytest.approx([100, 700])
    assert result.reserve.available_kw.tolist() == pytest.approx([100, 700], abs=0.01)


def test_storage_keeps_the_energy_for_its_reserve(tmp_path):
    battery = {"name": "b", "bus": "source", "kva": 900, "kwh": 400, "soc_min": 0.1, "discharge_efficiency": 0.8}
    result = small_study(tmp_path, [0.5, 0.1], storage=[battery], reserve={"kw": 160, "hold_minutes": 30}).solve()
    assert series(result, "b", "energy_kwh")[0] == pytest.approx(40 + 160 * 0.5 / 0.8, abs=0.01)


def test_storage_below_its_minimum_is_no_obstacle_to_the_reserve(tmp_path):
    battery = {"name": "b", "bus": "end", "kva": 100, "kwh": 400, "soc_min": 0.5, "soc_initial": 0.1}
    result = small_study(tmp_path, [0.1], generator=[UNIT], storage=[battery], reserve={"kw": 100}).solve()
    assert result.status == "optimal"


@pytest.mark.parametrize(
    ("keys", "explanation", "fault"),
    [
        ({"limits": {"line_pf_min": 0.99}}, r"power factor of line\.\w+ above line_pf_min", "power factor of line"),
        ({"grid": {"pf_min": 0.99}}, r"grid within pf_min = 0\.99 .* kvar", "grid is .* beyond its limit"),
        ({"limits": {"max_phase_difference_kw": 5}}, "within max_phase_difference_kw", "phase powers are .* apart"),
        ({"limits": {"max_voltage_unbalance_percent": 0.1}}, "unbalance at bus end below 0.1 %", "unbalance at bus"),
        ({"frequency": {"max_rocof_hz_per_s": 1}}, "max_rocof_hz_per_s = 1 on a loss of the grid", "Hz/s"),
        ({"frequency": {"max_deviation_hz": 1}}, "max_deviation_hz = 1 on a loss of the grid", "by inf Hz"),
    ],
)
def test_limit_that_cannot_hold_is_named_and_fails_validation(tmp_path, keys, explanation, fault):
    study = small_study(tmp_path, [0.1], generator=[{**UNIT, "kva": 20, "inertia_s": 2}], **keys)
    with pytest.raises(ems.InfeasibleError, match=explanation):
        study.solve()
    assert re.search(fault, " ".join(study.solve(allow_violations=True).validation.faults))


def test_reserve_that_cannot_be_held_says_by_how_much(tmp_path):
    with pytest.raises(ems.InfeasibleError, match="spinning reserve from 00:00 to 01:00; the best is 300 kW short"):
        small_study(tmp_path, [0.1], generator=[UNIT], reserve={"kw": 1500}).solve()


def test_validation_finds_a_reserve_that_the_model_left_out(tmp_path):
    study = small_study(tmp_path, [0.5], generator=[UNIT], reserve={"kw": 300})
    study.extend(lambda model: model.operation.reserve.required.deactivate())
    with pytest.warns(ems.EmsWarning, match=r"spinning reserve is \d+\.?\d* kW short"):
        assert study.solve().status == "failed validation"
