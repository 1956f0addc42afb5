import copy
import itertools
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower_nets import balanced_street
from small_studies import plain_engine, power_of, study_of, two_bus_circuit, voltages_pu

import pp_unbalanced_ems as ems

NETWORKS = Path(__file__).parents[2] / "networks"
LIMITS = ems.Limits(v_min_pu=0.95, v_max_pu=1.05)
POSITIONS, STEP_PU = range(-4, 5), 0.0125


def regulated_circuit(seed, per_phase=False):
    """A regulator of nine positions, a long line, unequal loads of three kinds, and a capacitor of two steps."""
    rng = np.random.default_rng(seed)
    ratings = "kvas=[3000 3000] xhl=0.5 %loadloss=0.1 numtaps=8 mintap=0.95 maxtap=1.05"
    units = [(f"r{k}", f"1 buses=[a.{k} r.{k}] kvs=[2.4018 2.4018]") for k in (1, 2, 3)]
    lines = ["new circuit.small basekv=4.16 bus1=a pu=1 mvasc3=300 mvasc1=300"]
    for name, wiring in units if per_phase else [("r1", "3 buses=[a r] kvs=[4.16 4.16]")]:
        lines += [f"new transformer.{name} phases={wiring} {ratings}", f"new regcontrol.{name} transformer={name}"]
        lines[-1] += " winding=2 ptratio=20"
    lines += ["new line.rb bus1=r bus2=b r1=0.4 x1=0.7 r0=0.7 x0=1.4 c1=0 c0=0 length=1"]
    for k, model in enumerate(rng.permutation([1, 2, 5]), 1):
        power = f"kw={rng.uniform(250, 380):.1f} kvar={rng.uniform(80, 200):.1f}"
        lines += [f"new load.l{k} bus1=b.{k} phases=1 kv=2.4018 {power} model={model} vminpu=0.5 vmaxpu=1.6"]
    lines += [f"new capacitor.c bus1=b kv=4.16 numsteps=2 kvar=[{rng.uniform(150, 300):.0f} 200] states=[0 0]"]
    return "\n".join([*lines, "set voltagebases=[4.16]", "calcvoltagebases"])


def native_costs(circuit, scales, prices, transformers, choices):
    """By period and choice of taps and capacitor steps, by plain OpenDSS; infinite where a voltage is out of band."""
    engine, costs = plain_engine(circuit + "\nset controlmode=off"), np.zeros((len(scales), len(choices)))
    for k, (*taps, steps) in enumerate(choices):
        for name, position in zip(transformers, itertools.cycle(taps)):
            engine.Text.Command(f"transformer.{name}.wdg=2 tap={1 + STEP_PU * position}")
        engine.Text.Command(f"capacitor.c.states=[{int(steps > 0)} {int(steps > 1)}]")
        for t, scale in enumerate(scales):
            engine.Text.Commands(f"set loadmult={scale}\nsolve")
            in_band = np.abs(np.array(engine.Circuit.AllBusMagPu()) - 1).max() <= 0.05
            costs[t, k] = -prices[t] * engine.Circuit.TotalPower()[0] if in_band else np.inf
    return costs


def optimised(tmp_path, circuit, scales, prices, capacitor_cost=0.0, **keys):
    capacitors = ems.Capacitors(switched=["c"], cost_per_operation=capacitor_cost)
    keys |= {"regulators": "optimize", "capacitors": capacitors, "limits": LIMITS, "loads": ems.Loads(scale="load")}
    return study_of(tmp_path, circuit, {"load": scales, "price": prices}, **keys).solve()


def positions_of(result, step_pu=STEP_PU):
    taps = result.taps.pivot(index="period", columns="transformer", values="tap_pu")
    return ((taps - 1) / step_pu).round().astype(int).to_numpy()


def choices_of(result):
    return np.column_stack([positions_of(result), result.capacitors.steps]).tolist()


@pytest.mark.parametrize("seed", [0, 1, 5])  # in the last, the best taps lie seven steps from the relaxation's
def test_taps_by_phase_and_capacitor_steps_equal_brute_force(tmp_path, seed):
    circuit, scales, prices = regulated_circuit(seed, per_phase=True), [0.45, 1.1], [0.1, 0.2]
    choices = list(itertools.product(POSITIONS, POSITIONS, POSITIONS, range(3)))
    costs = native_costs(circuit, scales, prices, ["r1", "r2", "r3"], choices)
    result = optimised(tmp_path, circuit, scales, prices)
    assert result.status == "optimal"
    assert choices_of(result) == [list(choices[k]) for k in costs.argmin(axis=1)]
    assert result.cost == pytest.approx(costs.min(axis=1).sum(), rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_priced_and_capped_operations_of_a_gang_equal_brute_force(tmp_path, seed):
    rng, per_phase = np.random.default_rng(seed), seed % 2 == 1
    circuit, scales, prices = regulated_circuit(seed, per_phase), rng.uniform(0.3, 1, 3), rng.uniform(0.05, 0.3, 3)
    tap_cost, capacitor_cost, cap = rng.uniform(0, 1), rng.uniform(0, 1), int(rng.integers(2, 6))
    choices = np.array(list(itertools.product(POSITIONS, range(3))))
    costs = native_costs(circuit, scales, prices, ["r1", "r2", "r3"][: 1 + 2 * per_phase], choices)
    paths = np.array(list(itertools.product(range(len(choices)), repeat=3)))
    operations = np.abs(np.diff(choices[paths], axis=1, prepend=0)).sum(axis=1)
    totals = costs[range(3), paths].sum(axis=1) + operations @ [tap_cost, capacitor_cost]
    totals[operations[:, 0] > cap] = np.inf

    taps = ems.Taps(ganged=True, cost_per_operation=tap_cost, max_operations_per_day=cap)
    result = optimised(tmp_path, circuit, scales, prices, capacitor_cost, taps=taps)
    assert np.ptp(positions_of(result), axis=1).max() == 0
    assert [row[-2:] for row in choices_of(result)] == choices[paths[totals.argmin()]].tolist()
    assert result.cost == pytest.approx(totals.min(), rel=1e-6)
    assert result.devices.cost.sum() == pytest.approx(result.cost)


def test_pandapower_tap_and_shunt_equal_brute_force():
    net = balanced_street()
    shunt = pp.create_shunt(net, 3, q_mvar=-0.004, step=0, max_step=1)
    limits, capacitors = ems.Limits(v_min_pu=0.95, v_max_pu=1.04), ems.Capacitors(switched=True)
    result = ems.Study(net, regulators="optimize", limits=limits, capacitors=capacitors).solve()
    chosen, imports_kw = result.apply(copy.deepcopy(net)), {}
    for choice in itertools.product(range(-2, 3), range(2)):
        net.trafo.loc[0, "tap_pos"], net.shunt.loc[shunt, "step"] = choice
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        if net.res_bus.vm_pu.between(0.95, 1.04).all():
            imports_kw[choice] = 1000 * net.res_ext_grid.p_mw.sum()
    assert (chosen.trafo.tap_pos[0], chosen.shunt.step[shunt]) == min(imports_kw, key=imports_kw.get)
    assert result.cost == pytest.approx(min(imports_kw.values()), rel=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_caps_on_operations_hold_across_windows_and_days(tmp_path, seed):
    rng = np.random.default_rng(seed)
    scales, prices = rng.uniform(0.3, 0.7, 12), rng.choice([-0.1, 0.2], 12)  # the sign decides between high and low
    taps = ems.Taps(max_operations_per_day=3, max_operations_per_period=2, cost_per_operation=0.01)
    horizon = ems.Horizon(window_hours=12, control_hours=4 * (1 + seed % 2))
    result = optimised(tmp_path, regulated_circuit(seed), scales, prices, taps=taps, step_minutes=240, horizon=horizon)
    operations = np.abs(np.diff(positions_of(result)[:, 0], prepend=0))
    assert not result.faults
    assert operations.max() <= 2
    assert operations.reshape(2, 6).sum(axis=1).max() == 3
    assert result.devices.query("device == 'taps'").cost.to_numpy() == pytest.approx(0.01 * operations)


def test_optimised_taps_do_at_least_as_well_as_local_control_on_ieee_34():
    day = pd.DataFrame({"load": [0.4, 0.55, 0.7, 0.6], "price": [0.08, 0.1, 0.2, 0.15]})
    keys = {"grid": ems.Grid(price="price"), "loads": ems.Loads(scale="load")}
    keys |= {"limits": ems.Limits(v_min_pu=0.92, v_max_pu=1.07)}
    local, chosen = (
        ems.Study(NETWORKS / "ieee34.dss", day, regulators=mode, **keys).solve() for mode in ("local", "optimize")
    )
    assert not chosen.faults
    assert chosen.validation.native_cost < local.validation.native_cost


def test_apply_leaves_the_chosen_taps_and_capacitors_in_force():
    path, taps = NETWORKS / "ieee13.dss", ems.Taps(fixed=["reg1a"])
    capacitors, limits = ems.Capacitors(switched=True), ems.Limits(v_min_pu=0.95, v_max_pu=1.07)
    result = ems.Study(path, regulators="optimize", limits=limits, taps=taps, capacitors=capacitors).solve()
    engine = result.apply(plain_engine(path.read_text()))
    engine.Solution.Solve()
    assert positions_of(result, 0.00625)[0, 0] == 10
    assert voltages_pu(engine).min() == pytest.approx(result.voltages.vm_pu.min(), abs=1e-6)
    assert voltages_pu(engine).min() == pytest.approx(0.95, abs=0.007)  # low voltage saves energy


def test_taps_are_optimised_inside_an_island():
    study = ems.Study(NETWORKS / "ieee13.dss", regulators="optimize", limits=LIMITS, island=ems.Island(former="dg"))
    result = study.add(ems.Generator(name="dg", bus="650", kva=6000, cost_per_kwh=0.2)).solve()
    assert result.status == "optimal"
    assert result.periods.v_min_pu[0] == pytest.approx(0.95, abs=0.007)


def test_statcom_gives_just_the_vars_that_the_voltage_needs(tmp_path):
    study = study_of(tmp_path, two_bus_circuit(ohms=1.0, load_kw=1000), limits=ems.Limits(v_min_pu=0.95))
    result = study.add(ems.Statcom(name="svc", bus="b", kva=500)).solve()
    # |V_a|² = (V + (P·R - Q·X)/V)² + ((P·X + Q·R)/V)², in kV, MW and ohms
    volts, mvar = 0.95 * 4.16, power_of(result, "svc", "q_kvar")[0] / 1000
    assert np.hypot(volts + (1 - mvar) / volts, (1 + mvar) / volts) == pytest.approx(4.16, rel=1e-5)
    assert power_of(result, "svc") == pytest.approx([0], abs=1e-9)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"regulators": "local", "taps": {"cost_per_operation": 1}}, 'only with regulators = "optimize"'),
        ({"taps": {"fixed": ["reg1x"]}}, "is not among the network's taps"),
        ({"taps": {"ganged": [["reg1a", "reg1b"], ["reg1b", "reg1c"]]}}, "reg1b stands more than once"),
        ({"capacitors": {"switched": ["none"]}}, "is not among the network's capacitors"),
        ({"taps": {"max_operations_per_day": -1}}, "max_operations_per_day"),
    ],
)
def test_rules_that_cannot_be_followed_are_refused(keys, message):
    with pytest.raises(ems.InputError, match=message):
        ems.Study(NETWORKS / "ieee13.dss", **{"regulators": "optimize", **keys})


def test_nothing_to_move_is_worth_a_warning(tmp_path):
    with pytest.warns(ems.EmsWarning, match="nothing to move"):
        study_of(tmp_path, two_bus_circuit(), regulators="optimize")
