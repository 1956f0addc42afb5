"""Users' devices in the closed loop, written in the many ways that Pyomo allows. The expected values are by hand."""

import pyomo.environ as pyo
import pytest
from small_studies import power_of, study_of, two_bus_circuit

import pp_unbalanced_ems as ems


class Ruled(ems.Device):
    """Gives up to 100 kW. Its state is the last value of its variable `level`."""

    def build(self, block, window, state):
        block.rules = pyo.ConstraintList()
        for t in window.periods:
            block.p_kw[t].bounds = (0, 100)
            block.q_kvar[t].fix(0)
        self.add_rules(block, window, state.get("level", 100))

    def state_after(self, block, window, state, periods):
        return {"level": block.level[periods - 1].value} if hasattr(block, "level") else {}


def ruled(rules, **keys):
    kind = type("Mine", (Ruled,), {"add_rules": staticmethod(rules), "__module__": __name__})
    return kind(name="mine", bus="b", **keys)


def loop_of(tmp_path, device, planned, seen, prices=None, window_hours=None, extension=None, **keys):
    columns = {"price": prices or [0.3] * len(seen), "x": [float(planned)] * len(seen), "seen": seen}
    horizon = window_hours and {"window_hours": window_hours}
    actual = {"columns": {"x": "seen"}}
    study = study_of(tmp_path, two_bus_circuit(), columns, actual=actual, horizon=horizon, **keys).add(device)
    if extension:
        study.extend(extension)
    return study.closed_loop()


def costs_of(result):
    return result.devices.query("device == 'mine'").cost.tolist()


def in_single_rules(block, window, level):
    block.level = pyo.Var(window.periods, bounds=(0, 100))
    for t in window.periods:
        block.add_component(f"balance_{t}", pyo.Constraint(expr=block.level[t] == level - block.p_kw[t]))
        block.cost[t] += 0.2 * block.p_kw[t]
        level = block.level[t]


def in_blocks(block, window, level):
    block.level = pyo.Var(window.periods)
    block.at = pyo.Block(window.periods)
    for t in window.periods:
        block.at[t].balance = pyo.Constraint(expr=block.level[t] == level - block.p_kw[t])
        block.at[t].floor = pyo.Constraint(expr=block.level[t] >= 0)
        block.cost[t] += 0.2 * block.p_kw[t]
        level = block.level[t]


@pytest.mark.parametrize("rules", [in_single_rules, in_blocks])
@pytest.mark.parametrize(
    ("window_hours", "forced_kw", "prices", "given_kw"),
    [(2, [0, 60, 0, 0], [0.1, 0.1, 0.4, 0.3], [0, 60, 40, 0]), (2, [60, 0], [0.1, 0.4], [60, 40])],
)
def test_a_store_gives_no_more_than_it_has(tmp_path, rules, window_hours, forced_kw, prices, given_kw):
    loop = loop_of(tmp_path, ruled(rules, p_min_kw="x"), 0, forced_kw, prices, window_hours)
    result = loop.run()
    assert power_of(result, "mine") == pytest.approx(given_kw, abs=1e-3)
    assert (result.status, loop.state["mine"]["level"]) == ("realised", pytest.approx(0, abs=1e-3))


@pytest.mark.parametrize(("window_hours", "given_kw"), [(1, [10] * 4), (2, [20, 0, 20, 0])])
def test_a_budget_for_each_window_binds_as_it_turns_out(tmp_path, window_hours, given_kw):
    def rules(block, window, _):
        block.water = pyo.Constraint(expr=sum(block.p_kw.values()) <= window.series("x").sum())

    result = loop_of(tmp_path, ruled(rules), 50, [10] * 4, [0.4, 0.3] * 2, window_hours).run()
    assert power_of(result, "mine") == pytest.approx(given_kw, abs=1e-3)


@pytest.mark.parametrize(("periods", "given_kw", "missed"), [(2, [30, 50], [30]), (4, [30, 20, 0, 0], [])])
def test_a_setpoint_is_not_left_for_a_target_at_the_studys_end(tmp_path, periods, given_kw, missed):
    def rules(block, window, level):
        in_single_rules(block, window, level)
        block.final = pyo.Constraint(expr=block.level[window.length - 1] >= 50)

    forced_kw = [30, 0, 0, 0][:periods]
    result = loop_of(tmp_path, ruled(rules, p_min_kw="x"), 0, forced_kw, [0.1, 0.4, 0.1, 0.1][:periods], 2).run()
    assert power_of(result, "mine") == pytest.approx(given_kw, abs=1e-3)
    assert result.violations.excess.tolist() == pytest.approx(missed, abs=1e-3)


def fuel_above_its_lines(block, window, _):
    block.level = pyo.Var(window.periods, bounds=(0, 1000))
    for t in window.periods:
        block.rules.add(block.level[t] >= 0.1 * block.p_kw[t])
        block.rules.add(block.level[t] >= 0.2 * block.p_kw[t] - 5)
        block.cost[t] += block.level[t]


def fuel_in_pieces(block, window, _):
    block.level = pyo.Var(window.periods, bounds=(0, 1000))
    points = {"pw_pts": [0, 50, 100], "f_rule": [0, 5, 15]}
    block.fuel = pyo.Piecewise(window.periods, block.level, block.p_kw, **points, pw_constr_type="EQ", pw_repn="INC")
    for t in window.periods:
        block.cost[t] += block.level[t]


@pytest.mark.parametrize("rules", [fuel_above_its_lines, fuel_in_pieces])
def test_fuel_is_that_of_the_power_that_was_given(tmp_path, rules):
    loop = loop_of(tmp_path, ruled(rules, p_max_kw="x"), 100, [100, 70, 20])
    assert costs_of(loop.run()) == pytest.approx([15, 9, 2], abs=1e-3)
    assert loop.state["mine"]["level"] == pytest.approx(2, abs=1e-3)


def test_a_curved_cost_does_not_push_a_variable_past_its_best(tmp_path):
    def rules(block, window, _):
        block.level = pyo.Var(window.periods, bounds=(0, 100))
        for t, best in enumerate(window.series("x")):
            block.cost[t] += (block.level[t] - best) ** 2

    assert costs_of(loop_of(tmp_path, ruled(rules), 10, [11]).run()) == pytest.approx([1], abs=0.01)


@pytest.mark.parametrize(("most_kw", "cost"), [(10, 0), (40, 5)])
def test_a_unit_pays_for_a_start_only_if_it_starts(tmp_path, most_kw, cost):
    def rules(block, window, _):
        block.on = pyo.Var(window.periods, within=pyo.Binary)
        block.start = pyo.Var(bounds=(0, 1))
        block.p_kw[0].setub(window.series("x")[0])
        block.rules.add(block.p_kw[0] >= 30 * block.on[0])
        block.rules.add(block.p_kw[0] <= 100 * block.on[0])
        block.rules.add(block.start >= block.on[0])
        block.cost[0] += 5 * block.start

    assert costs_of(loop_of(tmp_path, ruled(rules), 80, [most_kw]).run()) == pytest.approx([cost], abs=1e-3)


def test_a_unit_that_may_stay_on_does_so_as_planned(tmp_path):
    def rules(block, window, _):
        block.on = pyo.Var(window.periods, within=pyo.Binary)
        block.rules.add(block.p_kw[0] <= window.series("x")[0] * block.on[0])
        block.cost[0] += 5 * block.on[0]

    assert costs_of(loop_of(tmp_path, ruled(rules), 80, [0]).run()) == pytest.approx([5], abs=1e-3)


def test_reactive_power_follows_its_rules_too(tmp_path):
    def rules(block, window, _):
        block.q_kvar[0].unfix()
        block.q_kvar[0].bounds = (-50, 50)
        block.rules.add(block.q_kvar[0] + 10 >= window.series("x")[0])
        block.cost[0] += block.q_kvar[0]

    result = loop_of(tmp_path, ruled(rules), 20, [35]).run()
    assert power_of(result, "mine", "q_kvar") == pytest.approx([25], abs=1e-3)


@pytest.mark.parametrize("on_a_phase", [False, True])
def test_a_single_rule_on_a_power_is_no_target(tmp_path, on_a_phase):
    def rules(block, window, _):
        for variable in (*block.phase_p_kw.values(), *block.phase_q_kvar.values()):
            variable.bounds = (0, 0)
        block.phase_p_kw[0, 0].setub(100)
        power = block.phase_p_kw[0, 0] if on_a_phase else block.p_kw[0]
        block.wind = pyo.Constraint(expr=power <= window.series("x")[0])

    result = loop_of(tmp_path, ruled(rules, phase_power="free"), 80, [20]).run()
    assert power_of(result, "mine") == pytest.approx([20], abs=1e-3)


@pytest.mark.parametrize("periods", [1, 2])
def test_a_single_equation_is_a_target_only_after_the_first_period(tmp_path, periods):
    def rules(block, window, _):
        block.level = pyo.Var(window.periods, bounds=(0, 100))
        for t in window.periods:
            block.rules.add(block.p_kw[t] <= block.level[t])
        block.last = pyo.Constraint(expr=block.level[window.length - 1] == window.series("x")[0])

    result = loop_of(tmp_path, ruled(rules), 80, [20] * periods, window_hours=2).run()
    assert power_of(result, "mine")[-1] == pytest.approx(20 if periods == 1 else 80, abs=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("most_kw", "level"), [(20, 60), (-10, 108)])
def test_a_lossy_store_that_is_cut_back_burns_no_energy(tmp_path, sign, most_kw, level):
    def rules(block, window, before):
        block.level = pyo.Var(window.periods, bounds=(0, 200))
        block.flows = pyo.Var(["in", "out"], bounds=sorted([0, sign * 50]))
        charge_kw, discharge_kw = (sign * flow for flow in block.flows.values())
        block.p_kw[0].setlb(-50)
        block.rules.add(block.p_kw[0] == discharge_kw - charge_kw)
        block.rules.add(block.level[0] == before + 0.8 * charge_kw - 2 * discharge_kw)
        block.steering_cost.expr += 0.01 * (charge_kw + discharge_kw)

    loop = loop_of(tmp_path, ruled(rules, p_max_kw="x"), 45, [most_kw])
    loop.step()
    assert loop.state["mine"]["level"] == pytest.approx(level, abs=1e-3)


def test_emissions_above_a_line_follow_the_power_too(tmp_path):
    def rules(block, window, _):
        block.level = pyo.Var(window.periods, bounds=(0, 1000))
        block.rules.add(block.level[0] >= 0.5 * block.p_kw[0])
        block.co2_kg[0] += block.level[0]

    result = loop_of(tmp_path, ruled(rules, p_max_kw="x"), 100, [20], objective={"emissions": 0.01}).run()
    assert result.co2_kg == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize("window_hours", [None, 2])
def test_single_rules_before_the_last_period_are_limits(tmp_path, window_hours):
    def rules(block, window, level):
        in_single_rules(block, window, level)
        if window.start == 0:
            block.floor = pyo.Constraint(expr=block.level[0] >= window.series("x")[0])
            block.later = pyo.Constraint(expr=block.p_kw[1] <= 60 - window.series("x")[0] / 2)

    result = loop_of(tmp_path, ruled(rules), 40, [90, 0], [0.4, 0.3], window_hours).run()
    assert power_of(result, "mine")[0] == pytest.approx(10, abs=1e-3)


def test_a_rating_that_shrinks_is_met_by_the_least_change_of_both_powers(tmp_path):
    def rules(block, window, _):
        block.q_kvar[0].unfix()
        block.q_kvar[0].bounds = (0, 100)
        block.rules.add(block.p_kw[0] ** 2 + block.q_kvar[0] ** 2 <= window.series("x")[0] ** 2)
        block.cost[0] -= 0.25 * block.q_kvar[0]

    result = loop_of(tmp_path, ruled(rules), 90, [30]).run()
    powers = [*power_of(result, "mine"), *power_of(result, "mine", "q_kvar")]
    assert powers == pytest.approx([30 / 2**0.5] * 2, abs=0.01)


def test_free_phases_keep_their_own_bounds(tmp_path):
    def rules(block, window, _):
        for k, most_kw in enumerate([window.series("x")[0], 30, 20]):
            block.phase_p_kw[k, 0].bounds = (0, most_kw)
            block.phase_q_kvar[k, 0].fix(0)

    result = loop_of(tmp_path, ruled(rules, phase_power="free"), 30, [0]).run()
    assert result.setpoints.p_kw.tolist() == pytest.approx([0, 30, 20], abs=1e-3)
    assert result.status == "realised"


def test_rules_may_read_the_network_and_an_extension_may_add_to_the_cost(tmp_path):
    def rules(block, window, _):
        block.rules.add(block.model().network.voltage_pu["b", "a", 0] <= 1.04)
        block.cost[0] += 0.1 * block.p_kw[0]

    def add_fee(model):
        model.device["mine"].cost[0] += 7

    result = loop_of(tmp_path, ruled(rules, p_max_kw="x"), 50, [20], extension=add_fee).run()
    assert costs_of(result) == pytest.approx([9], abs=1e-3)


def test_rules_may_use_any_smooth_function(tmp_path):
    def rules(block, window, _):
        block.rules.add(pyo.tanh(block.p_kw[0] / 100) <= window.series("x")[0])

    result = loop_of(tmp_path, ruled(rules), 0.6, [0.3], formulation="ivr").run()
    assert power_of(result, "mine") == pytest.approx([30.952], abs=1e-3)


class Reservoir(ems.Storage):
    def build(self, block, window, state):
        super().build(block, window, state)
        block.energy_balance.deactivate()
        block.water = pyo.ConstraintList()
        before_kwh = state.get("energy_kwh", 0)
        for t in window.periods:
            block.water.add(block.energy_kwh[t] == before_kwh + 30 - block.p_kw[t])
            before_kwh = block.energy_kwh[t]


def test_a_subclass_follows_its_own_rules_and_not_its_parents(tmp_path):
    reservoir = Reservoir(name="mine", bus="b", kva=60, kwh=100, soc_initial=0, p_max_kw="x")
    result = loop_of(tmp_path, reservoir, 60, [59, 59], [0.4, 0.3]).run()
    assert power_of(result, "mine") == pytest.approx([30, 30], abs=1e-3)


class Renamed(ems.Storage):
    initial_kwh: float = 1.0  # users' fields, with names that the library must leave to them
    largest_kw: float = 1.0
    weather_kw: str = "x"
    response: str = "fast"
    curves: str = "none"

    def build(self, block, window, state):
        assert (self.response, self.curves) == ("fast", "none")
        super().build(block, window, state)


@pytest.mark.parametrize("kind", [ems.Storage, Renamed])
def test_an_overdrawn_battery_goes_on_from_empty(tmp_path, kind):
    battery = kind(name="mine", bus="b", kva=60, kwh=100, p_min_kw="x", p_max_kw="x", soc_final=0)
    result = loop_of(tmp_path, battery, 0, [40, 40, -25], window_hours=3).run()
    assert result.devices.query("device == 'mine'").energy_kwh.tolist() == pytest.approx([10, 0, 25], abs=1e-3)
    assert result.violations[["period", "kind", "excess"]].values.tolist() == [[1, "energy", pytest.approx(30)]]
