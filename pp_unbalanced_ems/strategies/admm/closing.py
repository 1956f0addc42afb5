"""The whole network with the microgrids held at their own schedules, which gives the plan and its faults."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr.visitor import identify_variables

from ...feeder.arrays import RealArray
from ...model.case import Carry, Case
from ...model.microgrid_model import MicrogridModel
from ...model.window_model import WindowModel
from .operator import Operator, near_the_start

_STAYING = 20.0  # typical prices, for each kWh by which a former leaves its schedule


def close(
    case: Case,
    carry: Carry,
    operator: Operator,
    models: Sequence[MicrogridModel],
    answers: Sequence[RealArray],
    price: float,
) -> tuple[WindowModel, list[str]]:
    """Only the operator's devices are decided here. A former gives what its island draws, as it would in fact."""
    window = replace(operator.window, profiles=case.profiles)
    whole = WindowModel(case, window, carry, attach=near_the_start)
    assert operator.solved is not None
    for placed in operator.case.placed[: -len(models)]:
        _copy(operator.solved.model.device[placed.device.name], whole.model.device[placed.device.name])
    operator.restrain(whole.model)
    moves = whole.model.former_moves = pyo.Block()
    moves.kva = pyo.VarList(bounds=(0, case.reach_kw), initialize=0)
    moves.covers = pyo.ConstraintList()
    for model, x in zip(models, answers, strict=True):
        model.compiled.load(x[: len(model.compiled.variables)])
        for name, block in model.model.device.items():
            target = whole.model.device[name]
            copied = _copy(block, target)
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
    return whole, whole.solve(allow_violations=True)


def _copy(source: Any, target: Any) -> list[Any]:
    """The values of a block's variables onto their namesakes, which are returned."""
    copied = []
    for variable in source.component_objects(pyo.Var):
        twin = target.find_component(variable.getname(fully_qualified=True, relative_to=source))
        for index, entry in variable.items():
            if twin is not None and index in twin:
                twin[index].set_value(entry.value, skip_validation=True)
                copied.append(twin[index])
    return copied


def _hold(block: Any, variables: Sequence[Any]) -> None:
    """Their own problem has kept their constraints, to its solver's tolerance."""
    for variable in variables:
        variable.fix(round(variable.value) if variable.is_integer() else variable.value, skip_validation=True)
        variable.bounds = variable.value, variable.value
    for constraint in list(block.component_data_objects(pyo.Constraint, active=True)):
        if next(iter(identify_variables(constraint.body, include_fixed=False)), None) is None:
            constraint.deactivate()
