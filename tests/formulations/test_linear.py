import runpy
from pathlib import Path

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from small_microgrid import small_study
from small_studies import BAND, power_of, replayed, study_of, two_bus_circuit, voltages_pu

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.formulations.linear.planes import NormFit

pytestmark = pytest.mark.filterwarnings("ignore:The schedule failed validation")

LINEAR = ["linear_iv", "lindist3flow"]
UNIT = {"name": "g", "bus": "end", "kva": 500, "kw_min": 100, "pf_min": 0.9, "cost_per_kwh": 0.2, "startup_cost": 5}
OHMS = np.array([[0.35, 0.16, 0.15], [0.16, 0.34, 0.14], [0.15, 0.14, 0.36]]) + 1j * np.array(
    [[1.0, 0.5, 0.42], [0.5, 1.05, 0.38], [0.42, 0.38, 1.03]]
)


def triangle(matrix):
    return "[" + " | ".join(" ".join(map(str, row[: k + 1])) for k, row in enumerate(matrix)) + "]"


def test_lindist3flow_gives_the_voltages_of_the_published_matrices(tmp_path):
    kva = np.array([300 + 100j, 120 + 90j, 200 - 40j])
    loads = [
        f"new load.{k} bus1=b.{k} phases=1 kv=2.4018 kw={s.real} kvar={s.imag} {BAND}" for k, s in enumerate(kva, 1)
    ]
    line = f"new line.coupled bus1=a bus2=b rmatrix={triangle(OHMS.real)} xmatrix={triangle(OHMS.imag)}"
    line += " cmatrix=[0 | 0 0 | 0 0 0]"
    circuit = two_bus_circuit(extra="\n".join([line, "disable line.ab", "disable load.b", *loads]))
    result = study_of(tmp_path, circuit).solve(formulation="lindist3flow")

    r, x, root = OHMS.real, OHMS.imag, np.sqrt(3) * np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])
    weights = np.ones((3, 3)) - 3 * np.eye(3)
    drop = (weights * r + root * x) @ kva.real + (weights * x - root * r) @ kva.imag
    expected = np.sqrt(1 + 1e3 * drop / (4160**2 / 3))
    assert result.voltages.query("bus == 'b'").vm_pu.to_numpy() == pytest.approx(expected, abs=1e-6)
    assert result.cost == pytest.approx(kva.real.sum(), abs=1e-3)


def test_lindist3flow_on_a_balanced_net_is_single_phase_lindistflow_with_capacitors_by_squared_voltage(tmp_path):
    circuit = two_bus_circuit(ohms=0.8, load_kw=900, extra="new capacitor.c bus1=b kv=4.16 kvar=300")
    result = study_of(tmp_path, circuit).solve(formulation="lindist3flow")
    per_kw = 2 * 0.8 * 1e3 / 4160**2
    squared = (1 - per_kw * 900) / (1 - per_kw * 300)
    assert result.voltages.query("bus == 'b'").vm_pu.to_numpy() == pytest.approx(np.sqrt(squared), abs=1e-6)


@pytest.mark.parametrize(
    ("extra", "name"),
    [
        ("new line.bc bus1=b bus2=c\nnew line.tie bus1=c.2 bus2=a.2 phases=1", "line.tie"),
        ("new vsource.second bus1=b basekv=4.16 r1=1 x1=1 r0=1 x0=1", "vsource.second"),
    ],
)
def test_lindist3flow_refuses_a_mesh_by_name_and_linear_iv_takes_it(tmp_path, extra, name):
    study = study_of(tmp_path, two_bus_circuit(ohms=0.5, extra=extra))
    with pytest.raises(ems.InputError, match=f"{name} closes a mesh"):
        study.solve(formulation="lindist3flow")
    assert study.solve(formulation="linear_iv").validation.max_voltage_error_pu < 2e-4


def test_lindist3flow_refuses_a_floating_star_point(tmp_path):
    circuit = two_bus_circuit(extra=f"new load.star bus1=b.1.2.3.4 kv=4.16 kw=30 model=2 {BAND}")
    with pytest.raises(ems.InputError, match=r"load\.star.*star point"):
        study_of(tmp_path, circuit).solve(formulation="lindist3flow")


@pytest.mark.parametrize("degrees", [1, 5, 15])
def test_norm_fit_is_the_regression_of_the_two_norms(degrees):
    angles = np.radians(np.linspace(-degrees, degrees, 20001))
    x, y = np.cos(angles), np.abs(np.sin(angles))
    norms = np.column_stack([x, x + y])
    fitted = norms @ np.linalg.lstsq(norms, np.ones(len(x)))[0]
    planes = NormFit(np.radians(degrees), False).size * np.cos(np.abs(angles) - np.radians(degrees) / 2)
    assert planes == pytest.approx(fitted, abs=3e-6)


@pytest.mark.parametrize("planes", [8, 12, 32])
def test_inscribed_planes_keep_a_current_within_its_rating_and_give_up_at_most_their_sag(tmp_path, planes):
    unit = {"name": "g", "bus": "b", "kva": 900, "cost_per_kwh": 2, "pf_min": 1}
    study = study_of(tmp_path, two_bus_circuit(load_kw=900), generator=[unit], limits={"max_loading_percent": 100})
    loading = study.solve(formulation={"name": "linear_iv", "planes": planes}).validation.max_loading_percent
    worst_of_the_phases = max(
        np.cos(np.radians(angle) % (2 * np.pi / planes) - np.pi / planes) for angle in (0, 120, 240)
    )
    assert loading == pytest.approx(100 * np.cos(np.pi / planes) / worst_of_the_phases, abs=0.01)


@pytest.mark.parametrize("name", LINEAR)
def test_validation_shows_the_true_error_and_correct_removes_it(tmp_path, name):
    circuit = two_bus_circuit(ohms=1.0, load_kw=1500)
    unit = {**UNIT, "bus": "b", "kva": 1500, "cost_per_kwh": 2}
    study = study_of(tmp_path, circuit, generator=[unit], limits={"v_min_pu": 0.97})
    result = study.solve(formulation=name)
    native = voltages_pu(next(replayed(circuit, result)))
    error = np.abs(result.voltages.vm_pu.to_numpy() - native.to_numpy()).max()
    assert result.validation.max_voltage_error_pu == pytest.approx(error, rel=1e-3)
    assert error > 1e-4

    corrected = study.solve(formulation={"name": name, "correct": True})
    assert corrected.status == "optimal"
    assert voltages_pu(next(replayed(circuit, corrected))).min() == pytest.approx(0.97, abs=1e-5)


def test_linear_iv_at_its_estimate_has_the_simulators_flows_through_regulators_transformers_and_delta_loads():
    result = ems.Study("ieee13").solve(formulation={"name": "linear_iv", "range_degrees": 0.1})
    assert result.validation.max_voltage_error_pu < 1e-6
    assert result.validation.max_current_error_a < 1e-3
    assert result.cost == pytest.approx(result.validation.native_cost, rel=1e-6)


def test_linear_iv_is_within_the_papers_errors_on_its_123_node_case():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "giraldo2021.py"))
    study = example["ieee123"]()
    errors = example["errors_percent"](example["linear"](study, passes=4), study.solve().cost)
    assert (np.array(errors) <= [0.018, 0.83, 0.12]).all()


@pytest.mark.parametrize("name", LINEAR)
def test_chosen_taps_bring_the_simulators_voltages_to_their_limits(name):
    study = ems.Study(
        "ieee13", regulators="optimize", loads={"scale": 0.5}, limits={"v_min_pu": 0.98, "v_max_pu": 1.04}
    )
    result = study.solve(formulation=name)
    assert result.taps.tap_pu.max() < 1.04  # they start above 1.05
    assert result.validation.max_violation_pu < 3e-3


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("name", [{"name": "linear_iv", "passes": 1}, "lindist3flow"])
def test_written_file_holds_the_whole_model_with_the_users_constraint(tmp_path, name, suffix):
    limits = {"v_min_pu": 0.975, "max_loading_percent": 100, "max_voltage_unbalance_percent": 2}
    study = small_study(tmp_path, [0.1, 0.3, 0.1], [0.4, 0.7, 1.0], generator=[UNIT], limits=limits)
    unconstrained = study.solve(formulation=name).cost
    model = study.build(name)
    model.gentle = pyo.Constraint(expr=model.network.current_a["spur", "b", 1] <= 30)
    study.write(tmp_path / f"model{suffix}", model)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / f"model{suffix}"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(study.solve(model).cost, rel=1e-4)
    assert highs.getObjectiveValue() > unconstrained + 1


@pytest.mark.parametrize("name", LINEAR)
def test_current_cannot_be_held_up(tmp_path, name):
    study = small_study(tmp_path, [0.1], generator=[UNIT])
    model = study.build(name)
    model.busy = pyo.Constraint(expr=model.network.current_a["spur", "b", 0] >= 30)
    with pytest.raises(ems.InputError, match=r'cannot take "busy".*not hold one up'):
        study.solve(model)


@pytest.mark.parametrize("name", LINEAR)
def test_island_is_carried_by_its_former(tmp_path, name):
    study = small_study(
        tmp_path,
        [0.1, 0.1],
        0.5,
        generator=[{**UNIT, "kva": 900, "pf_min": 0.8}],
        island=[{"former": "g", "periods": [1]}],
    )
    result = study.solve(formulation=name)
    assert result.periods.grid_p_kw[1] == pytest.approx(0, abs=0.01)
    assert power_of(result, "g")[1] == pytest.approx(400, rel=0.02)


@pytest.mark.parametrize("options", [{"planes": 3}, {"range_degrees": 0}, {"passes": 0}, {"theta": 2}])
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(ems.InputError, match=f"linear_iv: .*{next(iter(options))}"):
        ems.Study("ieee13", formulation={"name": "linear_iv", **options})
