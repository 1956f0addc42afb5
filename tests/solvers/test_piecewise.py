import numpy as np
import pyomo.core as pyo
import pytest

from pp_unbalanced_ems.solvers.compiler import compile_model
from pp_unbalanced_ems.solvers.highs import solve_linear
from pp_unbalanced_ems.solvers.options import Budget
from pp_unbalanced_ems.solvers.piecewise import is_linear, linearised, with_chords


def disc(objective):
    model = pyo.ConcreteModel()
    model.p, model.q = pyo.Var(bounds=(-10, 10)), pyo.Var(bounds=(-10, 10))
    model.rating = pyo.Constraint(expr=model.p**2 + model.q**2 <= 100)
    model.objective = pyo.Objective(expr=objective(model.p, model.q))
    program = linearised(compile_model(model, "test", 1, [model.p, model.q]).program)
    assert is_linear(program)
    return program


@pytest.mark.parametrize("degrees", [0, 7.5, 50, 90, 200, 333])
def test_a_polygon_stays_within_its_circle_and_within_one_percent_of_it(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    answer = solve_linear(disc(lambda p, q: -cos * p - sin * q), Budget(0))
    assert np.hypot(*answer.x[:2]) <= 10 + 1e-6
    assert -answer.objective >= 9.9


def test_a_quadratic_cost_keeps_its_minimum():
    assert solve_linear(disc(lambda p, q: (p + 4) ** 2), Budget(0)).x[0] == pytest.approx(-4, abs=10 / 24)


@pytest.mark.parametrize(("distance", "square"), [(0, 0), (1, 1), (-2, 4), (4, 16), (3, 10), (-5, 22)])
def test_chords_meet_the_parabola_at_their_knots_and_go_on_straight(distance, square):
    first, knots = np.array([0]), np.array([0.0, 1, 2, 4])
    program = with_chords(disc(lambda p, q: 0 * q), first, np.array([3.0]), np.array([2.0]), knots)
    assert solve_linear(program.fixed(first, np.array([3.0 + distance])), Budget(0)).objective == pytest.approx(square)
