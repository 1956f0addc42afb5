import numpy as np
import pytest
from small_microgrid import SCRIPT, small_study
from small_studies import plain_engine

import pp_unbalanced_ems as ems

KVA, KV = 350, 4.16
POSITIVE = np.exp(-2j * np.pi / 3 * np.arange(3))


def terminals(result, device):
    """The volts, the kVA and the amps of each phase in period 0."""
    rows, nodes = result.setpoints.query("device == @device and period == 0"), result.voltages.query("bus == 'end'")[:3]
    volts = nodes.vm_pu.to_numpy() * np.exp(1j * np.radians(nodes.va_degree.to_numpy())) * 1e3 * KV / np.sqrt(3)
    kva = rows.p_kw.to_numpy() + 1j * rows.q_kvar.to_numpy()
    return volts, kva, (1e3 * kva / volts).conj()


def vsource_kva(result, z1, z2, z0):
    """What an OpenDSS Vsource with these per-unit impedances and the machine's EMF gives on each phase."""
    volts, _, amps = terminals(result, "g")
    ohms = np.array([z1, z2, z0]) * 1e3 * KV**2 / KVA
    emf = POSITIVE.conj() @ (volts + ohms[0] * amps) / 3
    impedances = " ".join(f"z{k}=[{z.real} {z.imag}]" for k, z in zip("120", ohms, strict=True))
    source = f"bus1=end basekv={KV} pu={abs(emf) * np.sqrt(3) / KV / 1e3} angle={np.degrees(np.angle(emf))}"
    engine = plain_engine(f"{SCRIPT}\nnew vsource.g {source} {impedances}")
    engine.Solution.Solve()
    engine.Circuit.SetActiveElement("vsource.g")
    return -np.array(engine.CktElement.Powers()).view(complex)[:3]


def solved(tmp_path, machine, formulation="sequential", price=(0.3,), **keys):
    unit = ems.Generator(name="g", bus="end", kva=KVA, pf_min=0.9, cost_per_kwh=0.14, machine=machine, **keys)
    return small_study(tmp_path, price, generator=[unit]).solve(formulation=formulation)


@pytest.mark.parametrize(
    ("formulation", "machine", "impedances"),
    [
        ("sequential", {}, (1.1j, 0.2j, 0.05j)),
        ("ivr", {}, (1.1j, 0.2j, 0.05j)),
        ({"name": "linear_iv", "passes": 5}, {}, (1.1j, 0.2j, 0.05j)),
        ({"name": "lindist3flow", "correct": True}, {}, (1.1j, 0.2j, 0.05j)),
        ("sequential", {"model": "positive_sequence"}, (1.1j, 1.1j, 1.1j)),
        ("sequential", {"grounded": False}, (1.1j, 0.2j, 1e6j)),
        ("ivr", {"r_pu": 0.02, "x0_pu": 0.1, "neutral_r_pu": 0.1}, (0.02 + 1.1j, 0.02 + 0.2j, 0.32 + 0.1j)),
    ],
)
def test_phase_powers_are_those_of_an_opendss_vsource(tmp_path, formulation, machine, impedances):
    result = solved(tmp_path, machine, formulation)
    kva = terminals(result, "g")[1]
    assert result.validation.ok
    assert np.abs(kva / vsource_kva(result, *impedances) - 1).max() < 1e-3
    assert np.ptp(kva.real) > 1
    assert abs(kva.sum()) == pytest.approx(KVA, rel=5e-3)


def test_lindist3flow_gives_nearly_the_exact_phase_powers(tmp_path):
    linear, exact = (
        terminals(solved(tmp_path, {}, name, q_max_kvar=0, q_min_kvar=0), "g")[1]
        for name in ("lindist3flow", "sequential")
    )
    assert np.abs(linear - exact).max() < 0.2 * np.abs(exact - exact.mean()).max()


def test_delta_machine_acts_as_an_ungrounded_one(tmp_path):
    result = solved(tmp_path, {}, connection="delta")
    assert np.abs(terminals(result, "g")[1] / vsource_kva(result, 1.1j, 0.2j, 1e6j) - 1).max() < 1e-3


@pytest.mark.parametrize("formulation", ["sequential", "ivr", "linear_iv", "lindist3flow"])
def test_machine_that_is_off_exchanges_nothing_on_any_phase(tmp_path, formulation):
    result = solved(tmp_path, {}, formulation, price=(0.01, 0.3), kw_min=200)
    off, on = (result.setpoints.query("period == @t")[["p_kw", "q_kvar"]].to_numpy() for t in (0, 1))
    assert np.abs(off).max() < 1e-3
    assert np.ptp(on[:, 0]) > 10
    assert result.validation.ok


@pytest.mark.parametrize("formulation", ["sequential", "ivr"])
def test_balanced_current_source_has_no_other_sequence(tmp_path, formulation):
    battery = ems.Storage(name="b", bus="end", kva=200, kwh=400, phase_power="balanced_current")
    result = small_study(tmp_path, [0.3, 0.1], storage=[battery]).solve(formulation=formulation)
    _, kva, amps = terminals(result, "b")
    assert result.validation.ok
    assert amps == pytest.approx(amps[0] * POSITIVE, rel=1e-6)
    assert np.ptp(kva.real) > 1


def test_price_follows_the_machines_answer_to_a_load_on_one_phase(tmp_path):
    def study(extra_kw):
        probe = ems.Generator(name="probe", bus="end.1", kva=10, kw=extra_kw, p_min_kw=extra_kw, pf_min=1)
        unit = ems.Generator(name="g", bus="end", kva=KVA, cost_per_kwh=0.5, pf_min=0.9, machine={})
        return small_study(tmp_path, [0.1], generator=[unit, probe], limits={"v_min_pu": 0.98}).solve()

    base = study(0.0)
    price = base.prices.query("bus == 'end' and phase == 'a'").iloc[0]
    assert price.p_congestion_per_kwh > 0.05
    assert price.p_price_per_kwh == pytest.approx((base.cost - study(0.5).cost) / 0.5, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bus": "end.1", "machine": {}}, "needs three phases"),
        ({"bus": "end.1.2", "phase_power": "balanced_current"}, "needs three phases"),
        ({"machine": {}, "phase_power": "free"}, "leave out phase_power"),
        ({"machine": {"model": "positive_sequence", "x2_pu": 0.3}}, "leave out x2_pu"),
        ({"machine": {"grounded": False, "neutral_r_pu": 1}}, "no neutral impedance"),
    ],
)
def test_contradictions_are_refused(tmp_path, keys, message):
    with pytest.raises(ems.InputError, match=message):
        small_study(tmp_path, [0.1], generator=[{"name": "g", "bus": "end", "kva": 100, **keys}])
