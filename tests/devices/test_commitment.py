from itertools import product

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from scipy.optimize import minimize
from small_microgrid import PlainOpenDSS, binding_voltage_pu, keeps_timers, series, small_study

import pp_unbalanced_ems as ems


def cheapest_sequence(units, period_cost, periods):
    """Brute force. `period_cost[t, on]` is infinite for a combination that breaks a limit."""
    options = []
    for unit in units:
        timers = (unit.min_up_hours, unit.min_down_hours, unit.initially_on, unit.initial_hours)
        options.append([on for on in product((0, 1), repeat=periods) if keeps_timers(on, *timers)])

    def cost(choice):
        total = sum(period_cost[t, on] for t, on in enumerate(zip(*choice, strict=True)))
        for unit, on in zip(units, choice, strict=True):
            changes = np.diff([unit.initially_on, *on])
            total += unit.startup_cost * (changes > 0).sum() + unit.shutdown_cost * (changes < 0).sum()
        return total

    best = min(product(*options), key=cost)
    return best, cost(best)


def random_unit(rng, name, bus, kw_min, kw, **keys):
    return ems.Generator(
        **{"name": name, "bus": bus, "kva": kw, "kw_min": kw_min, "pf_min": 1.0, **keys},
        cost_per_kwh=rng.uniform(0.1, 0.2),
        startup_cost=rng.uniform(0, 8),
        shutdown_cost=rng.uniform(0, 3),
        min_up_hours=int(rng.integers(1, 4)),
        min_down_hours=int(rng.integers(1, 4)),
        initially_on=bool(rng.integers(2)),
        initial_hours=int(rng.integers(1, 4)),
    )


@pytest.mark.parametrize("seed", range(3))
def test_commitment_under_a_voltage_limit_equals_brute_force_by_opendss(tmp_path, seed):
    rng, plain = np.random.default_rng(seed), PlainOpenDSS()
    price, load = rng.uniform(0.03, 0.25, 5), np.array([0.5, 0.7, *rng.uniform(0.6, 1.1, 3)])
    units = [random_unit(rng, "a", "middle", 300, 300), random_unit(rng, "b", "end", 200, 200)]
    units.append(random_unit(rng, "c", "end.1", 90, 90))
    period_cost, lowest_pu = {}, {}
    for t, on in product(range(5), product((0, 1), repeat=3)):
        running = [unit for unit, status in zip(units, on, strict=True) if status]
        plain.solve(load[t], [(unit.bus, unit.kva, 0) for unit in running])
        cost = price[t] * plain.grid_kva.real + sum(unit.cost_per_kwh * unit.kva for unit in running)
        period_cost[t, on], lowest_pu[t, on] = cost, plain.lowest_pu
    v_min_pu = binding_voltage_pu(cheapest_sequence(units, period_cost, 5)[0], lowest_pu)
    period_cost |= {key: np.inf for key, pu in lowest_pu.items() if pu < v_min_pu}
    on, cost = cheapest_sequence(units, period_cost, 5)

    result = small_study(tmp_path, price, load, generator=units, limits={"v_min_pu": v_min_pu}).solve()
    assert tuple(tuple(series(result, unit.name, "on")) for unit in units) == on
    assert (result.status, result.cost) == ("optimal", pytest.approx(cost, rel=1e-6))


@pytest.mark.parametrize("seed", range(3))
def test_commitment_with_quadratic_costs_equals_brute_force_by_opendss(tmp_path, seed):
    rng, plain = np.random.default_rng(seed), PlainOpenDSS()
    price, load, curve = rng.uniform(0.1, 0.3, 4), rng.uniform(0.5, 1.1, 4), {"constant": 4, "quadratic": 1.5e-4}
    units = [random_unit(rng, "a", "middle", 120, 400, cost_curve=curve)]
    units.append(random_unit(rng, "b", "end", 60, 300, cost_curve=curve))
    period_cost = {}
    for t, on in product(range(4), product((0, 1), repeat=2)):
        running = [unit for unit, status in zip(units, on, strict=True) if status]

        def cost(kw, t=t, running=running):
            pairs = list(zip(running, kw, strict=True))
            plain.solve(load[t], [(unit.bus, p, 0) for unit, p in pairs])
            return price[t] * plain.grid_kva.real + sum(4 + unit.cost_per_kwh * p + 1.5e-4 * p**2 for unit, p in pairs)

        bounds = [(unit.kw_min, unit.kva) for unit in running]
        best = minimize(cost, np.mean(bounds, axis=1), bounds=bounds, options={"eps": 1e-2}).x if running else []
        period_cost[t, on] = cost(best)
    on, best_cost = cheapest_sequence(units, period_cost, 4)

    result = small_study(tmp_path, price, load, generator=units).solve()
    assert tuple(tuple(series(result, unit.name, "on")) for unit in units) == on
    assert result.cost == pytest.approx(best_cost, rel=1e-5)


def one_unit(tmp_path, price, horizon=None, **keys):
    """At the source, where it hardly changes the losses."""
    unit = {"name": "g", "bus": "source", "kva": 500, "pf_min": 1.0, **keys}
    return small_study(tmp_path, price, generator=[unit], horizon=horizon).solve()


def test_unit_starts_and_stops_at_its_least_output_and_ramps_between(tmp_path):
    result = one_unit(tmp_path, [1, 1, 1, 0, -9], cost_per_kwh=0.1, kw_min=200, ramp_kw_per_hour=100)
    assert series(result, "g") == pytest.approx([200, 300, 300, 200, 0], abs=1e-3)


@pytest.mark.parametrize("horizon", [None, {"window_hours": 1}])
def test_unit_without_commitment_ramps_from_its_initial_output(tmp_path, horizon):
    result = one_unit(tmp_path, [0.0] * 4, horizon, cost_per_kwh=0.1, initial_kw=350, ramp_kw_per_hour=100)
    assert series(result, "g") == pytest.approx([250, 150, 50, 0], abs=1e-3)
    assert result.devices.on.isna().all()


def test_unit_that_has_just_started_serves_out_its_time(tmp_path):
    keys = {"kw_min": 100, "min_up_hours": 3.5, "initially_on": True, "initial_hours": 1, "shutdown_cost": 2}
    result = one_unit(tmp_path, [0.0] * 5, cost_per_kwh=0.1, **keys)
    assert series(result, "g", "cost") == pytest.approx([10, 10, 10, 2, 0], abs=1e-4)


@pytest.mark.parametrize("phase_power", ["equal", "free"])
def test_unit_that_is_off_gives_no_reactive_power(tmp_path, phase_power):
    unit = ems.Generator(name="g", bus="end", kva=300, kw_min=100, cost_per_kwh=5, phase_power=phase_power)
    result = small_study(tmp_path, [0.2], generator=[unit]).solve()
    assert result.setpoints[["p_kw", "q_kvar"]].abs().max().max() < 1e-4


@pytest.mark.parametrize(
    ("curve", "price", "kw", "cost"),
    [
        ({"constant": 5, "linear": 0.1, "quadratic": 2e-4}, 0.2, 250, 5 + 25 + 12.5),
        ({"constant": 13, "linear": 0.1, "quadratic": 2e-4}, 0.2, 0, 0),  # it would gain only 12.5
        ({"blocks": [(100, 0.05), (150, 0.15), (200, 0.3)]}, 0.2, 250, 5 + 22.5),
        ({"points": [(100, 15), (300, 35), (500, 95)]}, 0.2, 300, 35),
        ({"points": [(100, 15), (300, 35), (500, 95)]}, 0.11, 0, 0),
        ({"blocks": [(200, 0.3), (200, 0.05)]}, 0.2, 400, 70),  # the cheap block comes only after the dear one
        ({"blocks": [(200, 0.3), (200, 0.05)]}, 0.15, 0, 0),
    ],
)
def test_output_follows_the_cost_curve(tmp_path, curve, price, kw, cost):
    result = one_unit(tmp_path, [price], kw_min=0, cost_curve=curve, co2_curve=curve)
    assert series(result, "g") == pytest.approx([kw], abs=0.02)
    assert series(result, "g", "cost") == pytest.approx([cost], abs=0.005)
    assert result.co2_kg == pytest.approx(cost, abs=0.005)


def test_timer_that_forces_an_export_is_named(tmp_path):
    unit = ems.Generator(name="g", bus="end", kva=500, kw_min=400, min_up_hours=3, initial_kw=400, initial_hours=1)
    study = small_study(tmp_path, [0.1] * 3, 0.2, generator=[unit], grid={"max_export_kw": 0})
    with pytest.raises(ems.InfeasibleError, match=r"max_export_kw.* from 00:00 to 02:00.*another requirement"):
        study.solve()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kw": 80, "kw_min": 90}, r"kw_min \(90\) is above kw \(80\)"),
        ({"initial_kw": 50, "initially_on": False}, "initially_on is false"),
        ({"initial_kw": 20, "kw_min": 50}, "below kw_min"),
        ({"min_up_hours": -1}, "min_up_hours must be greater"),
    ],
)
def test_contradictory_keys_are_refused(keys, message):
    with pytest.raises(ems.InputError, match=message):
        ems.Generator(name="g", bus="end", kva=100, **keys)


def test_gen_of_a_pandapower_net_is_committed_with_its_own_bounds_and_costs():
    def best_cost(running):
        net = pn.case9()
        net.load[["p_mw", "q_mvar"]] *= 0.4
        net.gen["in_service"] = running
        try:
            pp.runopp(net, numba=False)
        except pp.OPFNotConverged:
            return np.inf
        return net.res_cost

    costs = {on: best_cost(list(on)) for on in product((False, True), repeat=2)}
    units = [ems.Generator(name=f"gen.{k}", initially_on=True) for k in range(2)]
    result = ems.Study(pn.case9(), loads={"scale": 0.4}, generator=units).solve()
    assert tuple(series(result, unit.name, "on")[0] for unit in units) == min(costs, key=costs.get) != (1, 1)
    assert result.cost == pytest.approx(min(costs.values()), rel=1e-3)
