"""A user's additions are solved as they are written, or refused by name."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from small_studies import power_of
from users_additions import battery_study

import pp_unbalanced_ems as ems

FORMULATIONS = ["sequential", "ivr", "linear_iv", "lindist3flow"]
WRITTEN_OUT = FORMULATIONS[1:]
NAN = float("nan")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Left alone, the battery gives 500 kW in period 1. Each of those kW saves about 0.19."""
    return battery_study(tmp_path_factory.mktemp("as_written"), prices=[0.05, 0.25])


def dear_kw(study, model):
    result = study.solve(model)
    assert result.status == "optimal"
    return power_of(result, "ess")[1]


def fractional_bound(model, power):
    model.units = pyo.Var(within=pyo.Integers, bounds=(0, 2.7))
    model.mine = pyo.Constraint(expr=power <= 100 * model.units)
    return 200


def generous_slack(model, power):
    model.slack = pyo.Var(bounds=(0, 1e8), initialize=1e8)
    model.mine = pyo.Constraint(expr=power <= 100 + model.slack)
    model.objective.expr += 1000 * model.slack
    return 100


def far_bound_that_binds(model, power):
    model.bonus = pyo.Var(bounds=(0, 2e7))
    model.mine = pyo.Constraint(expr=model.bonus >= power)
    model.objective.expr += -1e-5 * model.bonus
    model.cap = pyo.Constraint(expr=power <= 150)
    return 150


def costs_apart_from_the_network(model, power):
    model.stock = pyo.Var(bounds=(-1e8, 1e8))
    model.gift = pyo.Var(bounds=(0, 1e8))
    model.least = pyo.Constraint(expr=model.stock >= 3)
    model.objective.expr += 1000 * (model.stock - model.gift)
    model.mine = pyo.Constraint(expr=power <= 100)
    return 100


def domain_with_a_step(model, power):
    model.level = pyo.Var(within=pyo.RangeSet(30, 430, 200))
    model.mine = pyo.Constraint(expr=power == model.level)
    model.cap = pyo.Constraint(expr=power <= 400)
    return 230


def domain_with_a_gap(model, power):
    model.level = pyo.Var(within=pyo.RangeSet(0, 120.5, 0) | pyo.RangeSet(300, 500, 0))
    model.mine = pyo.Constraint(expr=power == model.level)
    model.cap = pyo.Constraint(expr=power <= 290)
    return 120.5


def booleans(model, power):
    model.step = pyo.BooleanVar([0, 1])
    model.rule = pyo.LogicalConstraint(expr=pyo.atmost(1, model.step[0], model.step[1]))
    pyo.TransformationFactory("core.logical_to_linear").apply_to(model)
    small, large = (step.get_associated_binary() for step in model.step.values())
    model.mine = pyo.Constraint(expr=power <= 110 * small + 170 * large)
    return 170


def boolean_fixed_afterwards(model, power):
    booleans(model, power)
    model.step[0].fix(True)
    return 110


def disjunction(model, power):
    model.either = Disjunction(expr=[[power <= 80], [power >= 300]])
    model.cap = pyo.Constraint(expr=power <= 290)
    pyo.TransformationFactory("gdp.bigm").apply_to(model, targets=[model.either], bigM=1e6)
    return 80


def cone_by_its_squares(model, power):
    model.size = pyo.Var(bounds=(0, 125))
    model.mine = pyo.Constraint(expr=power**2 + model.device["ess"].q_kvar[1] ** 2 <= (2 * model.size) ** 2)
    model.device["ess"].q_kvar[1].fix(150)
    return 200


def cone_by_its_root(model, power):
    model.size = pyo.Var(bounds=(None, 130))
    model.mine = pyo.Constraint(expr=model.size >= pyo.sqrt((power - 100) ** 2 + 30**2 + 40**2))
    return 220


def rotated_cone(model, power):
    model.sides = pyo.Var([0, 1], within=pyo.NonNegativeReals)
    model.mine = pyo.Constraint(expr=power**2 <= model.sides[0] * model.sides[1])
    model.total = pyo.Constraint(expr=model.sides[0] + 4 * model.sides[1] <= 600)
    return 150


def cone_on_a_voltage(model, power):
    model.mine = pyo.Constraint(expr=power**2 <= (140 * model.network.voltage_pu["b", "a", 1]) ** 2)
    return 140


def norm_in_the_objective(model, power):
    model.objective.expr += (2 * (power - 60) ** 2 + model.device["ess"].q_kvar[1] ** 2) ** 0.5
    return 60


ADDITIONS = [
    *(fractional_bound, generous_slack, far_bound_that_binds, domain_with_a_step, domain_with_a_gap),
    costs_apart_from_the_network,
    *(booleans, boolean_fixed_afterwards, disjunction),
    *(cone_by_its_squares, cone_by_its_root, rotated_cone, cone_on_a_voltage, norm_in_the_objective),
]


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("add", ADDITIONS)
def test_addition_gives_its_optimum_and_leaves_the_model_as_it_was(study, formulation, add):
    model = study.build(formulation)
    expected_kw = add(model, model.device["ess"].p_kw[1])

    def written():
        parts = model.component_data_objects((pyo.Constraint, pyo.Objective), descend_into=False)
        domains = [(v.domain, v.bounds, v.fixed) for v in model.component_data_objects(pyo.Var, descend_into=False)]
        return sorted(model.component_map()), [(str(part.expr), part.active) for part in parts], domains

    before = written()
    assert dear_kw(study, model) == pytest.approx(expected_kw, abs=0.1)
    assert written() == before


def test_booleans_get_their_values(study):
    model = study.build()
    booleans(model, model.device["ess"].p_kw[1])
    study.solve(model)
    assert [step.value for step in model.step.values()] == [False, True]


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("add", [domain_with_a_step, cone_by_its_root])
def test_additions_by_extend_are_taken_too(tmp_path, formulation, add):
    study = battery_study(tmp_path, prices=[0.05, 0.25])
    expected_kw = []
    study.extend(lambda model: expected_kw.append(add(model, model.device["ess"].p_kw[1])))
    assert dear_kw(study, study.build(formulation)) == pytest.approx(expected_kw[0], abs=0.1)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_missing_number_is_refused_by_the_name_of_what_holds_it(study, formulation):
    model = study.build(formulation)
    power = model.device["ess"].p_kw[1]
    model.gap = pyo.Param(initialize=NAN, mutable=True, within=pyo.Any)
    model.unset = pyo.Param(mutable=True)
    spellings = [power - model.gap <= 0, power <= model.gap, model.gap * power <= 1, power <= model.unset]
    for spelling in [*spellings, power**2 <= model.gap, model.gap * power**2 <= 1, pyo.sin(model.gap * power) <= 0]:
        model.mine = pyo.Constraint(expr=spelling)
        with pytest.raises(ems.InputError, match='"mine" cannot be evaluated'):
            study.solve(model)
        del model.mine
    model.level = pyo.Var(bounds=(0, model.gap))
    model.mine = pyo.Constraint(expr=power <= model.level)
    with pytest.raises(ems.InputError, match='"level" cannot be evaluated'):
        study.solve(model)
    model.level.setub(5)
    model.objective.expr += model.gap * power
    with pytest.raises(ems.InputError, match='"objective" cannot be evaluated'):
        study.solve(model)
    model.gap = 0
    model.no_limit = pyo.Constraint(expr=power - math.inf * (1 + model.gap) <= 0)
    assert dear_kw(study, model) == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(("bounds", "fixed"), [((0.2, 0.8), None), ((0, 3), 1.5), ((0, 3), 4)])
def test_integer_that_can_have_no_value_is_named(study, formulation, bounds, fixed):
    model = study.build(formulation)
    model.units = pyo.Var(within=pyo.Integers, bounds=bounds)
    if fixed is not None:
        model.units.fix(fixed, skip_validation=True)
    model.mine = pyo.Constraint(expr=model.device["ess"].p_kw[1] <= 100 * model.units)
    with pytest.raises(ems.SolveError, match=r"\bunits\b"):
        study.solve(model)


def test_unused_variable_outside_its_bounds_is_no_fault(study):
    model = study.build()
    model.spare = pyo.Var(bounds=(1, 2))
    model.spare.set_value(0, skip_validation=True)
    assert dear_kw(study, model) == pytest.approx(500, abs=0.01)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_variable_of_another_model_is_refused(study, formulation):
    other = study.build(formulation)
    model = study.build(formulation)
    model.mine = pyo.Constraint(expr=other.device["ess"].p_kw[1] <= 100)
    with pytest.raises(ems.InputError, match=r'"mine" uses "device\[ess\].p_kw\[1\]", which is not a variable of this'):
        study.solve(model)


@pytest.mark.parametrize("formulation", ["sequential", "linear_iv"])
def test_cone_whose_height_may_have_either_sign_is_refused(study, formulation):
    model = study.build(formulation)
    model.size = pyo.Var(bounds=(-300, 100))
    model.mine = pyo.Constraint(expr=model.device["ess"].p_kw[1] ** 2 <= model.size**2)
    with pytest.raises(ems.InputError, match='cannot take "mine": it is not convex'):
        study.solve(model)


@pytest.mark.parametrize("formulation", WRITTEN_OUT)
def test_constraint_in_the_networks_block_holds_in_every_solve(study, formulation):
    model = study.build(formulation)
    model.network.equations.mine = pyo.Constraint(expr=model.device["ess"].p_kw[1] <= 100)
    assert [dear_kw(study, model) for _ in range(2)] == pytest.approx([100, 100], abs=0.01)


@pytest.mark.parametrize("formulation", WRITTEN_OUT)
@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda m, block: m.add_component("mine", pyo.Constraint(expr=block.real[3, 1] <= 0.9)), '"mine" uses'),
        (lambda m, block: block.limits.add(m.device["ess"].p_kw[1] <= 100), r"limits\[\d+\]\" was added"),
        (lambda m, block: block.current_balance[1].deactivate(), r"current_balance\[1\]"),
        (lambda m, block: block.real[3, 1].setub(0.9), r"real\[3,1\]"),
        (lambda m, block: block.deactivate(), "network.equations"),
    ],
)
def test_change_to_the_networks_equations_is_refused_and_they_stay(study, formulation, change, name):
    model = study.build(formulation)
    balance = model.network.equations.current_balance
    change(model, model.network.equations)
    with pytest.raises(ems.InputError, match=name):
        study.solve(model)
    assert model.network.equations.current_balance is balance


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("by_extend", [False, True])
def test_disc_can_be_switched_off_and_on_between_solves(tmp_path, formulation, by_extend):
    def add(model):
        model.disc = pyo.Constraint(expr=model.device["ess"].p_kw[1] ** 2 + model.device["ess"].q_kvar[1] ** 2 <= 1e4)

    study = battery_study(tmp_path, prices=[0.05, 0.25])
    if by_extend:
        study.extend(add)
    model = study.build(formulation)
    if not by_extend:
        add(model)
    assert dear_kw(study, model) == pytest.approx(100, abs=0.01)
    model.disc.deactivate()
    assert dear_kw(study, model) == pytest.approx(500, abs=0.01)
    model.disc.activate()
    assert dear_kw(study, model) == pytest.approx(100, abs=0.01)
