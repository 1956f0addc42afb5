"""A device that is written through the public contract alone does all that a built-in one does."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from pandapower.timeseries import run_timeseries
from pandapower_nets import balanced_street
from small_studies import power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems

DAY = {
    "price": [0.1, 0.31, 0.12, 0.4],
    "load": [0.5, 0.8, 0.6, 0.7],
    "outage": [0, 0, 1, 0],
    "least": [-99.0] * 4,
    "forced": [30.0, -99, -99, -99],
}


class Battery(ems.Device):
    """The equations of the manual's page on devices."""

    kva: float
    kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    soc_initial: float = 0.5

    def build(self, block, window, state):
        periods = window.periods
        block.charge_kw = pyo.Var(periods, bounds=(0, self.kva))
        block.discharge_kw = pyo.Var(periods, bounds=(0, self.kva))
        block.energy_kwh = pyo.Var(periods, bounds=(0, self.kwh))
        block.rules = pyo.ConstraintList()
        before_kwh = state.get("energy_kwh", self.soc_initial * self.kwh)
        for t in periods:
            block.p_kw[t].bounds = block.q_kvar[t].bounds = (-self.kva, self.kva)
            block.rules.add(block.p_kw[t] ** 2 + block.q_kvar[t] ** 2 <= self.kva**2)
            block.rules.add(block.p_kw[t] == block.discharge_kw[t] - block.charge_kw[t])
            stored_kw = self.charge_efficiency * block.charge_kw[t] - block.discharge_kw[t] / self.discharge_efficiency
            block.rules.add(block.energy_kwh[t] == before_kwh + window.step_hours * stored_kw)
            before_kwh = block.energy_kwh[t]
        final_kwh = self.soc_initial * self.kwh
        if window.periods_after or window.lenient:
            block.shortfall_kwh = pyo.Var(bounds=(0, self.kwh))
            block.aim = pyo.Constraint(expr=before_kwh + block.shortfall_kwh >= final_kwh)
            per_kwh = (40 if window.lenient else 2) * window.energy_price_per_kwh / self.charge_efficiency
            block.steering_cost.expr += per_kwh * block.shortfall_kwh
        else:
            block.soc_final = pyo.Constraint(expr=before_kwh >= final_kwh)

    def state_after(self, block, window, state, periods):
        return {"energy_kwh": block.energy_kwh[periods - 1].value}


def both(**keys):
    keys = {"name": "ess", "kva": 90, "kwh": 200, "charge_efficiency": 0.9, "discharge_efficiency": 0.8, **keys}
    return ems.Storage(**keys), Battery(**keys)


def made(tmp_path, simulator, battery, **keys):
    keys = {"step_minutes": 60, "grid": ems.Grid(price="price"), "loads": ems.Loads(scale="load"), **keys}
    if simulator == "opendss":
        return study_of(tmp_path, two_bus_circuit(ohms=0.5), DAY, **keys).add(battery.replace(bus="b"))
    net = pp.create_empty_network()
    source, end = pp.create_buses(net, 2, 4.16, name=["a", "b"])
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, end, 1, 0.5, 0.5, 0, 0.4)
    pp.create_load(net, end, 0.1)
    return ems.Study(net, pd.DataFrame(DAY), **keys).add(battery.replace(bus="b"))


def assert_alike(built_in, mine, kw=0.05):
    if isinstance(built_in, ems.ScenarioResult):
        for name, result in built_in.scenarios.items():
            assert_alike(result, mine.scenarios[name])
        return
    assert mine.status == built_in.status
    assert mine.cost == pytest.approx(built_in.cost, abs=kw / 10)
    for column, tolerance in (("p_kw", kw), ("energy_kwh", kw), ("soc", kw / 100)):
        found, expected = (result.devices.query("device == 'ess'")[column].tolist() for result in (mine, built_in))
        assert found == pytest.approx(expected, abs=tolerance)


ROLLING = ems.Horizon(window_hours=2, control_hours=1)
ISLAND = ems.Island(former="ess", during="outage")
STRATEGIES = {
    "one window": {},
    "rolling": {"horizon": ROLLING},
    "scenarios": {
        "scenario": [{"name": "low", "load_p": 0.5}, {"name": "high"}],
        "stochastic": {"shared": ["ess.p_kw"]},
    },
    "island": {"island": ISLAND},
    "closed loop": {
        "actual": {"columns": {"least": "forced"}},
        "horizon": ems.Horizon(window_hours=3, control_hours=2),
    },
    "closed loop with an island": {"actual": {"load_p": 1.3}, "island": ISLAND},
    "admm": {"microgrid": {"name": "site", "bus": "b"}, "coordination": "admm"},
}


@pytest.mark.parametrize("formulation", ["sequential", "ivr", "linear_iv", "lindist3flow"])
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("simulator", ["opendss", "pandapower"])
def test_own_battery_gets_the_result_of_the_built_in_one(tmp_path, simulator, strategy, formulation):
    batteries = both(p_min_kw="least")
    built_in, mine = (
        made(tmp_path, simulator, each, **STRATEGIES[strategy]).solve(formulation=formulation) for each in batteries
    )
    assert not built_in.faults
    assert_alike(built_in, mine, kw=0.5 if strategy == "admm" else 0.05)


def test_own_battery_gives_the_front_of_the_built_in_one(tmp_path):
    built_in, mine = (made(tmp_path, "opendss", each).pareto(("cost", "peak_import"), 3).table for each in both())
    pd.testing.assert_frame_equal(mine, built_in, rtol=1e-3)


def test_own_battery_runs_under_the_controller_as_the_built_in_one_does():
    drawn_mw = []
    for battery in both(bus=2, kva=9, kwh=20):
        net = copy.deepcopy(balanced_street())
        ems.EmsControl(net, pd.DataFrame(DAY), devices=[battery], grid=ems.Grid(price="price"), step_minutes=60)
        drawn_mw.append([])
        for step in range(4):
            run_timeseries(net, [step], verbose=False, numba=False)
            drawn_mw[-1].append(net.res_ext_grid.p_mw.sum())
    assert drawn_mw[1] == pytest.approx(drawn_mw[0], abs=1e-5)
    assert np.ptp(drawn_mw[0]) > 0.01


class Tank(ems.Device):
    """Lossless. Its energy has one entry more than there are periods, and its state another name."""

    kw: float
    kwh: float

    def build(self, block, window, state):
        block.level = pyo.Var(range(window.length + 1), bounds=(0, 1))
        block.start = pyo.Constraint(expr=block.level[0] == state.get("share", 1.0))
        block.balance = pyo.Constraint(
            window.periods, rule=lambda b, t: b.level[t + 1] == b.level[t] - b.p_kw[t] / self.kwh
        )
        for t in window.periods:
            block.p_kw[t].bounds = (0, self.kw)
            block.q_kvar[t].fix(0)
            block.cost[t] += 0.01 * block.p_kw[t]

    def state_after(self, block, window, state, periods):
        return {"share": block.level[periods].value}


def tank_study(tmp_path, forced_kw, **keys):
    columns = {"price": [0.1, 0.1, 0.3, 0.4], "planned": [0.0] * 4, "seen": forced_kw}
    study = study_of(tmp_path, two_bus_circuit(), columns, actual={"columns": {"planned": "seen"}}, **keys)
    return study.add(Tank(name="tank", bus="b", kw=60, kwh=100, p_min_kw="planned"))


@pytest.mark.parametrize(
    ("control_hours", "given_kw"), [(1, [40, 40, 0, 20]), (2, [40, 40, 0, 20]), (4, [40, 40, 20, 0])]
)
def test_state_follows_the_power_that_was_really_given(tmp_path, control_hours, given_kw):
    horizon = ems.Horizon(window_hours=4, control_hours=control_hours)
    result = tank_study(tmp_path, [40.0, 40, 0, 0], horizon=horizon).solve()
    assert power_of(result, "tank") == pytest.approx(given_kw, abs=1e-3)
    assert result.devices.query("device == 'tank'").cost.sum() == pytest.approx(1.0, abs=1e-4)
    assert result.status == "realised"


def test_a_device_that_is_forced_beyond_its_own_rules_is_reported(tmp_path):
    horizon = ems.Horizon(window_hours=4, control_hours=4)
    result = tank_study(tmp_path, [40.0, 40, 0, 45], horizon=horizon).solve()
    assert result.violations.values.tolist() == [[3, "level", 'device "tank"', pytest.approx(0.25), ""]]
    assert result.faults == ['At 03:00, device "tank" misses its own level by 0.25.']


class Turbine(ems.Device):
    kw: str  # a profile column

    def build(self, block, window, state):
        block.rating = pyo.ConstraintList()
        for t, most_kw in enumerate(window.series(self.kw, self.title)):
            block.p_kw[t].bounds = (0, 100)
            block.q_kvar[t].fix(30)
            block.rating.add(block.p_kw[t] ** 2 + block.q_kvar[t] ** 2 <= most_kw**2)


def test_a_rating_may_be_a_profile_column_and_binds_as_it_turns_out(tmp_path):
    columns = {"wind": [50.0, 50], "seen": [34.0, 78]}
    turbine = Turbine(name="mill", bus="b", kw="wind")
    planned = study_of(tmp_path, two_bus_circuit(), columns).add(turbine).solve()
    assert power_of(planned, "mill") == pytest.approx([40, 40], abs=1e-3)
    realised = study_of(tmp_path, two_bus_circuit(), columns, actual={"columns": {"wind": "seen"}}).add(turbine).solve()
    assert power_of(realised, "mill") + 0 == pytest.approx([16, 40], abs=1e-3)
