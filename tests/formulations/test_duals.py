import pyomo.environ as pyo
import pytest
from users_additions import battery_study

import pp_unbalanced_ems as ems

ONE_PASS = {"name": "linear_iv", "passes": 1}


@pytest.mark.parametrize(
    ("formulation", "sense"),
    [("sequential", pyo.minimize), ("sequential", pyo.maximize), ("ivr", pyo.maximize), (ONE_PASS, pyo.minimize)],
)
def test_dual_is_the_change_of_the_objective_with_the_bound(tmp_path, formulation, sense):
    study = battery_study(tmp_path, ohms=0.3, prices=[0.05, 0.25, 0.11, 0.32, 0.3])
    model = study.build(formulation)
    ess = model.device["ess"]
    gen = model.device["gen"]
    model.shift = pyo.Param(range(6), initialize=0.0, mutable=True)
    model.size = pyo.Var(bounds=(0, 100))
    rules = [
        ess.p_kw[1] <= 100 + model.shift[0],
        model.device["grid"].p_kw[3] >= 400 + model.shift[1],
        gen.p_kw[0] == 50 + model.shift[2],
        -(gen.p_kw[1] ** 2) - gen.q_kvar[1] ** 2 >= -1e4 + 100 * model.shift[3],
        gen.p_kw[4] ** 2 + gen.q_kvar[4] ** 2 - model.size**2 <= -3600 + 100 * model.shift[4],
        ess.p_kw[2] <= 900 + model.shift[5],
    ]
    model.mine = pyo.Constraint(range(6), rule=dict(enumerate(rules)))
    model.objective.sense = sense
    model.objective.expr *= int(sense)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    study.solve(model)
    duals = [model.dual[row] * unit for row, unit in zip(model.mine.values(), [1, 1, 1, 100, 100, 1], strict=True)]
    assert all(row in model.dual for row in ess.component_data_objects(pyo.Constraint, active=True))
    before = pyo.value(model.objective)
    changes = []
    for shift in model.shift.values():
        shift.value = 0.5
        study.solve(model)
        shift.value = 0.0
        changes.append((pyo.value(model.objective) - before) / 0.5)
    assert duals == pytest.approx(changes, rel=0.02, abs=2e-4)
    assert min(map(abs, duals[:5])) > 0.01


@pytest.mark.parametrize("direction", [pyo.Suffix.LOCAL, pyo.Suffix.IMPORT, pyo.Suffix.IMPORT_EXPORT])
def test_dual_suffix_leaves_the_prices_of_ivr_alone(tmp_path, direction):
    study = battery_study(tmp_path, prices=[0.05, 0.25])
    model = study.build("ivr")
    model.dual = pyo.Suffix(direction=direction)
    prices = study.solve(model).prices.groupby("period").p_price_per_kwh.mean()
    assert prices.tolist() == pytest.approx([0.05, 0.25], abs=1e-4)
    assert len(model.dual)


def test_suffix_that_is_not_filled_is_reported(tmp_path):
    study = battery_study(tmp_path, prices=[0.05])
    model = study.build()
    model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with pytest.warns(ems.EmsWarning, match='"rc" stays empty'):
        study.solve(model)
