import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import NPV_MaxExpression, NPV_MinExpression

from pp_unbalanced_ems.solvers.formulas import Formulas
from pp_unbalanced_ems.solvers.template import Template


@pytest.fixture
def block():
    model = pyo.ConcreteModel()
    model.number = pyo.Param(range(2), mutable=True, initialize=1.0)
    model.start = pyo.Suffix()
    model.x = pyo.Var(range(2))
    return model


def test_formulas_give_what_numpy_gives(block):
    def arithmetic(a, b):
        return [a, -b, a - 2 * b + a * b, (a + 1) / b**2, 3 / (a * b)]

    a, b = block.number.values()
    formulas = Formulas([a, b])
    slots = formulas.slots([*arithmetic(a, b), NPV_MaxExpression((a, b, 1.5)), NPV_MinExpression((a - b, 0)), 7])
    x, y = values = np.random.default_rng(0).uniform(1, 2, (2, 5))
    expected = [*arithmetic(x, y), np.maximum(x, y).clip(1.5), np.minimum(x - y, 0), np.full(5, 7)]
    assert formulas.evaluator()(values)[slots] == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    "rule",
    [
        lambda m: m.x[0] * m.x[1] <= 1,
        lambda m: m.x[0] ** 2 >= 1,
        lambda m: m.x[0] ** 3 <= 1,
        lambda m: m.x[0] <= pyo.sin(m.number[0]),
    ],
)
def test_a_template_refuses_a_rule_that_it_would_get_wrong(block, rule):
    block.rule = pyo.Constraint(rule=rule)
    with pytest.raises(NotImplementedError, match="A template cannot hold"):
        Template(block, list(block.number.values()))
