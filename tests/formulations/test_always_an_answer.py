"""Where idle devices keep every limit there is a schedule, however large they are; and more room never costs more."""

import cmath
import math
import random

import pandas as pd
import pytest
from random_circuits import RandomCircuit
from small_studies import study_of, two_bus_circuit

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.formulations.sequential import rounds
from pp_unbalanced_ems.solvers import options
from pp_unbalanced_ems.solvers.progress import watching

pytestmark = pytest.mark.filterwarnings("ignore::pp_unbalanced_ems.EmsWarning")

PROFILES = pd.DataFrame({"price": [0.05, 0.3], "sun": [1.0, 0.4], "load": [0.5, 0.9]})
SEEDS = range(16)
SIZES_KW = (300, 3_000, 30_000, 1_000_000)


class Fleet:
    """Up to three devices at random places of a random circuit, under limits that it only just keeps without them."""

    def __init__(self, folder, seed, regulators):
        self.circuit, draw = RandomCircuit(seed, controls=regulators == "local", units=False), random.Random(seed)
        self.path = folder / "circuit.dss"
        self.path.write_text(self.circuit.text)
        self.keys = {"regulators": regulators, "grid": ems.Grid(price="price"), "loads": ems.Loads(scale="load")}
        self.idle = ems.Study(self.path, PROFILES, **self.keys).solve()
        summary = self.idle.summary()
        lowest_pu, highest_pu = (
            summary["v_min_pu"] - draw.uniform(0.002, 0.05),
            summary["v_max_pu"] + draw.uniform(0.002, 0.1),
        )
        self.keys["limits"] = ems.Limits(v_min_pu=lowest_pu, v_max_pu=highest_pu)
        self.places = []
        for bus in draw.sample(self.circuit.buses[1:], draw.randint(1, 3)):
            phases = [draw.choice(bus.phases)] if bus.grounded and draw.random() < 0.5 else bus.phases
            self.places.append((draw.choice(["pv", "pv", "storage", "generator"]), bus.at(*phases, *[4] * bus.neutral)))

    def solve(self, kw):
        kinds = {
            "pv": lambda **keys: ems.PV(kw=kw, available="sun", **keys),
            "storage": lambda **keys: ems.Storage(kva=kw, kwh=2 * kw, charge_efficiency=0.95, **keys),
            "generator": lambda **keys: ems.Generator(kva=kw, cost_per_kwh=0.1, **keys),
        }
        devices = [kinds[kind](name=f"unit{k}", bus=bus) for k, (kind, bus) in enumerate(self.places)]
        return ems.Study(self.path, PROFILES, **self.keys).add(*devices).solve()


def assert_more_room_never_costs_more(fleet):
    cheapest = fleet.idle.cost
    for kw in SIZES_KW:
        result = fleet.solve(kw)
        assert result.status in ("optimal", "feasible") and result.validation.ok
        assert result.cost <= cheapest + 1e-4 * max(abs(cheapest), fleet.idle.cost)
        cheapest = min(cheapest, result.cost)
    assert cheapest < fleet.idle.cost


def test_the_random_circuits_include_meshes_and_neutrals():
    circuits = [RandomCircuit(seed, controls=False, units=False) for seed in SEEDS]
    assert sum("line.tie" in circuit.text for circuit in circuits) >= 3
    assert sum(any(bus.neutral for bus in circuit.buses) for circuit in circuits) >= 3


@pytest.mark.parametrize("seed", SEEDS)
def test_more_room_never_costs_more(tmp_path, seed):
    assert_more_room_never_costs_more(Fleet(tmp_path, seed, "fixed"))


@pytest.mark.parametrize("seed", SEEDS[:6])
def test_more_room_never_costs_more_in_full_space(tmp_path, full_space, seed):
    assert_more_room_never_costs_more(Fleet(tmp_path, seed, "fixed"))


@pytest.mark.parametrize("seed", SEEDS[:4])
def test_huge_devices_beat_idle_ones_while_the_regulators_act(tmp_path, seed):
    fleet = Fleet(tmp_path, seed, "local")
    result = fleet.solve(SIZES_KW[-1])
    assert result.validation.ok and result.cost < fleet.idle.cost


@pytest.mark.parametrize(("regulators", "bus", "solved_kw"), [("fixed", "680", 10_000), ("local", "675", 12_000)])
def test_oversized_plant_on_ieee_13_earns_at_least_what_a_smaller_one_does(regulators, bus, solved_kw):
    def solve(kw):
        plant = ems.PV(name="farm", bus=bus, kw=kw, available=1)
        return ems.Study(
            "ieee13", regulators=regulators, limits=ems.Limits(v_min_pu=0.9, v_max_pu=1.1), pv=[plant]
        ).solve()

    smaller = solve(solved_kw)
    assert smaller.setpoints.p_kw.sum() > 0.98 * solved_kw
    for kw in (12_001, 15_000, 100_000):
        larger = solve(kw)
        assert larger.validation.ok and larger.cost <= smaller.cost + 0.1


def test_plant_that_no_limit_restrains_stops_short_of_collapse_and_says_so(tmp_path):
    circuit = two_bus_circuit(ohms=2, load_kw=0.001)
    with pytest.warns(ems.EmsWarning, match="held back to keep bus b from voltage collapse"):
        result = study_of(tmp_path, circuit).add(ems.PV(name="farm", bus="b", kw=1e6, available=1, pf_min=1)).solve()
    # At unity power factor the drop is at the line's angle of 45° to the voltage, and half its size.
    voltage_pu = 1 / abs(1 - 0.5 * cmath.exp(1j * math.pi / 4))
    expected_kw = 0.5 * (voltage_pu * 4.16) ** 2 / abs(2 + 2j) * 1e3
    assert result.status == "feasible" and result.setpoints.p_kw.sum() == pytest.approx(expected_kw, rel=1e-4)


def stopping_after_a_round(monkeypatch):
    monkeypatch.setattr(rounds, "_MOST_ROUNDS", 1)
    monkeypatch.setattr("pp_unbalanced_ems.formulations.sequential.full_space.converging._MOST_STEPS", 1)


def test_search_that_stops_early_is_not_called_infeasible(tmp_path, monkeypatch):
    study = study_of(tmp_path, two_bus_circuit(ohms=2, load_kw=1200), limits=ems.Limits(v_min_pu=0.99))
    study.add(ems.Generator(name="dg", bus="b", kva=400, cost_per_kwh=5))
    with pytest.raises(ems.InfeasibleError):
        study.solve()
    stopping_after_a_round(monkeypatch)
    with pytest.raises(ems.SolveError, match="stopped before it converged") as caught:
        study.solve()
    assert not isinstance(caught.value, ems.InfeasibleError)
    assert study.solve(allow_violations=True).status == "not converged"


def test_search_that_stops_early_returns_a_schedule_that_kept_the_limits(monkeypatch):
    stopping_after_a_round(monkeypatch)
    plant = ems.PV(name="farm", bus="680", kw=30_000, available=1)
    result = ems.Study("ieee13", regulators="fixed", limits=ems.Limits(v_min_pu=0.9, v_max_pu=1.1), pv=[plant]).solve()
    assert result.status == "feasible" and result.validation.ok


def test_point_that_the_time_limit_leaves_is_held_against_the_grids_limit(tmp_path, monkeypatch):
    grid = ems.Grid(price=-1, max_import_kw=1500)
    study = study_of(tmp_path, two_bus_circuit(ohms=2), grid=grid, solver=ems.Solver(time_limit_s=10))
    study.add(ems.Storage(name="ess", bus="b", kva=3000, kwh=9000, pf_min=1))
    now = [0.0]
    monkeypatch.setattr(options.time, "monotonic", lambda: now[0])
    # The first round's model knows nothing of the losses, so its step imports too much.
    with watching(lambda _: now.__setitem__(0, 100.0)):
        result = study.solve()
    assert result.status == "feasible" and result.periods.grid_p_kw.max() <= 1500.01
