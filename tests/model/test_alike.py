"""Stamped devices against the same devices with a Pyomo block each."""

import copy
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.repn import generate_standard_repn
from small_studies import case_of, power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.formulations.sequential import Sequential
from pp_unbalanced_ems.formulations.sequential.compiling import compile_window
from pp_unbalanced_ems.model import templates, window_model
from pp_unbalanced_ems.model.window_model import WindowModel

PERIODS = 6
COMPONENTS = ("variables", "constraints", "cones")
CIRCUIT = two_bus_circuit(ohms=0.5, load_kw=300)


@contextmanager
def unstamped():
    with mock.patch.object(Sequential, "stamps", False):
        yield


def both_ways(run):
    stamped = run()
    with unstamped():
        return stamped, run()


@pytest.fixture
def blocks_built(monkeypatch):
    """The names of the devices that have been given a block."""
    names, build = [], window_model.build_asset

    def noting(block, asset, *rest):
        if asset.name != "grid":
            names.append(asset.name)
        build(block, asset, *rest)

    monkeypatch.setattr(window_model, "build_asset", noting)
    return names


def options_of(kind, draw):
    """For each option, a function that draws its value."""

    def between(low, high):
        return lambda: float(draw.uniform(low, high))

    def series(low, high, *columns):
        return lambda: [float(draw.uniform(low, high)), *columns][draw.integers(1 + len(columns))]

    options = {
        "pf_min": between(0.8, 0.99) if draw.random() < 0.7 else lambda: 1.0,
        "phase_power": lambda: "free",
        "p_max_kw": series(20, 60, "bound"),
        "q_min_kvar": between(-20, 0),
        "q_max_kvar": series(0, 20, "bound"),
    }
    if kind is ems.Storage:
        return options | {
            "charge_kw": between(5, 50),
            "discharge_kw": (lambda: 0.0) if draw.random() < 0.2 else between(5, 50),
            "soc_initial": between(0.05, 0.5),
            "soc_min": between(0.1, 0.3),
            "soc_max": between(0.8, 1),
            "soc_final": between(0.3, 0.5),
            "charge_efficiency": between(0.8, 1),
            "discharge_efficiency": between(0.8, 1),
            "self_discharge_per_hour": between(0, 0.01),
            "idle_kw": between(0, 0.5),
            "wear_cost_per_kwh": between(0, 0.02),
            "p_min_kw": between(-40, -20),
        }
    if kind is ems.Generator:
        return options | {
            "kw": between(15, 25),
            "cost_per_kwh": series(0.05, 0.3, "fuel"),
            "co2_kg_per_kwh": series(0.2, 0.9, "fuel"),
            "ramp_kw_per_hour": between(5, 20),
            "initial_kw": between(0, 10),
            "p_min_kw": between(0, 2),
        }
    return options | {
        "kva": between(10, 20),
        "curtailable": lambda: False,
        "cost_per_kwh": series(0, 0.05, "fuel"),
        "curtailment_cost_per_kwh": series(0.01, 0.05, "fuel"),
    }


def random_study(tmp_path, seed, **keys):
    """Families that share their options and none of their numbers, and some devices that cannot be stamped."""
    draw = np.random.default_rng(seed)
    ranges = {"sun": (0, 1), "wind": (0, 1), "fuel": (0.05, 0.3), "bound": (20, 60)}
    columns = {name: draw.uniform(*ends, PERIODS) for name, ends in ranges.items()}
    # Between two nearly equal prices, many schedules would be as good as the best.
    columns["price"] = draw.permutation(np.geomspace(0.05, 0.4, PERIODS))
    devices = [
        ems.Generator(name="committed", bus="b", kva=40, kw_min=10, cost_per_kwh=0.2, ramp_kw_per_hour=30),
        ems.Generator(name="curved", bus="b.2", kva=40, cost_curve={"quadratic": 0.01}),
    ]
    for family, kind in enumerate([ems.PV, ems.Wind, ems.Storage, ems.Storage, ems.Generator]):
        options = {key: value for key, value in options_of(kind, draw).items() if draw.random() < 0.4}
        for member in range(3):
            given = {"kva": draw.uniform(30, 60)}
            if kind is ems.Storage:
                given["kwh"] = draw.uniform(20, 60)
            elif kind is not ems.Generator:
                given = {"kw": draw.uniform(10, 20), "available": str(draw.choice(["sun", "wind"]))}
            given |= {key: value() for key, value in options.items()}
            bus = "b" if "phase_power" in given else str(draw.choice(["b", "b.1", "b.3"]))
            devices.append(kind(name=f"unit_{family}_{member}", bus=bus, **given))
    draw.shuffle(devices)
    objective = ems.Objective(cost=draw.uniform(0.5, 2), emissions=draw.uniform(0, 0.1))
    minutes = float(draw.choice([30, 60]))
    return study_of(tmp_path, CIRCUIT, columns, step_minutes=minutes, objective=objective, **keys).add(*devices)


def fleet_study(tmp_path, storage=ems.Storage, circuit=CIRCUIT, **keys):
    columns = {"price": [0.1, 0.4, 0.05, 0.3], "sun": [0.2, 0.9, 0.6, 0.1]}
    study = study_of(tmp_path, circuit, columns, step_minutes=60, **keys)
    for k in range(3):
        study.add(
            ems.PV(name=f"pv{k}", bus=f"b.{k + 1}", kw=10 + k, available="sun", curtailment_cost_per_kwh=0.01),
            storage(name=f"ess{k}", bus=f"b.{k + 1}", kva=10 + k, kwh=30, wear_cost_per_kwh=0.01 * (k + 1)),
            ems.Generator(name=f"dg{k}", bus="b", kva=20, cost_per_kwh=0.15 + 0.02 * k, co2_kg_per_kwh=0.5 + 0.1 * k),
        )
    return study


def compiled_of(built):
    return compile_window(built.model, built.problem, built.physics._quantities, built.physics._linked, {})


def by_name(compiled):
    """Every number of the program, under the names of its variable and its constraint."""
    program, numbers = compiled.program, {}
    variables, rows, cones = ([part.name for part in getattr(compiled, key)] for key in COMPONENTS)
    for names, keys in (
        (variables, ("cost", "curvature", "lower", "upper", "integer", "scale", "centre")),
        (rows, ("row_lower", "row_upper")),
        (cones, ("cone_upper",)),
    ):
        assert len(set(names)) == len(names)
        for key in keys:
            numbers |= {(key, name): float(value) for name, value in zip(names, getattr(program, key), strict=True)}
    for key, names in (("rows", rows), ("cone_squares", cones), ("cone_rows", cones)):
        matrix = getattr(program, key).tocoo()
        entries = {(key, names[i], variables[j]): x for i, j, x in zip(*matrix.coords, matrix.data, strict=True)}
        assert len(entries) == matrix.nnz
        numbers |= entries
    return numbers | {"offset": program.offset, "cost_scale": program.cost_scale}


@pytest.mark.parametrize("seed", range(16))
def test_a_stamped_program_is_the_plain_one_entry_for_entry(tmp_path, blocks_built, seed):
    study, draw = random_study(tmp_path, seed), np.random.default_rng(seed)

    @study.extend
    def cap_the_totals_and_reach_for_one_device(model):
        model.cap = pyo.Constraint(expr=2 * model.term["cost"] + model.co2_kg <= 1e4)
        model.device["unit_0_1"].cost[0] += 0.3 * model.device["unit_0_1"].q_kvar[0] + 1

    case = case_of(study)
    window = replace(case.window(int(draw.integers(3)), int(draw.integers(1, 7))), lenient=seed % 4 == 0)
    states = {f"unit_2_{k}": {"energy_kwh": draw.uniform(0, 20)} for k in range(3)}
    states |= {f"unit_4_{k}": {"p_kw": draw.uniform(0, 10)} for k in range(3)}
    carry = replace(case.initial_state, devices=states if seed % 2 else {})

    built = WindowModel(case, window, carry)
    stamped = compiled_of(built)
    controls = np.array([stamped.columns(each) for each in (*built.problem.p_kw, *built.problem.q_kvar)])
    assert {"committed", "curved", "unit_0_1"} <= set(blocks_built)
    assert len(blocks_built) <= 3 + 9
    with unstamped():
        plainly_built = WindowModel(case, window, carry)
    plain = compiled_of(plainly_built)
    assert controls.ravel().tolist() == list(range(controls.size))
    assert [stamped.variables[k].name for k in controls.ravel()] == [plain.variables[k].name for k in controls.ravel()]
    for key in COMPONENTS[1:]:
        assert getattr(stamped, key)[-1] is list(getattr(stamped, key))[-1]
    assert by_name(stamped) == pytest.approx(by_name(plain), rel=1e-12, abs=1e-12)


def assert_same_plans(stamped, plain):
    assert stamped.terms["cost"] == pytest.approx(plain.terms["cost"], rel=1e-5)
    assert stamped.terms["emissions"] == pytest.approx(plain.terms["emissions"], rel=1e-4, abs=1e-3)
    assert list(stamped._plan.assets) == list(plain._plan.assets)
    for name, expected in plain._plan.assets.items():
        found = stamped._plan.assets[name]
        assert list(found.series) == list(expected.series)
        assert found.cost == pytest.approx(expected.cost, abs=5e-3)
        assert found.co2_kg == pytest.approx(expected.co2_kg, abs=2e-2)
        for key in {"energy_kwh"} & set(expected.series):
            assert found.series[key] == pytest.approx(expected.series[key], abs=2e-2)


@pytest.mark.parametrize("seed", range(6))
def test_stamped_windows_roll_to_the_same_schedule(tmp_path, seed):
    horizon = ems.Horizon(window_hours=2, control_hours=1) if seed % 2 else None
    assert_same_plans(*both_ways(random_study(tmp_path, seed, horizon=horizon).solve))


def test_a_closed_loop_reads_stamped_devices_back(tmp_path, blocks_built):
    def run():
        loop = fleet_study(tmp_path, horizon=ems.Horizon(window_hours=2, control_hours=1)).closed_loop()
        loop.step(actual={"sun": [0.1, 0.5]})
        loop.step(measured={"ess1": {"energy_kwh": 4}})
        return loop.state, loop.run().cost

    state, cost = run()
    assert blocks_built == []
    with unstamped():
        plain_state, plain_cost = run()
    assert state == {name: pytest.approx(values, abs=1e-3) for name, values in plain_state.items()}
    assert cost == pytest.approx(plain_cost, rel=1e-6)


def test_later_windows_use_the_templates_of_the_first(tmp_path, blocks_built):
    templates.template_of.cache_clear()
    fleet_study(tmp_path, horizon=ems.Horizon(window_hours=2, control_hours=1)).solve()
    # One for each of the three kinds, and one for the batteries once they end the study.
    assert templates.template_of.cache_info().misses == 4
    assert blocks_built == []


def test_a_front_caps_the_emissions_of_stamped_generators(tmp_path, blocks_built):
    study = fleet_study(tmp_path, limits=ems.Limits(v_min_pu=0.8))
    stamped, plain = both_ways(lambda: study.pareto(points=3, workers=1).table)
    pd.testing.assert_frame_equal(stamped, plain, rtol=1e-4, atol=1e-2)
    assert stamped.emissions.max() > 50


def test_reaching_for_one_device_builds_only_its_block(tmp_path, blocks_built):
    study = fleet_study(tmp_path)
    model = study.build()
    assert "ess1" in model.device
    assert "nobody" not in model.device
    with pytest.raises(KeyError):
        model.device["nobody"]
    model.device["ess1"].p_kw[1].fix(2.0)
    assert power_of(study.solve(model), "ess1")[1] == pytest.approx(2.0)
    assert blocks_built == ["ess1"]


def test_a_block_that_is_reached_after_the_solve_holds_the_solution_and_can_be_solved_again(tmp_path):
    study = fleet_study(tmp_path)
    model = study.build()
    result = study.solve(model)
    block = model.device["ess2"]
    assert [block.p_kw[t].value for t in model.periods] == pytest.approx(power_of(result, "ess2"))
    block.p_kw.setub(1.0)
    again = study.solve(model)
    assert power_of(again, "ess2").max() == pytest.approx(1.0, abs=1e-4)
    assert (pyo.value(model.cost), pyo.value(model.co2_kg)) == pytest.approx((again.cost, again.terms["emissions"]))


def names(components):
    return [component.name for component in components]


READERS = {
    "names": lambda model: list(model.device),
    "count": lambda model: len(model.device),
    "blocks": lambda model: [(name, names(block.component_objects())) for name, block in model.device.items()],
    "slice": lambda model: names(model.device[:].p_kw[0]),
    "variables": lambda model: [(v.name, v.value, v.bounds) for v in model.component_data_objects(pyo.Var)],
    "constraints": lambda model: [str(each.expr) for each in model.component_data_objects(pyo.Constraint)],
    "by name": lambda model: model.find_component("device[ess1].energy_kwh[2]").bounds,
    "objective": lambda model: names(identify_variables(model.objective.expr)),
    "coefficients": lambda model: generate_standard_repn(2 * model.co2_kg).linear_coefs,
    "rewritten": lambda model: str(replace_expressions(model.term["cost"], {}, remove_named_expressions=True)),
    "clone": lambda model: str(model.clone().objective.expr),
    "copied variables": lambda model: names(copy.deepcopy(model).component_data_objects(pyo.Var)),
}


@pytest.mark.parametrize("reader", READERS)
def test_an_extension_sees_the_same_model_however_it_looks(tmp_path, reader):
    study, seen = fleet_study(tmp_path), []
    study.extend(lambda model: seen.append(READERS[reader](model)))
    both_ways(study.build)
    assert seen[0]
    assert seen[0] == seen[1]


def test_a_clone_has_its_own_variables_in_its_totals(tmp_path):
    clone = fleet_study(tmp_path).build().clone()
    assert {variable.model() is clone for variable in identify_variables(clone.objective.expr)} == {True}


def add_to_the_total(model):
    model.cost.expr += 0.5 * model.device["dg0"].p_kw[1]


def replace_the_total(model):
    model.cost.set_value(sum(model.device["grid"].cost.values()))


def square_the_total(model):
    model.objective.expr += 1e-2 * model.co2_kg**2


def maximise(model):
    model.objective.deactivate()
    model.gain = pyo.Objective(expr=-model.cost - 0.2 * model.co2_kg, sense=pyo.maximize)


def price_every_device(model):
    for name, block in model.device.items():
        block.cost[1] += 0.22 * name.startswith("dg") * block.p_kw[1]


def cap_the_emissions(model):
    model.cap = pyo.Constraint(expr=model.term["emissions"] <= 30)


@pytest.mark.parametrize(
    "extension",
    [add_to_the_total, replace_the_total, square_the_total, maximise, price_every_device, cap_the_emissions],
)
def test_an_extension_moves_the_optimum_as_it_does_without_stamps(tmp_path, extension):
    study = fleet_study(tmp_path)
    untouched = study.solve()
    study.extend(extension)
    stamped, plain = both_ways(study.solve)
    assert abs(plain.cost - untouched.cost) > 0.1
    assert_same_plans(stamped, plain)


@pytest.mark.parametrize(
    "keys",
    [
        {"reserve": ems.Reserve(kw=70)},
        {"limits": ems.Limits(line_pf_min=0.9)},
        {"generator": [ems.Generator(name="machine", bus="b", kva=50, cost_per_kwh=0.2, machine={})]},
    ],
    ids=["reserve", "power factor", "machine"],
)
def test_features_that_join_devices_count_the_stamped_ones(tmp_path, keys):
    stamped, plain = both_ways(fleet_study(tmp_path, **keys).solve)
    assert stamped.cost == pytest.approx(plain.cost, rel=1e-5)


class Resting(ems.Storage):
    def build(self, block, window, state):
        super().build(block, window, state)
        block.p_kw[1].fix(0)


class Counting(ems.Storage):
    def state_after(self, block, window, state, periods):
        return {**super().state_after(block, window, state, periods), "windows": state.get("windows", 0) + 1}


def test_a_subclass_keeps_what_it_adds_to_the_block(tmp_path):
    result = fleet_study(tmp_path, Resting).solve()
    assert [power_of(result, f"ess{k}")[1] for k in range(3)] == pytest.approx([0, 0, 0], abs=1e-6)


def test_a_subclass_keeps_what_it_adds_to_the_state(tmp_path):
    loop = fleet_study(tmp_path, Counting).closed_loop()
    loop.step()
    loop.step()
    assert loop.state["ess0"]["windows"] == 2


@pytest.mark.parametrize(
    ("device", "keys", "words"),
    [
        (ems.Storage(name="slow", bus="b", kva=1, kwh=100, soc_final=1), {}, 'storage "slow" to its final state'),
        (ems.Generator(name="odd", bus="b", kva=5, p_min_kw=9), {}, 'generator "odd": the limits on p_kw contradict'),
        (
            ems.Storage(name="hungry", bus="b", kva=2000, kwh=8000, soc_initial=0, soc_final=0.8),
            {"limits": ems.Limits(v_min_pu=0.98)},
            'soc_final of "hungry"',
        ),
    ],
    ids=["constraint", "bounds", "competing"],
)
def test_a_stamped_device_is_blamed_in_the_same_words(tmp_path, device, keys, words):
    study = fleet_study(tmp_path, **keys).add(device)
    if device.kind == "generator":
        study.add(*(device.replace(name=f"even{k}", p_min_kw=k) for k in (1, 2)))

    def message():
        with pytest.raises(ems.InfeasibleError, match=words) as caught:
            study.solve()
        return str(caught.value)

    stamped, plain = both_ways(message)
    assert stamped == plain
