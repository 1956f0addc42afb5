"""The bundled feeders, solved by plain OpenDSS, against the IEEE PES solutions."""

import cmath
import csv
import math
from pathlib import Path

import opendssdirect as dss
import pytest
from opendssdirect.OpenDSSDirect import OpenDSSDirect

NETWORKS = Path(__file__).parents[2] / "networks"
FEEDERS = ["13", "34", "123"]
TAP_STEP_PU = 0.00625

PUBLISHED_ROWS = {"13": 38, "34": 95, "123": 274}
NOMINAL_LOAD_KVA = {"13": 3466 + 2102j, "34": 1769 + 1044j, "123": 3490 + 1920j}

# The published tables list a transformer's secondary terminal apart from the bus that it feeds.
TERMINAL_BUS = {"xfxfm1": "634", "xf10": "888", "xf1": "610"}
UNGROUNDED_BUS = "610"

Voltages = dict[tuple[str, str], complex]  # (bus, phase) -> per unit


def compile_feeder(feeder: str) -> OpenDSSDirect:
    """Compile a bundled feeder in an engine of its own, leaving the working directory alone."""
    allowed = dss.Basic.AllowChangeDir()
    dss.Basic.AllowChangeDir(False)
    try:
        engine = dss.NewContext()
        engine.Text.Command(f'compile "{NETWORKS / f"ieee{feeder}.dss"}"')
    finally:
        dss.Basic.AllowChangeDir(allowed)
    return engine


def solve_feeder(feeder: str, control_mode: str = "off") -> OpenDSSDirect:
    engine = compile_feeder(feeder)
    engine.Text.Command(f"set controlmode={control_mode} tolerance=1e-9 maxiterations=100")
    engine.Solution.Solve()
    assert engine.Solution.Converged()
    return engine


def read_published(shared: Path, name: str) -> list[dict[str, str]]:
    with (shared / "data" / "ieee_published" / name).open(newline="") as file:
        return list(csv.DictReader(file))


def solved_voltages(engine: OpenDSSDirect) -> Voltages:
    voltages = {}
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        parts = engine.Bus.PuVoltage()
        for node, real, imag in zip(engine.Bus.Nodes(), parts[::2], parts[1::2], strict=True):
            voltages[bus, "abc"[node - 1]] = complex(real, imag)
    return voltages


def published_voltages(shared: Path, feeder: str) -> Voltages:
    return {
        (row["node"].lower(), row["phase"]): cmath.rect(float(row["v_pu"]), math.radians(float(row["angle_deg"])))
        for row in read_published(shared, f"ieee{feeder}_voltages.csv")
    }


def comparable_voltage(voltages: Voltages, bus: str, phase: str) -> complex:
    """Phase to ground; behind the delta-delta transformer, where ground means nothing, less the zero sequence."""
    if TERMINAL_BUS.get(bus, bus) == UNGROUNDED_BUS:
        return voltages[bus, phase] - sum(voltages[bus, other] for other in "abc") / 3
    return voltages[bus, phase]


@pytest.mark.parametrize("feeder", FEEDERS)
def test_every_node_matches_the_published_voltage(shared: Path, feeder: str) -> None:
    solved = solved_voltages(solve_feeder(feeder))
    published = published_voltages(shared, feeder)

    errors_pu, errors_degree = {}, {}
    for bus, phase in published:
        expected = comparable_voltage(published, bus, phase)
        actual = comparable_voltage(solved, TERMINAL_BUS.get(bus, bus), phase)
        errors_pu[bus, phase] = abs(abs(actual) - abs(expected))
        errors_degree[bus, phase] = abs(math.degrees(cmath.phase(actual / expected)))
    print(f"IEEE {feeder}: {max(errors_pu.values()):.5f} pu, {max(errors_degree.values()):.3f} degrees")

    assert len(errors_pu) == len(read_published(shared, f"ieee{feeder}_voltages.csv")) == PUBLISHED_ROWS[feeder]
    assert set(solved) == {(bus, phase) for bus, phase in published if bus not in TERMINAL_BUS}
    assert {node: error for node, error in errors_pu.items() if not error < 0.0005} == {}
    assert {node: error for node, error in errors_degree.items() if not error < 0.1} == {}


@pytest.mark.parametrize("feeder", FEEDERS)
def test_regulators_start_at_the_published_taps(shared: Path, feeder: str) -> None:
    published = {
        (row["from_node"], row["regulator"].lower(), phase): 1 + TAP_STEP_PU * int(row[f"tap_{phase}"])
        for row in read_published(shared, "regulator_taps.csv")
        for phase in "abc"
        if row["feeder"] == feeder and row[f"tap_{phase}"]
    }

    engine = compile_feeder(feeder)
    taps = {}
    for control in engine.RegControls:  # visits enabled controls only
        engine.Transformers.Name(control.Transformer())
        engine.Transformers.Wdg(2)
        from_bus, to_bus = (name.split(".")[0] for name in engine.CktElement.BusNames())
        for node in engine.CktElement.NodeOrder()[: engine.CktElement.NumPhases()]:
            taps[from_bus, to_bus, "abc"[node - 1]] = engine.Transformers.Tap()

    assert taps == pytest.approx(published)


@pytest.mark.parametrize("feeder", FEEDERS)
def test_loads_add_up_to_the_nominal_total(feeder: str) -> None:
    total_kva = sum(complex(load.kW(), load.kvar()) for load in compile_feeder(feeder).Loads)

    assert total_kva == pytest.approx(NOMINAL_LOAD_KVA[feeder])


@pytest.mark.parametrize("feeder", ["13", "34"])  # the reference has no totals for IEEE 123
def test_input_power_and_losses_match_the_published_totals(shared: Path, feeder: str) -> None:
    (row,) = (row for row in read_published(shared, "totals.csv") if row["feeder"] == feeder)
    engine = solve_feeder(feeder)
    input_kw, input_kvar = (-part for part in engine.Circuit.TotalPower())
    loss_kw, loss_kvar = (part / 1000 for part in engine.Circuit.Losses())
    print(f"IEEE {feeder}: in {input_kw:.1f} kW, {input_kvar:.1f} kvar; lost {loss_kw:.2f} kW, {loss_kvar:.2f} kvar")

    assert input_kw == pytest.approx(float(row["input_kw"]), abs=1)
    assert input_kvar == pytest.approx(float(row["input_kvar"]), abs=2)
    assert loss_kw == pytest.approx(float(row["loss_kw"]), rel=0.005)
    if row["loss_kvar"]:
        assert loss_kvar == pytest.approx(float(row["loss_kvar"]), rel=0.005)


@pytest.mark.parametrize("feeder", FEEDERS)
def test_loads_keep_their_model_at_the_solved_voltages(feeder: str) -> None:
    engine = solve_feeder(feeder, control_mode="static")
    magnitudes_pu = engine.Circuit.AllBusMagPu()

    for load in engine.Loads:
        assert load.Vminpu() < min(magnitudes_pu) <= max(magnitudes_pu) < load.Vmaxpu()
