"""The whole network with the microgrids held at their own schedules, which gives the plan and its faults."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr.visitor import identify_variables

from ....feeder.arrays import RealArray
from ....model.assets import copy_values
from ....model.case import Case
from ....model.system import CarriedState
from ....model.window_model import WindowModel
from ....validation.diagnosis import solve_for_faults
from .operator import Operator, near_the_start
from .own_model import MicrogridModel

_STAYING = 20.0  # typical prices, for each kWh by which a former leaves its schedule


def close(
    case: Case,
    state: CarriedState,
    operator: Operator,
    models: Sequence[MicrogridModel],
    answers: Sequence[RealArray],
    price: float,
) -> tuple[WindowModel, list[str]]:
    """Only the operator's devices are decided here. A former gives what its island draws, as it would in fact."""
    window = replace(operator.window, profiles=case.profiles)
    whole = WindowModel(case, window, state, attach=near_the_start)
    assert operator.solved is not None
    for placed in operator.devices:
        copy_values(operator.solved.model.device[placed.device.name], whole.model.device[placed.device.name])
    operator.restrain(whole.model)
    moves = whole.model.former_moves = pyo.Block()
    moves.kva = pyo.VarList(bounds=(0, case.reach_kw), initialize=0)
    moves.covers = pyo.ConstraintList()
    for model, x in zip(models, answers, strict=True):
        model.compiled.load(x[: len(model.compiled.variables)])
        for name, block in model.model.device.items():
            target = whole.model.device[name]
            copied = copy_values(block, target)
            if block.component("formed_p_kw") is None:
                _hold(target, copied)
                continue
            for variable in (*target.p_kw.values(), *target.q_kvar.values()):
                moved = moves.kva.add()
                for sign in (-1, 1):
                    moves.covers.add(sign * (variable - variable.value) <= moved)
            for variable in (target.component("on") or {}).values():
                variable.fix(round(variable.value))
    whole.model.objective.expr += _STAYING * price * window.step_hours * pyo.quicksum(moves.kva.values())
    if case.extensions:
        _drop_settled_rules(whole.model)
    return whole, solve_for_faults(whole)


def _hold(block: Any, variables: Sequence[Any]) -> None:
    for variable in variables:
        variable.fix(round(variable.value) if variable.is_integer() else variable.value, skip_validation=True)
        variable.bounds = variable.value, variable.value
    _drop_settled_rules(block)


def _drop_settled_rules(block: Any) -> None:
    """The microgrids' own problems have kept those on their variables alone, to their solver's tolerance."""
    for constraint in list(block.component_data_objects(pyo.Constraint, active=True)):
        if next(iter(identify_variables(constraint.body, include_fixed=False)), None) is None:
            constraint.deactivate()
